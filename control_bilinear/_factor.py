"""An LU factorization that serves dense and sparse matrices in any units."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ._matrices import EPS, Array, Matrix, scale_rows_columns


class Factor:
    """LU factors of a square matrix, equilibrated first so that pivoting ignores its units.

    Raises `numpy.linalg.LinAlgError` if the matrix is singular to working precision.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._rows, self._columns = _equilibrate(matrix)
        scaled = scale_rows_columns(matrix, self._rows, self._columns)
        self._sparse = sp.issparse(matrix)
        if self._sparse:
            try:
                self._lu = splu(scaled)
            except RuntimeError as error:
                raise np.linalg.LinAlgError(str(error)) from None
        else:
            *self._lu, info = la.lapack.dgetrf(scaled)
            if info:
                raise np.linalg.LinAlgError("the matrix is exactly singular")
        # Two steps of inverse iteration; the scaled matrix has a norm near 1.
        probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
        with np.errstate(all="ignore"):
            probe = self._solve_scaled(probe, False)
            probe = self._solve_scaled(probe / np.linalg.norm(probe), True)
            if not np.linalg.norm(probe) < 0.1 / EPS:
                raise np.linalg.LinAlgError("the matrix is singular to working precision")

    def _solve_scaled(self, rhs: Array, transpose: bool) -> Array:
        if self._sparse:
            return self._lu.solve(rhs, "T" if transpose else "N")
        # SciPy's wrapper shifts the pivots in place, so threads cannot share them.
        return la.lapack.dgetrs(self._lu[0], self._lu[1].copy(), rhs, trans=int(transpose))[0]

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve with the matrix or its transpose, for a real vector or the columns of a matrix."""
        before, after = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        return (self._solve_scaled((rhs.T * before).T, transpose).T * after).T


def _equilibrate(matrix: Matrix) -> tuple[Array, Array]:
    """Powers of two that bring all absolute row and column sums near 1 (Sinkhorn's iteration)."""
    size = abs(matrix)
    columns = np.ones(matrix.shape[0])
    if not ((size @ columns).all() and (columns @ size).all()):
        raise np.linalg.LinAlgError("the matrix has a zero row or column")
    for _ in range(200):
        rows = 1 / (size @ columns)
        sums = (rows @ size) * columns
        columns = columns / sums
        if sums.max() < 1.2 * sums.min():
            break
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns)))
