"""An LU factorization that serves dense and sparse, real and complex matrices in any units."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .matrices import EPS, Array, Matrix, is_symmetric, scale_rows_columns
from .superlu import SuperLU
from .supernodal import Ordering, Supernodal

#: Scales that span no more powers of two than this hardly change the pivots, and are skipped.
_UNIFORM_OCTAVES = 4
#: The scales are rounded to powers of two, so sums within this ratio are equal enough.
_EQUAL_SUMS = 1.2
#: Sinkhorn's iteration stalls on a triangular matrix, but this many sweeps remove its units.
_MOST_SWEEPS = 200
#: At this condition number a solution has at most one right digit.
_SINGULAR = 0.1 / EPS
#: The rounding of a row sum, by which a row with the sum zero may seem to lack dominance.
_SUM_ROUNDING = 8 * EPS
#: The relative margin for strict diagonal dominance: about √eps, far above assembly errors.
_DOMINANT = 1e-8
#: With a unit diagonal, an eigenvalue below this (some 50 eps) may be a perturbed zero.
_LEAST_EIGENVALUE = 1e-14


class Factor:
    """LU factors of a square matrix, equilibrated first so that pivoting ignores its units.

    Raises `numpy.linalg.LinAlgError` if the matrix is singular: to working precision with
    `check`, and else exactly. Raises `MemoryError` if sparse factors do not fit. These
    must be freed in the thread that made them. While one lives, others with the same pattern
    reuse its ordering, if the extra `fast` is installed; a forked child then factors anew.
    """

    def __init__(self, matrix: Matrix, check: bool = True) -> None:
        matrix = sp.csc_array(matrix) if sp.issparse(matrix) else matrix
        #: Whether the matrix is sparse and symmetric, so that `transpose` makes no difference.
        self.symmetric = sp.issparse(matrix) and is_symmetric(matrix)
        self._scales = _equilibrate(matrix, self.symmetric)
        if self._scales is not None:
            matrix = scale_rows_columns(matrix, *self._scales)
        self._lu: SuperLU | Supernodal | _DenseLU
        if sp.issparse(matrix):
            self._lu, self._ordering = _sparse_factors(matrix, self.symmetric)
        else:
            self._lu = _DenseLU(matrix)
        #: The memory that the factors take.
        self.nbytes = self._lu.nbytes
        if check:
            self._require_regular(matrix)

    def _require_regular(self, matrix: Matrix) -> None:
        """Estimate the condition number by two steps of inverse iteration."""
        probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
        size = abs(matrix).max()
        with np.errstate(all="ignore"):
            for transpose in (False, True):
                probe = self._lu.solve(size * probe / np.linalg.norm(probe), transpose)
            if not np.linalg.norm(probe) < _SINGULAR:
                raise np.linalg.LinAlgError("the matrix is singular to working precision")

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve with the matrix or its transpose, for a vector or the columns of a matrix."""
        if isinstance(lu := self._lu, Supernodal) and lu.is_inherited:
            self._lu, self._ordering = _sparse_factors(lu.matrix, self.symmetric)
        if self._scales is None:
            return self._lu.solve(rhs, transpose)
        before, after = self._scales[::-1] if transpose else self._scales
        return (self._lu.solve((rhs.T * before).T, transpose).T * after).T


class _DenseLU:
    def __init__(self, matrix: Array) -> None:
        getrf, self._getrs = la.get_lapack_funcs(("getrf", "getrs"), (matrix,))
        self._lu, self._pivots, info = getrf(matrix)
        if info:
            raise np.linalg.LinAlgError("the matrix is exactly singular")
        self.nbytes = self._lu.nbytes

    def solve(self, rhs: Array, transpose: bool) -> Array:
        # SciPy's wrapper shifts the pivots in place, so threads cannot share them.
        return self._getrs(self._lu, self._pivots.copy(), rhs, trans=int(transpose))[0]


def _sparse_factors(
    matrix: Matrix, symmetric: bool, pivoting: bool = True
) -> tuple[SuperLU | Supernodal, Ordering | None]:
    """Supernodal factors if possible, else SuperLU's; and the ordering, to keep it cached."""
    matrix.sum_duplicates()
    ordering = Ordering.of(matrix, symmetric)
    # Without pivoting, the signs of the pivots are wanted, and refinement does not mend those.
    factors = ordering and ordering.factor(matrix, may_refine=pivoting)
    return factors or SuperLU(matrix, pivoting), ordering


def is_definite(S: Matrix) -> bool:
    """Whether a sparse symmetric matrix is positive definite: by Gershgorin, or by its pivots."""
    diagonal = S.diagonal()
    if not (diagonal > 0).all():
        return False
    excess = 2 - abs(S).sum(1) / diagonal
    if excess.min() > -_SUM_ROUNDING:
        count, labels = connected_components(S, directed=False)
        if len(np.unique(labels[excess > _DOMINANT])) == count:
            return True
    root = 1 / np.sqrt(diagonal)
    lowered = scale_rows_columns(S, root, root) - _LEAST_EIGENVALUE * sp.eye_array(len(root))
    try:
        return _sparse_factors(lowered.tocsc(), True, pivoting=False)[0].is_definite()
    except np.linalg.LinAlgError:
        return False


def _equilibrate(matrix: Matrix, symmetric: bool) -> tuple[Array, Array] | None:
    """Powers of two that bring all absolute row and column sums near 1 (Sinkhorn's iteration).

    They keep a symmetric matrix symmetric. None stands for scales that are nearly uniform.
    """
    size = abs(matrix)
    transposed, columns = size.T, np.ones(matrix.shape[0])
    if not ((size @ columns).all() and (transposed @ columns).all()):
        raise np.linalg.LinAlgError("the matrix has a zero row or column")
    for _ in range(_MOST_SWEEPS):
        rows = 1 / (size @ columns)
        sums = (transposed @ rows) * columns
        columns = columns / sums
        if sums.max() < _EQUAL_SUMS * sums.min():
            break
    if symmetric:
        rows = columns = np.sqrt(rows) * np.sqrt(columns)
    octaves = np.round(np.log2([rows, columns]))
    if np.ptp(octaves, axis=1).sum() <= _UNIFORM_OCTAVES:
        return None
    return np.exp2(octaves[0]), np.exp2(octaves[1])
