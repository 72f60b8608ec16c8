"""The input (`Task`) and the output (`Outcome`) that all H2 reduction methods share."""

from dataclasses import dataclass, field

from .._linalg.matrices import Array
from .._runtime.progress import SILENT, Progress
from ..equation.error import Candidate
from ..equation.gramians import Gramians
from ..equation.realization import Realization
from ..equation.spec import NormSpec
from ..intervals import is_finite_window

#: Minimum decay rate of the reduced poles, relative to the plant's slowest decay rate. With a
#: margin of 0, rounding would decide whether a model is stable; a wide margin costs accuracy.
_RELATIVE_STABILITY_MARGIN = 1e-3


def pole_limit(slowest: float, spec: NormSpec, keep_stable: bool) -> float | None:
    """Return the upper limit on the real parts of the reduced poles, or None for no limit.

    `slowest` is the real part of the plant's rightmost pole.
    """
    if keep_stable and slowest < 0:
        return _RELATIVE_STABILITY_MARGIN * slowest
    return None if is_finite_window(spec.interval) else 0.0


@dataclass(frozen=True)
class Task:
    """The plant's Gramians and the caller's settings. A task can be sent to another process."""

    plant: Gramians
    #: Upper limit on the real parts of the reduced poles, or None for no limit.
    limit: float | None
    #: The initial guess: a model whose inputs are scaled like the plant's, or a strategy's name.
    guess: Realization | str = "truncate"
    tol: float | None = None
    max_iter: int | None = None
    progress: Progress = SILENT

    def admits(self, candidate: Candidate) -> bool:
        """Whether a model has a finite error and, if the task limits the poles, is stable."""
        stable = self.limit is None or candidate.abscissa < 0
        return stable and candidate.squared < float("inf")


@dataclass(frozen=True)
class Outcome:
    """A reduced model, with the convergence record of the method that made it."""

    model: Realization
    #: V and W, if the model is exactly the projection of the plant that they define.
    bases: tuple[Array, Array] | None = None
    #: The squared error of the initial guess and after each iteration.
    history: list[float] = field(default_factory=list)
    #: Whether every stage converged; None for a method that does not iterate.
    converged: bool | None = None
    at_margin: bool | None = None
    #: The matrix to add to the plant's D, which is nonzero only after residualization.
    feedthrough: Array | float = 0.0
    #: The text of the warning if `converged` is False: the reason, which model was returned
    #: instead, and a remedy. It continues "The method did not converge", and has no full stop.
    shortfall: str = ""
