"""Worker threads for sparse factorizations and tall matrix products, which release the GIL."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from .threads import cores

#: Rows per slice when a tall matrix is split among the threads. It is independent of the number of
#: threads, so that the rounding errors are the same on every machine.
_SLICE_ROWS = 4096
#: Limit on the number of threads: OpenBLAS has a fixed number of work buffers, and each thread that
#: calls it takes one.
_MAX_THREADS = 32


class PinnedThreads:
    """A thread pool in which the caller chooses the thread for each call.

    The choice is needed because SuperLU factors must be freed by the thread that made them.
    """

    def __init__(self) -> None:
        self._threads = [ThreadPoolExecutor(1) for _ in range(min(cores(), _MAX_THREADS))]

    def __len__(self) -> int:
        return len(self._threads)

    def submit(self, thread: int, function: Callable[..., Any], *args: Any) -> Future[Any]:
        """Queue a call on the thread with this number, with floating-point warnings off."""
        return self._threads[thread % len(self)].submit(np.errstate(all="ignore")(function), *args)

    def gather(self, futures: Iterable[Future[Any]]) -> list[Any]:
        """Wait for the results. An error or Ctrl-C cancels the calls that are still queued."""
        queued = list(futures)
        try:
            return [future.result() for future in queued]
        finally:
            for future in queued:
                future.cancel()

    def over_rows(self, function: Callable[[slice], Any], n: int) -> list[Any]:
        """Call `function` in parallel on consecutive slices of range(n), and list the results."""
        slices = [slice(start, start + _SLICE_ROWS) for start in range(0, n, _SLICE_ROWS)]
        if len(slices) == 1:
            return [function(slices[0])]
        return self.gather(self.submit(k, function, rows) for k, rows in enumerate(slices))

    def close(self) -> None:
        """Wait for the queued calls, and end the threads."""
        for thread in self._threads:
            thread.shutdown()
