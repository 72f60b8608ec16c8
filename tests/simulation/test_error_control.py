"""Every integrator meets its tolerance, also where the stiffness comes and goes within a step."""

import contextlib
from unittest import mock

import integrators
import numpy as np
import pytest
from oracles import assert_close
from plants import random_plant
from scipy.special import erfcx

import control_bilinear as cb
from control_bilinear.simulation import integrator, steppers


@pytest.mark.parametrize("gain", [1e2, 1e6, 1e10])
@pytest.mark.parametrize("name", ["as chosen", "direct", "iterative", "exact and iterative"])
@pytest.mark.parametrize("is_function", [False, True])
def test_stiffness_that_vanishes_within_a_step(name, gain, is_function):
    plant, times = cb.BilinearSS(-1, -gain, 0, 1, drift=1), [0, 1, 2]
    inputs = (lambda t: min(1, 2 - t)) if is_function else [1, 1, 0]
    with contextlib.ExitStack() as stack:
        for patch in integrators.INTEGRATORS[name]:
            stack.enter_context(mock.patch.object(*patch))
        end = cb.forced_response(plant, times, inputs, rtol=1e-6).outputs[-1]
    # The integral of exp(-s - gain s² / 2) over s > 0; what came before has decayed.
    assert end == pytest.approx(np.sqrt(np.pi / 2 / gain) * erfcx((2 * gain) ** -0.5), rel=1e-5)


@pytest.mark.parametrize("name", integrators.INTEGRATORS)
def test_a_part_of_the_campaign(name):
    count, judged = len(integrators.INTEGRATORS), 0
    for seed in range(list(integrators.INTEGRATORS).index(name), 3 * count, count):
        case = integrators.draw(seed)
        y, warned = integrators.simulate(case)
        assert not warned
        if y is not None:
            assert integrators.excess(case, y, integrators.reference(case)) <= integrators.SLACK
            judged += 1
    assert judged


def test_the_iteration_s_error_counts_where_states_fall_far_below_their_peaks():
    case = integrators.draw(10560)
    y, warned = integrators.simulate(case)
    assert case.integrator == "iterative" and not warned
    assert integrators.excess(case, y, integrators.reference(case)) <= integrators.SLACK


def by_radau_steps(plant, times, inputs):
    """The outputs by Radau steps alone, which a function of time gets."""
    return cb.forced_response(
        plant, times, lambda t: [np.interp(t, times, u) for u in inputs], rtol=1e-9
    ).outputs


@pytest.mark.parametrize("n", [5, 35])
def test_held_gains_take_exact_steps(n):
    plant, rng = random_plant(n, mass=True), np.random.default_rng(0)
    plant = cb.BilinearSS(plant.A, [plant.N[0], None], plant.B, plant.C, E=plant.E)
    times = np.cumsum(np.ravel([[0.01, 0.9**k] for k in range(8)]))
    inputs = [np.repeat(rng.uniform(-1, 1, 8), 2), rng.uniform(-1, 1, 16)]
    with mock.patch.object(steppers, "_exact", wraps=steppers._exact) as exact:
        ours = cb.forced_response(plant, times, inputs).outputs
    assert exact.called
    assert_close(ours, by_radau_steps(plant, times, inputs), 1e-7)


@pytest.mark.parametrize("gains", [1, 5])
def test_a_grid_of_even_pieces_needs_no_adaptive_steps(gains, monkeypatch):
    plant, rng = random_plant(6, gains, mass=True, coupling=0.2), np.random.default_rng(0)
    times = np.concatenate([np.linspace(0, 3, 31), 3 + np.arange(1, 41) / 1000])
    inputs = rng.uniform(-1, 1, (gains, 6, len(times)))
    exact = by_radau_steps(plant, times, inputs[:, 2])
    monkeypatch.setattr(integrator, "integrate_adaptively", lambda *a: pytest.fail("fell back"))
    assert_close(cb.forced_response(plant, times, inputs).outputs[:, 2], exact, 1e-7)


def test_designs_over_many_decades_need_no_adaptive_steps(monkeypatch):
    monkeypatch.setattr(integrator, "integrate_adaptively", lambda *a: pytest.fail("fell back"))
    times, rates = np.linspace(0, 1, 50), np.geomspace(1e-3, 1e9, 5)[:, None]
    plant = cb.BilinearSS(0, [-1, None], [[0, 1]], 1)
    outputs = cb.forced_response(plant, times, [rates + 0 * times, np.ones((5, 50))]).y[0]
    np.testing.assert_allclose(outputs, -np.expm1(-rates * times) / rates, rtol=1e-7)
