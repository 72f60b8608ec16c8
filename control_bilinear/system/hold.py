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

#: Infinity norm of a block of A Ts above which the block counts as stiff. The rounding error of its
#: fast modes, about eps times that norm, would then be visible in the slow modes.
_STIFF_NORM = 1e3
#: The step h of complex-step differentiation, f'(x) ≈ Im f(x + jh) / h. The error is O(h²), and
#: scaling by a power of 2 causes no rounding.
_COMPLEX_STEP = 2.0**-100


class Hold(NamedTuple):
    """The dense matrices from which the exact step over one sampling period is computed.

    A, N and B are multiplied by E⁻¹ and by the `period`, so that one step has length 1. They act on
    the transformed state z = into @ x, where x = back @ z.
    """

    period: float
    into: Array
    back: Array
    A: Array
    #: The indices of the inputs whose N_k is not zero.
    inputs: Array
    #: The N_k of those inputs, stacked as (len(inputs), n, n).
    N: Array
    #: The input matrix with the drift as an extra last column, of shape (n, m + 1).
    B: Array

    @classmethod
    def of(cls, sys: ct.InputOutputSystem, Ts: Any, caller: str, most_states: int) -> Hold:
        """Build the `Hold` of a `BilinearSS` for the sampling period `Ts`.

        A system with more than `most_states` states is refused, in a message that names the
        function `caller`.
        """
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
        """The matrix (n, n + m + 1) that maps (x, u, 1) to x(t + Ts) - x(t) at the held input u."""
        return self._in_given_states(expm1(self._generator(u)))

    def slopes(self, u: Array) -> Array:
        """The derivatives of the matrix `change(u)`, one for each input u_k that has an N_k."""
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
    """The state transformation (into, back) in which the matrix exponential is computed.

    It balances A, and brings each stiff, strongly connected block to Schur form, which separates
    the fast modes from the slow ones.
    """
    balanced, (scales, _) = la.matrix_balance(A, permute=False, separate=True)
    count, blocks = connected_components(sp.csr_array(A), connection="strong")
    Q = np.eye(len(A))
    for block in range(count):
        part = np.ix_(blocks == block, blocks == block)
        if la.norm(balanced[part], np.inf) > _STIFF_NORM:
            Q[part] = la.schur(balanced[part])[1]
    return Q.T / scales, scales[:, None] * Q
