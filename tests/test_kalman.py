"""The Kalman filter, against a textbook one and against full plants; in Python and in C."""

import pickle
import re
import shutil
import subprocess

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from firmware import STRICT, Compiled, by_sample
from oracles import assert_close, changed
from plants import random_plant
from power_module import LIMITS, START, power_module
from virtual_sensor import CASES, ERRORS, NOISE, drive_cycle, true_run

import control_bilinear as cb

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
LINEAR = changed(random_plant(4, 3, 2), N=None, D=[[0, 0, 0.5], [0.2, 0, 0]])
WIDE, Ts = cb.InputRange(-50, 50), 0.2
SENSORS, DOUBTS = {"y[1]": 0.1, "y[0]": 0.3}, {"u[2]": 2.0, "u[0]": 0.5}
#: A body with a heater and a fan, whose second output passes the heater's power.
BODY = cb.map_inputs(
    cb.BilinearSS(
        [[-0.3, 0.1], [0.1, -0.2]],
        [None, np.diag([0, -0.3])],
        [[1, 0], [0, 0]],
        np.eye(2),
        [[0, 0], [0.01, 0]],
        outputs=["core", "skin"],
    ),
    ["volts**2", "sqrt(fan)"],
    ["volts", "fan"],
)
BODY_LIMITS = cb.InputRange(0, [3, 1])


def body_filter(**options):
    given = {"sensors": {"skin": 0.05}, "input_errors": {"fan": 0.3, "volts": 0.1}} | options
    return cb.kalman_filter(given.pop("sys", BODY), Ts, **{"inputs": BODY_LIMITS} | given)


