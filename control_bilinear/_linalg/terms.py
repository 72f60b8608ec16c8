"""The Jacobians of A x + Σ u_k N_k x + B u with respect to x and u.

They are also the matrices of the deviations from an operating point (x0, u0): A becomes
``state_matrix(A, N, u0)``, and B becomes ``input_matrix(B, N, x0)``.
"""

from collections.abc import Sequence

import numpy as np

from .matrices import Array, Matrix, is_zero


def state_matrix(A: Matrix, N: Sequence[Matrix] | Array, u: Array) -> Matrix:
    """A + Σ u_k N_k. If N is an (m, n, n) array, u may be (K, m), for a (K, n, n) result."""
    if isinstance(N, np.ndarray):
        return A + np.tensordot(u, N, 1)
    return sum((uk * Nk for uk, Nk in zip(u, N, strict=True) if uk and not is_zero(Nk)), A)


def input_matrix(
    B: Array, N: Sequence[Matrix] | Array, x: Array, inputs: Sequence[int] | None = None
) -> Array:
    """A copy of B with N[i] @ x added to column inputs[i]; by default, to column i."""
    B = B.copy()
    for k, Nk in zip(range(len(N)) if inputs is None else inputs, N, strict=True):
        B[:, k] += Nk @ x
    return B
