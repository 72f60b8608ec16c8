import math
import warnings

import control as ct
import numpy as np
import oracles
import pytest
import scipy.linalg as la
from oracles import INTERVALS, KINDS, assert_close, assert_same_system, changed, pair, scalar
from plants import rail, random_plant

import control_bilinear as cb
from control_bilinear.reduction import methods

METHODS = ["truncate", "matchdc", "irka", "pseudo", "optimal"]
WINDOW, BAND = cb.TimeWindow(0, 0.5), cb.FrequencyBand(4, 6)
SEVEN = cb.models.illustrative()


def quietly(*args, **kwargs):
    with warnings.catch_warnings(action="ignore", category=cb.BilinearWarning):
        return cb.bilinear_reduce(*args, **kwargs)


@pytest.mark.parametrize(
    ("order", "interval", "method", "limited", "error"),
    [
        (3, WINDOW, "BT", False, 0.085048),
        (3, WINDOW, "TLBT", True, 0.013506),
        (3, WINDOW, "HOMORA", False, 0.038509),
        (3, WINDOW, "TLHMORA", True, 0.012456),
        (3, WINDOW, "TLPHMORA", True, 0.012114),
        (1, BAND, "BT", False, 1.199513),
        (1, BAND, "FLBT", True, 1.189315),
        (1, BAND, "HOMORA", False, 1.02754),
    ],
)
def test_the_papers_errors(order, interval, method, limited, error):
    rom = quietly(SEVEN, order, method, interval if limited else None, terms=4)
    assert cb.h2_norm(SEVEN - rom, interval, terms=4) == pytest.approx(error, abs=1e-5)


def test_the_papers_band_iteration_wanders():
    with pytest.warns(cb.ConvergenceWarning, match="did not converge in 10 iterations"):
        report = cb.bilinear_reduce(SEVEN, 1, "flhmora", (4, 6), terms=4, max_iter=10).reduction
    assert report.history[-1] == pytest.approx(1.031826, abs=1e-6)
    assert np.flatnonzero(np.isnan(report.history)).tolist() == [2, 3, 9]
    assert report.error == pytest.approx(1.021001, abs=1e-6)
    assert report.stable
    assert report.converged is False
    with pytest.warns(cb.ConvergenceWarning, match="did not converge"):
        refitted = cb.bilinear_reduce(SEVEN, 1, "flphmora", (4, 6), terms=4, max_iter=10)
    assert refitted.reduction.converged is False
    assert refitted.reduction.error == pytest.approx(0.830844, abs=1e-6)


@pytest.mark.parametrize(
    ("order", "interval", "optimum"),
    [(3, WINDOW, 0.00738303), (2, WINDOW, 0.196495), (1, BAND, 0.830574), (2, BAND, 0.116722)],
)
def test_known_optima(order, interval, optimum):
    rom = cb.bilinear_reduce(SEVEN, order, interval=interval, terms=4)
    assert oracles.error(SEVEN, rom, interval, 4) <= 1.0001 * optimum
    assert max(rom.reduction.optimality) < 1e-5
    assert rom.reduction.converged
    assert rom.reduction.stable


@pytest.mark.parametrize("interval", INTERVALS, ids=str)
def test_reports_are_true(interval):
    plant, errors = changed(random_plant(8, mass=True, seed=2), D=np.ones((2, 2))), {}
    for method in METHODS:
        rom = quietly(plant, 3, method, interval)
        report, poles = rom.reduction, la.eigvals(rom.A)
        assert (rom.E, rom.nstates, report.method, report.interval) == (None, 3, method, interval)
        assert np.array_equal(rom.D, plant.D) == (method != "matchdc")
        assert report.stable == (poles.real.max() < 0)
        assert_close(report.W.T @ plant.E @ report.V, np.eye(3), 1e-9)
        assert_close(report.hsv, cb.hankel_singular_values(plant, interval), 1e-12)
        if method in ("truncate", "irka"):
            for ours, theirs in zip([rom.A, *rom.N], [plant.A, *plant.N], strict=True):
                assert_close(report.W.T @ theirs @ report.V, ours, 1e-9)
        if math.isfinite(report.error):
            assert report.error == pytest.approx(oracles.error(plant, rom, interval), rel=1e-7)
            assert report.error / report.relative_error == pytest.approx(
                oracles.norm(plant, interval)
            )
        errors[method] = report.error if report.stable else math.inf
    assert errors["optimal"] == min(errors.values())
    assert errors["pseudo"] <= errors["irka"] * (1 + 1e-9)


