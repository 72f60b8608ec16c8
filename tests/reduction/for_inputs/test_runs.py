"""From a plant to its runs, and the objective on them."""

import numpy as np
import pytest
from oracles import assert_close, changed
from plants import random_plant

import control_bilinear as cb
from control_bilinear._runtime.progress import SILENT
from control_bilinear.fitting.objective import SimulatedObjective
from control_bilinear.fitting.penalty import PolePenalty
from control_bilinear.fitting.scaling import InputScaling
from control_bilinear.reduction.for_inputs import shapes
from control_bilinear.reduction.for_inputs.basis import make_reference
from control_bilinear.reduction.for_inputs.plant_data import PlantData
from control_bilinear.reduction.for_inputs.plant_poles import PlantPoles
from control_bilinear.reduction.for_inputs.scenario import Purpose, read_scenario
from control_bilinear.reduction.for_inputs.translate import as_model
from control_bilinear.stability.points import corners
from control_bilinear.stability.poles import PoleLimits
from control_bilinear.stepping.model import frozen
from control_bilinear.stepping.region import Region
from control_bilinear.system.dynamics import Dynamics


def small_plant(**constants):
    plant = random_plant(7, 3, 2, mass=True)
    return changed(plant, N=[plant.N[0], None, plant.N[2]], **constants)


def test_a_plant_in_scaled_inputs():
    plant, x = small_plant(drift=np.arange(7.0)), np.random.default_rng(0).standard_normal(7)
    scaling = InputScaling.of(np.array([1.0, -2, 3]), np.array([4.0, 0, 3]), [0, 2])
    model, u = as_model(Dynamics.of(plant), scaling, np.zeros((1, 7))), np.array([3.5, -0.3, 3])
    w = scaling.to_w @ [*u, 1]
    assert_close(frozen(model.F, w) @ x + model.G @ w, plant.dynamics(0, x, u), 1e-12)
    assert_close(scaling.unscaled(scaling.scaled(u)), u, 1e-15)


@pytest.mark.parametrize("drift", [None, np.ones(7)])
@pytest.mark.parametrize("stiffness", [0, 1])
def test_the_gradient_against_central_differences(brief, drift, stiffness):
    plant, window = small_plant(drift=drift), cb.TimeWindow(1, 5)
    scenario = read_scenario(plant, cb.InputRange(-0.5, [1, 2, 0.5]), None, window, None)
    whole = make_reference(plant, scenario, None, None, "dense", SILENT)
    source = PlantData(whole.model, scenario, whole.feedthrough, None, 0.03)
    model = source.mixed(whole.family.members(3)[0][0])
    model.F[0] += stiffness * 0.6 * np.eye(3)
    penalty = PolePenalty(whole.poles.limits, model.F, corners(2))
    assert len(penalty.excesses(model.F)[0]) >= stiffness
    chart = SimulatedObjective(source.data, penalty, stiffness, SILENT).chart(model, 0)
    position, direction = (
        np.random.default_rng(0).standard_normal((2, len(chart.origin.slope))) / 300
    )
    ahead, behind = (chart.evaluate(position + step * direction).value for step in (1e-4, -1e-4))
    slope = chart.evaluate(position).slope @ direction
    assert (ahead - behind) / 2e-4 == pytest.approx(slope, rel=1e-5)


def test_only_the_plants_own_instability_excuses_a_model():
    F, stable, unstable = (
        np.array([[[-1.0]], [[2]]]),
        *(cb.BilinearSS(-1, N, 1, 1) for N in (0.5, 2)),
    )
    scenario = read_scenario(stable, cb.InputRange(-1, 1), None, cb.TimeWindow(0, 1), None)

    def unstable_point(original, model):
        return PoleLimits(
            Region.of_steps(1), 1, PlantPoles(F, scenario, original).abscissa
        ).unstable_point(model)

    assert unstable_point(unstable, F) is None
    assert unstable_point(unstable, F + 0.1) is not None
    assert unstable_point(None, F) is None
    assert unstable_point(stable, F) is not None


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
    for given in (scenario, read_scenario(plant, recordings[:, :1], t, None, None)):
        runs = [given.draw(purpose, 32, t / 2)[:, :, 0].T for purpose in Purpose]
        moving = [[run for run in some if np.ptp(run) > 0] for some in runs]
        for first, second in ((0, 1), (0, 2), (1, 2)):
            assert min(abs(a - b).max() for a in moving[first] for b in moving[second]) > 0.01
        assert abs(runs[0] - given.recordings.samples[0, :, 0]).max(1).min() < 1e-12