def body_run(count=300):
    """The true outputs with a fan that gives 0.2 less than is stated, and the filter's inputs."""
    rng = np.random.default_rng(0)
    stated = rng.uniform([0, 0.2], [3, 1], (count // 30, 2)).repeat(30, 0)
    stated[240:, 1] = 0  # where the root is infinitely steep
    y = by_sample(BODY, Ts, np.array([9.0, 4]), (stated - [0, 0.2]).clip(0))[0]
    readings = y[:, 1] + rng.normal(0, 0.05, count)
    readings[100:105] = np.nan
    return y, np.column_stack([stated, readings])


def filtered(sensor, given):
    return stepped(sensor, given)[0]


def stepped(sensor, given):
    x, outputs = np.zeros(sensor.nstates), []
    for u in given:
        outputs.append(sensor.output(0, x, u))
        x = sensor.dynamics(0, x, u)
    return np.array(outputs), x


def test_a_linear_model_gets_the_filter_of_its_extended_system():
    sensor = cb.kalman_filter(LINEAR, Ts, SENSORS, DOUBTS, drift_time=5, inputs=WIDE)
    step, keep = ct.c2d(LINEAR.linear_part(), Ts), np.exp(-Ts / 5)
    A = np.block([[step.A, step.B[:, [2, 0]]], [np.zeros((2, 4)), keep * np.eye(2)]])
    B, C = np.pad(step.B, [(0, 2), (0, 0)]), np.hstack([step.C, step.D[:, [2, 0]]])
    Q = la.block_diag(np.zeros((4, 4)), (1 - keep**2) * np.diag([4, 0.25]))
    L, P, _ = ct.dlqe(A, np.eye(6), C, Q, R := np.diag([0.09, 0.01]))
    K = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
    assert_close(A @ K, L, 1e-9)
    rng, z, expected = np.random.default_rng(0), np.zeros(6), []
    u, y = rng.normal(size=(900, 3)), rng.normal(0, 0.3, (900, 2))
    for uk, yk in zip(u, y, strict=True):
        z = z + K @ (yk - C @ z - step.D @ uk)
        deviations = np.sqrt(np.diag(C @ (P - K @ C @ P) @ C.T))
        expected.append([*(C @ z + step.D @ uk), *deviations, *z[4:]])
        z = A @ z + B @ uk
    ours = ct.input_output_response(sensor, Ts * np.arange(900), np.vstack([u.T, y.T[::-1]])).y.T
    assert_close(ours[-100:], expected[-100:], 1e-8)
    assert sensor.input_labels[3:] == ["y[1]_measured", "y[0]_measured"]
    assert sensor.output_labels[2:] == ["y[0]_std", "y[1]_std", "u[2]_error", "u[0]_error"]


def test_a_wrong_fan_is_found_and_a_missing_reading_is_skipped():
    y, given = body_run()
    ours = filtered(sensor := body_filter(drift_time=200), given)
    assert abs(ours[:, 0] - y[:, 0])[120:240].max() < 0.05 * np.ptp(y[:, 0])
    assert ours[230, 4] == pytest.approx(-0.2, abs=0.05)
    assert (abs(ours[:, :2] - y) < 3 * ours[:, 2:4]).mean() > 0.9
    assert ours[104, 3] > 1.5 * ours[99, 3]
    assert (abs(given[:, 1] + ours[:, 4] - 0.5) <= 0.5).all()
    assert_close(filtered(pickle.loads(pickle.dumps(sensor)), given), ours, 0)


def test_it_works_in_an_interconnection():
    plant = BODY.sample(Ts, outputs=["true_core", "skin_measured"])
    whole = ct.interconnect(
        [plant, body_filter()],
        inputs=["volts", "fan"],
        outputs=["core", "true_core"],
        check_unused=False,
    )
    estimate, true = ct.input_output_response(whole, Ts * np.arange(100), [2, 0.5]).y[:, -1]
    assert estimate == pytest.approx(true, rel=0.01)


def test_an_integrator_starts_anywhere():
    cell = cb.BilinearSS(0, 0, 1 / 3600, 1, inputs="current", outputs="charge")
    sensor = cb.kalman_filter(
        cell, 1, {"charge": 0.01}, {"current": 0.1}, inputs=cb.InputRange(-1, 1)
    )
    charge = 0.8 - 0.2 * np.arange(1000) / 3600
    assert_close(
        filtered(sensor, np.column_stack([0 * charge, charge]))[-1, ::2], [charge[-1], -0.2], 0.01
    )


def test_the_models_own_error_counts_in_the_band():
    rom = cb.bilinear_reduce(BODY, 1, "truncate", inputs=BODY_LIMITS)
    sensor = cb.kalman_filter(rom, Ts, {"skin": 1e-4}, {})
    deviations = filtered(sensor, np.tile([1, 1, 0.5], (50, 1)))[-1, 2:]
    assert_close(3 * deviations, rom.reduction.peak_errors, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensors": {"skim": 1}}, "no output. Did you mean 'skin'"),
        ({"input_errors": {"Fan": 1}}, "no input. Did you mean 'fan'"),
        ({"sensors": {"skin": 0}}, "must be positive"),
        ({"input_errors": {"fan": -1}}, "must be positive"),
        ({"sensors": {"skin": np.nan}}, "NaN"),
        ({"sensors": {}}, "sensors is empty"),
        ({"inputs": None}, "needs the range"),
        ({"inputs": cb.InputRange(1, [3, 1])}, "no room"),
        ({"drift_time": 0}, "drift_time must be positive"),
        ({"sys": cb.models.heat(11)}, "at most 100"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        body_filter(**options)


@pytest.mark.parametrize(
    ("period", "options", "message"),
    [
        (0.1, {}, "period 0.2"),
        (Ts, {"inputs": WIDE}, "own range"),
        (Ts, {"jacobians": True}, "no Jac"),
    ],
)
def test_an_export_takes_the_filters_own_settings(period, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        cb.export_c(body_filter(), tmp_path / "f.c", period, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_filter_that_a_float_cannot_run_is_refused(tmp_path):
    A, N = [[-4, 4], [0.2, -0.25]], [None, np.diag([0, -0.2])]
    model, limits = cb.BilinearSS(A, N, [[8, 0], [0, 0]], np.eye(2)), cb.InputRange(0, [20, 1])
    sensor = cb.kalman_filter(model, 0.1, {"y[1]": 1e-7}, {"u[0]": 2, "u[1]": 0.3}, inputs=limits)
    with pytest.raises(ValueError, match="would be off by.*precision='double'"):
        cb.export_c(sensor, tmp_path / "f.c", 0.1, precision="single")
    assert not list(tmp_path.iterdir())


@needs_cc
@pytest.mark.parametrize("errors", [{}, {"fan": 0.3, "volts": 0.1}])
def test_double_precision_is_the_same_filter(errors, tmp_path):
    sensor, given = body_filter(input_errors=errors), body_run()[1]
    code, (outputs, state) = Compiled(sensor, tmp_path, Ts), stepped(sensor, given)
    assert not code.reset().any()
    assert_close(code.run(code.reset(), given), outputs, 1e-9)
    assert_close(code.run(code.reset(), given, outputs=False), state, 1e-6)
    assert np.isnan(code.step(state, [np.nan, 0, 0])[0]).all()
    subprocess.run(["c++", *STRICT[1:], "-xc++", "-c", "model.c"], cwd=tmp_path, check=True)


@pytest.fixture(scope="module")
def single_export(tmp_path_factory):
    """A filter, and the folder of its export in single precision, which takes seconds."""
    sensor = body_filter(inputs=cb.InputRange([0, 0.05], [3, 1]))
    folder = tmp_path_factory.mktemp("filter")
    cb.export_c(sensor, folder / "model.c", Ts, precision="single")
    return sensor, folder


@pytest.mark.slow
@needs_cc
@pytest.mark.parametrize("flags", [[], ["-Ofast"]])
def test_single_precision_keeps_its_header_and_its_covariance(
    flags, single_export, tmp_path, monkeypatch
):
    (sensor, folder), given = single_export, body_run()[1].clip([0, 0.05, -np.inf], np.inf)
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(cb, "export_c", lambda *_, **__: None)  # the files are there already
    code = Compiled(sensor, tmp_path, Ts, flags, precision="single")
    allowed = np.array(re.findall(r"\]  error (\S+)", code.header), float)
    exact = filtered(sensor, np.float32(given).astype(float))
    assert (abs(code.run(code.reset(), given) - exact).max(0) <= 2 * allowed).all()
    assert allowed.max() < 0.01
    long = code.run(code.reset(), np.tile(given, (3400, 1)))  # a million steps
    assert (long[:, 2:4] > 0).all()
    assert_close(long[-300:], long[3000:3300], 1e-3)
    x = code.run(code.reset(), given, outputs=False)
    statuses = [code.step(x, u)[1] for u in ([1, 0.5, np.nan], [4, 0.5, 1], [1, np.inf, 1])]
    assert (statuses, list(code.step(x, [np.nan, 1, 1])[0])) == ([0, 1, 2], list(x))


@pytest.mark.slow
def test_the_dies_of_the_power_module():
    plant, (t, stated) = power_module(), drive_cycle(0, 0.02, 15)
    rom = cb.bilinear_reduce(plant, 14, "truncate", inputs=LIMITS, initial_states=START)
    sensor = cb.kalman_filter(rom, 0.02, NOISE, ERRORS)
    for case in list(CASES)[1:]:
        y, given = true_run(plant, t, stated, case, 0)
        ours = filtered(sensor, given.T).T[:, t >= 5]
        misses = abs(ours[:2] - y[:2, t >= 5])
        assert misses.max() < 1.5
        assert (misses < 3 * ours[3:5]).mean() >= 0.97


@pytest.mark.slow
def test_the_current_of_a_converter_from_its_voltage():
    plant, t, duties = cb.models.boost(), 5e-5 * np.arange(1200), cb.InputRange(0.2, 0.8)
    rom = cb.bilinear_reduce(plant, 4, inputs=duties, interval=cb.TimeWindow(0, 0.08))
    u = 0.5 + 0.2 * np.sign(np.sin(2 * np.pi * 40 * t))
    voltage, current = by_sample(plant, 5e-5, plant.operating_point(0.6).states, u[:, None])[0].T
    sensor = cb.kalman_filter(rom, 5e-5, {rom.output_labels[0]: 0.2}, {rom.input_labels[0]: 0.001})
    given = np.column_stack([u, voltage + np.random.default_rng(0).normal(0, 0.2, len(t))])
    miss = abs(filtered(sensor, given)[:, 1] - current)[t >= 0.005].max()
    assert miss < 0.1
