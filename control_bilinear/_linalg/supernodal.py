"""The faster sparse factors of the extra `fast`, from the library rslab.

They are used where they pay, and only after a residual has shown them to be accurate. Their
rounding does not depend on the number of threads.
"""

from __future__ import annotations

import functools
import hashlib
import importlib
import os
import sys
import threading
import weakref
from typing import Any

import numpy as np

from .._runtime.memory import room_for
from .._runtime.threads import cores
from .matrices import Array, Matrix
from .superlu import out_of_memory

#: Below this order SuperLU is done before the ordering would be.
_LEAST_ORDER = 5000
#: With fewer operations for each row, as in chains and strips, dense blocks gain nothing.
_LEAST_WORK = 2000
#: A matrix with no more entries in a row than a chain has is not even analysed.
_CHAIN_ENTRIES = 3
#: From this many operations for each row, as in a solid, nested dissection repays its own cost.
_DISSECTION_WORK = 1e5
#: A backward error above this shows unstable pivoting; sound factors leave about 1e-16.
_BACKWARD_ERROR = 1e-14
#: The release whose interface this module is written for.
_MAJOR_VERSION = "2"


@functools.cache
def library() -> Any:
    """rslab, or None if it is not installed."""
    in_use = "rslab" in sys.modules
    try:
        rslab = importlib.import_module("rslab")
    except ImportError:
        return None
    if rslab.__version__.split(".")[0] != _MAJOR_VERSION:
        return None
    # A caller's own setting stays. Its pool may also predate a fork, and then cannot be resized.
    if not in_use:
        rslab.set_threads(cores())
    return rslab


class Ordering:
    """The analysis of a sparsity pattern. All living factors with that pattern share one."""

    def __init__(self, symmetric: bool, options: dict[str, bool]) -> None:
        self._symmetric, self._options = symmetric, options
        self._lock = threading.Lock()
        self._analysed = False
        self._analysis: Any = None

    @staticmethod
    def of(matrix: Matrix, symmetric: bool) -> Ordering | None:
        """The ordering for a canonical CSC matrix, or None if SuperLU is to factor it."""
        n = matrix.shape[0]
        if n < _LEAST_ORDER or matrix.nnz <= _CHAIN_ENTRIES * n:
            return None
        if not library() or not np.isfinite(matrix.data).all():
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
            with room_for(analysis.memory_plan(matrix.dtype.name)["peak_bytes"]):
                factors = Supernodal(analysis.factor(matrix), self._symmetric)
        except MemoryError:
            raise out_of_memory(matrix.shape[0]) from None
        except RuntimeError:  # a zero pivot, which another order of pivots may avoid
            return None
        return factors if factors.solves(matrix) else None

    def _analyse(self, matrix: Matrix) -> Any:
        path = "ldlt" if self._symmetric else "lu"
        analyze = functools.partial(library().analyze, matrix, path, **self._options)
        with self._lock:
            if not self._analysed:
                best = analyze(ordering="amf")
                if _work(best) >= _DISSECTION_WORK:
                    best = min(best, analyze(ordering="metis"), key=_work)
                self._analysis = best if _work(best) >= _LEAST_WORK else None
                self._analysed = True
            return self._analysis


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
            return factors.solve_many(columns).reshape(rhs.shape)
        X = np.empty(columns.shape, columns.dtype, order="F")
        for k, column in enumerate(columns.T):  # rslab has no transposed solve for a block
            X[:, k] = factors.solve_transpose(np.ascontiguousarray(column))
        return X.reshape(rhs.shape)

    def solves(self, matrix: Matrix) -> bool:
        """Whether a planted solution comes back with a residual at the level of rounding."""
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
