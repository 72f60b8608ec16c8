import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from plants import convection, spring_chain
from scipy.stats import gamma

import control_bilinear as cb
from control_bilinear.simulation import transient
from control_bilinear.simulation.horizon import settling_time
from control_bilinear.system.dynamics import Dynamics

s = ct.tf("s")


def lags(n):
    A = sp.diags_array([1.0, -1.0], offsets=[-1, 0], shape=(n, n))
    return cb.BilinearSS(A, 0 * A, np.eye(n)[0], np.eye(n)[-1])


def settles(sys, u, x0=0):
    inputs, starts = np.zeros((1, sys.ninputs)) + u, np.zeros((1, sys.nstates)) + x0
    return settling_time(Dynamics.of(sys), inputs, starts)


@pytest.mark.parametrize("n", [1, 12, 400])
def test_equal_lags_run_until_they_have_settled(n):
    assert settles(lags(n), 1) == pytest.approx(gamma.ppf(0.999, n), rel=0.07)


def test_the_step_of_twelve_lags_reaches_its_end():
    assert cb.step_response(lags(12)).outputs[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("beside", [2, 18])
def test_a_slow_pole_that_hardly_shows_does_not_hide_the_rise(beside):
    fast, slow = ct.ss(ct.tf([2e4, 1e4], [2, 2e4, 1e4])), cb.models.heat(beside)
    A = sp.block_diag([fast.A, slow.A])
    sys = cb.BilinearSS(A, 0 * A, np.append(fast.B, slow.B), np.append(fast.C, 1e-5 * slow.C))
    t, y = cb.step_response(sys)
    assert t[-1] == pytest.approx(7e-4, rel=0.1)
    assert np.count_nonzero((y > 0.1) & (y < 0.9)) > 30


@pytest.mark.parametrize(
    ("system", "time"),
    [
        (1 / s, 10),
        (1 / s / (s + 1) ** 12, gamma.ppf(0.999, 12)),
        (1 / (s**2 + 4), 10 * np.pi),
        (1 / (s - 2), 3.5),
    ],
)
def test_responses_that_never_settle(system, time):
    assert cb.step_response(ct.ss(system)).time[-1] == pytest.approx(time, rel=0.07)


@pytest.mark.parametrize("damping", [1e-2, 1e-6])
def test_every_turn_of_an_oscillation_shows(damping):
    t, y = cb.step_response(ct.ss(1 / (s**2 + 2 * damping * s + 1)))
    assert t[1] < 2 * np.pi / 8
    assert damping < 1e-3 or y[-1] == pytest.approx(1, abs=2e-3)


def test_a_drift_moves_the_plant_and_rest_leaves_the_slowest_pole():
    matrices = np.diag([-0.01, -2]), np.zeros((2, 2)), [1, 0], [1, 1]
    assert settles(cb.BilinearSS(*matrices, drift=[0, 1]), 0) == pytest.approx(3.5, rel=0.07)
    assert settles(cb.BilinearSS(*matrices), 0) == pytest.approx(700)


def test_the_slowest_of_several_runs_counts():
    dynamics, inputs = Dynamics.of(cb.BilinearSS(-1, 1, 1, 1)), np.array([[-3], [0.9], [0]])
    assert settling_time(dynamics, inputs, np.zeros((3, 1))) == pytest.approx(70, rel=0.07)


@pytest.mark.parametrize(
    ("sys", "u", "x0", "rel"),
    [
        (convection(15), 0.5, 0, 0.1),
        (spring_chain(110), 0.1, 0, 0.6),  # a few modes stand in for many lightly damped ones
        (cb.models.fokker_planck(15, 15), 1, cb.models.stationary_density(15, 15), 0.1),
    ],
)
def test_large_plants_settle_when_their_dense_forms_do(sys, u, x0, rel, monkeypatch):
    sketched = settles(sys, u, x0)
    monkeypatch.setattr(transient, "_MAX_DENSE_STATES", 1000)
    assert sketched == pytest.approx(settles(sys, u, x0), rel=rel)


def test_a_conserved_mass_settles():
    plant, start = cb.models.fokker_planck(40), cb.models.stationary_density(40)
    response = cb.step_response(plant, initial_state=start)
    final = cb.step_response(plant, [0, 1e3], start).outputs[:, 0, -1]
    gaps = abs(response.outputs[:, 0] - final[:, None])
    assert gaps[:, -1] / gaps[:, 0] == pytest.approx([8e-4] * 2, abs=2.1e-4)
