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
    """The matrices of E x' = A x + Σ u_k N_k x + B u + drift and y = C x, sparse or dense.

    `C` is None if the whole state is of interest, and not only some outputs.
    """

    A: Matrix
    N: tuple[Matrix, ...]
    B: Array
    C: Array | None
    mass: Mass
    #: For each matrix in `N`, the index of the input that multiplies it.
    inputs: tuple[int, ...]
    #: For each column of `B`, the index of its input, whose input scale applies to that column.
    #: None if `B` is not to be scaled, as in the dual system.
    columns: tuple[int, ...] | None
    #: Whether a projection of this system must preserve the steady-state gain, on any interval.
    steady: bool = False
    #: The constant term (n,) of the state equation, or None if it is zero. The Gramians ignore it.
    drift: Array | None = None

    @classmethod
    def of(cls, sys: BilinearSS, *others: BilinearSS) -> Dynamics:
        """The matrices of `sys`, without the N_k that are zero.

        A zero N_k is kept if it is nonzero in one of the `others`, the models that `sys` will be
        compared with, so that all of them have the same list of bilinear terms.
        """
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
        """A + Σ u_k N_k, where `u` holds all m inputs, including those without an N_k."""
        return state_matrix(self.A, self.N, u[list(self.inputs)])

    def input_matrix(self, x: Array) -> Array:
        """The input matrix for deviations from the state `x`, whose column k is b_k + N_k x."""
        return input_matrix(self.B, self.N, x, self.inputs)

    def drift_as_input(self) -> Dynamics:
        """Move the drift, even if zero, to a new last column of B, for an input held at 1."""
        drift = np.zeros(len(self.B)) if self.drift is None else self.drift
        return self._replace(B=np.column_stack([self.B, drift]), drift=None)

    def scaled(self, rows: Array, states: Array) -> Dynamics:
        """The system in the state x / `states`, with equation i multiplied by `rows[i]`.

        If there is no E, `rows` must be 1 / `states`, so that the mass matrix stays the identity.
        """
        if (rows == 1).all() and (states == 1).all():
            return self  # avoids factoring E again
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
        """A, the N_k and E if there is one: all the matrices that couple states."""
        return [self.A, *self.N] + ([] if self.E is None else [self.E])

    def pencil(self, s: complex) -> Matrix:
        """s E - A, which is sparse if A is."""
        if not sp.issparse(self.A):
            return s * (np.eye(len(self.A)) if self.E is None else dense(self.E)) - self.A
        return s * (sp.eye_array(len(self.B)) if self.E is None else sp.csc_array(self.E)) - self.A
