"""Predicates and operations for both dense and sparse matrices."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg.blas import dnrm2

Array: TypeAlias = NDArray[Any]
#: A float64 ndarray or a SciPy sparse array.
Matrix: TypeAlias = Any

EPS = float(np.finfo(float).eps)
#: Added to a divisor that may be 0. It is negligible beside any real value, yet 1 / TINY is finite.
TINY = 1e-300
#: Smallest damping ratio |Re p| / |p| that exceeds the error of an iteratively computed pole p.
_MIN_DAMPING_RATIO = 1e-11
#: Relative error assumed for an assembled matrix entry or a computed pole: a few roundings.
_ROUNDING_TOL = 16 * EPS


def freeze(matrix: Matrix) -> Matrix:
    """Make `matrix` read-only, in place, and return it."""
    parts = (matrix.data, matrix.indices, matrix.indptr) if sp.issparse(matrix) else (matrix,)
    for part in parts:
        part.flags.writeable = False
    return matrix


def dense(matrix: Matrix) -> Array:
    """Return `matrix` as an ndarray, without a copy if it is one."""
    return matrix.toarray() if sp.issparse(matrix) else matrix


def is_zero(matrix: Matrix) -> bool:
    """Whether every entry is zero."""
    return not (matrix.data if sp.issparse(matrix) else matrix).any()


def is_symmetric(matrix: Matrix) -> bool:
    """Whether `matrix` is symmetric up to rounding errors.

    |m_ij - m_ji| is compared with sqrt(|m_ii m_jj|), so that scaling the states has no effect.
    """
    entries = sp.coo_array(matrix - matrix.T) if sp.issparse(matrix) else None
    root = np.sqrt(abs(matrix.diagonal()))
    if entries is None:
        return bool((abs(matrix - matrix.T) <= _ROUNDING_TOL * np.outer(root, root)).all())
    limits = _ROUNDING_TOL * root[entries.row] * root[entries.col]
    return bool((abs(entries.data) <= limits).all())


def links(matrices: Iterable[Matrix]) -> Matrix:
    """The adjacency matrix of the union of the matrices' sparsity patterns."""
    return sum(sp.csr_array(matrix != 0) for matrix in matrices)


def scale_rows_columns(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """Return diag(rows) @ matrix @ diag(columns)."""
    if sp.issparse(matrix):
        return sp.csc_array(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))
    return rows[:, None] * matrix * columns


def biorthogonal(W: Array, V: Array, exactly: bool = True) -> Array:
    """The basis W̃ of span(W) with W̃' V = I.

    If W' V is singular, this raises `LinAlgError`; with `exactly=False` it returns the
    least-squares solution instead.
    """
    return (np.linalg.solve(W.T @ V, W.T) if exactly else np.linalg.lstsq(W.T @ V, W.T)[0]).T


def snapped(pole: complex, largest: float) -> complex:
    """The pole with Im ≥ 0, and with its real part set to 0 if that is within rounding error.

    `largest` sets the rounding level: it is the modulus of the largest pole, or of the largest
    entry of a Schur form.
    """
    resolved = abs(pole.real) > max(_ROUNDING_TOL * largest, _MIN_DAMPING_RATIO * abs(pole))
    return complex(pole.real if resolved else 0, abs(pole.imag))


def frobenius(X: Array) -> float:
    """The Frobenius norm of a real array, safe from the overflow and underflow of squares."""
    return float(dnrm2(X.ravel())) if X.size else 0.0


def r_factor(M: Array) -> Array:
    """The upper triangular R with R'R = M'M."""
    return np.asarray(np.linalg.qr(M, mode="r"))
