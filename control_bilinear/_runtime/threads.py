"""Control of the number of BLAS threads.

The wheels of NumPy, SciPy and slycot each bring their own OpenBLAS thread pool. Small calls that
alternate among these pools run many times slower than on one thread. A thread limit applies to the
whole process, so all callers share one reference-counted guard, `one_blas_thread`. MKL and OpenMP
builds have a single pool for all libraries, and are left alone.
"""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Iterator
from typing import Any

import proclimits
from threadpoolctl import ThreadpoolController

#: Smallest order of a dense matrix at which multithreaded BLAS is faster than one thread.
THREADED_ORDER = 600

_lock = threading.Lock()
#: One token for each `one_blas_thread` block that is open, in any thread.
_users: set[object] = set()
#: The thread count of each OpenBLAS pool before the first of these blocks was entered.
_original: list[int] = []


def cores() -> int:
    """The number of processors that this process may use, within its container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, _quota()))


@functools.cache
def _quota() -> float:
    return proclimits.get_cpu_limit() or math.inf


@functools.cache
def _pools() -> list[Any]:
    found = ThreadpoolController().select(internal_api="openblas").lib_controllers
    return [pool for pool in found if pool.threading_layer != "openmp"]


def _resize(sizes: list[int]) -> None:
    for pool, size in zip(_pools(), sizes, strict=True):
        # Newer versions of threadpoolctl let only the thread that last set a limit change it,
        # unless that ownership is cleared.
        release = getattr(pool, "clear_controlling_thread", lambda force: None)
        release(force=True)
        pool.set_num_threads(size)
        release(force=True)


@contextlib.contextmanager
def one_blas_thread(when: bool = True) -> Iterator[None]:
    """Limit BLAS to one thread inside the block, if `when` is true.

    Blocks may be nested or concurrent. The last one to exit restores the original thread counts.
    """
    if not when:
        yield
        return
    user = object()
    with _lock:
        if not _users:
            _original[:] = [pool.get_num_threads() for pool in _pools()]
            _resize([1] * len(_original))
        _users.add(user)
    try:
        yield
    finally:
        with _lock:
            _leave({user})


def _leave(users: set[object]) -> None:
    if _users and _users <= users:
        _resize(_original)
    _users.difference_update(users)


def _after_fork() -> None:
    """Restore the thread limits in a forked child, which never exits its parent's blocks."""
    _lock.release()
    _leave(set(_users))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_after_fork
    )
