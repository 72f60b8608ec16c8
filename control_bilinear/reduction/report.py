"""`ReductionReport`: the errors of a reduced model, and the maps to and from its states."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._arguments.arrays import read_states
from .._linalg.matrices import EPS, Array
from .._runtime.table import html_table
from ..input_range import InputRange
from ..intervals import Interval
from .printing import report_rows, report_text

#: Largest entry of W' V - I for a plant with E = I. A larger one shows that the plant had an E.
_BIORTHOGONALITY_TOL = 1e-4
#: Distance from a given initial state at which `project` applies half of that state's correction.
#: It is measured in the states of a fitted model, which vary by about 1.
_CORRECTION_RADIUS = 0.3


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
        Whether every stage converged, and the compression of a large plant settled. It is False
        if the method could only return its initial guess.
    iterations : int or None
        The iterations of the last stage.
    history : (iterations + 1,) ndarray or None
        The error of the initial guess and after each iteration, which may rise; NaN where it is
        undefined. For a fit it is a smooth maximum of the outputs' errors on the training runs.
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
            regressed = W.T @ self._from_origin(self.initial_states)
            return _corrected_near_starts(W.T @ states, regressed, self.model_starts)
        if self.projector is not None:
            return self.projector @ states
        # Files of format version 1 may lack the projector of a plant with an E. They never have
        # `inputs`, with which W' V may differ from I for other reasons.
        if self.inputs is None and abs(W.T @ V - np.eye(V.shape[1])).max() > _BIORTHOGONALITY_TOL:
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

    def __repr__(self) -> str:
        return report_text(self)

    def _repr_html_(self) -> str:
        return html_table(report_rows(self))


def _corrected_near_starts(states: Array, regressed: Array, exact: Array) -> Array:
    """Correct a regression's model states, so that it is exact at the given initial states.

    The columns of `regressed` and `exact` are the model states of those initial states, by the
    regression and by the fit. Each column of `states` gets the corrections ``exact - regressed``,
    with weights that fall with the inverse square of its distance from `regressed`.
    """
    squares = ((states.T[..., None, :] - regressed.T) ** 2).sum(-1)
    weights = _CORRECTION_RADIUS**2 / (squares + EPS**2)
    return states + (exact - regressed) @ (weights / (1 + weights.sum(-1, keepdims=True))).T
