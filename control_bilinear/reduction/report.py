"""The evidence that comes with a reduced model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._linalg.matrices import Array
from ..intervals import Interval, describe
from ..system.bilinear import BilinearSS

#: What a reduced model adds to its plant's name.
NAME_SUFFIX = "$reduced"


class Optimality(NamedTuple):
    """The relative residuals of the four first-order conditions."""

    A: float
    N: float
    B: float
    C: float


@dataclass(frozen=True, eq=False, repr=False)
class ReductionReport:
    """How a reduced model was made and how good it is; found as ``rom.reduction``.

    It prints as a short table. What does not apply is ``None``.

    Attributes
    ----------
    method : str
        ``'truncate'``, ``'matchdc'``, ``'irka'``, ``'pseudo'`` or ``'optimal'``.
    interval : TimeWindow, FrequencyBand, FrequencyBands or None
        The interval of the norm.
    terms : int or None
        The number of Volterra terms in the norm; ``None`` for all.
    input_scale : float, (m,) ndarray or None
        The scale that was given, or chosen for a divergent series.
    error, relative_error : float
        The H2 error for that problem, and that over the plant's norm. D is left out of both.
        The error of compressing a large plant counts. They are infinite if the reduced model
        has no norm on the interval.
    converged : bool or None
        Whether the last stage converged; also False if the compression did not settle.
    iterations : int or None
        The iterations of the last stage.
    history : (iterations + 1,) ndarray or None
        The error of the start and after each iteration; NaN where it is undefined.
    stable : bool
        Whether all reduced poles have a negative real part.
    at_margin : bool or None
        Whether the stability constraint of ``'optimal'`` is active, so that the optimality
        conditions hold only subject to it.
    optimality : named tuple or None
        The relative residuals of the first-order conditions, as ``.A``, ``.N``, ``.B`` and
        ``.C``, in the reduced model's balanced coordinates; NaN if the error is infinite.
    hsv : ndarray
        The plant's Hankel singular values on the interval.
    V, W : (n, r) ndarray
        The maps ``x ≈ V @ xr`` and ``xr = W.T @ E @ x``, with ``W.T @ E @ V = I``.
    gramian_factors : pair of (r, n) ndarray, or None
        For ``'pseudo'`` and ``'optimal'``, factors R such that ``R.T @ R`` approximates the
        plant's controllability and observability Gramian.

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
    error: float
    relative_error: float
    converged: bool | None
    iterations: int | None
    history: Array | None
    stable: bool
    at_margin: bool | None
    optimality: Optimality | None
    hsv: Array
    V: Array
    W: Array
    gramian_factors: tuple[Array, Array] | None

    def __repr__(self) -> str:
        rows = {
            "method": self.method,
            "states": "{} -> {}".format(*self.V.shape),
            "interval": describe(self.interval),
            "terms": self.terms,
            "input scale": self.input_scale,
            "H2 error": f"{self.error:.6g}",
            "relative error": f"{self.relative_error:.3g}",
            "converged": self.converged,
            "iterations": self.iterations,
            "stable": f"{self.stable}, at the margin" if self.at_margin else self.stable,
            "optimality": self.optimality
            and "  ".join(f"{k} {v:.1e}" for k, v in self.optimality._asdict().items()),
        }
        return "\n".join(f"{name:<16}{value}" for name, value in rows.items() if value is not None)


def describe_models(models: Sequence[BilinearSS]) -> list[str]:
    """Distinct short labels: a name that the caller gave, or else how the model was made."""
    intervals = {model.reduction.interval for model in models if model.reduction}
    labels = []
    for model in models:
        report, label = model.reduction, model.name
        if report is not None and label.endswith(NAME_SUFFIX):
            label = report.method + f" on {describe(report.interval)}" * (len(intervals) > 1)
        labels.append(f"{label}, order {model.nstates}")
    return [
        f"{label} ({k + 1})" if labels.count(label) > 1 else label for k, label in enumerate(labels)
    ]
