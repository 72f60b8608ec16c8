"""Control of the BLAS thread pools.

NumPy, SciPy and slycot each bring a pool, and small calls that alternate among them run many
times slower than on one thread. The limit is process-wide, so all users share one counted guard.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

#: Below this order of a dense matrix, a second BLAS thread costs more than it gives.
THREADED_ORDER = 400

_lock = threading.Lock()
_users = 0
_limit: Any = None


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread(when: bool = True) -> Iterator[None]:
    """Run BLAS on one thread inside the block; the last user to leave restores the settings."""
    global _users, _limit
    if not when:
        yield
        return
    with _lock:
        if _users == 0:
            _limit = _controller().limit(limits=1, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.restore_original_limits()
