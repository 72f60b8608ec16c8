"""Sparse LU factorization by SciPy's SuperLU, used wherever `supernodal` does not apply."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import splu

from .matrices import Array, Matrix

#: SuperLU's symmetric mode is used if |a_jj| / Σ_i |a_ij| is at least this ratio in every column j.
#: Pivoting then seldom leaves the diagonal.
_MIN_DIAGONAL_RATIO = 0.1
#: In symmetric mode, the diagonal entry is the pivot unless its ratio to the largest entry of its
#: column falls below this threshold. That bounds the element growth.
_PIVOT_THRESHOLD = 0.01
#: Width of SuperLU's panels and relaxed supernodes. This narrow width halves the factorization time
#: on two-dimensional meshes.
_PANEL_COLUMNS = 4


class SuperLU:
    """The LU factors of a CSC matrix. They must be freed in the thread that made them.

    If the diagonal entries are large enough to be the pivots, a symmetric ordering is used, which
    halves the fill-in. Otherwise row exchanges would destroy that ordering, and SuperLU's default
    is used.
    """

    def __init__(self, matrix: Matrix, pivoting: bool = True) -> None:
        options = {}
        is_strong = abs(matrix.diagonal()) >= _MIN_DIAGONAL_RATIO * abs(matrix).sum(0)
        if not pivoting or is_strong.all():
            options = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": _PIVOT_THRESHOLD * pivoting,
                "options": {"SymmetricMode": True},
            }
        with _translated_errors(matrix.shape[0]):
            self._lu = splu(matrix, relax=_PANEL_COLUMNS, panel_size=_PANEL_COLUMNS, **options)
        self.nbytes = self._lu.nnz * (matrix.dtype.itemsize + matrix.indices.itemsize)

    def solve(self, rhs: Array, transpose: bool) -> Array:
        """Solve with the matrix or its transpose."""
        with _translated_errors(len(rhs)):
            return self._lu.solve(rhs, "T" if transpose else "N")

    def is_definite(self) -> bool:
        """Whether a symmetric matrix, factored without pivoting, has only positive pivots."""
        lu = self._lu
        return bool(np.array_equal(lu.perm_r, lu.perm_c) and lu.U.diagonal().min() > 0)


def out_of_memory(order: int, advice: str = "") -> MemoryError:
    """The error for sparse factors that do not fit in memory.

    It is a `MemoryError`, so that no handler mistakes it for a singular matrix.
    """
    return MemoryError(
        f"the sparse factors of a matrix of order {order:,} ran out of memory. Use a coarser "
        f"model or a machine with more memory.{advice}"
    )


@contextlib.contextmanager
def _translated_errors(order: int) -> Iterator[None]:
    """Translate SuperLU's failures into `LinAlgError` (singular matrix) or `MemoryError`.

    SciPy reports a failed allocation as a `RuntimeError`, a `MemoryError` or a `SystemError`.
    """
    try:
        yield
    except (RuntimeError, MemoryError, SystemError) as error:
        # A SystemError also means a lack of memory: SuperLU returns the number of bytes as its
        # status, which can overflow to the negative value that stands for invalid arguments.
        if isinstance(error, RuntimeError) and not re.search("alloc|memory", str(error), re.I):
            raise np.linalg.LinAlgError(str(error)) from None
        advice = " With the extra control-bilinear[fast], they are often much smaller."
        raise out_of_memory(order, advice) from error
