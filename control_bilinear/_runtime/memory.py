"""Checks of a request against the memory of the machine or container."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

import numpy as np
import proclimits

from ..errors import TooLargeError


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


class _Claims:
    """The memory that running threads are about to take."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.nbytes, self.changed = 0, threading.Condition()


_claims = _Claims()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_claims.reset)


@contextlib.contextmanager
def room_for(nbytes: int) -> Iterator[None]:
    """Claim memory for code that would end the process if it ran out.

    Waits while the claims of other threads are in the way, and else raises a `MemoryError`.
    """
    with _claims.changed:
        while not _fits(_claims.nbytes + nbytes):
            if not _claims.nbytes:
                raise MemoryError
            _claims.changed.wait()
        _claims.nbytes += nbytes
    try:
        yield
    finally:
        with _claims.changed:
            _claims.nbytes -= nbytes
            _claims.changed.notify_all()


def _fits(nbytes: int) -> bool:
    import psutil  # here, as only large plants need it

    try:
        np.empty(nbytes, np.uint8)  # touches no page, but meets a limit on the address space
    except MemoryError:
        return False
    return psutil.Process().memory_info().rss + nbytes <= total_memory()
