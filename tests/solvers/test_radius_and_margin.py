"""The radius is no obstacle, the margin is the dense solver's, and failures name their cause."""

import numpy as np
import oracles
import plants
import pytest
import scipy.sparse as sp
from oracles import changed, scalar
from scipy.sparse.linalg import LinearOperator, eigs

import control_bilinear as cb
from control_bilinear.equation import growth, series
from control_bilinear.equation.spec import NormSpec
from control_bilinear.solvers import prepare
from control_bilinear.solvers.autoscale import solve_with_autoscale
from control_bilinear.solvers.criteria import Criterion, hankel_settles
from control_bilinear.solvers.sparse import compression, solver, spectrum
from control_bilinear.system.dynamics import Dynamics


@pytest.fixture(autouse=True)
def _no_dense_fallback(monkeypatch):
    monkeypatch.setattr(solver, "_MAX_DENSE_FALLBACK_STATES", 0)


def beside_an_oscillator(plant, decay=1e-3):
    A = sp.block_diag([plant.A, [[-decay, 5000], [-5000, -decay]]])
    N = sp.block_diag([plant.N[0], np.zeros((2, 2))])
    C = np.hstack([plant.C, np.tile([0.1, 0], (plant.noutputs, 1))])
    return cb.BilinearSS(A, N, np.append(plant.B, [0.1, 0]), C)


def eliminated(nx, ny):
    """The Fokker-Planck model about its stationary density, less the state that the rest give."""
    full, n = cb.models.fokker_planck(nx, ny), nx * ny
    T = sp.vstack([sp.eye_array(n - 1), -np.ones((1, n - 1))]).tocsc()
    B = full.N[0] @ cb.models.stationary_density(nx, ny)
    return cb.BilinearSS((full.A @ T)[:-1], (full.N[0] @ T)[:-1], B[:-1], full.C @ T)


@pytest.mark.parametrize("base", [cb.models.heat(14), plants.convection(14, 20)])
@pytest.mark.parametrize("decay", [1e-3, 1])
def test_the_margin_sees_a_resonance(base, decay):
    with prepare(Dynamics.of(beside_an_oscillator(base, decay)), NormSpec(), "sparse") as prepared:
        prepared.solve(NormSpec(), Criterion(hankel_settles))
        assert prepared.rightmost.real == pytest.approx(-decay, rel=0.01)


def test_heat_beside_an_oscillator():
    rom = cb.bilinear_reduce(beside_an_oscillator(cb.models.heat(24)), 4, solver="sparse")
    assert rom.reduction.relative_error == pytest.approx(0.0677, rel=0.01)


@pytest.mark.slow
def test_a_radius_in_a_cluster():
    plant = eliminated(50, 30)
    with pytest.warns(cb.BilinearWarning, match="input_scale="):
        report = cb.bilinear_reduce(plant, 6).reduction
    assert 0.35 < 5.5 * report.input_scale**2 < 0.65
    assert report.relative_error < 2e-3


@pytest.mark.slow
def test_the_radius_of_a_nonnormal_series():
    """Its Ritz values creep down, long after their residuals are small."""
    full, root = cb.models.fokker_planck(30, 6), np.sqrt(cb.models.stationary_density(30, 6))
    A, N = (oracles.dense(M) * root / root[:, None] for M in (full.A, full.N[0]))
    poles, V = (part[..., :-1] for part in np.linalg.eigh(A))
    N, step = V.T @ N @ V, -1 / (poles[:, None] + poles)
    series_map = LinearOperator(
        (step.size,) * 2, lambda x: (step * (N @ x.reshape(step.shape) @ N.T)).ravel(), dtype=float
    )
    expected = abs(eigs(series_map, 1, v0=np.eye(len(N)).ravel(), tol=1e-4)[0][0])
    assert cb.series_radius(eliminated(30, 6)) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "radius"), [("thermal_4257", 2.372), ("anemometer_29008", 2.3e4)])