@pytest.mark.parametrize("interval", KINDS, ids=str)
def test_pseudo_optimal_conditions(interval):
    plant = random_plant(9, 3, 2, mass=True)
    rom = quietly(plant, 3, "pseudo", interval)
    P, Q = oracles.gramians(plant + rom, interval)
    assert_close(rom.C @ P[9:, 9:], plant.C @ P[:9, 9:], 1e-6)
    assert_close(Q[9:, 9:] @ rom.B, Q[9:, :9] @ plant.B, 1e-6)
    assert max(rom.reduction.optimality[2:]) < 1e-6
    # Only on the whole range does the iteration meet the conditions on A and N as well.
    assert (rom.reduction.optimality.A < 1e-4) == (interval is None)
    for R, G in zip(rom.reduction.gramian_factors, (P, Q), strict=True):
        assert_close(R.T @ R, G[:9, 9:] @ la.solve(G[9:, 9:], G[9:, :9]), 1e-7)


def test_a_state_that_only_N_reaches():
    for method, error in (("bt", 0.16853260), ("birka", 0.16820956)):
        assert cb.bilinear_reduce(pair(), 1, method).reduction.error == pytest.approx(
            error, abs=1e-8
        )


@pytest.mark.parametrize("method", ["truncate", "matchdc"])
def test_linear_models_agree_with_balred(method):
    plant = random_plant(12, mass=True).linear_part()
    ours, theirs = cb.bilinear_reduce(plant, 4, method), ct.balred(plant, 4, method)
    points = 1j * np.array([0, 0.3, 2, 50, 1e6])
    assert_close(ours.linear_part()(points), theirs(points), 1e-9)


@pytest.mark.parametrize("interval", KINDS, ids=str)
def test_matchdc_against_the_block_formulas(interval):
    plant = random_plant(6, mass=True)
    whole = quietly(plant, 6, "truncate", interval)
    rom = quietly(plant, 3, "matchdc", interval)
    A22 = whole.A[3:, 3:]
    left = np.hstack([np.eye(3), -whole.A[:3, 3:] @ la.inv(A22)])
    right = np.vstack([np.eye(3), -la.solve(A22, whole.A[3:, :3])])
    for ours, full in zip([rom.A, *rom.N], [whole.A, *whole.N], strict=True):
        assert_close(ours, left @ full @ right, 1e-7)
    assert_close(rom.linear_part().dcgain(), plant.linear_part().dcgain(), 1e-10)


def test_names_and_lists():
    plant = cb.models.power_system()
    roms = cb.bilinear_reduce(plant, [6, 4], "truncate")
    assert [rom.nstates for rom in roms] == [6, 4]
    assert_same_system(roms[1], cb.bilinear_reduce(plant, 4, "truncate"))
    assert (roms[0].input_labels, roms[0].output_labels) == (
        plant.input_labels,
        plant.output_labels,
    )
    assert roms[0].name == "power_system$reduced"
    assert [rom.name for rom in cb.bilinear_reduce(plant, [4], "bt", name="small")] == ["small"]
    assert "relative error" in str(roms[0].reduction)


@pytest.mark.parametrize("method", METHODS)
def test_an_order_above_the_rank_gives_the_minimal_model(method):
    with pytest.warns(cb.BilinearWarning, match="minimal model, of order 1"):
        rom = cb.bilinear_reduce(scalar() + scalar(), 2, method)
    assert rom.nstates == 1
    assert cb.h2_norm(rom) == pytest.approx(2)
    assert rom.reduction.relative_error < 1e-7


@pytest.mark.parametrize("guess", ["truncate", "dominant", "homora", "own"])
@pytest.mark.parametrize("interval", KINDS, ids=str)
def test_initial_guesses(guess, interval):
    plant = random_plant(9, seed=4)
    start = random_plant(3, seed=1, mass=True, decay=1) if guess == "own" else guess
    history = quietly(plant, 3, "irka", interval, initial_guess=start).reduction.history
    if guess == "dominant":
        assert history[0] > history[-1]
    else:
        first = {"truncate": ("truncate", interval), "homora": ("homora",)}.get(guess)
        first = start if first is None else quietly(plant, 3, *first)
        assert history[0] == pytest.approx(oracles.error(plant, first, interval), rel=1e-6)


def test_the_dominant_guess_has_the_largest_residues():
    plant = ct.ss(np.diag([-1, -2, -3, -4]), np.ones((4, 1)), [0.1, 5, 0.2, 3], 0)
    modal = ct.ss(np.diag([-1, -3]), np.ones((2, 1)), [0.1, 0.2], 0)
    rom = cb.bilinear_reduce(plant, 2, "irka", initial_guess="dominant")
    assert rom.reduction.history[0] == pytest.approx(ct.norm(modal))


def test_a_divergent_series_is_scaled_with_one_warning():
    with pytest.warns(cb.BilinearWarning, match="radius 1.5301.*input_scale=0.572") as caught:
        rom = cb.bilinear_reduce(SEVEN)
    assert len(caught) == 1
    assert cb.series_radius(SEVEN, input_scale=rom.reduction.input_scale) == pytest.approx(
        0.5, 0.01
    )
    times = np.linspace(0, 10, 501)
    assert cb.compare(SEVEN, rom, times, 0.1 * np.sin(5 * times)).relative_error < 0.01
    with pytest.raises(cb.DivergentSeriesError):
        cb.bilinear_reduce(SEVEN, 2, input_scale=1)


