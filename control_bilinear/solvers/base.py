"""The interface of the dense and the sparse solver."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

from .._linalg.matrices import Array
from ..equation.gramians import Gramians
from ..equation.spec import NormSpec
from ..errors import UnstableSystemError
from ..intervals import Interval, describe, is_finite_window
from ..system.dynamics import Dynamics
from .criteria import Criterion


class Lift(Protocol):
    """A function that maps columns Z from a solution's coordinates to the plant's states.

    It returns V Z, or W Z if `adjoint`, where V and W are the right and left bases of the solution
    and W' E V = I.
    """

    def __call__(self, Z: Array, adjoint: bool = False) -> Array: ...


class Solution(NamedTuple):
    """The result of `Solver.solve`.

    `plant` holds the Gramians of the plant or of its projection. `settled` tells whether the
    convergence criterion was met. `lift` maps the Gramians' coordinates to the plant's states.
    """

    plant: Gramians
    settled: bool
    lift: Lift


class Solver(ABC):
    """A plant that is factored once, for use with both Gramians, any order and any input scale."""

    dynamics: Dynamics
    #: The plant's pole with the largest real part. The sparse solver only estimates this pole,
    #: though its real part has the right sign. `solve` updates the estimate with resonances found
    #: in the projection, so derive a stability margin from it only after `solve`.
    rightmost: complex

    @abstractmethod
    def solve(self, spec: NormSpec, criterion: Criterion[Gramians]) -> Solution:
        """Return the Gramians of the plant, or of a projection of it that meets `criterion`.

        Raises `DivergentSeriesError` if the Volterra series diverges.
        """

    @abstractmethod
    def radius(self, spec: NormSpec, rough: bool = False) -> float:
        """Return the spectral radius of the Volterra series, which converges below 1.

        With `rough`, the result is only accurate enough to choose an input scale.
        """

    def require_stability(self, interval: Interval) -> None:
        """Raise if the plant has a pole with Re λ ≥ 0, unless the interval is a finite window."""
        pole = self.rightmost
        if pole.real >= 0 and not is_finite_window(interval):
            place = f"{pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}j" if pole.imag else "")
            raise UnstableSystemError(
                f"the system has a pole at {place}, so it has no Gramians on "
                f"{describe(interval)}. Use a finite TimeWindow, which works for any poles.",
                pole,
            )

    def close(self) -> None:  # noqa: B027
        """Free the matrix factorizations."""
