"""An LU factorization that serves dense and sparse, real and complex matrices in any units."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .matrices import EPS, Array, Matrix, scale_rows_columns


class Factor:
    """LU factors of a square matrix, equilibrated first so that pivoting ignores its units.

    Raises `numpy.linalg.LinAlgError` if the matrix is singular: to working precision with
    `check`, and else exactly. Sparse factors must be freed in the thread that made them.
    """

    def __init__(self, matrix: Matrix, check: bool = True) -> None:
        rows, columns = _equilibrate(matrix)
        uniform = np.ptp(np.log2(rows)) + np.ptp(np.log2(columns)) <= 4
        self._scales = None if uniform else (rows, columns)
        if not uniform:
            matrix = scale_rows_columns(matrix, rows, columns)
        self._sparse = sp.issparse(matrix)
        if self._sparse:
            self._lu = sparse_lu(matrix)
        else:
            getrf, self._getrs = la.get_lapack_funcs(("getrf", "getrs"), (matrix,))
            *self._lu, info = getrf(matrix)
            if info:
                raise np.linalg.LinAlgError("the matrix is exactly singular")
        entries = self._lu.nnz if self._sparse else matrix.size
        #: The memory that the factors take.
        self.nbytes = entries * (matrix.dtype.itemsize + 4)
        if check:
            self._require_regular(matrix)

    def _require_regular(self, matrix: Matrix) -> None:
        """Estimate the condition number by two steps of inverse iteration."""
        probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
        size = abs(matrix).max()
        with np.errstate(all="ignore"):
            for transpose in (False, True):
                probe = self._solve_scaled(size * probe / np.linalg.norm(probe), transpose)
            if not np.linalg.norm(probe) < 0.1 / EPS:
                raise np.linalg.LinAlgError("the matrix is singular to working precision")

    def _solve_scaled(self, rhs: Array, transpose: bool) -> Array:
        if self._sparse:
            return self._lu.solve(rhs, "T" if transpose else "N")
        # SciPy's wrapper shifts the pivots in place, so threads cannot share them.
        return self._getrs(self._lu[0], self._lu[1].copy(), rhs, trans=int(transpose))[0]

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve with the matrix or its transpose, for a vector or the columns of a matrix."""
        if self._scales is None:
            return self._solve_scaled(rhs, transpose)
        before, after = self._scales[::-1] if transpose else self._scales
        return (self._solve_scaled((rhs.T * before).T, transpose).T * after).T


def sparse_lu(matrix: Matrix, pivoting: bool = True) -> Any:
    """SuperLU's factors, with the ordering that suits the matrix.

    Where the diagonal is strong enough to pivot on, a symmetric ordering halves the fill.
    Elsewhere the row exchanges would ruin it. Narrow panels halve the time again.
    """
    matrix = sp.csc_array(matrix)
    options: dict[str, Any] = {}
    if not pivoting or (abs(matrix.diagonal()) >= 0.1 * abs(matrix).sum(0)).all():
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.01 * pivoting,
            "options": {"SymmetricMode": True},
        }
    try:
        return splu(matrix, relax=4, panel_size=4, **options)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


def _equilibrate(matrix: Matrix) -> tuple[Array, Array]:
    """Powers of two that bring all absolute row and column sums near 1 (Sinkhorn's iteration)."""
    size = abs(matrix)
    transposed, columns = size.T, np.ones(matrix.shape[0])
    if not ((size @ columns).all() and (transposed @ columns).all()):
        raise np.linalg.LinAlgError("the matrix has a zero row or column")
    for _ in range(200):
        rows = 1 / (size @ columns)
        sums = (transposed @ rows) * columns
        columns = columns / sums
        if sums.max() < 1.2 * sums.min():
            break
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns)))
