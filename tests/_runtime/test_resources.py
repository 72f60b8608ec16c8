import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from pathlib import Path
from types import SimpleNamespace

import proclimits
import psutil
import pytest
from threadpoolctl import threadpool_limits

import control_bilinear as cb
from control_bilinear._runtime import memory, threads


@pytest.fixture
def limits(monkeypatch):
    """Sets the limits that a container would."""

    def forget():
        memory.total_memory.cache_clear()
        threads._quota.cache_clear()

    def impose(nbytes=None, cores=None, used=0):
        budget = nbytes and proclimits.MemoryBudget(nbytes, used, nbytes - used)
        monkeypatch.setattr(proclimits, "get_memory_budget", lambda: budget)
        monkeypatch.setattr(proclimits, "get_cpu_limit", lambda: cores)
        forget()

    yield impose
    forget()


@pytest.mark.parametrize(("quota", "expected"), [(None, 64), (0.5, 1), (2.5, 3), (100, 64)])
def test_the_cores_are_those_of_the_container(limits, monkeypatch, quota, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    limits(cores=quota)
    assert threads.cores() == expected


def test_the_memory_is_that_of_the_container(limits):
    limits(nbytes=10**8)
    with pytest.raises(MemoryError, match="0.1 GB"):
        cb.models.heat(1000)


def test_a_system_without_the_posix_calls(limits, monkeypatch):
    for name in ("sysconf", "sched_getaffinity"):
        monkeypatch.delattr(os, name, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 12)
    monkeypatch.setattr(proclimits, "get_machine_memory_bytes", lambda: None)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2**37))
    limits()
    assert (threads.cores(), memory.total_memory()) == (12, 2**37)


@pytest.mark.slow
def test_the_benchmarks_start_without_the_module_resource():
    script = "import sys; sys.modules['resource'] = None; import dense, run, sparse"
    root = Path(__file__).parents[2]
    path = os.pathsep.join(map(str, (root, root / "benchmarks")))
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": path}, check=True
    )


def test_claims_that_do_not_fit_together_take_turns(limits):
    def claim(nbytes):
        with memory.room_for(int(nbytes)):
            return True

    limits(nbytes=psutil.Process().memory_info().rss + 10**9)
    with ThreadPoolExecutor(1) as pool:
        with memory.room_for(6 * 10**8):
            assert pool.submit(claim, 1e8).result(60)
            second = pool.submit(claim, 6e8)
            assert not wait([second], timeout=0.1).done
        assert second.result(60)
    with pytest.raises(MemoryError):
        claim(2e9)


def test_what_other_processes_hold_of_the_container_is_counted(limits):
    limit = psutil.Process().memory_info().rss + 10**9
    limits(nbytes=limit, used=limit - 10**8)
    with memory.room_for(9 * 10**7):
        pass
    with pytest.raises(MemoryError), memory.room_for(11 * 10**7):
        pass


def blas_threads():
    return {pool.get_num_threads() for pool in threads._pools()}


def around_the_limit():
    before = blas_threads()
    with threads.one_blas_thread():
        inside = blas_threads()
    return before, inside, blas_threads()


@pytest.mark.skipif(sys.platform != "linux" or not threads._pools(), reason="forks OpenBLAS")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_worker_forked_under_the_limit_has_the_setting_from_before():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with threadpool_limits(2, "blas"), pool:
        with threads.one_blas_thread():
            assert pool.submit(around_the_limit).result(60) == ({2}, {1}, {2})
            assert blas_threads() == {1}
        assert blas_threads() == {2}
