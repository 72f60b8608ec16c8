"""The nested models of a range, and what each method makes of them."""

import control as ct
import numpy as np
import power_module
import pytest
import scipy.linalg as la
from cases import CASES, Case
from oracles import assert_close
from plants import random_plant

import control_bilinear as cb
from control_bilinear.equation.ranges import Excitation, FrozenLevels

PLANT = random_plant(6, 2, 2)
LEVELS = np.array([PLANT.A + u * PLANT.N[0] for u in (-0.5, 0, 0.5)])


def kronecker_solution(A, M):
    eye = np.eye(len(A))
    return np.linalg.solve(np.kron(A, eye) + np.kron(eye, A), -M.ravel()).reshape(M.shape)


@pytest.mark.parametrize("is_symmetric", [False, True])
@pytest.mark.parametrize("adjoint", [False, True])
def test_the_gramians_against_kronecker_solves(adjoint, is_symmetric):
    levels = (LEVELS + LEVELS.mT) / 2 - np.eye(6) if is_symmetric else LEVELS
    R, horizon = PLANT.B @ PLANT.B.T, 4.0

    def mean_solution(M, jumps):
        shifted = (levels.mT if adjoint else levels) - (1 + jumps) / (2 * horizon) * np.eye(6)
        return np.mean([kronecker_solution(A, M) for A in shifted], axis=0)

    frozen = switching = mean_solution(R, 0)
    for _ in range(3):
        switching = mean_solution(R + 10 / horizon * switching, 10)
    for rate, expected in ((0, frozen), (20 / horizon, (frozen + switching) / 2)):
        ours = FrozenLevels(levels, horizon, rate).gramian([Excitation(R)], adjoint)
        assert_close(ours, expected, 1e-10)


def test_a_bandwidth_is_a_filter_on_the_input():
    A, b, corner, horizon = PLANT.A, PLANT.B[:, :1], 3.0, 1e9
    filtered = np.block([[A, b], [np.zeros(6), -corner]])
    exact = la.solve_continuous_lyapunov(filtered, -np.diag([0] * 6 + [corner**2]))[:6, :6]
    ours = FrozenLevels(A[None], horizon, 0).gramian([Excitation(b @ b.T, corner)])
    assert_close(ours, exact, 1e-7)


@pytest.mark.parametrize("method", ["truncate", "matchdc"])
def test_a_linear_plant_gets_the_model_of_python_control(method):
    rates = np.geomspace(1, 300, 8)
    plant = ct.ss(-np.diag(rates), np.sqrt(rates), np.sqrt(rates), 0)
    rom = cb.bilinear_reduce(plant, 3, method, cb.TimeWindow(0, 1e4), inputs=cb.InputRange(-1, 1))
    ours, theirs = ct.ss(rom.A, rom.B, rom.C, rom.D), ct.balred(plant, 3, method)
    assert_close(ours(1j * rates), theirs(1j * rates), 1e-3)


def test_the_truncations_are_nested():
    case = Case(cb.models.heat(6), cb.InputRange(-30, 0), 0.4)
    low, high = case.reduce([3, 6], "truncate")
    assert_close(low.A, high.A[:3, :3], 1e-8)
    assert_close(low.N[0], high.N[0][:3, :3], 1e-8)


def test_a_tolerance_that_only_the_full_order_meets(brief):
    plant = cb.BilinearSS(-np.diag([1.0, 3, 9, 27, 81]), None, np.ones(5), [1, -3, 9, -27, 81])
    assert cb.bilinear_reduce(plant, inputs=cb.InputRange(0, 1), peak_tol=1e-6).nstates == 5


@pytest.mark.slow
def test_the_fit_keeps_the_fast_modes(brief):
    rates = np.logspace(0, 6, 13)
    lags = cb.BilinearSS(-np.diag(rates), -0.3 * np.diag(rates), rates, np.ones(13) / 13)
    fit, truncation = (
        cb.bilinear_reduce(lags, 6, method, inputs=cb.InputRange(0, 1))
        for method in ("optimal", "truncate")
    )
    t = np.append(0, np.geomspace(1e-7, 5, 200))
    step = (1 - np.exp(-1.3 * np.outer(t, rates))).mean(1) / 1.3
    assert abs(cb.forced_response(fit, t, 1).y[0] - step).max() < fit.reduction.peak_errors
    assert fit.reduction.peak_errors <= 1.5 * truncation.reduction.peak_errors
    assert fit.reduction.simulated_error < truncation.reduction.simulated_error


@pytest.mark.slow
def test_a_fit_that_trades_its_peak_away_learns_from_its_worst_inputs():
    """A plain descent halves this plant's simulated error, and triples its peak."""
    case = CASES["power system"]()
    fit, truncation = (case.reduce(method=method).reduction for method in ("optimal", "truncate"))
    assert fit.peak_errors.max() <= 1.5 * truncation.peak_errors.max()
    assert fit.simulated_error < 0.7 * truncation.simulated_error


@pytest.mark.slow
def test_the_power_module_just_after_a_load_step():
    module, start = power_module.power_module(), power_module.START
    rom = cb.bilinear_reduce(module, inputs=power_module.LIMITS, initial_states=start, peak_tol=0.5)
    t = np.append(0, np.geomspace(1e-5, 100, 60))
    assert rom.nstates <= 20
    for inputs in ([100, 0, 2, 70], [100, 100, 10, 20]):
        seen = cb.compare(module, rom, t, inputs, start).peak_errors
        assert (seen <= rom.reduction.peak_errors).all()
    assert rom.reduction.peak_errors.max() <= 0.5
