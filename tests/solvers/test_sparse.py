import math
import tracemalloc
import warnings

import numpy as np
import plants
import pytest
import scipy.sparse as sp
from oracles import assert_close, changed

import control_bilinear as cb
from control_bilinear.solvers.sparse import compression, solver

FAMILIES = plants.hard_families(16)
INTERVALS = [None, cb.TimeWindow(0, 0.05), cb.FrequencyBand(10, 100)]


@pytest.fixture(autouse=True)
def _no_dense_fallback(monkeypatch):
    """The plants here are small enough to check densely, so the compression must do the work."""
    monkeypatch.setattr(solver, "_MAX_DENSE_FALLBACK_STATES", 0)


def both(function, *args, **kwargs):
    return (function(*args, **kwargs, solver=name) for name in ("sparse", "dense"))


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_families_agree_with_the_dense_solver(name, monkeypatch):
    plant, interval, scale = FAMILIES[name]
    if name in ("spring chain, whole range", "convection, speed 1000, central"):
        monkeypatch.undo()  # at this size they have no low rank, so this tests the fallback
    ours, theirs = both(cb.h2_norm, plant, interval, input_scale=scale)
    assert ours == pytest.approx(theirs, rel=1e-6)
    order, options = {"late window": 1, "far band": 2}.get(name, 4), {"input_scale": scale}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*unstable model")
        warnings.filterwarnings("ignore", ".*projection iterations that come before")
        ours, theirs = both(cb.bilinear_reduce, plant, order, "pseudo", interval, **options)
    true = cb.h2_norm(plant - ours, interval, solver="dense", **options)
    assert true == pytest.approx(theirs.reduction.error, rel=0.05)
    assert true == pytest.approx(ours.reduction.error, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("interval", INTERVALS, ids=str)
@pytest.mark.parametrize("terms", [None, 2])
@pytest.mark.filterwarnings("ignore:.*projection iterations that come before")
def test_analysis_functions(interval, terms):
    plant, options = plants.nonsymmetric_mass(16), {"terms": terms, "input_scale": 0.8}
    assert_close(*both(cb.series_radius, plant, interval, **options), 1e-4)
    ours, theirs = both(cb.hankel_singular_values, plant, interval, **options)
    assert_close(ours[:10], theirs[:10], 1e-5)
    rom = cb.bilinear_reduce(plant, 2, "pseudo", interval, solver="sparse", **options)
    assert_close(*both(cb.h2_norm, plant - rom, interval, **options), 1e-3)
    rom = changed(rom, A=1.1 * rom.A, C=0.9 * rom.C)
    for ours, theirs in zip(
        *both(cb.h2_error_gradient, plant, rom, interval, **options), strict=True
    ):
        assert_close(ours, theirs, 1e-4)


@pytest.mark.parametrize("interval", INTERVALS, ids=str)
@pytest.mark.parametrize("kind", "co")
def test_gramian_factors(kind, interval):
    heat = cb.models.heat(23)
    plant = changed(heat, E=sp.diags_array(np.linspace(1, 3, 529)))
    R = cb.gram(plant, kind + "f", interval)
    assert len(R) < 150
    assert_close(R.T @ R, cb.gram(plant, kind, interval, solver="dense"), 1e-6)


@pytest.mark.parametrize("interval", INTERVALS, ids=str)
@pytest.mark.parametrize(
    "method", ["truncate", "matchdc", "irka", pytest.param("optimal", marks=pytest.mark.slow)]
)
def test_methods(method, interval):
    plant = plants.nonsymmetric_mass(16)
    guess = "homora" if method == "irka" else None
    with warnings.catch_warnings(action="ignore", category=cb.BilinearWarning):
        ours, theirs = both(cb.bilinear_reduce, plant, 4, method, interval, initial_guess=guess)
    assert ours.reduction.error == pytest.approx(theirs.reduction.error, rel=0.05)
    assert_close(ours.reduction.W.T @ (plant.E @ ours.reduction.V), np.eye(4), 1e-8)
    if method == "matchdc":
        assert_close(ours.linear_part().dcgain(), plant.linear_part().dcgain(), 1e-9)
    if method == "truncate":
        assert_close(ours.reduction.W.T @ (plant.A @ ours.reduction.V), ours.A, 1e-8)


@pytest.mark.slow
def test_error_tol_and_the_bound():
    plant, times = plants.convection(16, 20), np.linspace(0, 0.1, 51)
    rom = cb.bilinear_reduce(plant, None, "truncate", error_tol=1e-3, solver="sparse")
    assert cb.h2_norm(plant - rom, solver="dense") <= 1e-3 * cb.h2_norm(plant)
    ours, theirs = both(cb.output_error_bound, plant, rom, times, np.sin(60 * times))
    assert 0.999 * theirs <= ours <= 1.05 * theirs


@pytest.mark.parametrize(
    "make", [cb.models.rc_ladder, cb.models.burgers, lambda k: cb.models.heat(k, 2)]
)
def test_divergence(make):
    plant = make(20)
    radius = cb.series_radius(plant, solver="dense")
    with pytest.raises(cb.DivergentSeriesError) as caught:
        cb.h2_norm(plant, solver="sparse")
    assert caught.value.radius == pytest.approx(radius, rel=0.01)
    with pytest.warns(cb.BilinearWarning, match="input_scale="):
        rom = cb.bilinear_reduce(plant, 4, "truncate", solver="sparse")
    assert radius * rom.reduction.input_scale**2 == pytest.approx(0.5, rel=0.02)


def test_truncation_on_a_late_window_settles():
    plant, window = plants.convection(20), cb.TimeWindow(0.007, 0.02)
    ours, theirs = both(cb.bilinear_reduce, plant, 5, "truncate", window, keep_stable=False)
    assert ours.reduction.error == pytest.approx(theirs.reduction.error, rel=0.05)


def with_block(plant, A, N=None, link=1e-6):
    """The plant beside a small block that its input and output barely touch."""
    k = len(A)
    tie = sp.coo_array(([link], ([0], [7])), shape=(k, plant.nstates))
    return cb.BilinearSS(
        sp.block_array([[plant.A, tie.T], [tie, sp.csc_array(A)]]),
        sp.block_diag([plant.N[0], np.zeros((k, k)) if N is None else N]),
        np.pad(plant.B, ((0, k), (0, 0))),
        np.pad(plant.C, ((0, 0), (0, k))),
    )


@pytest.mark.parametrize("base", [cb.models.heat(20), plants.convection(20)], ids=["heat", "flow"])
@pytest.mark.parametrize(
    "block", [[[0.5]], [[900.0]], [[2, 700], [-700, 2]], [[1e-3, 3], [-3, 1e-3]]]
)
def test_hidden_unstable_poles(base, block):
    with pytest.raises(cb.UnstableSystemError, match=f"pole at {block[0][0]:g}"):
        cb.h2_norm(with_block(base, block), solver="sparse")


def test_a_hidden_divergent_part():
    with pytest.raises(cb.DivergentSeriesError, match="radius is 2"):
        cb.h2_norm(with_block(cb.models.heat(20), [[-100.0]], [[20.0]]), solver="sparse")


@pytest.mark.parametrize(
    "base", [cb.models.heat(16), plants.convection(16, 10)], ids=["heat", "flow"]
)
@pytest.mark.parametrize("kind", ["unstable", "integrator"])
def test_windows_for_plants_that_are_not_stable(base, kind):
    shift = sp.diags_array(-base.A.sum(1)) if kind == "integrator" else 60 * sp.eye_array(256)
    plant, window = changed(base, A=base.A + shift, N=0.3 * base.N[0]), cb.TimeWindow(0, 0.05)
    with pytest.raises(cb.UnstableSystemError):
        cb.h2_norm(plant, solver="sparse")
    assert_close(*both(cb.h2_norm, plant, window), 1e-6)
    ours, theirs = both(cb.bilinear_reduce, plant, 4, "truncate", window)
    assert ours.reduction.error == pytest.approx(theirs.reduction.error, rel=0.05)


@pytest.mark.parametrize(
    "plant", [cb.models.heat(20), plants.nonsymmetric_mass(20)], ids=["heat", "mass"]
)
def test_units_of_states_and_equations(plant):
    rng = np.random.default_rng(0)
    T, S = (sp.diags_array(10 ** rng.uniform(-6, 6, 400)) for _ in range(2))
    E = sp.eye_array(400) if plant.E is None else plant.E
    other = cb.BilinearSS(
        S @ plant.A @ T, S @ plant.N[0] @ T, S @ plant.B, plant.C @ T, E=S @ E @ T
    )
    assert cb.h2_norm(other, solver="sparse") == pytest.approx(cb.h2_norm(plant), rel=1e-6)


def test_an_unsettled_compression_says_so(monkeypatch):
    plant = plants.full_rank_coupling(30)
    exact = cb.h2_norm(plant)
    monkeypatch.setattr(compression, "_MAX_BASIS_SIZE", 20)
    with pytest.warns(cb.ConvergenceWarning, match="did not settle.*accuracy is about"):
        report = cb.bilinear_reduce(plant, 12, "truncate").reduction
    assert report.converged is False
    assert report.error / report.relative_error == pytest.approx(exact, rel=0.01)
    with pytest.raises(cb.ConvergenceError, match="did not settle"):
        cb.h2_norm(plants.spring_chain(400, 1e-3, 1e-3))


@pytest.mark.slow
def test_nothing_dense_is_formed():
    plant, times = plants.nonsymmetric_mass(80), np.linspace(0, 0.01, 3)
    tracemalloc.start()
    try:
        rom = cb.bilinear_reduce(plant, 4, "truncate")
        assert cb.h2_norm(plant - rom) == pytest.approx(rom.reduction.error, rel=2e-3)
        error = cb.compare(plant, rom, times, 1, rtol=1e-4).max_error
        assert error < cb.output_error_bound(plant, rom, times, 1) < math.inf
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * plant.nstates**2


def test_dense_results_that_cannot_fit_are_refused():
    plant = cb.models.heat(700)
    with pytest.raises(ValueError, match="low-rank factor, with type 'cf'"):
        cb.gram(plant, "c")
    with pytest.raises(ValueError, match="solver='sparse'"):
        cb.h2_norm(plant, solver="dense")
    with pytest.raises(ValueError, match="Reduce the model first"):
        plant.linear_part()
