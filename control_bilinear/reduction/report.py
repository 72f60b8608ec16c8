"""The evidence that comes with a reduced model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._arguments.arrays import read_states
from .._linalg.matrices import EPS, Array
from .._runtime.table import html_table
from ..input_range import InputRange
from ..intervals import Interval, describe
from ..system.bilinear import BilinearSS

#: W' V is the identity to this tolerance unless the plant had a mass matrix.
_NO_MASS = 1e-4
#: The distance from a given start, in a model's states, at which half of its correction is left.
_REACH = 0.3
#: The table has a row for so many outputs, which leaves it on one screen.
_MOST_OUTPUTS = 12
#: The samples that it lists by their indices.
_MOST_PLACES = 6
#: Errors within this factor of each other are alike, given the scatter of held-out data.
AS_WELL = 1.1
_CARLEMAN = (
    "a Carleman approximation: all figures are against that, not the nonlinear plant. For those, "
    "give the nlsys itself to bilinear_reduce, with inputs"
)
_SWITCHING = {
    True: "True, proved for any input in the range",
    False: "False: it grows under an input in the range",
    None: "unknown: neither a proof nor a growing input was found",
}


class Optimality(NamedTuple):
    """The relative residuals of the four first-order conditions."""

    A: float
    N: float
    B: float
    C: float


@dataclass(frozen=True, eq=False, repr=False)
class ReductionReport:
    """How a reduced model was made and how good it is; found as ``rom.reduction``.

    It prints, and shows in a notebook, as a short table. What does not apply is ``None``.

    Attributes
    ----------
    method : str
        ``'truncate'``, ``'matchdc'``, ``'irka'``, ``'pseudo'`` or ``'optimal'``; or ``'fit'``, for
        `bilinear_fit`, whose errors are the worst in its test pieces or in all of its data.
    interval : TimeWindow, FrequencyBand, FrequencyBands or None
        The interval of the norm.
    terms : int or None
        The number of Volterra terms in the norm; ``None`` for all.
    input_scale : float, (m,) ndarray or None
        The scale that was given, or chosen for a divergent series.
    error, relative_error : float or None
        The H2 error for that problem, and that over the plant's norm. D is left out of both.
        The error of compressing a large plant counts. They are infinite if the reduced model
        has no norm on the interval. Starts and a drift count as further inputs, which together
        weigh as much as the plant's own.
    converged : bool or None
        Whether every stage converged, and the compression settled. A result that is only a start
        has not converged.
    iterations : int or None
        The iterations of the last stage.
    history : (iterations + 1,) ndarray or None
        The error of the start and after each iteration, which may rise; NaN where it is undefined.
        For a fit it is a smooth maximum of the outputs' errors on the training runs.
    stable : bool
        Whether all reduced poles have a negative real part: at u = 0, or with `inputs` in the
        middle of their range.
    at_margin : bool or None
        Whether the stability constraint of ``'optimal'`` is active, so that the optimality
        conditions hold only subject to it.
    optimality : named tuple or None
        The relative residuals of the first-order conditions, as ``.A``, ``.N``, ``.B`` and
        ``.C``, in the reduced model's balanced coordinates; NaN if the error is infinite.
    hsv : ndarray or None
        The plant's Hankel singular values on the interval.
    V, W : (n, r) ndarray or None
        The bases behind `project` and `reconstruct`, with ``W.T @ E @ V = I``; ``None`` if the
        model was made without a plant's states.
    gramian_factors : pair of (r, n) ndarray, or None
        For ``'pseudo'`` and ``'optimal'``, factors R such that ``R.T @ R`` approximates the
        plant's controllability and observability Gramian.
    inputs : InputRange or None
        The range of inputs that the model was made for.
    horizon : float or None
        The length of the runs that it was made for.
    simulated_error : float or None
        The largest over the outputs of ``|y - yr| / |y - mean(y)|``, in the 2-norm over runs that
        played no part in making or choosing the model. It is that of the worst design, or time
        scale, and no less than that of the recordings themselves.
    stable_in_range : bool or None
        Whether the model is stable at every constant input in the range at which the plant is.
    origin : (n,) ndarray or None
        The field that the model's zero state stands for; ``None`` for zero.
    projector : (r, n) ndarray or None
        ``W.T @ E``, if the plant has an E.
    peak_errors : (p,) ndarray or None
        The largest ``|y - yr|`` of each output, in its own units, that a search found over the
        inputs that `inputs` allows, from each start. It is attained, and is not a bound. With
        no `interval` it holds for all time. With recordings or a band, it is the largest in those
        signals and runs like them.
    steady_errors : (p,) ndarray or None
        The same for the steady states at constant inputs; ``None`` if the plant has none.
    stable_switching : bool or None
        True if a certificate proves the model stable however the inputs switch within the range,
        False if it was found to grow under such an input, and ``None`` if neither was found.
    initial_states : (n, k) ndarray or None
        With `inputs`, the starts that the model was made for.
    output_labels : tuple of str or None
        The names of the outputs that those errors belong to.
    from_recordings : bool or None
        Whether `inputs` is the range of recorded signals, which the report does not hold.
    worst_design : dict or None
        The values of the parameters, by name, at which `simulated_error` was found.
    linear_error : float or None
        For ``'fit'``, the held-out error of a linear model of the same order, with offsets.
    hold : bool or None
        For ``'fit'``, whether the inputs were held between samples, or else linear.
    model_starts : (r, k) ndarray or None
        For a nonlinear plant, the model's states at the `initial_states`. `project` gives these
        exactly, and is a regression elsewhere; ``W.T @ E @ V`` is then not the identity.
    from_carleman : bool or None
        True if the plant came from `carleman`, so that all figures are against that approximation.
    ignored_samples : tuple of ndarray, or None
        For ``'fit'``, the indices in each run of the samples that were left out: outliers, filler
        values, and those at a sensor's limit.
    gaps : tuple of ndarray, or None
        For ``'fit'``, the indices in each run of the samples that follow a long gap, at which the
        run was split.
    spread : float or None
        For ``'fit'``, how far models that fit the data equally well differ, as a simulated error.

    Examples
    --------
    >>> report = cb.bilinear_reduce(cb.models.heat(5), 3, "truncate").reduction
    >>> report.method, report.stable, report.V.shape
    ('truncate', True, (25, 3))
    """

    method: str
    interval: Interval
    terms: int | None
    input_scale: float | Array | None
    error: float | None
    relative_error: float | None
    converged: bool | None
    iterations: int | None
    history: Array | None
    stable: bool
    at_margin: bool | None
    optimality: Optimality | None
    hsv: Array | None
    V: Array | None
    W: Array | None
    gramian_factors: tuple[Array, Array] | None
    inputs: InputRange | None = None
    horizon: float | None = None
    simulated_error: float | None = None
    stable_in_range: bool | None = None
    origin: Array | None = None
    projector: Array | None = None
    peak_errors: Array | None = None
    steady_errors: Array | None = None
    stable_switching: bool | None = None
    initial_states: Array | None = None
    output_labels: tuple[str, ...] | None = None
    from_recordings: bool | None = None
    worst_design: dict[str, float] | None = None
    linear_error: float | None = None
    hold: bool | None = None
    model_starts: Array | None = None
    from_carleman: bool | None = None
    ignored_samples: tuple[Array, ...] | None = None
    gaps: tuple[Array, ...] | None = None
    spread: float | None = None

    def project(self, x: Any) -> Array:
        """Return the model's state for a state of the plant, ``W.T @ E @ (x - origin)``.

        Parameters
        ----------
        x : (n,) or (n, k) array_like
            A state of the plant, or columns of them.

        Returns
        -------
        (r,) or (r, k) ndarray
            The model's states.

        Examples
        --------
        >>> report = cb.bilinear_reduce(cb.models.heat(5), 3, "truncate").reduction
        >>> report.project(report.reconstruct([1, 2, 3])).round(9)
        array([1., 2., 3.])
        """
        V, W = self._bases()
        states = self._from_origin(read_states(x, "x", len(V)))
        if self.model_starts is not None and self.initial_states is not None:
            known = W.T @ self._from_origin(self.initial_states)
            return _bent(W.T @ states, known, self.model_starts)
        if self.projector is not None:
            return self.projector @ states
        # A report with inputs always has the projector that it needs.
        if self.inputs is None and abs(W.T @ V - np.eye(V.shape[1])).max() > _NO_MASS:
            raise ValueError(
                "this report was saved without the plant's mass matrix E, so it cannot project; "
                "use report.W.T @ plant.E @ x, or reduce the plant again"
            )
        return W.T @ states

    def reconstruct(self, xr: Any) -> Array:
        """Return the plant's field for a state of the model, ``origin + V @ xr``.

        Parameters
        ----------
        xr : (r,) or (r, k) array_like
            A state of the model, or columns of them, such as the `states` of a response.

        Returns
        -------
        (n,) or (n, k) ndarray
            The plant's states.

        Examples
        --------
        >>> report = cb.bilinear_reduce(cb.models.heat(5), 3, "truncate").reduction
        >>> report.reconstruct(np.ones((3, 10))).shape
        (25, 10)
        """
        V = self._bases()[0]
        field = V @ read_states(xr, "xr", V.shape[1])
        return field if self.origin is None else (field.T + self.origin).T

    def _from_origin(self, states: Array) -> Array:
        return states if self.origin is None else (states.T - self.origin).T

    def _bases(self) -> tuple[Array, Array]:
        if self.V is None or self.W is None:
            raise ValueError(
                "this model was made from inputs and outputs alone, so there is no plant whose "
                "states could be mapped to its own, or back. Find its state with estimate_state."
            )
        return self.V, self.W

    def _peak_rows(self) -> list[tuple[str, str]]:
        """Each output's peak error, or the largest of many, and what those figures are."""
        if (peaks := self.peak_errors) is None:
            return []
        rows, steady = [], self.steady_errors
        for k in np.sort(np.argsort(-peaks, kind="stable")[:_MOST_OUTPUTS]):
            name = self.output_labels[k] if self.output_labels else f"y[{k}]"
            settled = "" if steady is None else f", and {steady[k]:.3g} in steady state"
            rows.append((f"peak error in {name}", f"{peaks[k]:.3g}{settled}"))
        some = f"; the largest {len(rows)} of {len(peaks)}" * (len(rows) < len(peaks))
        kind = "the largest in the data" if self.method == "fit" else "the worst found"
        return [*rows, ("", f"in the outputs' units; {kind}, not a bound{some}")]

    def _rows(self) -> list[tuple[str, str]]:
        """The table, without what does not apply."""

        def figure(value: float | None, digits: int, meaning: str = "") -> str | None:
            return None if value is None else f"{value:.{digits}g}{meaning}"

        stage = ", in the last stage"
        if self.iterations == 0 and self.converged:
            stage += ", which could not improve on its initial guess"
        runs = "in unseen samples" if self.method == "fit" else "on average over test runs"
        linear = figure(self.linear_error, 3, " for a linear model of this order")
        if linear and (self.linear_error or 0) <= AS_WELL * (self.simulated_error or 0):
            linear += ", which does as well"
        rows = {
            "method": self.method,
            "states": None if self.V is None else "{} -> {}".format(*self.V.shape),
            "plant": self.from_carleman and _CARLEMAN,
            "interval": None if self.method == "fit" else describe(self.interval),
            "terms": self.terms,
            "input scale": self.input_scale,
            "inputs": self.inputs
            and f"{self.inputs}{', as recorded' * bool(self.from_recordings)}",
            "horizon": self.horizon and f"{self.horizon:.4g} s",
            "simulated error": figure(
                self.simulated_error, 3, f" of the output's variation, {runs}"
            ),
            "linear error": linear,
            "spread": figure(self.spread, 3, " between models that fit the data alike"),
            "ignored samples": _listed(self.ignored_samples, "as outliers, or at a sensor's limit"),
            "gaps": _listed(self.gaps, "at which a run was split"),
            "hold": self.hold,
            "worst design": self.worst_design
            and ", ".join(f"{name} = {value:.4g}" for name, value in self.worst_design.items()),
            "H2 error": figure(self.error, 6),
            "relative error": figure(self.relative_error, 3, " of the plant's H2 norm"),
            "converged": self.converged,
            "iterations": figure(self.iterations, 9, stage),
            "stable": f"{self.stable}, at the margin" if self.at_margin else self.stable,
            "stable in range": self.stable_in_range and "True, at each constant input tried",
            "stable switching": self.output_labels and _SWITCHING[self.stable_switching],
            "optimality": self.optimality
            and "  ".join(f"{k} {v:.1e}" for k, v in self.optimality._asdict().items()),
        }
        return self._peak_rows() + [(k, str(v)) for k, v in rows.items() if v is not None]

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(name) for name, _ in rows) + 2
        return "\n".join(name.ljust(width) + value for name, value in rows)

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def _listed(indices: tuple[Array, ...] | None, meaning: str) -> str | None:
    """How many samples there are, and the first few with their runs; None for none."""
    if not indices or not (count := sum(map(len, indices))):
        return None
    runs = [f" of run {k}" * (len(indices) > 1) for k in range(len(indices))]
    places = [
        f"{j}{run}" for run, own in zip(runs, indices, strict=True) for j in own[:_MOST_PLACES]
    ]
    return (
        f"{count}, {meaning}: {', '.join(places[:_MOST_PLACES])}{', ...' * (count > _MOST_PLACES)}"
    )


def _bent(states: Array, known: Array, exact: Array) -> Array:
    """The columns of `states`, moved so that those at the `known` ones become the `exact` ones.

    The move fades with the distance. A fitted model's states vary by about 1.
    """
    squares = ((states.T[..., None, :] - known.T) ** 2).sum(-1)
    weights = _REACH**2 / (squares + EPS**2)
    return states + (exact - known) @ (weights / (1 + weights.sum(-1, keepdims=True))).T


def describe_models(models: Sequence[BilinearSS]) -> list[str]:
    """Distinct short labels: a name that the caller gave, or else how the model was made."""
    intervals = {model.reduction.interval for model in models if model.reduction}
    labels = []
    for model in models:
        report, label = model.reduction, model.name
        if report is not None and label == model._provenance.made_name:
            label = model._provenance.method or report.method
            label += f" on {describe(report.interval)}" * (len(intervals) > 1)
        labels.append(f"{label}, order {model.nstates}")
    return [
        f"{label} ({k + 1})" if labels.count(label) > 1 else label for k, label in enumerate(labels)
    ]
