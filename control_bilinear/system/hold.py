"""The zero-order hold: over a period of constant inputs, a bilinear system is linear."""

from __future__ import annotations

from typing import Any, NamedTuple

import control as ct
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._arguments.scalars import finite_number
from .._arguments.times import seconds
from .._linalg.matrices import Array, dense
from .._linalg.terms import state_matrix
from ..stepping.exponential import expm1

#: Beyond this norm of A Ts, the fast modes' rounding, eps times it, would show in the slow ones.
_STIFF = 1e3
#: The complex step h in f'(x) = Im f(x + jh) / h. Its error is O(h²), and a power of 2 is exact.
_COMPLEX_STEP = 2.0**-100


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
    def of(cls, sys: ct.InputOutputSystem, Ts: Any, caller: str, most_states: int) -> Hold:
        """Check the period and the size of a `BilinearSS`, and choose the coordinates."""
        if (period := finite_number(seconds(Ts, "Ts"), "Ts")) <= 0:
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
        X.imag[..., : len(self.A)] = _COMPLEX_STEP * self.N
        return self._in_given_states(expm1(X).imag / _COMPLEX_STEP)

    def _generator(self, u: Array) -> Array:
        return np.concatenate([state_matrix(self.A, self.N, u[self.inputs]), self.B], 1)

    def _in_given_states(self, F: Array) -> Array:
        n = len(self.A)
        F[..., :n] = F[..., :n] @ self.into
        return self.back @ F


def _coordinates(A: Array) -> tuple[Array, Array]:
    """Balance A, and take each stiff block to Schur form, which separates fast and slow modes."""
    balanced, (scales, _) = la.matrix_balance(A, permute=False, separate=True)
    count, blocks = connected_components(sp.csr_array(A), connection="strong")
    Q = np.eye(len(A))
    for block in range(count):
        part = np.ix_(blocks == block, blocks == block)
        if la.norm(balanced[part], np.inf) > _STIFF:
            Q[part] = la.schur(balanced[part])[1]
    return Q.T / scales, scales[:, None] * Q
