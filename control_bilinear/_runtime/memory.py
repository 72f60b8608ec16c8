"""Checks that a computation fits in the memory of the machine or container."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

import numpy as np
import proclimits

from ..errors import TooLargeError

#: Reservations up to this size are not checked against the container's free memory. Reading that
#: figure takes 0.5 ms, as long as a whole linear solve that reserves 0.4 MB.
_UNCHECKED_BYTES = 4_000_000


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
    """The total bytes reserved by `room_for`, and a condition that is notified when it falls."""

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

    If `nbytes` does not fit, this waits until other threads release their reservations. It raises
    `MemoryError` if `nbytes` does not fit even then.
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
    """Whether `nbytes` more fit in the address space, the container and the physical memory."""
    # Imported late, because only large plants need psutil.
    import psutil

    try:
        # This uses no physical memory, but fails if it exceeds a limit on the address space.
        np.empty(nbytes, np.uint8)
    except MemoryError:
        return False
    budget = proclimits.get_memory_budget() if nbytes > _UNCHECKED_BYTES else None
    # `available` excludes the memory that the container's other processes use.
    if budget is not None and nbytes > budget.available:
        return False
    return psutil.Process().memory_info().rss + nbytes <= total_memory()
