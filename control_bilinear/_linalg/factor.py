"""LU factorization, with equilibration, of a dense or sparse, real or complex matrix."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .matrices import EPS, Array, Matrix, is_symmetric, scale_rows_columns
from .superlu import SuperLU
from .supernodal import Ordering, Supernodal

#: Equilibration is skipped if log2(max / min) of the row scales plus that of the column scales is
#: at most this bound, because such a mild scaling hardly changes the choice of pivots.
_NEGLIGIBLE_SCALE_OCTAVES = 4
#: Sinkhorn's iteration stops when the largest column sum over the smallest is below this ratio.
#: More accuracy is useless, because the scales are rounded to powers of two.
_SINKHORN_STOP_RATIO = 1.2
#: Iteration budget of Sinkhorn's iteration. It stalls on a triangular matrix, but the budget
#: suffices to remove the effect of the physical units of the rows and columns.
_MAX_SINKHORN_SWEEPS = 200
#: Condition number from which a matrix counts as singular: at most one digit of a solution is
#: right.
_SINGULAR_CONDITION = 0.1 / EPS
#: Relative rounding error allowed in the test for weak diagonal dominance, so that a row whose
#: entries sum to zero passes it.
_ROW_SUM_ROUNDING = 8 * EPS
#: Relative margin by which a diagonal entry must exceed the rest of its row to be strictly
#: dominant. It is about √eps, far above the rounding errors of assembling a matrix.
_STRICT_DOMINANCE_MARGIN = 1e-8
#: A matrix scaled to a unit diagonal counts as positive definite only if its eigenvalues exceed
#: this bound, about 50 eps. A smaller eigenvalue may be a zero perturbed by rounding.
_MIN_DEFINITE_EIGENVALUE = 1e-14


class Factor:
    """LU factors of a square matrix, equilibrated so that pivoting does not depend on its units.

    Raises `numpy.linalg.LinAlgError` if the matrix is exactly singular or, with `check`, singular
    to working precision. Raises `MemoryError` if sparse factors do not fit in memory.

    Sparse factors must be freed in the thread that made them. With the extra `fast`, matrices with
    the same sparsity pattern share one fill-reducing ordering as long as one of their `Factor`s is
    alive. A forked child process cannot use factors from `fast`, and factors the matrix again.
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
        #: The memory that the factors take, in bytes.
        self.nbytes = self._lu.nbytes
        if check:
            self._require_regular(matrix)

    def _require_regular(self, matrix: Matrix) -> None:
        """Raise if the condition number, estimated by two inverse iterations, is too large."""
        probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
        size = abs(matrix).max()
        with np.errstate(all="ignore"):
            for transpose in (False, True):
                probe = self._lu.solve(size * probe / np.linalg.norm(probe), transpose)
            if not np.linalg.norm(probe) < _SINGULAR_CONDITION:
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
        # SciPy's wrapper of getrs temporarily modifies the pivot array in place, so each call gets
        # a copy, in case several threads solve at once.
        return self._getrs(self._lu, self._pivots.copy(), rhs, trans=int(transpose))[0]


def _sparse_factors(
    matrix: Matrix, symmetric: bool, pivoting: bool = True
) -> tuple[SuperLU | Supernodal, Ordering | None]:
    """Factor a sparse matrix by rslab's supernodal method if possible, and else by SuperLU.

    The ordering is returned too, because it stays cached only while a caller holds a reference.
    """
    matrix.sum_duplicates()
    ordering = Ordering.of(matrix, symmetric)
    # `pivoting=False` serves the test for definiteness, which reads the signs of the pivots.
    # Iterative refinement cannot correct those signs, so inaccurate factors are then rejected.
    factors = ordering and ordering.factor(matrix, may_refine=pivoting)
    return factors or SuperLU(matrix, pivoting), ordering


def is_definite(S: Matrix) -> bool:
    """Whether a sparse symmetric matrix is positive definite.

    The cheap test is diagonal dominance, strict in at least one row of each connected component. If
    that fails, the signs of the pivots of a factorization decide.
    """
    diagonal = S.diagonal()
    if not (diagonal > 0).all():
        return False
    excess = 2 - abs(S).sum(1) / diagonal
    if excess.min() > -_ROW_SUM_ROUNDING:
        count, labels = connected_components(S, directed=False)
        if len(np.unique(labels[excess > _STRICT_DOMINANCE_MARGIN])) == count:
            return True
    root = 1 / np.sqrt(diagonal)
    lowered = scale_rows_columns(S, root, root) - _MIN_DEFINITE_EIGENVALUE * sp.eye_array(len(root))
    try:
        return _sparse_factors(lowered.tocsc(), True, pivoting=False)[0].is_definite()
    except np.linalg.LinAlgError:
        return False


def _equilibrate(matrix: Matrix, symmetric: bool) -> tuple[Array, Array] | None:
    """Row and column scales, as powers of two, that bring all absolute sums near 1 (Sinkhorn).

    For a symmetric matrix the row and column scales are equal. Returns None if the scales are so
    nearly uniform that scaling is not worthwhile.
    """
    size = abs(matrix)
    transposed, columns = size.T, np.ones(matrix.shape[0])
    if not ((size @ columns).all() and (transposed @ columns).all()):
        raise np.linalg.LinAlgError("the matrix has a zero row or column")
    for _ in range(_MAX_SINKHORN_SWEEPS):
        rows = 1 / (size @ columns)
        sums = (transposed @ rows) * columns
        columns = columns / sums
        if sums.max() < _SINKHORN_STOP_RATIO * sums.min():
            break
    if symmetric:
        rows = columns = np.sqrt(rows) * np.sqrt(columns)
    octaves = np.round(np.log2([rows, columns]))
    if np.ptp(octaves, axis=1).sum() <= _NEGLIGIBLE_SCALE_OCTAVES:
        return None
    return np.exp2(octaves[0]), np.exp2(octaves[1])
