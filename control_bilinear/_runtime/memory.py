"""Checks of a request against the memory of the machine or container."""

import functools

import numpy as np
import proclimits
import psutil

from ..errors import TooLargeError


@functools.cache
def total_memory() -> int:
    """Bytes of memory of this machine, or the limit of its container or Windows job."""
    budget, total = proclimits.get_memory_budget(), psutil.virtual_memory().total
    return total if budget is None else min(total, budget.limit)


def require_memory(nbytes: float, what: str, remedy: str) -> None:
    """Refuse a request that needs more than half of the memory, before it is attempted."""
    if nbytes > total_memory() / 2:
        raise TooLargeError(
            f"{what} needs about {nbytes / 1e9:.3g} GB, too much for this machine's "
            f"{total_memory() / 1e9:.3g} GB of memory. {remedy}"
        )


def has_room(nbytes: int) -> bool:
    """Whether this process can take that much more, for code that aborts where it cannot."""
    try:
        np.empty(nbytes, np.uint8)  # touches no page, but meets a limit on the address space
    except MemoryError:
        return False
    return psutil.Process().memory_info().rss + nbytes <= total_memory()
