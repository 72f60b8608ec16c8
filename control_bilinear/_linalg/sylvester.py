"""Recursive blocked Sylvester and Lyapunov solvers for matrices in real Schur form.

The recursion halves the Schur form, so that nearly all work is in matrix products. SLICOT and
LAPACK solve the smallest subproblems, the leaves. This is the only module that calls slycot.
"""

import numpy as np
from scipy.linalg.lapack import dtrsyl
from slycot import sb03md57
from slycot.exceptions import SlycotError

from ..errors import ConvergenceError
from .matrices import EPS, Array

#: Largest order solved by LAPACK's or SLICOT's unblocked routine, which up to there is faster than
#: further halving.
_MAX_LEAF_ORDER = 48


def sylvester(S: Array, T: Array, M: Array) -> Array:
    """Solve S X + X T' = M for upper quasi-triangular S and T."""
    if max(M.shape) <= _MAX_LEAF_ORDER:
        X, scale, _ = dtrsyl(S, T, M, tranb="T")
        return X if scale == 1 else X / scale
    X = np.empty(M.shape)
    if len(S) >= len(T):
        h = _half(S)
        X[h:] = sylvester(S[h:, h:], T, M[h:])
        X[:h] = sylvester(S[:h, :h], T, M[:h] - S[:h, h:] @ X[h:])
    else:
        h = _half(T)
        X[:, h:] = sylvester(S, T[h:, h:], M[:, h:])
        X[:, :h] = sylvester(S, T[:h, :h], M[:, :h] - X[:, h:] @ T[:h, h:].T)
    return X


def lyapunov(T: Array, M: Array) -> Array:
    """Solve T X + X T' = M for upper quasi-triangular T and symmetric M."""
    if len(T) <= _MAX_LEAF_ORDER:
        return _lyapunov_leaf(T, M)
    h = _half(T)
    X = np.empty(M.shape)
    X[h:, h:] = lyapunov(T[h:, h:], M[h:, h:])
    X[:h, h:] = sylvester(T[:h, :h], T[h:, h:], M[:h, h:] - T[:h, h:] @ X[h:, h:])
    X[h:, :h] = X[:h, h:].T
    known = T[:h, h:] @ X[h:, :h]
    X[:h, :h] = lyapunov(T[:h, :h], M[:h, :h] - known - known.T)
    return X


def _half(T: Array) -> int:
    """An index near the middle of T at which a split does not cut a 2 x 2 diagonal block."""
    h = len(T) // 2
    return h + 1 if T[h, h - 1] else h


def _lyapunov_leaf(T: Array, M: Array) -> Array:
    if not np.isfinite(M).all():  # a NaN can hang SLICOT
        return np.full(M.shape, np.nan)
    if abs(T.diagonal()).min() <= 4 * EPS * abs(T).max():
        # The equation may be nearly singular. slycot would then issue a Python warning, which
        # cannot be suppressed in a thread-safe way, so LAPACK solves it instead.
        return sylvester(T, T, M)
    try:
        _, _, X, scale, *_ = sb03md57(
            np.array(T, order="F"),
            np.eye(len(T), order="F"),
            np.array(M, order="F"),
            fact="F",
            trana="T",
        )
    except SlycotError as error:
        raise ConvergenceError(
            f"SLICOT could not solve a Lyapunov equation ({error}); check the model's scaling"
        ) from error
    return X / scale
