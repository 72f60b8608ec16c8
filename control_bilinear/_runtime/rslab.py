"""The import of rslab, the library behind the extra `fast`.

Its allocator belongs to the importing thread. If that thread ends, or is lost in a fork, later
calls crash the process. So it is imported by the main thread, or by a daemon that never ends.
"""

import functools
import importlib
import os
import sys
import threading
from concurrent.futures import Future
from typing import Any

from .threads import cores

#: The release whose interface this package is written for.
_MAJOR_VERSION = "2"

_lock = threading.Lock()
#: The result of the daemon thread's import, if there was one: one entry at most.
_daemon_import: list[Future[Any]] = []


@functools.cache
def rslab() -> Any:
    """The library, or None if it is not installed or cannot be used."""
    if not _daemon_import and threading.current_thread() is threading.main_thread():
        return _import()
    with _lock:
        if not _daemon_import:
            if "rslab" in sys.modules:
                return _import()
            _daemon_import.append(Future())
            threading.Thread(target=_import_in_daemon, name="rslab", daemon=True).start()
    return _daemon_import[0].result()


def _import() -> Any:
    in_use = "rslab" in sys.modules
    try:
        module = importlib.import_module("rslab")
    except ImportError:
        return None
    if module.__version__.split(".")[0] != _MAJOR_VERSION:
        return None
    # A caller's own setting stays. Its pool may also predate a fork, and then cannot be resized.
    if not in_use:
        module.set_threads(cores())
    return module


def _import_in_daemon() -> None:
    try:
        _daemon_import[0].set_result(_import())
    except BaseException as error:  # raised in the thread that waits
        _daemon_import[0].set_exception(error)
    if "rslab" in sys.modules:
        threading.Event().wait()


def _after_fork() -> None:
    """A forked child has lost the daemon thread, so it must not use the library."""
    global _lock
    _lock = threading.Lock()
    if _daemon_import:
        _daemon_import[0] = Future()
        _daemon_import[0].set_result(None)
        rslab.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
