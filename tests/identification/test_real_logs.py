"""Logs as plants have them: under feedback, integrating, with bad samples, gaps and dead times."""

import tracemalloc

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.signal
from firmware import by_sample
from logs import clean_log, coloured, controlled, levels, steady_gain, under_pi
from oracles import assert_close

import control_bilinear as cb
from control_bilinear.identification.screening import screened

LAG = cb.BilinearSS(-1 / 8, 0, 10 / 8, 1, offset=20)
ROOM = cb.BilinearSS(-1, [0, -0.8], [[30, 16]], 1, E=600, drift=20)
PI = 0.2, 0.025


def open_loop(plant=LAG, seed=0, noise=0.02, count=600, Ts=1, start=0, **dwell):
    rng = np.random.default_rng(seed)
    u = np.array([levels(rng, count, **dwell) for _ in range(plant.ninputs)])
    y = by_sample(plant, Ts, np.full(plant.nstates, float(start)), u.T)[0].T
    return Ts * np.arange(count), u, y + noise * rng.standard_normal(y.shape)


def true_error(model, plant=LAG, **options):
    return cb.compare(open_loop(plant, 99, 0, **options), model).output_errors.max()


def lag_under_pi(set_point, count, seed=0):
    rng = np.random.default_rng(seed)
    load = coloured(rng, count, 0.95, 0.15) + rng.normal(0, 0.02, count)
    return under_pi(LAG, PI, np.broadcast_to(set_point, count), load)


@pytest.mark.parametrize("digits", [2, 16])
def test_feedback_without_set_point_changes_is_refused(digits):
    t, u, y = lag_under_pi(25, 600)
    with pytest.raises(ValueError, match="feedback.*set-point changes"):
        cb.bilinear_fit((t, u.round(digits + 1), y.round(digits)))


@pytest.mark.slow
def test_feedback_with_set_point_changes():
    log = lag_under_pi(21 + 8 * levels(np.random.default_rng(1), 2000, 50, 150), 2000)
    model = cb.bilinear_fit(log)
    assert (model.nstates, model.D, model.reduction.stable) == (1, 0, True)
    assert steady_gain(model, log[1]) == pytest.approx(10, rel=0.08)
    assert 0 < model.reduction.spread < model.reduction.simulated_error


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3])
def test_higher_orders_under_feedback(seed):
    gain, log = controlled(seed)
    assert steady_gain(cb.bilinear_fit(log), log[1]) == pytest.approx(gain, rel=0.1)
    with pytest.raises(ValueError, match="feedback"):
        cb.bilinear_fit(controlled(seed, has_steps=False)[1])


def test_a_bilinear_plant_under_feedback():
    rng, plant = np.random.default_rng(0), cb.BilinearSS(-1 / 8, -0.1, 10 / 8, 1, offset=20)
    log = under_pi(plant, PI, 21 + 4 * levels(rng, 1500, 30, 80), coloured(rng, 1500, 0.9, 0.01))
    model = cb.bilinear_fit(log, 1)
    assert_close([model.A[0, 0], model.N[0][0, 0]], [-1 / 8, -0.1], 0.05)


def test_feedthrough_under_a_controller_that_acts_a_sample_later():
    rng, x, u, rows = np.random.default_rng(0), 0, 0, []
    for r, load in zip(8 * levels(rng, 1000, 20, 60), coloured(rng, 1000, 0.9, 0.03), strict=True):
        rows.append((u, y := x + 2 * u + load))
        x, u = 0.9 * x + u, 0.08 * r + 0.1 * (r - y)
    assert pytest.approx(2, 0.05) == cb.bilinear_fit((np.arange(1000), *np.transpose(rows)), 1).D


@pytest.mark.parametrize("noise", [0, 0.002])
def test_an_unstable_plant(noise):
    rng = np.random.default_rng(0)
    plant, load = cb.BilinearSS(3, 0, 1, 1), rng.normal(0, noise, 600)
    log = under_pi(plant, (10, 0), levels(rng, 600), load, 0.02)
    assert cb.bilinear_fit(log, 1, keep_stable=False).A[0, 0] == pytest.approx(3, rel=0.02)
    with pytest.raises(cb.UnstableSystemError, match="keep_stable=False"):
        cb.bilinear_fit(log, 1)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, None])
def test_a_tank_that_integrates(order):
    tank = cb.BilinearSS(0, 0, 0.1, 1, drift=-0.05)
    model = cb.bilinear_fit(open_loop(tank, 0, 0.002, 400, shortest=10, longest=10), order)
    assert (model.A.tolist(), model.reduction.stable_in_range) == ([[0]], True)
    assert true_error(model, tank, count=400) < 0.01
    assert model.reduction.simulated_error < 0.01


@pytest.mark.slow
def test_the_positioning_drive_ramps(data):
    u, y = (scipy.io.loadmat(data / "DATA_EMPS.mat")[name].ravel()[::20] for name in ("vir", "qm"))
    model = cb.bilinear_fit((0.02 * np.arange(len(u)), u, y))
    moves = np.diff(cb.forced_response(model, [0, 20, 40, 60], 2).outputs)
    assert moves[2] == pytest.approx(moves[1], rel=0.01)
    assert moves[1] > 1


