"""A linear plant keeps its integrators and unstable poles, as with `control.balred`."""

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import assert_close, assert_same_system, changed

import control_bilinear as cb

LAGS = [-1, -2, -3, -7]
KEPT = [[0], [2], [0, 0], [0, 0, 0], [1 + 2j, 1 - 2j, 0], [3j, -3j], [0.5, 0.5]]


def plant_with(kept, seed=0):
    """A plant in random states, and its stable part."""
    stable = ct.ss(ct.zpk([-4], LAGS, 10))
    sys = stable + ct.ss(ct.zpk([], kept, 1))
    return ct.similarity_transform(
        sys, np.random.default_rng(seed).normal(size=sys.A.shape)
    ), stable


@pytest.mark.parametrize("method", ["truncate", "matchdc"])
@pytest.mark.parametrize("pole", [0, 1])
def test_it_agrees_with_balred(pole, method):
    plant = ct.ss(ct.zpk([], [pole, -1.5, -2, -3], 1))
    ours, theirs = cb.bilinear_reduce(plant, 3, method), ct.balred(plant, 3, method)
    assert_close(ours.linear_part()([0.3j, 2j]), theirs([0.3j, 2j]), 1e-8)


@pytest.mark.parametrize("interval", [None, cb.FrequencyBand(0.5, 2)])
@pytest.mark.parametrize("kept", KEPT)
def test_only_the_stable_part_is_reduced(kept, interval):
    plant, stable = plant_with(kept)
    rom = cb.bilinear_reduce(plant, len(kept) + 2, interval=interval)
    alone, s = cb.bilinear_reduce(stable, 2, interval=interval), np.array([0.1j, 1j, 5j])
    assert_close(rom.linear_part()(s) - plant(s), alone.linear_part()(s) - stable(s), 1e-3)
    assert_close(rom.reduction.relative_error, alone.reduction.relative_error, 1e-4)
    assert not rom.reduction.stable


def test_orders_from_the_kept_poles_to_all(tmp_path):
    plant, stable = plant_with([0, 2])
    least, most = cb.bilinear_reduce(plant, [2, 6])
    assert_close(least.linear_part()(1j), plant(1j) - stable(1j), 1e-9)
    assert_close(least.reduction.error, ct.norm(stable, 2), 1e-8)
    assert_close(most.linear_part()(1j), plant(1j), 1e-7)
    assert_close(cb.bilinear_reduce(plant, 2, "matchdc").D, [[stable.dcgain()]], 1e-8)
    assert cb.bilinear_reduce(plant, error_tol=0.1).reduction.relative_error <= 0.1
    with pytest.raises(ValueError, match="2 integrators or unstable poles.*at least that"):
        cb.bilinear_reduce(plant, 1)
    for rom in (least, cb.bilinear_reduce(ct.ss(0, 1, 1, 0))):
        cb.save(rom, tmp_path / "rom.mat")
        assert_same_system(loaded := cb.load(tmp_path / "rom.mat"), rom)
        assert repr(loaded.reduction) == repr(rom.reduction)


def test_a_mass_a_drift_and_a_start():
    plant, x0, t = plant_with([0, 0.3])[0], np.arange(6.0), np.linspace(0, 4, 41)
    E = np.eye(6) + 0.1
    sys = cb.BilinearSS(E @ plant.A, None, E @ plant.B, plant.C, E=E, drift=np.ones(6), offset=5)
    rom = cb.bilinear_reduce(sys, 6, "truncate", initial_states=x0)
    assert cb.compare(sys, rom, t, np.sin(t), x0).relative_error < 1e-6


@pytest.mark.parametrize("growth", [0, 15])
def test_a_large_sparse_rod(growth):
    """Insulated, it integrates its heat. A source in proportion to it makes two poles unstable."""
    n = 3000
    G = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    A, B = growth * sp.eye_array(n) - n**2 * G.T @ G, n * np.eye(n, 1)
    rom = cb.bilinear_reduce(cb.BilinearSS(A, None, B, np.eye(1, n, n - 1)), 8, "truncate")
    poles = np.sort(rom.linear_part().poles().real)
    assert poles[-1] == pytest.approx(growth, abs=1e-6)
    root = np.sqrt(2j - growth)
    assert_close(rom.linear_part()(2j), 1 / (root * np.sinh(root)), 1e-3)


def test_a_bilinear_plant_is_still_refused():
    with pytest.raises(cb.UnstableSystemError):
        cb.bilinear_reduce(changed(cb.bilinear_ss(plant_with([2])[0], None), N=np.eye(5)), 3)
