import multiprocessing
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from oracles import assert_same_report, assert_same_system
from plants import convection, random_plant
from threadpoolctl import threadpool_info

import control_bilinear as cb
from control_bilinear._runtime.cancel import checkpoint
from control_bilinear._runtime.progress import Progress


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
        with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
            yield client
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    else:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool


REQUESTS = [
    (random_plant(10, mass=True), [3], cb.TimeWindow(0, 1)),
    (random_plant(10, mass=True), [2, 3, 4], cb.FrequencyBand(1, 2)),
    (convection(23, 5), [1, 2], cb.FrequencyBand(0, 20)),
    (cb.models.heat(8), [3], None),
]


def reductions(executor):
    return [
        rom
        for plant, orders, interval in REQUESTS
        for rom in cb.bilinear_reduce(plant, orders, interval=interval, executor=executor)
    ]


@pytest.fixture(scope="module")
def serial_models():
    return reductions(None)


@pytest.mark.slow
def test_an_executor_gives_the_serial_results(executor, serial_models):
    for rom, serial in zip(reductions(executor), serial_models, strict=True):
        assert_same_system(rom, serial)
        assert_same_report(rom.reduction, serial.reduction)
    plant = cb.models.heat(8)
    times, inputs = np.linspace(0, 1, 11), np.random.default_rng(0).standard_normal((1, 3, 11))
    ours, serial = (cb.forced_response(plant, times, inputs, executor=e) for e in (executor, None))
    np.testing.assert_array_equal(ours.outputs, serial.outputs)
    with pytest.warns(cb.ConvergenceWarning):
        cb.bilinear_reduce(random_plant(10), [3, 4], max_iter=1, executor=executor)


def test_the_executor_gets_the_work():
    class Counting(ThreadPoolExecutor):
        calls = 0

        def submit(self, *args):
            self.calls += 1
            return super().submit(*args)

    with Counting(2) as pool:
        cb.bilinear_reduce(random_plant(6), [1, 2, 3], "truncate", executor=pool)
        assert pool.calls == 3
        cb.bilinear_reduce(random_plant(6), 2, executor=pool)
        assert pool.calls > 4


def test_the_progress_bar(capsys):
    plant = random_plant(6)
    for progress, shown in ((True, True), (False, False), (None, False)):
        cb.bilinear_reduce(plant, 2, "pseudo", progress=progress)
        assert ("reducing" in capsys.readouterr().err) == shown


def test_a_terminal_sees_the_bar_during_one_long_step(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("control_bilinear._runtime.progress._DELAY_SECONDS", 0.2)
    with Progress(None, "solving"):
        text = capsys.readouterr().err
        assert not text
        for _ in range(300):
            time.sleep(0.1)
            if text := capsys.readouterr().err:
                break
    assert "solving" in text


@pytest.mark.parametrize("stage", ["compressing", "projection", "descent"])
def test_an_interrupt_leaves_nothing_behind(monkeypatch, stage):
    def interrupt(self, now):
        if stage in now:
            raise KeyboardInterrupt

    threads, pools = set(threading.enumerate()), threadpool_info()
    monkeypatch.setattr(Progress, "step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        cb.bilinear_reduce(cb.models.heat(30), 3, interval=cb.TimeWindow(0, 0.1))
    assert set(threading.enumerate()) <= threads
    assert threadpool_info() == pools


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (cb.models.boost(), {"inputs": cb.InputRange(0.2, 0.7)}),
        (random_plant(20), {}),
        (random_plant(20), {"method": "irka"}),
    ],
    ids=["inputs", "optimal", "irka"],
)
def test_an_interrupt_stops_thread_workers_within_a_step(monkeypatch, plant, options):
    both_busy, left = threading.Barrier(3, timeout=120), threading.Event()
    step, late = Progress.step, []

    def held_step(self, stage):
        if threading.current_thread() is threading.main_thread() or "order" not in stage:
            return step(self, stage)
        if not left.is_set():
            both_busy.wait()
            left.wait(120)
        step(self, stage)
        late.append(stage)

    def interrupted(timeout=None):
        both_busy.wait()
        raise KeyboardInterrupt

    class Interrupted(ThreadPoolExecutor):
        def submit(self, call):
            future = super().submit(call)
            if call.args[-1] == 5:  # the wait for the first order
                future.result = interrupted
            return future

    monkeypatch.setattr(Progress, "step", held_step)
    with Interrupted(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            cb.bilinear_reduce(plant, [5, 6], executor=pool, **options)
        left.set()
        assert ThreadPoolExecutor.submit(pool, checkpoint).result(120) is None  # fit for new work
    assert not late
