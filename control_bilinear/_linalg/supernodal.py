"""Supernodal sparse factorization by the library rslab, which the extra `fast` installs.

It replaces SuperLU for matrices that are large enough to gain from it, and only if a test solve has
a small backward error. Its rounding errors do not depend on the number of threads.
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

#: Smallest matrix order for rslab. Below it, SuperLU finishes before rslab's ordering would.
_MIN_ORDER = 5000
#: Smallest factorization cost, in flops per row, for rslab. Below it, as for 1-D meshes, the
#: supernodes are too small to gain anything.
_MIN_FLOPS_PER_ROW = 2000
#: A matrix with at most as many entries per row as a tridiagonal one goes to SuperLU directly,
#: without a symbolic analysis.
_TRIDIAGONAL_ROW_ENTRIES = 3
#: Factorization cost, in flops per row, from which a nested dissection ordering (METIS) is tried
#: too. From there on, as for 3-D meshes, it saves more time than it takes.
_DISSECTION_FLOPS_PER_ROW = 1e5
#: Largest accepted backward error of a test solve. Sound factors give about 1e-16, and a value
#: above this limit shows unstable pivoting.
_MAX_BACKWARD_ERROR = 1e-14
#: Largest accepted backward error after one step of iterative refinement, about 10 eps. A larger
#: value shows that the refinement converges too slowly.
_MAX_REFINED_BACKWARD_ERROR = 2e-15
#: Memory reserved for the symbolic analysis, per nonzero of the matrix. It includes a margin: the
#: finished analysis keeps about 30 bytes per nonzero.
_ANALYSIS_BYTES_PER_ENTRY = 150
#: Memory reserved for a solve, in arrays of the size of its right-hand side.
_SOLVE_ARRAYS = 3


def available(order: int) -> bool:
    """Whether rslab can be used for matrices of this order. This may import the library."""
    return order >= _MIN_ORDER and rslab() is not None


class Ordering:
    """The symbolic analysis of a sparsity pattern, shared by all factors with that pattern."""

    def __init__(self, symmetric: bool, options: dict[str, bool]) -> None:
        self.symmetric, self._options = symmetric, options
        self._lock = threading.Lock()
        self._analysed = False
        self._analysis: Any = None

    @staticmethod
    def of(matrix: Matrix, symmetric: bool) -> Ordering | None:
        """The ordering for a canonical CSC matrix, or None if SuperLU is to factor it."""
        n = matrix.shape[0]
        if matrix.nnz <= _TRIDIAGONAL_ROW_ENTRIES * n or not (
            available(n) and np.isfinite(matrix.data).all()
        ):
            return None
        if not (symmetric or matrix.diagonal().all()):
            # A zero on the diagonal calls for a matching. That depends on the values of the
            # entries, so this ordering is not shared with other matrices.
            return Ordering(symmetric, {"matching": True})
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
        except RuntimeError:  # a zero pivot, which SuperLU's different pivot order may avoid
            return None
        return factors if factors.is_accurate() or (may_refine and factors.refine()) else None

    def _analyse(self, matrix: Matrix) -> Any:
        """The symbolic analysis, computed once; None if the matrix is too cheap for rslab."""
        path = "ldlt" if self.symmetric else "lu"
        analyze = functools.partial(rslab().analyze, matrix, path, **self._options)
        with self._lock:
            if not self._analysed:
                with _room(_ANALYSIS_BYTES_PER_ENTRY * matrix.nnz, matrix.shape[0]):
                    best = analyze(ordering="amf")
                    if _work(best) >= _DISSECTION_FLOPS_PER_ROW:
                        best = min(best, analyze(ordering="metis"), key=_work)
                self._analysis = best if _work(best) >= _MIN_FLOPS_PER_ROW else None
                self._analysed = True
            return self._analysis


@contextlib.contextmanager
def _room(nbytes: int, order: int) -> Iterator[None]:
    """Reserve memory before a call of rslab, in which a failed allocation aborts the process."""
    try:
        with room_for(nbytes):
            yield
    except MemoryError:
        raise out_of_memory(order) from None


def _work(analysis: Any) -> float:
    """The floating-point operations of the numerical factorization, per row of the matrix."""
    return analysis.estimate_memory()["factor_flops"] / analysis.n


#: The orderings in use, keyed by the symmetry of the matrix and a hash of its sparsity pattern.
_orderings: weakref.WeakValueDictionary[tuple[bool, bytes], Ordering]
_orderings = weakref.WeakValueDictionary()
_live: weakref.WeakSet[Supernodal] = weakref.WeakSet()
#: In a forked child, the factors made by the parent. This set keeps them alive forever, because
#: even freeing them would call the parent's allocator.
_inherited: set[Supernodal] = set()


def _after_fork() -> None:
    # A thread of the parent, which the child lacks, may hold the lock of an `Ordering`.
    _orderings.clear()
    _inherited.update(_live)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class Supernodal:
    """rslab's factors: L D L' for a real or complex symmetric matrix, and L U otherwise."""

    def __init__(self, factors: Any, matrix: Matrix, ordering: Ordering) -> None:
        # Holding the ordering lets `_inherited` keep rslab's symbolic analysis alive too.
        self._factors, self.matrix, self._ordering = factors, matrix, ordering
        self._symmetric, self._refines = ordering.symmetric, False
        self.nbytes = factors.heap_bytes + matrix.data.nbytes + matrix.indices.nbytes
        _live.add(self)

    @property
    def is_inherited(self) -> bool:
        """Whether these factors were made before a fork. Using them may then crash the child."""
        return self in _inherited

    def solve(self, rhs: Array, transpose: bool) -> Array:
        """Solve with the matrix or its transpose."""
        X = self._substitute(rhs, transpose)
        # One step of iterative refinement. It is done here because rslab's own supports neither
        # several right-hand sides nor the transpose.
        if self._refines:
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
        # rslab's transposed solve takes only one right-hand side at a time.
        for k, column in enumerate(columns.T):
            X[:, k] = factors.solve_transpose(np.ascontiguousarray(column))
        return X.reshape(rhs.shape)

    def refine(self) -> bool:
        """Turn on one step of iterative refinement, and return whether solves are then accurate."""
        self._refines = True
        return self.is_accurate()

    def is_accurate(self) -> bool:
        """Whether a random test solve has a small backward error.

        Without refinement, the test has a random solution. With refinement, it has a random
        right-hand side. Refinement fails only along the singular vectors with tiny singular values,
        and those dominate the solution for a random right-hand side.
        """
        probe = np.random.default_rng(0).standard_normal(self.matrix.shape[0])
        tol = _MAX_REFINED_BACKWARD_ERROR if self._refines else _MAX_BACKWARD_ERROR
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
