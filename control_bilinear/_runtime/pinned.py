"""Worker threads for the sparse factors and the tall matrix products, which release the GIL."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from .threads import cores

#: Tall matrices are handled in slices of this many rows, whatever the number of threads, so that
#: the rounding does not depend on the machine.
_ROWS = 4096
#: OpenBLAS has a fixed number of work buffers, and each calling thread takes one.
_MOST_THREADS = 32


class PinnedThreads:
    """Threads addressed by number, as SuperLU factors must be freed by their own thread."""

    def __init__(self) -> None:
        self._threads = [ThreadPoolExecutor(1) for _ in range(min(cores(), _MOST_THREADS))]

    def __len__(self) -> int:
        return len(self._threads)

    def submit(self, thread: int, function: Callable[..., Any], *args: Any) -> Future[Any]:
        """Queue a call on one thread."""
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
        """The results of a function for consecutive slices of n rows."""
        slices = [slice(start, start + _ROWS) for start in range(0, n, _ROWS)]
        if len(slices) == 1:
            return [function(slices[0])]
        return self.gather(self.submit(k, function, rows) for k, rows in enumerate(slices))

    def close(self) -> None:
        """Wait for the queued calls, and end the threads."""
        for thread in self._threads:
            thread.shutdown()
