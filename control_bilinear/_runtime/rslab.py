"""Safe import of rslab, the sparse direct solver that the optional extra `fast` installs.

The memory allocator of rslab belongs to the thread that imports it. If that thread ends, or is lost
in a fork, later calls crash the process. So rslab is imported by the main thread, or else by a
daemon thread that never ends.
"""

import functools
import importlib
import os
import sys
import threading
from concurrent.futures import Future
from typing import Any

from .threads import cores

#: The major version of rslab whose interface this package uses. Other versions are ignored.
_MAJOR_VERSION = "2"

_lock = threading.Lock()
#: Empty, or one future for the module if a daemon thread was started to import it.
_daemon_import: list[Future[Any]] = []


@functools.cache
def rslab() -> Any:
    """The module rslab, or None if it is not installed or cannot be used."""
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
    # If the user imported rslab first, its thread count is left alone: the user may have set it,
    # and a thread pool created before a fork cannot be resized.
    if not in_use:
        module.set_threads(cores())
    return module


def _import_in_daemon() -> None:
    """Import rslab, then block forever, so that the thread that owns its allocator stays alive."""
    try:
        _daemon_import[0].set_result(_import())
    except BaseException as error:
        # The future raises this error again in the thread that waits for the import.
        _daemon_import[0].set_exception(error)
    if "rslab" in sys.modules:
        threading.Event().wait()


def _after_fork() -> None:
    """Disable rslab in a forked child if a daemon imported it, as that thread is lost."""
    global _lock
    _lock = threading.Lock()
    if _daemon_import:
        _daemon_import[0] = Future()
        _daemon_import[0].set_result(None)
        rslab.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
