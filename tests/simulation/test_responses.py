import math
import re

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import assert_close, changed, pair, scalar, simulate
from plants import many_inputs, nonsymmetric_mass, random_plant, spring_chain
from scipy.special import erfcx

import control_bilinear as cb
from control_bilinear.simulation import experiment


def test_a_pulse_of_one_sample():
    response = cb.forced_response(scalar(), np.linspace(0, 10, 101), np.eye(101)[50])
    assert response.outputs[[51, 60]] == pytest.approx([0.09513087, 0.03867733], abs=1e-8)


def test_a_switch_after_a_long_rest():
    times = np.linspace(0, 40, 401)
    response = cb.forced_response(scalar(), times, np.where(times < 20, 0.5, 0.2), 1)
    assert response.outputs[210] == pytest.approx(0.57383702, abs=1e-8)


def test_an_input_that_takes_the_stiffness_away_within_a_step():
    """The output is the integral of exp(-s - 1e6 s² / 3), with s the time before the end."""
    response = cb.forced_response(cb.BilinearSS(-1, -1e6, 0, 1, drift=1), [0, 1, 2.5], [1, 1, 0])
    root = np.sqrt(2e6 / 1.5)
    assert response.outputs[-1] == pytest.approx(np.sqrt(np.pi) * erfcx(1 / root) / root, rel=1e-6)


def test_steady_state():
    assert cb.forced_response(pair(), [0, 50], 1).outputs[-1] == pytest.approx(1.5)


def test_tiny_outputs_keep_their_relative_accuracy():
    times = np.linspace(0, 5, 6)
    response = cb.step_response(scalar(N=0, B=1e-12), times)
    np.testing.assert_allclose(response.outputs, -1e-12 * np.expm1(-times), rtol=1e-8)


@pytest.mark.parametrize("times", [[0, 10], np.linspace(0, 10, 101)])
@pytest.mark.parametrize("copies", [1, 40])
def test_overflow_gives_the_time(times, copies):
    sys = cb.BilinearSS(-np.eye(copies), np.eye(copies), np.ones(copies), np.ones(copies))
    with pytest.raises(cb.UnstableSystemError, match="overflows") as caught:
        cb.forced_response(sys, times, 1000)
    assert float(re.search(r"t = ([\d.]+)", str(caught.value))[1]) == pytest.approx(0.7, abs=0.02)


