import math

import numpy as np
import pytest
from oracles import changed, scalar
from plants import convection, random_plant

import control_bilinear as cb


@pytest.mark.slow
def test_holds_and_is_tight_in_seeded_simulations():
    rng, ratios = np.random.default_rng(0), []
    for seed in range(12):
        plant = random_plant(10, seed=seed, mass=bool(seed % 2))
        plant = {0: cb.models.heat(5), 1: cb.models.illustrative(), 2: convection(5, 20)}.get(
            seed, plant
        )
        stop = 0.3 if seed in (0, 2) else rng.uniform(0.5, 3)
        times = np.linspace(0, stop, 61)
        rom = cb.bilinear_reduce(
            plant, 2 + seed % 3, "pseudo", cb.TimeWindow(0, stop), terms=4, tol=1e-3
        )
        shapes = [
            np.ones(61),
            np.sin(rng.uniform(3, 15) * times / stop),
            abs(times / stop - rng.uniform(0.1, 0.8)) < 0.06,
            rng.standard_normal(61),
        ]
        for k, shape in enumerate(shapes):
            for size in (0.01, 0.1, 0.5, 1, 2)[(seed + k) % 2 :: 2]:
                u = np.outer(rng.standard_normal(plant.ninputs), shape)
                u *= size / math.sqrt(np.trapezoid((u**2).sum(0), times))
                ratio = cb.compare(plant, rom, times, u).max_error / cb.output_error_bound(
                    plant, rom, times, u
                )
                assert ratio <= 1
                ratios += [ratio] * (size <= 1)
    print(f"median ratio of error to bound: {np.median(ratios):.3f}, largest {max(ratios):.3f}")
    assert np.median(ratios) >= 0.05


def test_approaches_cauchy_schwarz_for_linear_systems():
    # The input exp(t - 1) attains the norm of exp(-t) on [0, 1] times its own.
    times = np.linspace(0, 1, 11)
    bound = cb.output_error_bound(scalar(N=0, C=2), scalar(N=0), times, lambda t: math.exp(t - 1))
    assert 1 <= bound / (-math.expm1(-2) / 2) < 1.001


def test_an_exact_model_keeps_the_floor():
    plant, times = random_plant(6), np.linspace(0, 1, 21)
    rom = cb.bilinear_reduce(plant, 6, "truncate")
    bound = cb.output_error_bound(plant, rom, times, 0.5)
    assert cb.compare(plant, rom, times, 0.5, rtol=1e-11).max_error < bound < 1e-5


def test_zero_inputs_feedthrough_and_ensembles():
    plant, times = random_plant(6), np.linspace(0, 1, 21)
    rom = changed(cb.bilinear_reduce(plant, 3, "truncate"), D=np.eye(2))
    assert cb.output_error_bound(plant, rom, times, 0) == 0
    traces = np.array([[times, 0 * times], [0 * times, np.cos(times)]])
    errors = [cb.compare(plant, rom, times, traces[:, k]).max_error for k in range(2)]
    assert max(errors) < cb.output_error_bound(plant, rom, times, traces) < 5 * max(errors)
    assert errors[0] < cb.output_error_bound(plant, rom, times, traces[:, 0])


def test_a_strong_input_gives_no_finite_bound():
    with pytest.warns(cb.BilinearWarning, match="too strong"):
        assert cb.output_error_bound(scalar(), scalar(C=2), [0, 10], 1000) == math.inf
