"""The analysis of systems with a drift and an offset, and the bound under a function."""

import math

import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracles import KINDS, assert_close, changed, scalar
from plants import convection, random_plant

import control_bilinear as cb


def with_constants(sys, seed=0, **matrices):
    rng = np.random.default_rng(seed)
    given = {name: getattr(sys, name) for name in "ANBCDE"} | matrices
    drift, offset = rng.standard_normal(sys.nstates), rng.standard_normal(sys.noutputs)
    return cb.BilinearSS(**given, drift=drift, offset=offset)


def deviations(sys):
    rest = -np.linalg.solve(oracles.dense(sys.A), sys.drift)
    return changed(sys, B=sys.B + np.transpose([Nk @ rest for Nk in sys.N]))


@pytest.mark.parametrize("interval", KINDS, ids=str)
def test_gramians_are_those_of_the_deviations(interval):
    sys = with_constants(random_plant(5, mass=True))
    P, Q = oracles.gramians(deviations(sys), interval)
    assert_close(cb.gram(sys, "c", interval), P, 1e-10)
    assert_close(cb.gram(sys, "o", interval), Q, 1e-10)
    assert cb.h2_norm(sys, interval) ** 2 == pytest.approx(np.trace(sys.C @ P @ sys.C.T))
    largest = abs(np.linalg.eigvals(P @ sys.E.T @ Q @ sys.E)).max()
    assert cb.hankel_singular_values(sys, interval)[0] ** 2 == pytest.approx(largest)
    assert cb.series_radius(sys, interval) == pytest.approx(oracles.radius(sys, interval))


def test_a_sparse_difference():
    plant, rom = with_constants(convection(10, 10)), with_constants(random_plant(3, 1), 1)
    expected = cb.h2_norm(deviations(plant) - deviations(rom), solver="dense")
    assert cb.h2_norm(plant - rom, solver="sparse") == pytest.approx(expected, rel=1e-6)


def test_the_gradient_moves_the_steady_state():
    plant, rom = (with_constants(random_plant(n, seed=n, mass=True), n) for n in (4, 2))
    gradient, rng = (
        cb.h2_error_gradient(plant, rom, input_scale=[0.5, 0.8]),
        np.random.default_rng(0),
    )
    for name in "ANBC":
        value = np.array(getattr(rom, name))
        step = 1e-6 * rng.standard_normal(value.shape)
        up, down = (
            cb.h2_norm(plant - with_constants(rom, 2, **{name: value + s}), input_scale=[0.5, 0.8])
            for s in (step, -step)
        )
        assert np.vdot(getattr(gradient, name), step) == pytest.approx((up**2 - down**2) / 2, 1e-5)


@pytest.mark.parametrize("A", [np.diag([0.0, -1]), sp.csc_array([[-1.0, 1], [1, -1]])])
def test_no_steady_state(A):
    sys, window = cb.BilinearSS(A, np.eye(2), [1, 0], [1, 1], drift=[1, 0]), cb.TimeWindow(0, 0.1)
    with pytest.raises(cb.UnstableSystemError, match="sys has a drift.*steady state.*shifted"):
        cb.h2_norm(sys, window)
    with pytest.raises(cb.UnstableSystemError, match="rom has a drift"):
        cb.h2_error_gradient(scalar(), sys, window)
    assert cb.h2_norm(sys.shifted(-1)) > 0


@pytest.mark.parametrize("level", [0, 0.05, 0.7])
@pytest.mark.parametrize("drifting", ["plant", "model", "both"])
def test_the_bound_with_constant_terms(drifting, level):
    plant, times = random_plant(6, mass=True), np.linspace(0, 2, 41)
    rom = cb.bilinear_reduce(plant, 3, "truncate")
    plant = plant if drifting == "model" else with_constants(plant)
    rom = rom if drifting == "plant" else with_constants(rom, 1)
    u = level * np.array([np.sin(3 * times), np.ones(41)])
    exact, reduced = (cb.forced_response(sys, times, u).outputs for sys in (plant, rom))
    error = np.linalg.norm(exact - reduced, axis=0).max()
    assert error < cb.output_error_bound(plant, rom, times, u) < 15 * error


def test_the_bound_for_a_drift_with_no_steady_state():
    ramp, level = (cb.BilinearSS(0, 0, 0, 1, drift=d, offset=5) for d in (3, 0))
    assert 6 <= cb.output_error_bound(ramp, level, [0, 2], 0) < 6.01


@pytest.mark.parametrize(
    "pulse",
    [
        lambda s: math.exp(-((s / 1e-3) ** 2)),
        lambda s: math.exp(-((s / 1e-4) ** 2)),
        lambda s: max(0, 1 - math.sqrt(abs(s) / 1e-3)),
        lambda s: float(abs(s) < 2e-4),
        lambda s: math.cos(5 * s),
    ],
)
def test_a_peak_between_the_samples(pulse):
    bound = cb.output_error_bound(
        scalar(), changed(scalar(), D=1), [0, 1], lambda t: pulse(t - 0.4321)
    )
    assert 1 <= bound < 1.01


def test_the_energy_of_a_narrow_pulse():
    # An integrator collects the pulse's area.
    collector, width = scalar(A=0, N=0), 2e-4
    pulse = lambda t: math.exp(-(((t - 0.4321) / width) ** 2))  # noqa: E731
    bound = cb.output_error_bound(collector, scalar(B=0, N=0), [0, 1], pulse)
    assert 1 <= bound / math.sqrt(width * math.sqrt(math.pi / 2)) < 1.01


def test_noise_is_no_function():
    rng = np.random.default_rng(0)
    with pytest.raises(cb.ConvergenceError, match="too rough"):
        cb.output_error_bound(scalar(), scalar(C=2), [0, 1], lambda t: rng.random() - 0.5)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_conserved_quantity_is_left_out(solver):
    full, start = cb.models.fokker_planck(16, 5), cb.models.stationary_density(16, 5)
    plant, options = full.shifted(0, start), {"input_scale": 0.02, "solver": solver}
    V = scipy.linalg.null_space(np.ones((1, 80)))  # the deviations have no mass
    minimal = cb.BilinearSS(V.T @ plant.A @ V, V.T @ plant.N[0] @ V, V.T @ plant.B, plant.C @ V)
    for function in (cb.h2_norm, cb.hankel_singular_values, cb.series_radius):
        ours, theirs = (np.ravel(function(sys, **options))[:3] for sys in (plant, minimal))
        assert_close(ours, theirs, 1e-4)
    rom = random_plant(2, 1)
    ours, theirs = (cb.h2_error_gradient(sys, rom, **options) for sys in (plant, minimal))
    assert_close(ours.A, theirs.A, 1e-5)
    with pytest.raises(cb.UnstableSystemError, match="pole at 0"):
        cb.h2_norm(changed(plant, B=start), **options)
