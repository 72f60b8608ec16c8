"""A bilinear system over one period in which its inputs are held, and so it is linear."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._arguments.scalars import finite_number
from .._linalg.matrices import Array, dense
from .._linalg.terms import state_matrix
from ..stepping.exponential import expm1
from .base import BilinearBase

#: Beyond this norm of A Ts, rounding in the fast modes would show in the slow ones.
_STIFF = 1e3
#: An imaginary step this short gives a polynomial's derivative to rounding.
_NUDGE = 2.0**-100


class Hold(NamedTuple):
    """A system with E folded in and time counted in periods, in the state z = into @ x."""

    period: float
    into: Array
    back: Array
    A: Array
    #: The inputs that have an N_k, and these matrices.
    inputs: Array
    N: Array
    #: The drift is the last column.
    B: Array

    @classmethod
    def of(cls, sys: BilinearBase, Ts: Any, caller: str, most_states: int) -> Hold:
        """Check the period and the size, and choose the coordinates."""
        if (period := finite_number(Ts, "Ts")) <= 0:
            raise ValueError(f"Ts is the sampling period and must be positive, not {period:g}")
        if sys.nstates > most_states:
            raise ValueError(
                f"{sys.name} has {sys.nstates} states, too many for {caller}, which takes a dense "
                f"matrix exponential at each step and at most {most_states} states. "
                "Reduce it first, with bilinear_reduce."
            )
        inputs, n = np.array(sys._bilinear_inputs, dtype=int), sys.nstates
        given = sys.A, np.column_stack([sys.B, sys.drift]), *(sys.N[k] for k in inputs)
        A, B, *N = (period * sys._mass.solve(dense(matrix)) for matrix in given)
        into, back = _coordinates(A)
        stack = into @ np.reshape(N, (len(N), n, n)) @ back
        return cls(period, into, back, into @ A @ back, inputs, stack, into @ B)

    def change(self, u: Array) -> Array:
        """The matrix that takes (x, u, 1) to the change of x over the period."""
        return self._in_given_states(expm1(self._generator(u)))

    def slopes(self, u: Array) -> Array:
        """The derivatives of `change` in the inputs that have an N_k."""
        X = np.repeat(self._generator(u)[None], len(self.N), 0).astype(complex)
        X.imag[..., : len(self.A)] = _NUDGE * self.N
        return self._in_given_states(expm1(X).imag / _NUDGE)

    def _generator(self, u: Array) -> Array:
        return np.concatenate([state_matrix(self.A, self.N, u[self.inputs]), self.B], 1)

    def _in_given_states(self, F: Array) -> Array:
        n = len(self.A)
        F[..., :n] = F[..., :n] @ self.into
        return self.back @ F


def _coordinates(A: Array) -> tuple[Array, Array]:
    """Balance A, and part the fast modes of each stiff block from its slow ones."""
    balanced, (scales, _) = la.matrix_balance(A, permute=False, separate=True)
    count, blocks = connected_components(sp.csr_array(A), connection="strong")
    Q = np.eye(len(A))
    for block in range(count):
        part = np.ix_(blocks == block, blocks == block)
        if la.norm(balanced[part], np.inf) > _STIFF:
            Q[part] = la.schur(balanced[part])[1]
    return Q.T / scales, scales[:, None] * Q