def test_a_rough_radius_takes_a_small_basis(data, name, radius, monkeypatch):
    monkeypatch.setattr(compression, "_MAX_BASIS_SIZE", 200)
    with pytest.raises(cb.DivergentSeriesError, match="input_scale=") as caught:
        cb.h2_norm(cb.load(data / f"{name}.mat"))
    assert caught.value.radius == pytest.approx(radius, rel=0.2)


@pytest.mark.slow
def test_a_sensor_of_a_small_difference_is_not_called_lost(data):
    """The anemometer's output is far below the temperatures that it reads."""
    spec, plant = NormSpec(input_scale=0.00481), cb.load(data / "anemometer_29008.mat")
    with prepare(Dynamics.of(plant), spec, "sparse") as prepared:
        rounds = (each for each, _ in prepared._gramian_rounds(spec))
        assert not next(each for each in rounds if len(each.P) > 180).is_lost


def test_a_scale_that_was_not_enough_is_lowered_again():
    with prepare(Dynamics.of(scalar(N=10)), NormSpec(), "dense") as prepared:
        solve = prepared.solve

        def understated(spec, criterion):
            if spec.input_scale is None:
                raise cb.DivergentSeriesError("diverges", 2.0)
            return solve(spec, criterion)

        prepared.solve = understated
        with pytest.warns(cb.BilinearWarning, match="radius 50") as caught:
            plant = solve_with_autoscale(prepared, NormSpec(), Criterion()).plant
    assert (len(caught), plant.spec.input_scale) == (1, 0.1)


def test_an_unsettled_compression_blames_what_it_has_seen(monkeypatch):
    monkeypatch.setattr(compression, "_MAX_BASIS_SIZE", 20)
    with pytest.raises(cb.ConvergenceError, match="lightly damped"):
        cb.h2_norm(plants.spring_chain(100, 1e-3, 1e-3), solver="sparse")
    with pytest.warns(cb.ConvergenceWarning, match="N_k feed many states") as caught:
        cb.h2_norm(plants.full_rank_coupling(20), solver="sparse")
    assert "damped" not in str(caught[0].message)


def test_stability_that_stays_undecided(monkeypatch):
    monkeypatch.setattr(spectrum, "_MAX_SWEEPS", 1)
    with pytest.warns(cb.ConvergenceWarning, match="stability could not be confirmed"):
        cb.h2_norm(cb.models.rc_ladder(12), input_scale=0.3, solver="sparse")


def test_a_radius_that_does_not_settle(monkeypatch):
    plant = plants.random_plant(12)
    scale = 1 / np.sqrt(oracles.radius(plant))
    monkeypatch.setattr(growth, "_MAX_ARNOLDI_STEPS", 1)
    monkeypatch.setattr(growth, "_INITIAL_POWER_STEPS", 1)
    with pytest.warns(cb.ConvergenceWarning, match="radius of the series did not settle"):
        cb.series_radius(plant)
    with pytest.raises(cb.ConvergenceError, match="too uncertain.*input_scale"):
        cb.h2_norm(plant, input_scale=scale)


def test_a_solution_that_gmres_does_not_reach(monkeypatch):
    plant = plants.random_plant(12)
    monkeypatch.setattr(series, "_GMRES_RESTART_RANGE", (1, 1))
    with pytest.raises(cb.ConvergenceError, match="GMRES left a relative residual"):
        cb.h2_norm(plant, input_scale=0.99 / np.sqrt(oracles.radius(plant)))


def test_squares_that_would_underflow():
    with pytest.raises(ValueError, match="underflow or overflow"):
        cb.h2_norm(scalar(B=1e-200))


@pytest.mark.parametrize("n", [2, 12])
def test_a_radius_that_overflows(n):
    plant = changed(plants.random_plant(n), A=np.eye(n))
    assert cb.series_radius(plant, cb.TimeWindow(0, 1000)) == np.inf
    with pytest.raises(cb.UnstableSystemError, match="overflow"):
        cb.h2_norm(plant, cb.TimeWindow(0, 1000))
