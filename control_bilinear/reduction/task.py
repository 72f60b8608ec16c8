"""What every method is given, and what it gives back."""

from dataclasses import dataclass, field

from .._linalg.matrices import Array
from .._runtime.progress import SILENT, Progress
from ..equation.error import Candidate
from ..equation.gramians import Gramians
from ..equation.realization import Realization
from ..equation.spec import NormSpec
from ..intervals import is_finite_window

#: The reduced poles decay at this fraction of the plant's slowest rate or faster. A margin of 0
#: lets rounding decide on stability, and a wide one costs accuracy.
_MARGIN = 1e-3


def pole_limit(slowest: float, spec: NormSpec, keep_stable: bool) -> float | None:
    """`Task.limit`, for a plant whose rightmost pole has the real part `slowest`."""
    if keep_stable and slowest < 0:
        return _MARGIN * slowest
    return None if is_finite_window(spec.interval) else 0.0


@dataclass(frozen=True)
class Task:
    """A prepared plant and the caller's settings; it can be sent to another process."""

    plant: Gramians
    #: The reduced poles must have a real part below this; None leaves them free.
    limit: float | None
    #: An initial guess in the plant's input scale, or the name of a way to make one.
    guess: Realization | str = "truncate"
    tol: float | None = None
    max_iter: int | None = None
    progress: Progress = SILENT

    def admits(self, candidate: Candidate) -> bool:
        """Whether a model has a finite error and is as stable as it has to be."""
        stable = self.limit is None or candidate.abscissa < 0
        return stable and candidate.squared < float("inf")


@dataclass(frozen=True)
class Outcome:
    """A reduced model, with the record of the stage that made it."""

    model: Realization
    #: V and W, if the model is exactly the projection of the plant that they define.
    bases: tuple[Array, Array] | None = None
    #: The squared error of the initial guess and after each iteration.
    history: list[float] = field(default_factory=list)
    #: Whether every stage converged; None for a method that does not iterate.
    converged: bool | None = None
    at_margin: bool | None = None
    #: What the method adds to D.
    feedthrough: Array | float = 0.0
    #: Read only if `converged` is False: why, what the model is instead, and a remedy. It
    #: continues the sentence "The method did not converge", and has no full stop.
    shortfall: str = ""
