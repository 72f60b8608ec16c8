"""The faster sparse factors of the extra `fast`, from the library rslab.

They are used where they pay, and only after a residual has shown them to be accurate. Their
rounding does not depend on the number of threads.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._runtime.memory import room_for
from .._runtime.rslab import rslab
from .matrices import Array, Matrix
from .superlu import out_of_memory

#: Below this order SuperLU is done before the ordering would be.
_LEAST_ORDER = 5000
#: Below this many flops per row, as for 1-D meshes, supernodes are too small to gain anything.
_LEAST_WORK = 2000
#: A matrix with no more entries per row than a tridiagonal one skips the symbolic analysis.
_CHAIN_ENTRIES = 3
#: From this many flops per row, as for 3-D meshes, nested dissection saves more than it costs.
_DISSECTION_WORK = 1e5
#: A backward error above this shows unstable pivoting; sound factors leave about 1e-16.
_BACKWARD_ERROR = 1e-14
#: The memory of an analysis for each entry of the matrix, with a margin; it keeps about 30 bytes.
_ANALYSIS_BYTES = 150
#: A solve holds this many arrays the size of its right-hand side.
_SOLVE_ARRAYS = 3


def available(order: int) -> bool:
    """Whether matrices of this order can have these factors. The first call loads them."""
    return order >= _LEAST_ORDER and rslab() is not None


class Ordering:
    """The symbolic analysis of a sparsity pattern, shared by all live factors that have it."""

    def __init__(self, symmetric: bool, options: dict[str, bool]) -> None:
        self._symmetric, self._options = symmetric, options
        self._lock = threading.Lock()
        self._analysed = False
        self._analysis: Any = None

    @staticmethod
    def of(matrix: Matrix, symmetric: bool) -> Ordering | None:
        """The ordering for a canonical CSC matrix, or None if SuperLU is to factor it."""
        n = matrix.shape[0]
        if matrix.nnz <= _CHAIN_ENTRIES * n or not (
            available(n) and np.isfinite(matrix.data).all()
        ):
            return None
        if not (symmetric or matrix.diagonal().all()):
            return Ordering(symmetric, {"matching": True})  # reads the values, so it is not shared
        pattern = hashlib.sha256(np.ascontiguousarray(matrix.indptr).data)
        pattern.update(np.ascontiguousarray(matrix.indices).data)
        fresh = Ordering(symmetric, {} if symmetric else {"matching": False})
        return _orderings.setdefault((symmetric, pattern.digest()), fresh)

    def factor(self, matrix: Matrix) -> Supernodal | None:
        """Accurate factors of a matrix with this pattern, or None if SuperLU is to try."""
        try:
            analysis = self._analyse(matrix)
            if analysis is None:
                return None
            with _room(analysis.memory_plan(matrix.dtype.name)["peak_bytes"], analysis.n):
                factors = Supernodal(analysis.factor(matrix), self._symmetric)
        except RuntimeError:  # a zero pivot, which another order of pivots may avoid
            return None
        return factors if factors.solves(matrix) else None

    def _analyse(self, matrix: Matrix) -> Any:
        path = "ldlt" if self._symmetric else "lu"
        analyze = functools.partial(rslab().analyze, matrix, path, **self._options)
        with self._lock:
            if not self._analysed:
                with _room(_ANALYSIS_BYTES * matrix.nnz, matrix.shape[0]):
                    best = analyze(ordering="amf")
                    if _work(best) >= _DISSECTION_WORK:
                        best = min(best, analyze(ordering="metis"), key=_work)
                self._analysis = best if _work(best) >= _LEAST_WORK else None
                self._analysed = True
            return self._analysis


@contextlib.contextmanager
def _room(nbytes: int, order: int) -> Iterator[None]:
    """Claim memory first, since a failed allocation in rslab ends the process."""
    try:
        with room_for(nbytes):
            yield
    except MemoryError:
        raise out_of_memory(order) from None


def _work(analysis: Any) -> float:
    """The operations of a factorization, for each row."""
    return analysis.estimate_memory()["factor_flops"] / analysis.n


_orderings: weakref.WeakValueDictionary[tuple[bool, bytes], Ordering]
_orderings = weakref.WeakValueDictionary()
if hasattr(os, "register_at_fork"):  # a thread of the parent may hold the lock of one
    os.register_at_fork(after_in_child=_orderings.clear)


class Supernodal:
    """L D L' for a real or complex symmetric matrix, and else L U."""

    def __init__(self, factors: Any, symmetric: bool) -> None:
        self._factors, self._symmetric = factors, symmetric
        self.nbytes = factors.heap_bytes

    def solve(self, rhs: Array, transpose: bool) -> Array:
        """Solve with the matrix or its transpose."""
        factors = self._factors
        columns = rhs.reshape(len(rhs), -1).astype(factors.dtype, casting="safe", copy=False)
        if columns.shape[1] and (self._symmetric or not transpose):
            with _room(_SOLVE_ARRAYS * columns.nbytes, len(rhs)):
                return factors.solve_many(columns).reshape(rhs.shape)
        X = np.empty(columns.shape, columns.dtype, order="F")
        for k, column in enumerate(columns.T):  # rslab has no transposed solve for a block
            X[:, k] = factors.solve_transpose(np.ascontiguousarray(column))
        return X.reshape(rhs.shape)

    def solves(self, matrix: Matrix) -> bool:
        """Whether a solve with a known random solution has a small backward error."""
        planted = np.random.default_rng(0).standard_normal(matrix.shape[0])
        with np.errstate(all="ignore"):
            for transpose in (False,) if self._symmetric else (False, True):
                M = matrix.T if transpose else matrix
                rhs = M @ planted
                x = self.solve(rhs, transpose)
                size = (abs(M) @ abs(planted)).max()
                if not abs(M @ x - rhs).max() <= _BACKWARD_ERROR * size:
                    return False
        return True

    def is_definite(self) -> bool:
        """Whether a real symmetric matrix has only positive eigenvalues."""
        return self._factors.inertia[0] == self._factors.n
