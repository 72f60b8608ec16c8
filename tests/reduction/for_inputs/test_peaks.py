"""Peak and steady errors are those of the plant itself, whatever its projection lacks."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import changed
from plants import random_plant
from worst import separate_search, steady_grid

import control_bilinear as cb
from control_bilinear._runtime.progress import SILENT
from control_bilinear.reduction.for_inputs.basis import make_reference
from control_bilinear.reduction.for_inputs.peaks import PeakSearch
from control_bilinear.reduction.for_inputs.scenario import read_scenario

REPORT = cb.bilinear_reduce(cb.models.heat(2), 1, "truncate").reduction


def search(plant, inputs, stop=1, starts=None):
    scenario = read_scenario(plant, inputs, None, cb.TimeWindow(0, stop), starts)
    with np.errstate(all="ignore"):
        return PeakSearch(
            plant, make_reference(plant, scenario, lambda _: 0.01, None, "auto", SILENT)
        )


def zero_for(plant):
    return cb.BilinearSS(-1, None, np.zeros((1, plant.ninputs)), np.zeros((plant.noutputs, 1)))


@pytest.mark.slow
def test_against_the_separate_search():
    plant, inputs = random_plant(8, 3, 2, mass=True), cb.InputRange([-0.5, 0.3, 0], [1, 0.3, 1])
    starts = np.random.default_rng(0).standard_normal((8, 2))
    rom = cb.bilinear_reduce(plant, 5, "truncate", initial_states=starts)
    ours = search(plant, inputs, 5, starts)
    found = separate_search(plant, rom, inputs, cb.TimeWindow(0, 5), starts)
    assert ours.measure(rom).errors == pytest.approx(found, rel=0.05)
    assert ours.estimate(rom) == pytest.approx(found, rel=0.05)
    assert ours.steady_errors(rom) == pytest.approx(steady_grid(plant, rom, inputs, starts), 0.01)


@pytest.mark.slow
def test_what_the_projection_lacks_is_measured_on_the_plant():
    """The search sees no error at all, as the model is the projection."""
    plant, inputs, window = cb.models.heat(16), cb.InputRange(-30, 0), cb.TimeWindow(0, 0.4)
    ours = search(plant, inputs, 0.4)
    small = ours._reference.dynamics
    rom = cb.BilinearSS(small.A, small.N, small.B, small.C)
    maps = np.zeros((plant.nstates, rom.nstates))  # for the start, which is zero
    rom.reduction = replace(REPORT, V=maps, W=maps, projector=maps.T)
    true = separate_search(plant, rom, inputs, window)
    assert ours.estimate(rom) < 1e-3 * true < ours.measure(rom).errors < true


@pytest.mark.slow
def test_each_output_of_a_field_has_its_worst_run():
    heat = cb.models.heat(9)
    plant = cb.BilinearSS(heat.A, heat.N, heat.B, np.eye(81))
    rom = cb.bilinear_reduce(plant, 5, "truncate")
    peaks = search(plant, cb.InputRange(-30, 0), 0.4).measure(rom)
    assert len(peaks.runs) > 8
    for output in (0, 40, 80):
        again = cb.compare(plant, rom, *peaks.run(output)).peak_errors[output]
        assert again == pytest.approx(peaks.errors[output], rel=0.01)


@pytest.mark.parametrize("size", [8, pytest.param(13, marks=pytest.mark.slow)])
def test_a_mode_far_too_slow_for_the_window(size):
    """It is ν/(ν + a) - ν/(ν + 4a) for ν = 1e-6 (u + 30), which peaks inside the range."""
    heat = cb.models.heat(size)
    A = sp.block_diag([heat.A, -1e-6 * np.diag([31, 34])])
    N = sp.block_diag([heat.N[0], -1e-6 * np.eye(2)])
    B, drift = np.vstack([heat.B, [[1e-6], [1e-6]]]), np.append(0 * heat.B, [3e-5, 3e-5])
    plant = cb.BilinearSS(A, N, B, np.append(heat.C, [1, -1]), drift=drift)
    errors = search(plant, cb.InputRange(-30, 0), 0.4).steady_errors(heat)
    assert errors == pytest.approx([1 / 3], rel=0.02)


@pytest.mark.parametrize("n", [6, 151])
def test_conserved_amounts(n):
    """Particles hop on a line, to the right with 1 + u and to the left with 1."""
    right = sp.diags_array([np.ones(n - 1), -np.append(np.ones(n - 1), 0)], offsets=[-1, 0])
    left = sp.csr_array(right)[::-1][:, ::-1]
    plant = cb.BilinearSS(n**2 * (right + left), n**2 * right, np.zeros((n, 1)), np.eye(n)[-1])
    starts = np.outer(np.ones(n) / n, [1, 3])
    ours = search(plant, cb.InputRange(0, 2 / n), starts=starts)
    ratios = (1 + 2 / n) ** np.arange(n)
    model = changed(plant, C=0.9 * plant.C)
    model.reduction = replace(REPORT, V=np.eye(n), W=np.eye(n), projector=np.eye(n))
    assert ours.steady_errors(model) == pytest.approx([0.3 * ratios[-1] / ratios.sum()], rel=1e-6)


def test_a_narrow_hill_beside_a_broad_one():
    """The first state's rate is least on an edge of the range, and the second's at a corner."""
    plus, turn = np.diag([1.0, 0, 0]), np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    last = np.diag([0, 0, 1.0])
    A = -np.diag([0.01, 1, 1]) - 2 * plus + 3 * turn - 3 * last
    N = [-10 * turn + last, 2 * plus - last, -2 * plus + last, -2 * plus + last]
    plant = cb.BilinearSS(A, N, np.zeros((3, 4)), [1, 0, 1], drift=[1, 0, 10])
    errors = search(plant, cb.InputRange(0, 1)).steady_errors(zero_for(plant))
    assert errors == pytest.approx([100 + 10 / 4.7], rel=0.1)


def test_only_where_the_plant_settles():
    """x' = (u - 1) x + 1 settles below u = 1, where this model's steady error is 1 + u."""
    plant = cb.BilinearSS(np.diag([-1, -1]), np.diag([1, 0]), [0, 1], [0, 1], drift=[0, 1])
    assert search(plant, cb.InputRange(0, 3)).steady_errors(zero_for(plant)) == pytest.approx(
        2, 0.05
    )
    assert search(plant, cb.InputRange(2, 3)).steady_errors(zero_for(plant)) is None


def test_plants_and_models_that_never_settle():
    lag, integrator = cb.BilinearSS(-1, 0, 1, 1), cb.BilinearSS(0, 0, 1, 1)
    spring = cb.BilinearSS([[0, 1], [-1, 0]], None, [0, 1], [1, 0])
    for restless in (integrator, spring, cb.BilinearSS(1, 0, 1, 1)):
        assert search(restless, cb.InputRange(1, 2)).steady_errors(lag) is None
        assert search(lag, cb.InputRange(1, 2)).steady_errors(restless) == np.inf


def test_an_error_that_fast_switching_pushes_on():
    """Each jump feeds a slow state a little, through the difference of two fast lags."""
    A, N = [[-2000, 0, 0], [2000, -2000, 0], [0, 0, -1]], [[0, 0, 0], [0, 0, 0], [1, -1, 0]]
    plant, still = cb.BilinearSS(A, N, [2000, 0, 0], [0, 0, 1]), cb.BilinearSS(-1, 0, 0, 1)
    limits, window = cb.InputRange(-1, 1), cb.TimeWindow(0, 1)
    found = cb.worst_case(plant, still, inputs=limits, interval=window).peak_errors[0]
    t = np.linspace(0, 1, 4097)
    chatter = cb.compare(plant, still, t, (-1.0) ** (np.arange(4097) // 5)).peak_errors[0]
    assert found > 0.97 * chatter > 0.2