def test_a_scaled_model_takes_the_original_inputs():
    plant, scale = random_plant(7), [0.01, 1.2]
    rom = cb.bilinear_reduce(plant, 3, input_scale=scale)
    assert cb.h2_norm(plant - rom, input_scale=scale) == pytest.approx(rom.reduction.error)


@pytest.mark.slow
def test_the_stability_constraint():
    window, active = cb.TimeWindow(0, 0.5), 0
    for seed in range(8):
        plant = random_plant(8, seed=seed)
        free = cb.bilinear_reduce(plant, 3, interval=window, keep_stable=False).reduction
        held = cb.bilinear_reduce(plant, 3, interval=window)
        assert la.eigvals(held.A).real.max() <= 1e-3 * -0.4
        assert held.reduction.converged
        if held.reduction.at_margin:
            active += 1
            assert not free.stable
            assert free.error < held.reduction.error
    assert active


def test_unstable_results_warn_or_are_rejected():
    window = cb.TimeWindow(0, 0.5)
    plants = (random_plant(8, seed=seed) for seed in range(40))
    plant = next(p for p in plants if not quietly(p, 3, "tlbt", window).reduction.stable)
    with pytest.warns(cb.BilinearWarning, match="unstable model"):
        cb.bilinear_reduce(plant, 3, "truncate", window)
    assert not cb.bilinear_reduce(plant, 3, "truncate", window, keep_stable=False).reduction.stable
    assert cb.bilinear_reduce(plant, 3, "pseudo", window).reduction.stable


@pytest.mark.parametrize("method", ["truncate", "irka", "pseudo", "optimal"])
def test_unstable_plants_on_a_window(method):
    plant, window = random_plant(7, coupling=0.2), cb.TimeWindow(0, 1)
    plant = changed(plant, A=np.triu(plant.A, 1) + np.diag([0, 0, 0.7, -0.7, -1, -2, -3]))
    rom = quietly(plant, 4, method, window)
    assert rom.reduction.error == pytest.approx(oracles.error(plant, rom, window), rel=1e-6)
    assert rom.reduction.relative_error < 0.1


@pytest.mark.parametrize("method", ["pseudo", "optimal"])
def test_a_spent_budget_warns(method):
    with pytest.warns(cb.ConvergenceWarning, match="did not converge"):
        rom = cb.bilinear_reduce(random_plant(12), 4, method, WINDOW, max_iter=1)
    assert rom.reduction.converged is False


@pytest.mark.slow
@pytest.mark.parametrize("error_tol", [1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("name", ["heat", "rail", "random"])
def test_error_tol(request, name, error_tol):
    if name == "rail":
        request.getfixturevalue("data")
    plant = {"heat": cb.models.heat(10), "rail": rail(109)}.get(
        name, random_plant(24, coupling=0.1)
    )
    rom = cb.bilinear_reduce(plant, error_tol=error_tol)
    assert cb.h2_norm(plant - rom) <= error_tol * cb.h2_norm(plant)
    lower = cb.bilinear_reduce(plant, range(1, rom.nstates), "truncate")
    assert min(other.reduction.relative_error for other in lower) > error_tol


@pytest.mark.parametrize("error_tol", [3e-2, 1e-2])
def test_the_search_takes_few_reductions_and_ends_above_one_that_fails(error_tol, monkeypatch):
    plant, tried, optimize = random_plant(20, coupling=0.1), [], methods.optimize
    monkeypatch.setattr(methods, "optimize", lambda *args: tried.append(args[1]) or optimize(*args))
    rom = cb.bilinear_reduce(plant, error_tol=error_tol)
    assert sorted(tried) == [rom.nstates - 1, rom.nstates]
    lower = cb.bilinear_reduce(plant, rom.nstates - 1)
    assert rom.reduction.relative_error <= error_tol < lower.reduction.relative_error


def test_an_error_tol_below_rounding():
    with pytest.raises(cb.ConvergenceError, match="cannot be resolved: the best relative error"):
        cb.bilinear_reduce(cb.models.heat(5), method="truncate", error_tol=1e-12)


def test_reducing_about_the_mean_input_helps():
    plant, times = cb.models.heat(8), np.linspace(0, 1, 101)
    point, wiggle = plant.operating_point(-30), np.sin(20 * times)
    exact = cb.forced_response(plant, times, wiggle - 30, point).outputs - point.outputs
    about = cb.bilinear_reduce(plant.shifted(-30), 3)
    assert_close(cb.forced_response(about, times, wiggle).outputs, exact, 0.01)
