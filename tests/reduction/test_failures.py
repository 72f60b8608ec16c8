"""What the methods do when a stage cycles, breaks down or has nothing to start from."""

import itertools

import numpy as np
import oracles
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from oracles import changed
from plants import random_plant

import control_bilinear as cb
from control_bilinear.equation.error import Candidate
from control_bilinear.equation.gramians import Gramians
from control_bilinear.equation.realization import Realization
from control_bilinear.equation.schur import SchurForm
from control_bilinear.equation.spec import NormSpec
from control_bilinear.reduction import iteration, methods, pseudo
from control_bilinear.reduction.task import Task
from control_bilinear.system.dynamics import Dynamics

WINDOW = cb.TimeWindow(0, 1)
SEVEN = cb.models.illustrative()


def on_third_call(monkeypatch, error):
    calls, bases = itertools.count(1), iteration._cross_bases

    def failing(current):
        if next(calls) == 3:
            raise error
        return bases(current)

    monkeypatch.setattr(iteration, "_cross_bases", failing)


def test_pseudo_after_an_iteration_that_cycled():
    with pytest.warns(cb.ConvergenceWarning, match="did not converge") as caught:
        report = cb.bilinear_reduce(SEVEN, 1, "flphmora", (4, 6), terms=4).reduction
    assert len(caught) == 1
    assert report.converged is False
    assert max(report.optimality.B, report.optimality.C) < 1e-7  # the refit itself did converge


def test_the_refits_history_is_not_a_running_minimum(monkeypatch):
    sweeps, sweep = [], pseudo._sweep

    def first_is_poor(*args):
        sweeps.append(sweep(*args))
        return sweeps[0]._replace(squared=1e4) if len(sweeps) == 1 else sweeps[-1]

    monkeypatch.setattr(pseudo, "_sweep", first_is_poor)
    history = cb.bilinear_reduce(random_plant(6), 2, "pseudo", WINDOW).reduction.history
    assert history[1] == 100
    assert (np.diff(history[2:]) < 1e-12).all()
    assert history[-1] < history[0]


def test_a_singular_step_ends_the_iteration_at_its_best_iterate(monkeypatch):
    plant = random_plant(8)
    on_third_call(monkeypatch, la.LinAlgError())
    with pytest.warns(cb.ConvergenceWarning, match="did not converge in 2 iterations"):
        rom = cb.bilinear_reduce(plant, 3, "irka")
    assert oracles.error(plant, rom) == pytest.approx(rom.reduction.history.min())


def test_a_bug_in_the_iteration_is_not_swallowed(monkeypatch):
    on_third_call(monkeypatch, ValueError("a bug"))
    with pytest.raises(ValueError, match="a bug"):
        cb.bilinear_reduce(random_plant(8), 3, "irka")


@pytest.mark.parametrize(("fault", "seed"), [("unstable", 1), ("divergent", 2)])
def test_an_iterate_with_no_norm_is_repaired(fault, seed):
    plant, guess = random_plant(6), random_plant(2, seed=seed)
    options = {"initial_guess": changed(guess, A=-guess.A), "max_iter": 1}
    with pytest.warns(cb.BilinearWarning):
        iterate = cb.bilinear_reduce(plant, 2, "irka", **options)
    poles = la.eigvals(iterate.A).real
    if fault == "unstable":
        assert poles.max() > 0
    else:
        assert poles.max() < 0 and oracles.radius(iterate) > 1
    with pytest.warns(cb.ConvergenceWarning):
        rom = cb.bilinear_reduce(plant, 2, "pseudo", **options)
    assert rom.reduction.error == pytest.approx(oracles.error(plant, rom))
    assert np.sort(la.eigvals(rom.A).real) == pytest.approx(np.sort(-abs(poles)))


def test_a_series_that_diverges_too_fast_cannot_be_repaired():
    hopeless = changed(random_plant(2), N=[1e12 * np.eye(2)] * 2)
    plant, model = (Realization.of(Dynamics.of(sys)) for sys in (random_plant(6), hopeless))
    gramians = Gramians(SchurForm.of(plant), NormSpec())
    with pytest.raises(cb.ConvergenceError, match="no starting model of order 2"):
        pseudo.repaired(Task(gramians, 0.0), Candidate(gramians, model), 0)


def test_an_integrator_rules_out_matchdc_and_the_whole_range():
    plant = cb.BilinearSS(np.diag([0, -1, -2]), 0.1 * np.eye(3), [1, 1, 1], [1, 1, 1])
    with pytest.raises(cb.UnstableSystemError, match="a pole at 0"):
        cb.bilinear_reduce(plant, 2, "matchdc", WINDOW)
    with pytest.raises(ValueError, match="'homora' runs on the whole range"):
        cb.bilinear_reduce(plant, 2, "irka", WINDOW, initial_guess="homora")
    assert cb.bilinear_reduce(plant, 2, interval=WINDOW).reduction.converged


def test_the_homora_guess_cuts_a_series_that_diverges_on_the_whole_range():
    window = cb.TimeWindow(0, 0.5)
    cut = cb.bilinear_reduce(SEVEN, 3, "homora", terms=4)
    rom = cb.bilinear_reduce(SEVEN, 3, "irka", window, initial_guess="homora")
    assert rom.reduction.history[0] == pytest.approx(oracles.error(SEVEN, cut, window), rel=1e-6)


def test_a_defective_plant_has_no_dominant_poles():
    plant = cb.BilinearSS(np.eye(4, k=1) - np.eye(4), None, [0, 0, 0, 1], [1, 0, 0, 0])
    with pytest.raises(la.LinAlgError, match="A is defective"):
        cb.bilinear_reduce(plant, 2, "irka", initial_guess="dominant")
    assert cb.bilinear_reduce(plant, 2).reduction.converged


def test_a_tolerance_that_no_order_reaches(monkeypatch):
    truncate = methods.METHODS["truncate"]
    monkeypatch.setitem(methods.METHODS, "irka", lambda task, order: truncate(task, min(order, 2)))
    with pytest.raises(cb.ConvergenceError, match=r"cannot be reached: the best relative error"):
        cb.bilinear_reduce(random_plant(8), method="irka", error_tol=1e-2)


@pytest.mark.parametrize(
    ("fault", "error"),
    [
        (lambda: np.linalg.lstsq(np.ones((2, 2)), np.ones(3)), np.linalg.LinAlgError),
        (lambda: np.linalg.inv(np.ones((2, 3))), np.linalg.LinAlgError),
        (lambda: cb.BilinearSS(-1, 0, 1, sp.csr_array((10**13, 1))), MemoryError),
    ],
)
def test_a_bug_in_a_trial_model_reaches_the_caller(fault, error, monkeypatch):
    monkeypatch.setattr("control_bilinear.reduction.iteration.project", lambda *_: fault())
    with pytest.raises(error):
        cb.bilinear_reduce(cb.models.heat(4), 2, "irka")
