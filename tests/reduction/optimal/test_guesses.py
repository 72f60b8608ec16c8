"""The initial guesses of 'optimal', the choice among them, and the baselines of the result."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
import scipy.linalg as la
from oracles import assert_close, changed
from plants import random_plant

import control_bilinear as cb
from control_bilinear.equation.realization import Realization
from control_bilinear.optimize import descent
from control_bilinear.reduction import methods
from control_bilinear.reduction.optimal import guesses
from control_bilinear.reduction.task import Outcome
from control_bilinear.system.dynamics import Dynamics

FURTHER = ["residualize", "_swapped", "dominant_poles", "truncate"]
WINDOW = cb.TimeWindow(0, 0.5)
#: At order 2 it has two optima. Only the swapped guess leads to the better one.
TWO_OPTIMA, BAND, BETTER = random_plant(6, 1, 1, seed=17), cb.FrequencyBand(0.5, 2), 0.060916


def poles(A):
    return np.sort_complex(la.eigvals(A).round(9))


def fails_with(error):
    def make(task, order):
        raise error

    return make


@pytest.fixture(scope="module")
def better():
    rom = cb.bilinear_reduce(TWO_OPTIMA, 2, interval=BAND)
    assert oracles.error(TWO_OPTIMA, rom, BAND) == pytest.approx(BETTER, rel=1e-3)
    return rom


@pytest.fixture(scope="module")
def at_margin():
    """A plant whose optimum on the window is unstable, and its optimum within the margin."""
    plant = random_plant(8, seed=1)
    rom = cb.bilinear_reduce(plant, 3, interval=WINDOW)
    assert rom.reduction.at_margin
    return plant, rom


@pytest.mark.filterwarnings("ignore::control_bilinear.ConvergenceWarning")
def test_each_guess_is_the_model_that_it_names(monkeypatch):
    rng, made, make = np.random.default_rng(0), [], guesses._make_guess
    T, rates, residues = rng.standard_normal((5, 5)), np.arange(1, 6), [1, 0.2, -3, 0.5, 2]
    A, N = T @ np.diag(-rates) @ la.inv(T), 0.05 * rng.standard_normal((5, 5))
    plant = cb.BilinearSS(A, N, T @ np.ones(5), residues @ la.inv(T))
    guess = cb.BilinearSS(np.diag([-7, -8]), np.eye(2), [1, 1], [1, 1])
    monkeypatch.setattr(guesses, "_make_guess", lambda *args: made.append(make(*args)) or made[-1])
    cb.bilinear_reduce(plant, 2, initial_guess=guess)
    balanced = cb.bilinear_reduce(plant, 3, "truncate").A
    expected = [
        cb.bilinear_reduce(plant, 2, "pseudo", initial_guess=guess).A,
        cb.bilinear_reduce(plant, 2, "matchdc").A,
        balanced[np.ix_([0, 2], [0, 2])],
        np.diag([-3, -5]),
        balanced[:2, :2],
        guess.A,
    ]
    for ours, theirs in zip(made, expected, strict=True):
        assert_close(poles(ours.model.model.A), poles(theirs), 1e-7)
        assert ours.model.residuals()[3] < 1e-8  # C was refitted last


@pytest.mark.parametrize("name", ["pseudo_optimal", *FURTHER])
def test_any_guess_can_win(name, better, monkeypatch):
    monkeypatch.setattr(guesses, "_swapped", fails_with(la.LinAlgError()))
    near = Realization.of(Dynamics.of(changed(better, A=1.05 * better.A)))
    monkeypatch.setattr(guesses, name, lambda task, order: Outcome(near))
    report = cb.bilinear_reduce(TWO_OPTIMA, 2, interval=BAND).reduction
    assert report.error == pytest.approx(BETTER, rel=1e-3)


@pytest.mark.parametrize("name", ["pseudo_optimal", *FURTHER, "refit", "repaired"])
@pytest.mark.parametrize("kind", [ValueError, TypeError, IndexError, ZeroDivisionError])
def test_a_bug_in_a_guess_is_not_swallowed(name, kind, monkeypatch):
    def bug(*args):
        raise kind("a bug")

    monkeypatch.setattr(guesses, name, bug)
    with pytest.raises(kind, match="a bug"):
        cb.bilinear_reduce(TWO_OPTIMA, 1)


def test_only_the_first_guess_has_to_exist(monkeypatch):
    for name in FURTHER:
        monkeypatch.setattr(guesses, name, fails_with(la.LinAlgError()))
    assert cb.bilinear_reduce(TWO_OPTIMA, 2, interval=BAND).reduction.error > 1.3 * BETTER
    monkeypatch.setattr(guesses, "pseudo_optimal", fails_with(cb.ConvergenceError("no guess")))
    with pytest.raises(cb.ConvergenceError, match="no guess"):
        cb.bilinear_reduce(TWO_OPTIMA, 2, interval=BAND)


def test_a_descent_begins_at_the_guess(better, monkeypatch):
    # The projection iteration may leave a guess for a worse optimum; here it is made to.
    monkeypatch.setattr(guesses, "pseudo_optimal", guesses.truncate)
    monkeypatch.setattr(guesses, "truncate", fails_with(la.LinAlgError()))
    monkeypatch.setattr(guesses, "_swapped", fails_with(la.LinAlgError()))
    guess = changed(better, A=1.05 * better.A)
    report = cb.bilinear_reduce(TWO_OPTIMA, interval=BAND, initial_guess=guess).reduction
    assert report.error == pytest.approx(BETTER, rel=1e-3)
    assert report.converged


@pytest.mark.slow
def test_a_better_guess_inside_the_margin_moves_the_margin(at_margin):
    plant, held = at_margin
    guess = changed(held, A=held.A - 0.9 * poles(held.A).real.max() * np.eye(3))
    assert 1e-3 * -0.4 < poles(guess.A).real.max() < 0
    assert oracles.error(plant, guess, WINDOW) < held.reduction.error
    rom = cb.bilinear_reduce(plant, interval=WINDOW, initial_guess=guess)
    assert oracles.error(plant, rom, WINDOW) <= oracles.error(plant, guess, WINDOW) * (1 + 1e-9)
    assert poles(rom.A).real.max() <= 0.9 * poles(guess.A).real.max() < 0


def test_a_guess_inside_the_margin_that_is_no_better_leaves_the_margin(at_margin):
    plant, held = at_margin
    shift = -0.9 * poles(held.A).real.max() * np.eye(3)
    guess = changed(held, A=held.A + shift, C=2 * held.C)
    rom = cb.bilinear_reduce(plant, interval=WINDOW, initial_guess=guess)
    assert poles(rom.A).real.max() <= 1e-3 * -0.4


def test_a_better_truncation_inside_the_margin_moves_the_margin(monkeypatch):
    def with_a_wide_margin(task, *args):
        return guesses.optimize(replace(task, limit=-3.2), *args)

    monkeypatch.setattr(methods, "optimize", with_a_wide_margin)
    plant = random_plant(6, 1, 1)
    cut, rom = (cb.bilinear_reduce(plant, 2, method) for method in ("truncate", "optimal"))
    assert -3.2 < poles(cut.A).real.max() < 0
    assert oracles.error(plant, rom) < oracles.error(plant, cut)
    assert rom.reduction.stable


def test_the_history_is_the_true_one(at_margin, monkeypatch):
    (plant, held), seen, accept = at_margin, [], descent._Stage._accept

    def spy(stage, scaled):
        try:
            accept(stage, scaled)
        finally:
            seen.append(stage.accepted.at.model.error)

    monkeypatch.setattr(descent._Stage, "_accept", spy)
    # From a guess so near the optimum at the margin, the barrier first leads uphill.
    guess = changed(held, A=held.A - 1e-3 * np.eye(3))
    report = cb.bilinear_reduce(plant, interval=WINDOW, initial_guess=guess).reduction
    assert set(report.history[1:]) <= set(seen)
    assert (np.diff(report.history) > 1e-3 * report.error).any()
    assert report.history[-1] == pytest.approx(report.error, rel=1e-9)


def test_a_result_that_is_only_a_guess_says_so(at_margin):
    plant, held = at_margin
    guess = changed(held, A=held.A - 1e-4 * np.eye(3), B=1.001 * held.B)
    with pytest.warns(cb.ConvergenceWarning, match="did not converge"):
        rom = cb.bilinear_reduce(plant, interval=WINDOW, initial_guess=guess, max_iter=4)
    assert (rom.reduction.converged, rom.reduction.iterations) == (False, 0)
    assert rom.reduction.history == pytest.approx([oracles.error(plant, rom, WINDOW)])
    assert rom.reduction.error <= oracles.error(plant, guess, WINDOW)


def test_an_optimum_at_the_margin_is_kept_as_converged(at_margin):
    plant, held = at_margin
    again = cb.bilinear_reduce(plant, interval=WINDOW, initial_guess=held).reduction
    assert again.error <= held.reduction.error * (1 + 1e-9)
    assert again.converged
    assert again.at_margin
