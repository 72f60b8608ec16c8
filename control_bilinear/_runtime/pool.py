"""Independent pieces of work, run in this process or on the caller's executor."""

import copy
import functools
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, TypeAlias

import numpy as np

from .cancel import Abandonment
from .progress import SILENT, Progress
from .threads import cores, one_blas_thread

Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]

#: Largest number of cores on which `side_by_side` runs its two calls concurrently. With more cores,
#: it is faster to run them in turn with multithreaded BLAS.
_MAX_SIDE_BY_SIDE_CORES = 4


def serial(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Apply `function` to each item in turn, in the calling thread."""
    return [_run(function, item) for item in items]


def make_mapper(executor: Any, progress: Progress = SILENT) -> Mapper:
    """Return a function like `serial` that runs on a `concurrent.futures` pool or Dask client.

    The results are identical to those of `serial`.
    """
    if executor is None:
        return serial
    is_dask = not isinstance(executor, type) and callable(getattr(executor, "get_executor", None))
    if is_dask:
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask client, "
            f"not {type(executor).__name__}"
        )

    # Arrays sent through Dask can arrive unaligned in memory, which changes the rounding errors. So
    # the arguments and the results are copied, which aligns them.
    run = _run_on_copies if is_dask else _run

    def on_executor(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        futures, results = [], []
        try:
            with Abandonment() as block:
                for item in items:
                    # Dask would take plain arguments apart, but it does not look inside a partial.
                    call = functools.partial(block.run, run, function, item)
                    futures.append(executor.submit(call))
                for future in futures:
                    results.append(future.result())
                    progress.step("on the executor")
        finally:
            for future in futures[len(results) :]:  # left unfinished by an error or Ctrl-C
                future.cancel()
        return copy.deepcopy(results) if is_dask else results

    return on_executor


def side_by_side(first: Callable[[], Any], second: Callable[[], Any]) -> tuple[Any, Any]:
    """Return (first(), second()): concurrently on few cores, else in turn with threaded BLAS."""
    if not 2 <= cores() <= _MAX_SIDE_BY_SIDE_CORES:
        return first(), second()
    with one_blas_thread(), ThreadPoolExecutor(1) as pool, Abandonment() as block:
        other = pool.submit(block.run, np.errstate(all="ignore")(second))
        return first(), other.result()


def _run_on_copies(function: Callable[[Any], Any], item: Any) -> Any:
    return _run(*copy.deepcopy((function, item)))


def _run(function: Callable[[Any], Any], item: Any) -> Any:
    # BLAS runs on one thread, so that the rounding errors, and with them the result, are the same
    # in the calling thread and in any worker.
    with one_blas_thread(), np.errstate(all="ignore"):
        return function(item)
