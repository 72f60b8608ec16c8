"""What a prepared solver offers, dense or sparse."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from .._factor import Factor
from .._matrices import Array, Matrix, dense
from ..errors import UnstableSystemError
from ..intervals import Interval, describe, is_finite_window
from ..system import BilinearSS
from .plant import Plant
from .problem import Problem


class Source(NamedTuple):
    """The matrices that a solver starts from. With no C, all states are wanted."""

    A: Matrix
    N: tuple[Matrix, ...]
    B: Array
    C: Array | None
    E: Matrix | None
    #: The input that each of N belongs to.
    inputs: tuple[int, ...]
    #: The input that each column of B belongs to; None if the input scale leaves B alone.
    columns: tuple[int, ...] | None
    #: Whether a compression must keep the steady-state gain, whatever the interval.
    steady: bool = False

    @classmethod
    def of(cls, sys: BilinearSS, *others: BilinearSS) -> Source:
        """The system, with the N_k that are nonzero in it or in a model to compare it with."""
        inputs = tuple(sorted({k for model in (sys, *others) for k in model._bilinear_inputs}))
        N = tuple(sys.N[k] for k in inputs)
        return cls(sys.A, N, sys.B, sys.C, sys.E, inputs, tuple(range(sys.ninputs)))

    def dual(self) -> Source:
        """The source whose controllability Gramian is this one's observability Gramian."""
        assert self.C is not None
        E = None if self.E is None else self.E.T
        return Source(self.A.T, tuple(Nk.T for Nk in self.N), self.C.T, None, E, self.inputs, None)

    def folded(self) -> Source:
        """The source with E⁻¹ multiplied in, which makes it dense."""
        if self.E is None:
            return self
        solve = Factor(self.E).solve
        N = tuple(solve(dense(Nk)) for Nk in self.N)
        return self._replace(A=solve(dense(self.A)), N=N, B=solve(self.B), E=None)

    def pencil(self, s: complex) -> Matrix:
        """s E - A, which is sparse if A is."""
        if not sp.issparse(self.A):
            return s * (np.eye(len(self.A)) if self.E is None else dense(self.E)) - self.A
        return s * (sp.eye_array(len(self.B)) if self.E is None else sp.csc_array(self.E)) - self.A

    def scales(self, problem: Problem) -> tuple[Array, Array | float]:
        """The factors on the N_k and on the columns of B."""
        on_B = 1.0 if self.columns is None else problem.scales_of(self.columns)
        return problem.scales_of(self.inputs), on_B


#: Given a compressed plant and the one before it, the relative uncertainty of what the caller
#: wants and the uncertainty that it accepts.
Criterion = Callable[[Plant, Plant], tuple[float, float]]


class Solver(ABC):
    """A plant, prepared once for both Gramians, every iterate, every order and any input scale."""

    source: Source
    #: The pole with the largest real part. A sparse solver gives an estimate with the right sign.
    rightmost: complex

    @abstractmethod
    def plant(self, problem: Problem, criterion: Criterion) -> Plant:
        """The plant, or a compression of it that meets the criterion; its series converges."""

    @abstractmethod
    def radius(self, problem: Problem) -> float:
        """The spectral radius of the series."""

    @abstractmethod
    def lift(self, Z: Array, adjoint: bool = False) -> Array:
        """From the latest plant's coordinates: states x, or for `adjoint` the w of w' E x."""

    def require_stability(self, interval: Interval) -> None:
        """Raise if a pole rules out the Gramians on this interval."""
        pole = self.rightmost
        if pole.real >= 0 and not is_finite_window(interval):
            place = f"{pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}j" if pole.imag else "")
            raise UnstableSystemError(
                f"the system has a pole at {place}, so it has no Gramians on "
                f"{describe(interval)}. Use a finite TimeWindow, which works for any poles."
            )

    def close(self) -> None:  # noqa: B027
        """Release the factors."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
