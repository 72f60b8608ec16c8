"""SciPy's sparse LU factorization: the default, and the fallback of the supernodal one."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import splu

from .matrices import Array, Matrix

#: A diagonal entry with this share of its column's absolute sum is seldom passed over as a pivot.
_STRONG_DIAGONAL = 0.1
#: Such an entry stays the pivot down to this fraction of the largest, which bounds the growth.
_PIVOT_THRESHOLD = 0.01
#: Panels and relaxed supernodes this narrow halve the time on two-dimensional meshes.
_PANEL = 4


class SuperLU:
    """The factors of a CSC matrix, which must be freed in the thread that made them.

    Where the diagonal is strong enough to pivot on, a symmetric ordering halves the fill.
    Elsewhere the row exchanges would ruin it.
    """

    def __init__(self, matrix: Matrix, pivoting: bool = True) -> None:
        options = {}
        if not pivoting or (abs(matrix.diagonal()) >= _STRONG_DIAGONAL * abs(matrix).sum(0)).all():
            options = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": _PIVOT_THRESHOLD * pivoting,
                "options": {"SymmetricMode": True},
            }
        with _translated_errors(matrix.shape[0]):
            self._lu = splu(matrix, relax=_PANEL, panel_size=_PANEL, **options)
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
    """The error for factors that do not fit; no handler of numerical failures catches it."""
    return MemoryError(
        f"the sparse factors of a matrix of order {order:,} ran out of memory. Use a coarser "
        f"model or a machine with more memory.{advice}"
    )


@contextlib.contextmanager
def _translated_errors(order: int) -> Iterator[None]:
    """Tell a singular matrix from a failed allocation, for which SciPy has three exceptions."""
    try:
        yield
    except (RuntimeError, MemoryError, SystemError) as error:
        # A SystemError is SuperLU's count of the missing bytes, overflowing to a negative status.
        if isinstance(error, RuntimeError) and not re.search("alloc|memory", str(error), re.I):
            raise np.linalg.LinAlgError(str(error)) from None
        advice = " With the extra control-bilinear[fast], they are often much smaller."
        raise out_of_memory(order, advice) from error
