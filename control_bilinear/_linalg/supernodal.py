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
#: One step of refinement must reach this, some ten eps, or it is converging too slowly.
_REFINED_ERROR = 2e-15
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
        self.symmetric, self._options = symmetric, options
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

    def factor(self, matrix: Matrix, may_refine: bool) -> Supernodal | None:
        """Accurate factors of a matrix with this pattern, or None if SuperLU is to try."""
        try:
            analysis = self._analyse(matrix)
            if analysis is None:
                return None
            with _room(analysis.memory_plan(matrix.dtype.name)["peak_bytes"], analysis.n):
                factors = Supernodal(analysis.factor(matrix), matrix, self)
        except RuntimeError:  # a zero pivot, which another order of pivots may avoid
            return None
        return factors if factors.is_accurate() or (may_refine and factors.refine()) else None

    def _analyse(self, matrix: Matrix) -> Any:
        path = "ldlt" if self.symmetric else "lu"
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
_live: weakref.WeakSet[Supernodal] = weakref.WeakSet()
#: The factors that a fork has inherited. Even freeing them would call the parent's allocator.
_inherited: set[Supernodal] = set()


def _after_fork() -> None:
    _orderings.clear()  # a thread of the parent may hold the lock of one
    _inherited.update(_live)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class Supernodal:
    """L D L' for a real or complex symmetric matrix, and else L U."""

    def __init__(self, factors: Any, matrix: Matrix, ordering: Ordering) -> None:
        self._factors, self.matrix, self._ordering = factors, matrix, ordering
        self._symmetric, self._refines = ordering.symmetric, False
        self.nbytes = factors.heap_bytes + matrix.data.nbytes + matrix.indices.nbytes
        _live.add(self)

    @property
    def is_inherited(self) -> bool:
        """Whether a parent process made these factors. Using them may then crash this one."""
        return self in _inherited

    def solve(self, rhs: Array, transpose: bool) -> Array:
        """Solve with the matrix or its transpose."""
        X = self._substitute(rhs, transpose)
        if self._refines:  # rslab's own refinement takes neither a block nor the transpose
            M = self.matrix.T if transpose else self.matrix
            X = X + self._substitute(rhs - M @ X, transpose)
        return X

    def _substitute(self, rhs: Array, transpose: bool) -> Array:
        factors = self._factors
        columns = rhs.reshape(len(rhs), -1).astype(factors.dtype, casting="safe", copy=False)
        if columns.shape[1] and (self._symmetric or not transpose):
            with _room(_SOLVE_ARRAYS * columns.nbytes, len(rhs)):
                return factors.solve_many(columns).reshape(rhs.shape)
        X = np.empty(columns.shape, columns.dtype, order="F")
        for k, column in enumerate(columns.T):  # rslab has no transposed solve for a block
            X[:, k] = factors.solve_transpose(np.ascontiguousarray(column))
        return X.reshape(rhs.shape)

    def refine(self) -> bool:
        """Refine every solve by one step from now on, and return whether that suffices."""
        self._refines = True
        return self.is_accurate()

    def is_accurate(self) -> bool:
        """Whether a random solve has a small backward error.

        Refinement fails only in the directions that the matrix nearly annuls. So it is tested with
        a random right-hand side, whose solution lies mostly in those, and not a random solution.
        """
        probe = np.random.default_rng(0).standard_normal(self.matrix.shape[0])
        tol = _REFINED_ERROR if self._refines else _BACKWARD_ERROR
        with np.errstate(all="ignore"):
            for transpose in (False,) if self._symmetric else (False, True):
                M = self.matrix.T if transpose else self.matrix
                rhs = probe if self._refines else M @ probe
                x = self.solve(rhs, transpose)
                size = (abs(M) @ abs(x if self._refines else probe)).max()
                if not abs(M @ x - rhs).max() <= tol * size < np.inf:
                    return False
        return True

    def is_definite(self) -> bool:
        """Whether a real symmetric matrix has only positive eigenvalues."""
        return self._factors.inertia[0] == self._factors.n
