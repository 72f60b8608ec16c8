"""A system's matrices, as the solvers and the integrators take them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._linalg.mass import Mass
from .._linalg.matrices import Array, Matrix, dense, scale_rows_columns
from .._linalg.terms import input_matrix, state_matrix
from .bilinear import BilinearSS


class Dynamics(NamedTuple):
    """The matrices that a solver takes. With no C, all states are wanted."""

    A: Matrix
    N: tuple[Matrix, ...]
    B: Array
    C: Array | None
    mass: Mass
    #: The input that each of N belongs to.
    inputs: tuple[int, ...]
    #: The input that each column of B belongs to; None if the input scale leaves B alone.
    columns: tuple[int, ...] | None
    #: Whether a compression must keep the steady-state gain, whatever the interval.
    steady: bool = False
    #: The constant term of the state equation, if it is not zero. The Gramians ignore it.
    drift: Array | None = None

    @classmethod
    def of(cls, sys: BilinearSS, *others: BilinearSS) -> Dynamics:
        """The system, with the N_k that are nonzero in it or in a model to compare it with."""
        inputs = tuple(sorted({k for model in (sys, *others) for k in model._bilinear_inputs}))
        N = tuple(sys.N[k] for k in inputs)
        columns, drift = tuple(range(sys.ninputs)), sys.drift if sys.drift.any() else None
        return cls(sys.A, N, sys.B, sys.C, sys._mass, inputs, columns, drift=drift)

    def dual(self) -> Dynamics:
        """The system whose controllability Gramian is this one's observability Gramian."""
        assert self.C is not None
        N = tuple(Nk.T for Nk in self.N)
        return Dynamics(self.A.T, N, self.C.T, None, self.mass.transposed(), self.inputs, None)

    def state_matrix(self, u: Array) -> Matrix:
        """A + Σ u_k N_k, for a value of every input."""
        return state_matrix(self.A, self.N, u[list(self.inputs)])

    def input_matrix(self, x: Array) -> Array:
        """The B of the deviations from the state x."""
        return input_matrix(self.B, self.N, x, self.inputs)

    def drift_as_input(self) -> Dynamics:
        """The system with its drift, even if zero, as a last input that is to be held at 1."""
        drift = np.zeros(len(self.B)) if self.drift is None else self.drift
        return self._replace(B=np.column_stack([self.B, drift]), drift=None)

    def scaled(self, rows: Array, states: Array) -> Dynamics:
        """The system in x / `states`, with its equations times `rows`: 1 / `states` without E."""
        if (rows == 1).all() and (states == 1).all():
            return self  # which keeps the factors of E
        A, *N = (scale_rows_columns(M, rows, states) for M in (self.A, *self.N))
        mass = Mass(None if self.E is None else scale_rows_columns(self.E, rows, states))
        B, C = rows[:, None] * self.B, None if self.C is None else self.C * states
        drift = None if self.drift is None else rows * self.drift
        return self._replace(A=A, N=tuple(N), B=B, C=C, mass=mass, drift=drift)

    @property
    def E(self) -> Matrix | None:
        """The mass matrix, or None for the identity."""
        return self.mass.E

    @property
    def matrices(self) -> list[Matrix]:
        """A, the N_k and any E: all that link one state to another."""
        return [self.A, *self.N] + ([] if self.E is None else [self.E])

    def pencil(self, s: complex) -> Matrix:
        """s E - A, which is sparse if A is."""
        if not sp.issparse(self.A):
            return s * (np.eye(len(self.A)) if self.E is None else dense(self.E)) - self.A
        return s * (sp.eye_array(len(self.B)) if self.E is None else sp.csc_array(self.E)) - self.A
