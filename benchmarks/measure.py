"""Timing, peak memory and tables."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def row(*cells):
    """Print a row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    """Start a Markdown table."""
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def best_time(function, repeats=1):
    """The shortest time of several calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def isolated(function, *args):
    """The result of a call in a fresh process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def _with_peak(function, *args):
    result = function(*args)
    if sys.platform == "linux":  # there, ru_maxrss would carry over the parent's peak
        peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
        return result, int(peak) * 1.024e-6
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
