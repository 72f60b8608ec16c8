import sys as python

import control as ct
import numpy as np
import pytest
from firmware import by_sample
from formula_texts import EVERY_OPERATION
from mapped_plants import PIPE_VOLTS_LIMITS, pipe_with_volts
from oracles import assert_close, changed
from plants import random_plant

import control_bilinear as cb
from control_bilinear.input_range import limits_of

R = cb.InputRange
AFFINE = changed(random_plant(5, 3, mass=True), D=np.ones((2, 3)), drift=1, offset=[3, 4])
CURVED = cb.map_inputs(random_plant(3, 6, coupling=0.02), EVERY_OPERATION, ["a", "b"])
SPINS = [np.outer(*np.eye(3)[[k, k - 1]]) - np.outer(*np.eye(3)[[k - 1, k]]) for k in range(3)]
MODELS = {
    "a long period": (cb.BilinearSS(-0.02 * np.eye(3), SPINS, np.eye(3), [1, 0, 0]), 30, R(-1, 1)),
    "affine": (AFFINE, 0.3, R([-0.5, 0, 0.4], [1, 1, 0.4])),
    "pipe": (pipe_with_volts(4), 5, PIPE_VOLTS_LIMITS),
    "formulas": (CURVED, 0.5, R(0.25, 2)),
    "many inputs": (random_plant(4, 12, coupling=0.1), 1, R(-1, 1)),
}


@pytest.fixture
def ca():
    return pytest.importorskip("casadi")


def draws(sys, inputs, count):
    return np.random.default_rng(4).uniform(
        *limits_of(inputs, sys.ninputs)[:2], (count, sys.ninputs)
    )


def slopes(ca, function, x, u):
    symbols = function.sx_in()
    jacobian = ca.jacobian(function(*symbols)[0], ca.vertcat(*symbols))
    return ca.Function("slopes", symbols, [jacobian])(x, u).full()


@pytest.mark.parametrize("name", MODELS)
def test_the_rate_is_exact(name, ca):
    sys, _, inputs = MODELS[name]
    function, x = cb.to_casadi(sys).expand(), np.linspace(-1, 2, sys.nstates)
    assert (function.name_in(), function.name_out()) == (["x", "u"], ["xdot", "y"])
    for u in draws(sys, inputs, 5):
        rate, y = (part.full().ravel() for part in function(x, u))
        assert_close(rate, sys.dynamics(0, x, u), 1e-12)
        assert_close(y, sys.output(0, x, u), 1e-12)
        linear = sys.linearize(x, u)
        assert_close(slopes(ca, function, x, u), np.hstack([linear.A, linear.B]), 1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_the_step_follows_sample(name, ca, short_trial):
    sys, Ts, inputs = MODELS[name]
    function, u = cb.to_casadi(sys, Ts, inputs=inputs).expand(), draws(sys, inputs, 40).repeat(9, 0)
    assert function.name_out() == ["xnext", "y"]
    exact, x = by_sample(sys, Ts, start := np.full(sys.nstates, 293.0 * (name == "pipe")), u)
    y = function.mapaccum(len(u))(start, u.T)[1].full().T
    assert (abs(y - exact).max(0) < 1e-4 * np.ptp(exact, axis=0)).all()
    linear = sys.sample(Ts).linearize(x, u[0])
    assert_close(slopes(ca, function, x, u[0]), np.hstack([linear.A, linear.B]), 1e-2)


def test_the_units_of_the_states_do_not_matter(ca, short_trial):
    sys, Ts, inputs = MODELS["many inputs"]
    T, u = np.logspace(-6, 6, sys.nstates), draws(sys, inputs, 50)
    A, *N = (T[:, None] * M / T for M in (sys.A, *sys.N))
    function = cb.to_casadi(cb.BilinearSS(A, N, T[:, None] * sys.B, sys.C / T), Ts, inputs=inputs)
    y = function.mapaccum(len(u))(0 * T, u.T)[1].full().T
    assert_close(y, by_sample(sys, Ts, 0 * T, u)[0], 1e-4)


def test_only_a_linear_step_needs_no_range(ca):
    lag = ct.ss(-1, 1, 2, 3)
    assert np.ravel(cb.to_casadi(lag, 1)(0, 50)) == pytest.approx([50 - 50 / np.e, 150])
    with pytest.raises(ValueError, match="needs the range"):
        cb.to_casadi(AFFINE, 1)
    with pytest.raises(ValueError, match="at most 1000"):
        cb.to_casadi(cb.models.heat(32))


def test_without_casadi_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(python.modules, "casadi", None)
    with pytest.raises(ImportError, match="pip install casadi"):
        cb.to_casadi(AFFINE)