@pytest.mark.parametrize(
    ("plant", "options", "bad", "value"),
    [
        (LAG, {}, [100, 301, 450], 0),
        (LAG, {}, [0, 200, 201, 202, 599], 0),
        (LAG, {}, list(range(300, 340)), 0),
        (LAG, {}, [77], 29.5),
        (ROOM, {"Ts": 60, "start": 20}, [222], -999),
    ],
)
def test_bad_readings_are_left_out(plant, options, bad, value, tmp_path):
    t, u, y = open_loop(plant, **options)
    y[0, bad] = value
    model = cb.bilinear_fit((t, u, y), 1)
    assert true_error(model, plant, **options) < 0.002
    assert f"{len(bad)}, as outliers" in str(model.reduction)
    cb.save(model, tmp_path / "model.mat")
    for report in (model.reduction, cb.load(tmp_path / "model.mat").reduction):
        assert [run.tolist() for run in report.ignored_samples] == [bad]


@pytest.mark.parametrize("digits", [1, 16])
def test_a_sensor_at_its_limit(digits):
    t, u, y = open_loop()
    model = cb.bilinear_fit((t, u, clipped := y.round(digits).clip(max=26.5)), 1)
    assert model.reduction.ignored_samples[0].tolist() == np.flatnonzero(clipped == 26.5).tolist()
    assert true_error(model) < 0.01


@pytest.mark.parametrize("digits", [1, 3, 16])
@pytest.mark.parametrize("kind", ["rests", "spikes", "pulses", "rings"])
def test_what_a_plant_does_is_kept(kind, digits):
    rng = np.random.default_rng(0)
    u = np.pad(levels(rng, 600, 40, 100).round(), 100)
    u = {"pulses": 1.0 * (rng.random(800) < 0.02), "rests": u}.get(kind, levels(rng, 800, 20, 60))
    poles = {"spikes": [0.2], "pulses": [0.3], "rings": [-0.5 + 0.6j, -0.5 - 0.6j]}.get(kind, [0.5])
    y = 20 + scipy.signal.lfilter([5, -5] if kind == "spikes" else [0, 5], np.poly(poles), u)
    log = clean_log(0)._make((np.arange(800.0), u[:, None], y.round(digits)[:, None]))
    assert not len(screened([log]).ignored[0])


def test_clean_logs_lose_next_to_nothing():
    logs = [clean_log(seed) for seed in range(0, 40, 2)]
    lost = sum(len(screened([log]).ignored[0]) for log in logs)
    assert lost <= sum(len(log.times) for log in logs) / 1000


@pytest.mark.slow
def test_long_gaps_split_a_run():
    plant = cb.BilinearSS(-1, -0.8, 1, 1)
    t, u, y = open_loop(plant, noise=0.001, Ts=0.1)
    kept = np.delete(np.arange(600), np.add.outer([100, 250, 400], np.arange(55)))
    far = np.append(t, t + 50_000), *(np.tile(part, 2) for part in (u, y))
    for log, gaps in [((t[kept], u[:, kept], y[:, kept]), [100, 195, 290]), (far, [600])]:
        model = cb.bilinear_fit(log)
        assert (model.nstates, model.reduction.gaps[0].tolist()) == (1, gaps)
        assert model.N[0][0, 0] == pytest.approx(-0.8, rel=0.01)
        assert "split" in str(model.reduction)


@pytest.mark.parametrize("delay", [6, 20])
def test_a_dead_time_is_named_with_a_call_that_works(delay):
    t, u, y = open_loop(Ts=0.5)
    t, u, y = t[delay:], u[:, delay:], y[:, :-delay]
    with pytest.warns(
        cb.BilinearWarning, match=f"dead time of {delay} samples, or {delay // 2} s"
    ) as got:
        cb.bilinear_fit((t, u, y), 2)
    exec(str(got[0].message).partition("as by ")[2].partition(" or by")[0], {"u": u})
    assert true_error(cb.bilinear_fit((t[delay:], u[:, delay:], y[:, delay:]), 1), Ts=0.5) < 0.002


def test_our_own_responses_have_linear_inputs():
    sys, t = (
        cb.BilinearSS([[-1, 1], [0, -2]], -np.eye(2) / 10, [0, 1], [1, 0]),
        np.linspace(0, 10, 21),
    )
    run = cb.forced_response(sys, t, 5 * np.sin(t), [1, 2])
    assert_close(cb.estimate_state(sys, run), [1, 2], 1e-2)
    assert (
        cb.compare(run, sys).output_errors
        < 2e-3
        < 0.1
        < cb.compare(run, sys, hold=True).output_errors
    )
    held = ct.input_output_response(sys.sample(0.5), t, run.u, [1, 2])
    assert_close(cb.estimate_state(sys, held), [1, 2], 1e-6)


@pytest.mark.slow
def test_the_error_and_the_spread_stand_apart(data):
    t, *u, first, second = np.loadtxt(data / "tclab.csv", delimiter=",", skiprows=1)[:140].T
    with pytest.warns(cb.BilinearWarning, match="too few"):
        report = cb.bilinear_fit((t, u, [first, second])).reduction
    assert report.simulated_error < 0.1 < report.spread
    assert "\nspread " in str(report)


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_model_that_does_as_well_is_the_one_returned(seed):
    model = cb.bilinear_fit(open_loop(cb.BilinearSS(-1 / 8, -1e-3, 1, 1), seed, 0.1), 1)
    assert "does as well" in str(model.reduction)
    assert not model.N[0].any()


@pytest.mark.slow
def test_memory_grows_in_proportion_to_the_outputs():
    peaks = []
    for p in (20, 80):
        C = np.random.default_rng(0).normal(size=(p, 2))
        log = open_loop(
            cb.BilinearSS(np.diag([-0.1, -0.5]), -np.eye(2) / 10, [1, 1], C), count=1000
        )
        tracemalloc.start()
        cb.bilinear_fit(log, 2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 5 * peaks[0]
    assert peaks[1] < 40e6
