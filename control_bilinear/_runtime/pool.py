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

#: With more cores, BLAS threads gain more on the matrix products than two calls at once do.
_FEW_CORES = 4


def serial(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Map in this thread."""
    return [_run(function, item) for item in items]


def make_mapper(executor: Any, progress: Progress = SILENT) -> Mapper:
    """A map that gives the results of `serial`, on a `concurrent.futures` pool or Dask client."""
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

    # Dask's arrays can arrive unaligned, which changes the rounding. Their copies are aligned.
    run = _run_on_copies if is_dask else _run

    def on_executor(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        futures, results = [], []
        try:
            with Abandonment() as block:
                for item in items:
                    # As a partial, the arguments are opaque to Dask, which would take them apart.
                    call = functools.partial(block.run, run, function, item)
                    futures.append(executor.submit(call))
                for future in futures:
                    results.append(future.result())
                    progress.step("on the executor")
        finally:
            for future in futures[len(results) :]:  # after an error or Ctrl-C
                future.cancel()
        return copy.deepcopy(results) if is_dask else results

    return on_executor


def side_by_side(first: Callable[[], Any], second: Callable[[], Any]) -> tuple[Any, Any]:
    """Return (first(), second()): concurrently on few cores, else in turn with threaded BLAS."""
    if not 2 <= cores() <= _FEW_CORES:
        return first(), second()
    with one_blas_thread(), ThreadPoolExecutor(1) as pool, Abandonment() as block:
        other = pool.submit(block.run, np.errstate(all="ignore")(second))
        return first(), other.result()


def _run_on_copies(function: Callable[[Any], Any], item: Any) -> Any:
    return _run(*copy.deepcopy((function, item)))


def _run(function: Callable[[Any], Any], item: Any) -> Any:
    # One BLAS thread everywhere: the rounding, and so the result, is then the same everywhere.
    with one_blas_thread(), np.errstate(all="ignore"):
        return function(item)
