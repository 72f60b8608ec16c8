"""Tables and sweeps, each on its own, so that adaptive steps cannot stand in for them."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_close, changed, scalar, simulate
from plants import many_inputs, random_plant, spring_chain
from scipy.integrate import cumulative_trapezoid

import control_bilinear as cb
from control_bilinear._runtime.progress import Progress
from control_bilinear.simulation import integrator
from control_bilinear.simulation.even_grid import passes, table
from control_bilinear.simulation.even_grid.batch import NotWorthwhile


def refuse(*arguments):
    raise NotWorthwhile


@pytest.fixture(params=["table", "sweeps"])
def method(request, monkeypatch):
    monkeypatch.setattr(passes, "_table" if request.param == "sweeps" else "_sweeps", refuse)
    monkeypatch.setattr(passes, "_FREE_WORK", np.inf)
    monkeypatch.setattr(passes, "step_work", lambda dynamics: 1e12)
    monkeypatch.setattr(integrator, "integrate_adaptively", lambda *a: pytest.fail("fell back"))


def noise(*shape):
    return np.random.default_rng(0).uniform(-1, 1, shape)


def far_sensor(n):
    A, N = np.eye(n, k=-1) - np.eye(n), 0.3 * np.eye(n)
    return cb.BilinearSS(A, N, np.eye(n)[0], np.eye(n)[[0, -1]])


def reached_by_n_alone(n):
    return cb.BilinearSS(-np.eye(n), 0.01 * np.eye(n, k=-1), np.eye(n)[0], np.eye(n)[[0, -1]])


CASES = {
    "one input": (random_plant(6, 1, mass=True), 6, 1),
    "two inputs": (changed(random_plant(4, mass=True), D=np.eye(2)), 3, 1),
    "stiff": (cb.models.heat(4), 0.3, 10),
    "two edges": (many_inputs(3, 2), 0.1, 3),
    "oscillating": (spring_chain(4), 40, 0.3),
    "far sensor": (far_sensor(6), 3, 1),
}


@pytest.mark.parametrize("name", CASES)
def test_against_a_tight_integration(name, method):
    (sys, stop, size), x0 = CASES[name], 0.1 * noise(CASES[name][0].nstates) * (name == "stiff")
    times, inputs = np.linspace(1, 1 + stop, 15), size * noise(sys.ninputs, 3, 15)
    exact = simulate(sys, times, inputs[:, 1], x0)
    for rtol in (1e-3, 1e-8):
        response = cb.forced_response(sys, times, inputs, x0, rtol=rtol)
        for ours, right in zip(response.y[:, 1], exact, strict=True):
            assert_close(ours, right, rtol)


def test_a_long_trace_crosses_many_blocks(method):
    times = np.linspace(0, 60, 4001)
    inputs = np.sin(times) - 0.5
    sys = cb.BilinearSS(-0.01 * np.eye(8), np.eye(8) / 50, None, np.ones(8) / 8)
    area = np.append(0, np.cumsum(inputs[1:] + inputs[:-1]) * times[1] / 2)
    response = cb.forced_response(sys, times, inputs, 1, return_states=True)
    assert_close(response.states, np.tile(np.exp(area / 50 - 0.01 * times), (8, 1)), 1e-7)


def test_held_gains_share_their_maps(monkeypatch):
    monkeypatch.setattr(table, "_MAX_BANDED_STATES", 0)
    monkeypatch.setattr(table, "_MAX_INTERVALS_PER_MAP", 7)
    monkeypatch.setattr(table, "_BLOCK_ENTRIES", 1)
    monkeypatch.setattr(passes, "_sweeps", refuse)
    monkeypatch.setattr(integrator, "integrate_adaptively", lambda *a: pytest.fail("fell back"))
    plant, times, inputs = random_plant(5, mass=True), np.linspace(0, 3, 150), noise(2, 2, 150)
    sys = changed(plant, N=[plant.N[0], None])
    inputs[0] = np.repeat(noise(2, 60), np.resize([1, 1, 2, 1, 1, 9], 60), axis=1)
    outputs = cb.forced_response(sys, times, inputs).outputs
    assert_close(outputs[:, 1], simulate(sys, times, inputs[:, 1]), 1e-7)


def test_an_oscillation_faster_than_the_samples_is_not_lost(method):
    A, times = la.block_diag([[-0.01, 30], [-30, -0.01]], -1), np.arange(20.0)
    sys = cb.BilinearSS(A, np.diag([0, 0, 0.1]), np.zeros(3), [1, 0, 0])
    response = cb.forced_response(sys, times, noise(20), [1, 0, 1], rtol=1e-4)
    assert_close(response.outputs, np.exp(-0.01 * times) * np.cos(30 * times), 1e-4)


def test_states_that_only_n_reaches(method):
    times = np.linspace(0, 8, 30)
    response = cb.forced_response(reached_by_n_alone(7), times, 1 + 0.5 * noise(30))
    rescaled = changed(reached_by_n_alone(7), N=np.eye(7, k=-1))
    assert_close(
        1e12 * response.outputs[1], simulate(rescaled, times, 1 + 0.5 * noise(30))[1], 1e-7
    )


def test_units_and_the_sizes_of_other_traces_do_not_matter(method):
    sys, times, d = random_plant(5, 1), np.linspace(0, 4, 12), 10 ** (9 * noise(5))
    other = cb.BilinearSS(
        *(M * d / d[:, None] for M in (sys.A, *sys.N)), sys.B / d[:, None], sys.C * d
    )
    inputs = noise(1, 2, 12) * [[1], [1e-3]]
    outputs = cb.forced_response(other, times, inputs).outputs
    for k in range(2):
        assert_close(outputs[:, k], simulate(sys, times, inputs[:, k]), 1e-7)


def test_many_inputs_some_of_them_constant(monkeypatch):
    monkeypatch.setattr(integrator, "integrate_adaptively", lambda *a: pytest.fail("fell back"))
    sys, times, inputs = random_plant(7, 6, coupling=0.2), np.linspace(0, 2, 40), noise(6, 8, 40)
    inputs[1], inputs[4] = 0.7, 0
    assert_close(
        cb.forced_response(sys, times, inputs).outputs[:, 3],
        simulate(sys, times, inputs[:, 3]),
        1e-7,
    )


def test_a_range_too_wide_for_both_is_stepped():
    sys, times = cb.BilinearSS(-1, -1, 1, 1), np.linspace(0, 3, 4)
    inputs = np.array([0, 1e5, 0, 1e5])
    assert_close(
        cb.forced_response(sys, times, inputs).y, simulate(sys, times, inputs, 0, "LSODA"), 1e-6
    )


def test_an_executor_gives_the_serial_results_of_several_groups():
    times, inputs = np.linspace(0, 1, 9), noise(1, 150, 9)
    with ThreadPoolExecutor(2) as pool:
        ours, serial = (
            cb.forced_response(scalar(), times, inputs, executor=e) for e in (pool, None)
        )
    np.testing.assert_array_equal(ours.outputs, serial.outputs)
    assert_close(serial.outputs[:, 149], simulate(scalar(), times, inputs[:, 149]), 1e-7)


@pytest.mark.parametrize("even", [True, False])
def test_a_long_simulation_reports_often_and_can_be_interrupted(even, monkeypatch):
    stages = []

    def step(self, stage):
        stages.append(stage)
        if stage.startswith("at 2"):
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "step", step)
    times = np.linspace(0, 1, 20_000) ** (1 if even else 1.1)
    with pytest.raises(KeyboardInterrupt):
        cb.forced_response(random_plant(12, 1), times, np.sin(times))
    assert stages[0] == "at 0% of the times"


@pytest.mark.parametrize("stop", [0.1, 1])
def test_an_output_far_below_its_expected_size(stop):
    """Under noise: the last state is the tenth power of an integral."""
    times, inputs = np.linspace(0, stop, 120), noise(1, 12, 120)
    sys = changed(reached_by_n_alone(10), A=np.zeros((10, 10)))
    areas = cumulative_trapezoid(inputs[0], times, initial=0)
    outputs = cb.forced_response(sys, times, inputs, rtol=1e-5).outputs[1]
    for ours, area in zip(outputs, areas, strict=True):
        assert_close(ours, 1e-18 * area**10 / math.factorial(10), 1e-5)
