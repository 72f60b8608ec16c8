import pickle

import control as ct
import control.optimal
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from oracles import assert_close, changed, folded
from plants import random_plant

import control_bilinear as cb

X, U = np.array([1, -2, 0.5, 3]), np.array([0.7, -0.4])
PLANT = changed(random_plant(4, mass=True), D=np.eye(2), drift=[1, 0, -2, 3], offset=[5, 6])


def exact_step(sys, x, u, Ts):
    A, N, B, _ = folded(sys)
    load = B @ u + la.solve(sys.E, sys.drift)
    M = np.block([[A + np.tensordot(u, N, 1), load[:, None]], [np.zeros(len(x) + 1)]])
    return la.expm(Ts * M)[:-1] @ np.append(x, 1)


@pytest.mark.parametrize("Ts", [1e-3, 0.3, 20])
@pytest.mark.parametrize("N", [PLANT.N, [None, PLANT.N[1]], None])
def test_steps_and_jacobians_are_exact(Ts, N):
    plant = changed(PLANT, N=N, drift=PLANT.drift, offset=PLANT.offset)
    step = ct.c2d(plant, Ts)
    assert_close(step.dynamics(0, X, U), exact_step(plant, X, U, Ts), 1e-13)
    assert_close(step.output(0, X, U), plant.C @ X + U + [5, 6], 1e-15)
    linear = ct.linearize(step, X, U)
    slopes = [exact_step(plant, X + d[:4], U + d[4:], Ts).imag * 1e20 for d in 1e-20j * np.eye(6)]
    assert_close(linear.B, np.transpose(slopes[4:]), 1e-12)
    np.testing.assert_allclose(linear.A, np.transpose(slopes[:4]), atol=1e-13)
    assert linear.dt == step.dt == Ts


def test_a_linear_system_samples_as_in_python_control():
    linear = PLANT.linear_part()
    ours, theirs = cb.bilinear_ss(linear, None).sample(0.2).linearize(0), ct.c2d(linear, 0.2)
    for name in "ABCD":
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-14)


def test_slow_modes_keep_their_digits_beside_fast_ones():
    poles = np.array([-1e-3, -1, -1e6, -1e12])
    step = cb.BilinearSS(sp.diags_array(poles), -np.eye(4), -poles, np.ones(4)).sample(0.5)
    expected = X + np.expm1(0.5 * (poles - 1)) * (X - poles / (poles - 1))
    np.testing.assert_allclose(step.dynamics(0, X, 1), expected, rtol=1e-14)


def test_any_units():
    S = np.diag([1e-9, 1, 1e7, 1e3])
    scaled = cb.BilinearSS(
        PLANT.A @ S, PLANT.N @ S, PLANT.B, PLANT.C @ S, E=PLANT.E @ S, drift=PLANT.drift
    )
    after = scaled.sample(0.3).dynamics(0, X / S.diagonal(), U)
    assert_close(S @ after, exact_step(PLANT, X, U, 0.3), 1e-13)


def test_names_and_pickles():
    step = cb.models.boost(1).sample(1e-4)
    after = step.dynamics(0, X, 0.5)
    for twin in (pickle.loads(pickle.dumps(step)), step.copy()):
        np.testing.assert_array_equal(twin.dynamics(0, X, 0.5), after)
        assert twin.input_labels + twin.output_labels == ["duty", "voltage", "current"]
    assert (step.name, step.state_labels) == ("boost$sampled", ["i", "v0", "i1", "v1"])
    plain = ct.c2d(cb.models.boost(1), 1e-4, name="z", copy_names=False, inputs="d")
    assert (plain.name, plain.input_labels, plain.output_labels[0]) == ("z", ["d"], "y[0]")


def test_a_digital_loop_reaches_its_target():
    step = cb.models.boost(2).sample(1e-4)
    law = ct.ss(1, [[3e-4, -3e-4]], 1, 0, 1e-4, inputs=["r", "voltage"], outputs="duty")
    loop = ct.interconnect([step, law], inputs="r", outputs="voltage", check_unused=False)
    response = ct.input_output_response(loop, 1e-4 * np.arange(1200), 24)
    assert response.outputs[-1] == pytest.approx(24, abs=0.01)


def test_optimal_control_finds_the_holding_input():
    plant = cb.BilinearSS(-1, -1, 2, 1, drift=0.5)  # u = 0.5 holds x = 1
    step = plant.sample(0.5)
    cost = control.optimal.quadratic_cost(step, 1, 0, x0=1)
    result = control.optimal.solve_optimal_trajectory(
        step, 0.5 * np.arange(4), [1.0], cost, terminal_cost=cost, print_summary=False
    )
    assert np.ravel(result.inputs)[:3] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: PLANT.sample(0), ValueError, "Ts.*positive"),
        (lambda: PLANT.sample(np.inf), ValueError, "Ts must be finite"),
        (lambda: PLANT.sample(True), TypeError, "Ts must be a real number"),
        (lambda: ct.c2d(PLANT, 0.1, "tustin"), ValueError, "method 'tustin'"),
        (lambda: ct.c2d(PLANT, 0.1, prewarp_frequency=2), ValueError, "prewarp_frequency"),
        (lambda: PLANT.sample(0.1, inputs="one"), ValueError, "inputs has 1 names"),
        (lambda: PLANT.sample(0.1, misspelt=1), TypeError, "misspelt"),
        (lambda: cb.models.heat(40).sample(1), ValueError, "1600 states.*bilinear_reduce"),
        (lambda: PLANT.sample(0.1).dynamics(0, X, [np.nan, 0]), ValueError, "must be finite"),
        (lambda: PLANT.sample(0.1).dynamics(0, X[:3], [1, 2, 3]), ValueError, "4 states and 2"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("N", [[-1, None], None])
def test_a_remembered_step_checks_its_input(N, bad):
    step = cb.BilinearSS(-1, N, [[0, 1]], 1).sample(0.1)
    step.dynamics(0, [1], [1, 0])
    with pytest.raises(ValueError, match="must be finite"):
        step.dynamics(0, [1], [1, bad])
