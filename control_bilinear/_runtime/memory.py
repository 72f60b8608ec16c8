"""Checks of a request against the machine's memory."""

import contextlib
import functools
import os
from pathlib import Path

from ..errors import TooLargeError


@functools.cache
def total_memory() -> int:
    """Bytes of memory of this machine or container; 16 GiB where the system does not tell."""
    total = 16 * 2**30
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            total = min(total, int(Path("/sys/fs/cgroup", limit).read_text()))
    return total


def require_memory(nbytes: float, what: str, remedy: str) -> None:
    """Refuse a request that needs more than half of the memory, before it is attempted."""
    if nbytes > total_memory() / 2:
        raise TooLargeError(
            f"{what} needs about {nbytes / 1e9:.3g} GB, too much for this machine's "
            f"{total_memory() / 1e9:.3g} GB of memory. {remedy}"
        )
