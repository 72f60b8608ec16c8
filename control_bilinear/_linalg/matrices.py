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
#: Added to a divisor that may be 0. It is below any real size, and its inverse is still a float.
TINY = 1e-300
#: A damping ratio below this is within the error of an iteratively computed pole.
_LEAST_DAMPING = 1e-11
#: The relative error of an assembled entry or a computed pole: that of a few operations.
_ROUNDING = 16 * EPS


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
    """Whether `matrix` is symmetric up to the rounding of its assembly, at any scaling."""
    entries = sp.coo_array(matrix - matrix.T) if sp.issparse(matrix) else None
    root = np.sqrt(abs(matrix.diagonal()))
    if entries is None:
        return bool((abs(matrix - matrix.T) <= _ROUNDING * np.outer(root, root)).all())
    return bool((abs(entries.data) <= _ROUNDING * root[entries.row] * root[entries.col]).all())


def links(matrices: Iterable[Matrix]) -> Matrix:
    """The adjacency matrix of the union of the matrices' sparsity patterns."""
    return sum(sp.csr_array(matrix != 0) for matrix in matrices)


def scale_rows_columns(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """Return diag(rows) @ matrix @ diag(columns)."""
    if sp.issparse(matrix):
        return sp.csc_array(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))
    return rows[:, None] * matrix * columns


def biorthogonal(W: Array, V: Array, exactly: bool = True) -> Array:
    """The basis of span(W) with W' V = I. If there is none, `exactly` raises a `LinAlgError`."""
    return (np.linalg.solve(W.T @ V, W.T) if exactly else np.linalg.lstsq(W.T @ V, W.T)[0]).T


def snapped(pole: complex, largest: float) -> complex:
    """The pole in the upper half plane, and on the axis if rounding cannot tell it from there.

    `largest` is the size of the largest pole, or of the largest entry of a Schur form.
    """
    resolved = abs(pole.real) > max(_ROUNDING * largest, _LEAST_DAMPING * abs(pole))
    return complex(pole.real if resolved else 0, abs(pole.imag))


def frobenius(X: Array) -> float:
    """The Frobenius norm of a real array, safe from the overflow and underflow of squares."""
    return float(dnrm2(X.ravel())) if X.size else 0.0


def r_factor(M: Array) -> Array:
    """The upper triangular R with R'R = M'M."""
    return np.asarray(np.linalg.qr(M, mode="r"))
