"""The parts of the fit, against exponentials, finite differences and fine grids."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_close, changed
from plants import random_plant

import control_bilinear as cb
from control_bilinear._runtime.progress import SILENT
from control_bilinear.optimize.orders import smallest_order
from control_bilinear.reduction.for_inputs import held, shapes
from control_bilinear.reduction.for_inputs.constraint import Watch, repaired
from control_bilinear.reduction.for_inputs.model import Model, Ports
from control_bilinear.reduction.for_inputs.objective import SimulatedObjective
from control_bilinear.reduction.for_inputs.scenario import Purpose, read_scenario
from control_bilinear.reduction.for_inputs.snapshots import Snapshots
from control_bilinear.reduction.for_inputs.stability import RangeMargin, poles_at
from control_bilinear.reduction.for_inputs.training import Training
from control_bilinear.simulation.projected.compression import Projection
from control_bilinear.system.dynamics import Dynamics


def small_plant(**constants):
    plant = random_plant(7, 3, 2, mass=True)
    return changed(plant, N=[plant.N[0], None, plant.N[2]], **constants)


def test_ports_there_and_back():
    plant, rng = small_plant(drift=np.arange(7.0)), np.random.default_rng(0)
    ports = Ports.of(np.array([1.0, -2, 3]), np.array([4.0, 0, 3]), plant._bilinear_inputs)
    back = cb.BilinearSS._of(ports.matrices(ports.model(Dynamics.of(plant), np.zeros((1, 7)))))
    x, u = rng.standard_normal(7), [2.5, -0.3, 3]
    assert_close(back.dynamics(0, x, u), plant.dynamics(0, x, u), 1e-12)


@pytest.mark.parametrize("table_bytes", [1e8, 1e3])
def test_held_runs_are_nearly_exact(table_bytes, monkeypatch):
    monkeypatch.setattr(held, "_TABLE_BYTES", table_bytes)
    monkeypatch.setattr(held, "_CHUNK", 200)
    rng = np.random.default_rng(0)
    F = rng.standard_normal((3, 4, 4))
    F[0] -= np.diag([2, 5, 30, 1e6])
    model = Model(F, rng.standard_normal((4, 4)), np.eye(4), np.zeros((4, 4)), np.eye(2, 4))
    w = np.insert(rng.integers(-2, 3, (20, 3, 3)) / 2, 3, 1, axis=2)
    states = held.HeldRuns(w, np.array([1, 0, 1]), 0.05, 2).respond(model)[0]
    for run, start in enumerate([1, 0, 1]):
        x, exact = model.starts[start], []
        for row in w[:, run]:
            rate = np.column_stack([F[0] + row[0] * F[1] + row[1] * F[2], model.G @ row])
            exact.append(x := (la.expm(0.05 * np.vstack([rate, np.zeros(5)])) @ [*x, 1])[:4])
        assert_close(states[:, run], exact, 2e-4)


@pytest.mark.parametrize("drift", [None, np.ones(7)])
@pytest.mark.parametrize("stiffness", [0, 1])
def test_the_gradient_against_central_differences(brief, drift, stiffness):
    plant, window = small_plant(drift=drift), cb.TimeWindow(1, 5)
    scenario = read_scenario(plant, cb.InputRange(-0.5, [1, 2, 0.5]), None, window, None)
    training = Training(
        plant, scenario, Projection(Dynamics.of(plant), scenario.starts, None, 0, True)
    )
    model = Snapshots(training).balanced(3)
    model.F[0] += stiffness * 0.6 * np.eye(3)
    watch = Watch(training.margin, model.F, training.margin.corners)
    assert len(watch.excesses(model.F)[0]) >= stiffness
    chart = SimulatedObjective(training, watch, stiffness, SILENT).chart(model, 0)
    position, direction = (
        np.random.default_rng(0).standard_normal((2, len(chart.origin.slope))) / 300
    )
    ahead, behind = (chart.evaluate(position + step * direction).value for step in (1e-4, -1e-4))
    slope = chart.evaluate(position).slope @ direction
    assert (ahead - behind) / 2e-4 == pytest.approx(slope, rel=1e-5)


def model_of(F):
    return Model(np.array(F, float), *[np.zeros((len(F[0]), 1))] * 4)


def test_an_instability_inside_the_range_is_found_and_repaired():
    """The poles are -1 ± sqrt(1.002 - 400 (v - 0.31)²): stable at the corners and in the middle."""
    c = np.sqrt(1.002)
    F = np.array([[[-1, c - 6.2], [c + 6.2, -1]], [[0, 20], [-20, 0]]])
    margin = RangeMargin(np.array([[[-1.0]], [[0]]]), 10, None).thorough(2)
    assert poles_at(F, margin.corners).real.max() < -0.99
    assert margin.unstable_point(F) == pytest.approx([1, 0.31], abs=0.003)
    grid = np.column_stack([np.ones(20_001), np.linspace(-1, 1, 20_001)])
    mended = repaired(margin, model_of(F)).F
    assert poles_at(mended, grid).real.max() < 0
    assert abs(mended - F).max() < 0.1


def test_many_inputs_have_too_many_corners_to_try():
    gains = np.random.default_rng(1).choice([-1, 1], 20) / 19.5
    F = np.append(-1, gains).reshape(-1, 1, 1)
    margin = RangeMargin(np.append(-1, 0 * gains).reshape(-1, 1, 1), 10, None)
    assert margin.unstable_point(F)[1:] @ gains > 1


def test_only_the_plants_own_instability_excuses_a_model():
    F = np.array([[[-1.0]], [[2]]])
    assert RangeMargin(F, 1, lambda point: False).unstable_point(F) is None
    assert RangeMargin(F, 1, lambda point: False).unstable_point(F + 0.1) is not None
    assert RangeMargin(F, 1, None).unstable_point(F) is None
    assert RangeMargin(F, 1, lambda point: True).unstable_point(F) is not None


def test_random_inputs_keep_their_limits():
    t, rng = np.linspace(0, 1, 2001), np.random.default_rng(0)
    v = shapes.in_range(rng, t, 32, np.array([np.inf, 30, 0]), 2, shapes.HARSH)
    assert (v.min((0, 1)).tolist(), v.max((0, 1)).tolist()) == (
        pytest.approx([-1] * 3),
        pytest.approx([1] * 3),
    )
    assert abs(np.diff(v, axis=0)).max((0, 1)) * 2000 == pytest.approx([4000, 25, 0], rel=0.3)
    waves = shapes.in_bands(rng, t, 8, np.array([np.inf]), np.array([[200.0, 300]]))[:, :, 0]
    power, omega = abs(np.fft.rfft(waves.T * np.hanning(2001))) ** 2, 2 * np.pi * np.arange(1001)
    assert power[:, (omega < 180) | (omega > 320)].sum() < 1e-3 * power.sum()


def test_a_test_never_holds_a_training_run():
    t, plant = np.linspace(0, 2, 101), random_plant(3, 1)
    recordings = np.random.default_rng(0).uniform(0, 1, (1, 10, 101))
    scenario = read_scenario(plant, recordings, t, None, None)
    for given in (scenario, replace(scenario, recordings=scenario.recordings[:1])):
        runs = [given.draw(purpose, 32, t / 2)[:, :, 0].T for purpose in Purpose]
        moving = [[run for run in some if np.ptp(run) > 0] for some in runs]
        for first, second in ((0, 1), (0, 2), (1, 2)):
            assert min(abs(a - b).max() for a in moving[first] for b in moving[second]) > 0.01
        assert abs(runs[0] - given.recordings[0, :, 0]).max(1).min() < 1e-12


@pytest.mark.parametrize("growth", [0, 0.3])
@pytest.mark.parametrize("first", [1, 17, 40])
def test_the_search_for_an_order(first, growth):
    asked = []

    def error_at(order):
        asked.append(order)
        return 1 / min(order, 30)

    assert smallest_order(error_at, 1 / 17, first, 50, 5, growth) == (17, 1 / 17)
    assert len(asked) == len(set(asked))
    assert smallest_order(error_at, 0.01, first, 50, 5, growth)[1] == 1 / 30
