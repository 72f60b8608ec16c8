"""The Jacobians of A x + Σ u_k N_k x + B u in x and u, which give any change of origin.

About the input u0, A becomes ``state_matrix(A, N, u0)``. About the state x0, B becomes
``input_matrix(B, N, x0)``.
"""

from collections.abc import Sequence

import numpy as np

from .matrices import Array, Matrix, is_zero


def state_matrix(A: Matrix, N: Sequence[Matrix] | Array, u: Array) -> Matrix:
    """A + Σ u_k N_k. If N is one (m, n, n) array, rows of u give a stack of such matrices."""
    if isinstance(N, np.ndarray):
        return A + np.tensordot(u, N, 1)
    return sum((uk * Nk for uk, Nk in zip(u, N, strict=True) if uk and not is_zero(Nk)), A)


def input_matrix(
    B: Array, N: Sequence[Matrix] | Array, x: Array, inputs: Sequence[int] | None = None
) -> Array:
    """B with each N_k x added to the column of its input; by default those are the first ones."""
    B = B.copy()
    for k, Nk in zip(range(len(N)) if inputs is None else inputs, N, strict=True):
        B[:, k] += Nk @ x
    return B