CASES = {
    "small": (changed(random_plant(6, mass=True), D=np.eye(2)), 6, "DOP853"),
    "dense": (random_plant(40, mass=True), 4, "DOP853"),
    "stiff": (cb.models.heat(7), 1, "LSODA"),
    "sparse with E": (nonsymmetric_mass(7), 0.3, "LSODA"),
    "oscillating": (spring_chain(20), 60, "DOP853"),
    "Carleman": (cb.models.rc_ladder(6), 0.5, "LSODA"),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("samples", [3, 12])
@pytest.mark.parametrize("kind", ["samples", "function"])
def test_against_a_tight_integration(name, samples, kind):
    (sys, stop, method), rng = CASES[name], np.random.default_rng(samples)
    times = stop * np.sort(np.append([0, 1], rng.uniform(0, 1, samples - 2)))
    inputs, x0 = rng.standard_normal((sys.ninputs, samples)), 0
    if kind == "function":
        x0 = 0.1 * rng.standard_normal(sys.nstates)

        def inputs(t):
            return np.sin(20 * t / stop + np.arange(sys.ninputs))

    response = cb.forced_response(sys, times, inputs, x0, squeeze=False)
    for ours, exact in zip(response.outputs, simulate(sys, times, inputs, x0, method), strict=True):
        assert_close(ours, exact, 1e-6)


def test_boundary_inputs_on_an_even_grid():
    sys, times = many_inputs(7, 3), np.linspace(0, 0.1, 41)
    sys = changed(sys, N=[sys.N[0] + sys.N[2], None, 0.01 * sys.N[2] @ sys.A])
    inputs = 3 * np.sin(np.outer([40, 70, 110], times))
    assert_close(cb.forced_response(sys, times, inputs).outputs, simulate(sys, times, inputs), 1e-7)


@pytest.mark.parametrize("n", [6, 40])
def test_units_do_not_matter(n):
    sys, times = random_plant(n), np.linspace(0, 8, 5)
    d = 10 ** np.random.default_rng(0).uniform(-9, 9, n)
    A, *N = (sp.csc_array(M * d / d[:, None]) for M in (sys.A, *sys.N))
    other = cb.BilinearSS(A, N, sys.B / d[:, None], sys.C * d * [[1e-9], [1e9]])
    inputs = [np.sin(times), np.cos(times)]
    response = cb.forced_response(other, times, inputs).outputs * [[1e9], [1e-9]]
    assert_close(response, simulate(sys, times, inputs), 1e-6)


def test_a_function_with_a_jump_between_samples():
    response = cb.forced_response(scalar(N=0), [0, 1, 2], lambda t: float(t > 0.7312))
    assert_close(response.outputs, [0, 1 - math.exp(-0.2688), 1 - math.exp(-1.2688)], 1e-6)


def test_ensembles():
    sys, times, rng = random_plant(4, 2, 3), np.linspace(0, 1, 6), np.random.default_rng(0)
    inputs, starts = rng.standard_normal((2, 5, 6)), rng.standard_normal((4, 5))
    response = cb.forced_response(sys, times, inputs, starts, return_states=True)
    assert (response.outputs.shape, response.states.shape) == ((3, 5, 6), (4, 5, 6))
    for k in range(5):
        assert_close(response.outputs[:, k], simulate(sys, times, inputs[:, k], starts[:, k]), 1e-7)


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 1), (2, 3)])
def test_linear_responses_are_python_controls(shape):
    sys, times = random_plant(4, *shape).linear_part(), np.linspace(0, 3, 31)
    inputs = np.tile(np.sin(times), (shape[0], 1))
    for name, args in [("step", ()), ("initial", ([1, 2, 3, 4],)), ("forced", (inputs, 1))]:
        ours, theirs = (
            getattr(module, f"{name}_response")(sys, times, *args) for module in (cb, ct)
        )
        assert_close(ours.outputs, theirs.outputs, 1e-7)
        assert ours.output_labels == theirs.output_labels
        assert ours.states is None
        assert ours.plot().lines.size


def test_default_times_show_the_response_settle():
    for sys in (pair(), cb.models.heat(20)):
        final = sys.operating_point(0.5).outputs[0]
        assert cb.step_response(sys, amplitude=0.5).outputs[-1] == pytest.approx(final, rel=0.01)
    assert abs(cb.initial_response(pair(), initial_state=1).outputs[-1]) < 0.01


def test_python_controls_aliases():
    response = cb.forced_response(scalar(), T=[0, 1], U=1, X0=2)
    assert response.outputs == pytest.approx([2, 3])


@pytest.mark.parametrize("copies", [1, 40])
def test_constant_terms(copies):
    ones, t = np.ones(copies), np.linspace(0, 3, 7)
    sys = cb.BilinearSS(-2 * np.diag(ones), np.diag(ones), ones, ones / copies, drift=3, offset=5)
    assert_close(cb.initial_response(sys, t).outputs, 5 - 1.5 * np.expm1(-2 * t), 1e-7)
    assert_close(cb.step_response(sys, t).outputs, 5 - 4 * np.expm1(-t), 1e-7)
    assert_close(cb.forced_response(sys, t, lambda t: 1).outputs, 5 - 4 * np.expm1(-t), 1e-7)


def test_a_large_plant_is_projected_and_keeps_its_constant_terms(monkeypatch):
    heat, times = cb.models.heat(50), np.linspace(0, 0.2, 11)
    plant = cb.BilinearSS(heat.A, heat.N, heat.B, heat.C, 2, drift=1, offset=5)
    with monkeypatch.context() as patch:
        patch.setattr(experiment, "integrate_projected", lambda *task: None)
        stepped = cb.forced_response(plant, times, -times).outputs
    monkeypatch.delattr(experiment, "integrate_all")
    assert_close(cb.forced_response(plant, times, -times).outputs - 5, stepped - 5, 1e-7)
