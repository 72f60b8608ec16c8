"""Control of the threads that dense linear algebra runs on.

The wheels of NumPy, SciPy and slycot each bring an OpenBLAS pool, and small calls that alternate
among them run many times slower than on one thread. Their limits are process-wide, so all users
share one counted guard. MKL and OpenMP builds have one pool for all, and are left alone.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

#: Below this order of a dense matrix, a second BLAS thread costs more than it gives.
THREADED_ORDER = 600

_lock = threading.Lock()
_helper = threading.local()
_users = 0
_original: list[int] = []


def cores() -> int:
    """The number of processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pools() -> list[Any]:
    found = ThreadpoolController().select(internal_api="openblas").lib_controllers
    return [pool for pool in found if pool.threading_layer != "openmp"]


def _resize(sizes: list[int]) -> None:
    for pool, size in zip(_pools(), sizes, strict=True):
        # Newer threadpoolctl ignores all threads but the last to set a limit, unless released.
        release = getattr(pool, "clear_controlling_thread", lambda force: None)
        release(force=True)
        pool.set_num_threads(size)
        release(force=True)


@contextlib.contextmanager
def one_blas_thread(when: bool = True) -> Iterator[None]:
    """Run BLAS on one thread inside the block; the last user to leave restores the settings."""
    global _users, _original
    if not when:
        yield
        return
    with _lock:
        if _users == 0:
            _original = [pool.get_num_threads() for pool in _pools()]
            _resize([1] * len(_original))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _resize(_original)


def side_by_side(first: Callable[[], Any], second: Callable[[], Any]) -> tuple[Any, Any]:
    """Make two long calls. On a few cores, a thread for each beats BLAS threads in turn."""
    if not 2 <= cores() <= 4:
        return first(), second()
    abandoned = threading.Event()

    def helper() -> Any:
        _helper.abandoned = abandoned
        with np.errstate(all="ignore"):
            return second()

    with one_blas_thread(), ThreadPoolExecutor(1) as pool:
        other = pool.submit(helper)
        try:
            return first(), other.result()
        finally:
            abandoned.set()


def checkpoint() -> None:
    """End the second call of `side_by_side` here, if an error or Ctrl-C has ended the first."""
    if hasattr(_helper, "abandoned") and _helper.abandoned.is_set():
        raise CancelledError
