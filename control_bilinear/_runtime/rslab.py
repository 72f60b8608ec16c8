"""The import of rslab, the library behind the extra `fast`.

Its allocator belongs to the thread that imports it. Once that thread has ended, or has been lost
in a fork, a later thread crashes the process. So only a thread that stays may import it.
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
#: The imports that a thread other than the main one has made: one at most.
_kept: list[Future[Any]] = []


@functools.cache
def rslab() -> Any:
    """The library, or None if it is not installed or cannot be used."""
    if not _kept and threading.current_thread() is threading.main_thread():
        return _import()
    with _lock:
        if not _kept:
            if "rslab" in sys.modules:
                return _import()
            _kept.append(Future())
            threading.Thread(target=_import_and_stay, name="rslab", daemon=True).start()
    return _kept[0].result()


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


def _import_and_stay() -> None:
    try:
        _kept[0].set_result(_import())
    except BaseException as error:  # raised in the thread that waits
        _kept[0].set_exception(error)
    if "rslab" in sys.modules:
        threading.Event().wait()


def _after_fork() -> None:
    """The thread that stayed is gone, so this process must do without the library."""
    global _lock
    _lock = threading.Lock()
    if _kept:
        _kept[0] = Future()
        _kept[0].set_result(None)
        rslab.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
