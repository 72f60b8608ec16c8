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
    """Map a solution's coordinates to the plant's: V Z, or for `adjoint` W Z with W' E V = I."""

    def __call__(self, Z: Array, adjoint: bool = False) -> Array: ...


class Solution(NamedTuple):
    """The Gramians of the plant or its compression, a convergence flag, and their `Lift`."""

    plant: Gramians
    settled: bool
    lift: Lift


class Solver(ABC):
    """A plant, prepared once for both Gramians, every iterate, every order and any input scale."""

    dynamics: Dynamics
    #: The pole with the largest real part. A sparse solver gives an estimate with the right sign,
    #: and adds the resonances that a solution shows: read a margin from it after `solve`.
    rightmost: complex

    @abstractmethod
    def solve(self, spec: NormSpec, criterion: Criterion[Gramians]) -> Solution:
        """The plant, or a compression of it that meets the criterion; its series converges."""

    @abstractmethod
    def radius(self, spec: NormSpec, rough: bool = False) -> float:
        """The spectral radius of the series; if `rough`, just well enough to choose a scale."""

    def require_stability(self, interval: Interval) -> None:
        """Raise if a pole rules out the Gramians on this interval."""
        pole = self.rightmost
        if pole.real >= 0 and not is_finite_window(interval):
            place = f"{pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}j" if pole.imag else "")
            raise UnstableSystemError(
                f"the system has a pole at {place}, so it has no Gramians on "
                f"{describe(interval)}. Use a finite TimeWindow, which works for any poles.",
                pole,
            )

    def close(self) -> None:  # noqa: B027
        """Release the factors."""
