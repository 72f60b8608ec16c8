"""Checks of a request against the memory of the machine or container."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

import numpy as np
import proclimits

from ..errors import TooLargeError

#: Reading a container's usage takes half a millisecond, as long as a solve that claims a tenth of
#: these bytes. So smaller claims are not held against it.
_SMALL_CLAIM = 4_000_000


@functools.cache
def total_memory() -> int:
    """Bytes of memory of this machine, or the limit of its container or Windows job."""
    budget, total = proclimits.get_memory_budget(), proclimits.get_machine_memory_bytes()
    if total is None:  # neither Linux, Windows nor macOS
        import psutil

        total = psutil.virtual_memory().total
    return total if budget is None else min(total, budget.limit)


def require_memory(nbytes: float, what: str, remedy: str) -> None:
    """Refuse a request that needs more than half of the memory, before it is attempted."""
    if nbytes > total_memory() / 2:
        raise TooLargeError(
            f"{what} needs about {nbytes / 1e9:.3g} GB, too much for this machine's "
            f"{total_memory() / 1e9:.3g} GB of memory. {remedy}"
        )


class _Reservations:
    """The bytes that running threads have reserved, and a condition to wait on."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.nbytes, self.changed = 0, threading.Condition()


_reserved = _Reservations()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reserved.reset)


@contextlib.contextmanager
def room_for(nbytes: int) -> Iterator[None]:
    """Reserve memory for code that would abort the process if an allocation failed.

    Waits for other threads' reservations to end. Raises `MemoryError` if it still does not fit.
    """
    with _reserved.changed:
        while not _fits(_reserved.nbytes + nbytes):
            if not _reserved.nbytes:
                raise MemoryError
            _reserved.changed.wait()
        _reserved.nbytes += nbytes
    try:
        yield
    finally:
        with _reserved.changed:
            _reserved.nbytes -= nbytes
            _reserved.changed.notify_all()


def _fits(nbytes: int) -> bool:
    import psutil  # here, as only large plants need it

    try:
        np.empty(nbytes, np.uint8)  # touches no page, but fails at an address-space limit
    except MemoryError:
        return False
    budget = proclimits.get_memory_budget() if nbytes > _SMALL_CLAIM else None
    if budget is not None and nbytes > budget.available:  # other processes count too
        return False
    return psutil.Process().memory_info().rss + nbytes <= total_memory()
