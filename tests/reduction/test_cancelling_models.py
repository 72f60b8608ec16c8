"""A model whose error is lost in its own cancellation never wins, and never looks exact."""

import numpy as np
import oracles
import pytest
import scipy.linalg as la
from plants import random_plant

import control_bilinear as cb
from control_bilinear.analysis.preparation import small_form
from control_bilinear.equation.error import Candidate
from control_bilinear.equation.gramians import Gramians
from control_bilinear.equation.schur import SchurForm
from control_bilinear.equation.spec import NormSpec
from control_bilinear.reduction import methods
from control_bilinear.reduction.optimal import guesses
from control_bilinear.reduction.task import Outcome
from control_bilinear.system.dynamics import Dynamics

PLANT, WINDOW = random_plant(7, seed=1), cb.TimeWindow(0, 1)
POOR = cb.bilinear_reduce(PLANT, 1, "truncate", WINDOW)


def cancelling(seed, size):
    """POOR with two more states, whose large responses cancel, in turned coordinates."""
    rng = np.random.default_rng(seed)
    b, c = size * rng.standard_normal(PLANT.ninputs), size * rng.standard_normal(PLANT.noutputs)
    U, pole = la.qr(rng.standard_normal((3, 3)))[0], -rng.uniform(0.1, 5)
    N = [U.T @ la.block_diag(Nk, 0.1, 0.1) @ U for Nk in POOR.N]
    B, C = np.vstack([POOR.B, b, b]), np.column_stack([POOR.C, c, -c])
    return cb.BilinearSS(U.T @ la.block_diag(POOR.A, pole, pole) @ U, N, U.T @ B, C @ U)


def realization(sys):
    """As the reduction reads a caller's guess, and so with the same rounding."""
    spec = NormSpec.read(PLANT, WINDOW, None, None)
    return small_form(Dynamics.of(sys), spec).model.unfactored()


def candidate(model, interval=WINDOW):
    spec = NormSpec.read(PLANT, interval, None, None)
    return Candidate(Gramians(SchurForm.of(realization(PLANT)), spec), realization(model))


def eaten(size):
    """Of forty such models, the one whose computed J is lowest. Which it is depends on the BLAS."""
    model = min((cancelling(k, size) for k in range(40)), key=lambda m: candidate(m).difference)
    assert candidate(model).difference < 0
    return model


@pytest.mark.parametrize("interval", [None, WINDOW, cb.FrequencyBand(1, 3)], ids=str)
def test_the_error_is_never_understated(interval):
    true = oracles.error(PLANT, POOR, interval)
    for seed, size in enumerate(np.logspace(2, 6, 60)):
        model = candidate(cancelling(seed, size), interval)
        assert min(model.squared, model.error**2) > 0.9 * true**2
        assert model.is_lost or model.error == pytest.approx(true, rel=0.05)
    assert candidate(cancelling(0, 100), interval).error == pytest.approx(true, rel=1e-5)


@pytest.mark.parametrize("size", [1e4, 3e4])
@pytest.mark.parametrize("method", ["irka", "pseudo", "optimal"])
def test_as_the_callers_guess_it_loses(method, size):
    rom = cb.bilinear_reduce(PLANT, 3, method, WINDOW, initial_guess=eaten(size))
    assert rom.reduction.error == pytest.approx(oracles.error(PLANT, rom, WINDOW), rel=1e-6)
    assert rom.reduction.error < POOR.reduction.error / 4


def test_as_one_of_the_starts_it_loses(monkeypatch):
    expected, start = cb.bilinear_reduce(PLANT, 3, interval=WINDOW), realization(eaten(1e4))
    monkeypatch.setattr(guesses, "dominant_poles", lambda task, order: Outcome(start))
    monkeypatch.setattr(guesses, "refit", lambda task, given: Outcome(given.model))
    rom = cb.bilinear_reduce(PLANT, 3, interval=WINDOW)
    assert rom.reduction.error == pytest.approx(oracles.error(PLANT, rom, WINDOW), rel=1e-6)
    assert rom.reduction.error < 1.05 * expected.reduction.error


def test_as_the_result_it_warns_and_reports_an_upper_estimate(monkeypatch):
    model = realization(eaten(1e4))
    monkeypatch.setitem(methods.METHODS, "truncate", lambda task, order: Outcome(model))
    with pytest.warns(cb.BilinearWarning, match="lost in rounding.*upper estimate"):
        rom = cb.bilinear_reduce(PLANT, 3, "truncate", WINDOW)
    assert rom.reduction.error > POOR.reduction.error
