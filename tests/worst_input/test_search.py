"""The search on bare arrays, against closed forms, a linear program and brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
from scipy.optimize import linprog

from control_bilinear.stepping.model import Model
from control_bilinear.stepping.region import Region
from control_bilinear.worst_input.search import worst_inputs
from control_bilinear.worst_input.slew import best_slewed


def model(F, G, C):
    F, G, C = np.array(F, float), np.array(G, float), np.array(C, float)
    return Model(F, G, C, np.zeros((len(C), G.shape[1])), np.zeros((1, len(G))))


def peaks(plant, rates, window, region=Region, **keywords):
    """The plant's largest outputs, as its errors against a model whose outputs are zero."""
    r, p = len(plant.F), len(plant.C)
    zero = model(-np.eye(r, 1)[:, None], np.zeros((1, plant.G.shape[1])), np.zeros((p, 1)))
    zero = replace(zero, starts=np.zeros((len(plant.starts), 1)))
    bilinear = r - 1 if region is Region else len(rates)
    worst = worst_inputs(plant, zero, region(np.array(rates, float), bilinear), window, **keywords)
    return worst.errors.max(0), worst.runs


def impulse_response(plant, stop, steps):
    """Its integrals (steps, p, m) over even steps."""
    A, B = plant.F[0], plant.G[:, :-1]
    step, moved = la.expm(A * stop / steps), [np.linalg.solve(A, B)]
    for _ in range(steps):
        moved.append(step @ moved[-1])
    return plant.C @ np.diff(moved, axis=0)


def random_linear(inputs, outputs, seed=0):
    rng = np.random.default_rng(seed)
    A = np.triu(3 * rng.standard_normal((6, 6)), 1) - np.diag(np.geomspace(1, 100, 6))
    G = np.column_stack([rng.standard_normal((6, inputs)), np.zeros(6)])
    return model([A], G, rng.standard_normal((outputs, 6)))


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (13, 2), (2, 60)])
def test_a_linear_peak_is_the_area_under_the_impulse_response(inputs, outputs):
    plant = random_linear(inputs, outputs)
    plant.H[:, :-1] = 0.1 * np.random.default_rng(1).standard_normal((outputs, inputs))
    exact = abs(impulse_response(plant, 3, 3000)).sum((0, 2)) + abs(plant.H).sum(1)
    assert peaks(plant, [np.inf] * inputs, (0, 3))[0] == pytest.approx(exact, rel=0.035)


def test_a_resonance_is_driven_for_the_whole_run():
    plant = model([[[-0.1, 300], [-300, -0.1]]], [[0, 0], [1, 0]], [[1, 0]])
    exact = 2 / np.pi * (1 - np.exp(-0.2)) / 0.1
    assert peaks(plant, [np.inf], (0, 2))[0] == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("rate", [0.5, 5, 200])
def test_a_limited_rate_against_a_linear_program(rate):
    plant = random_linear(1, 1, seed=3)
    plant = replace(plant, C=plant.C @ plant.F[0] + 0.3 * plant.C)  # so that fast inputs matter
    gains = impulse_response(plant, 3, 600)[:, 0, 0]
    moves = np.diff(np.eye(600), axis=0)
    exact = -linprog(-gains, np.vstack([moves, -moves]), [rate / 200] * 1198, bounds=(-1, 1)).fun
    found, (run,) = peaks(plant, [rate], (0, 3))
    assert found == pytest.approx(exact, rel=0.04)
    assert abs(np.diff(run.s[:, 0]) / np.diff(run.times)).max() <= rate * (1 + 1e-6)


def test_the_best_slewed_input():
    rng = np.random.default_rng(0)
    for _ in range(10):
        gains, moves = rng.standard_normal(12), 10 ** rng.uniform(-2, 0.5, 11)
        s, steps = best_slewed(gains, moves), np.diff(np.eye(12), axis=0)
        best = linprog(-gains, np.vstack([steps, -steps]), np.tile(moves, 2), bounds=(-1, 1))
        assert gains @ s == pytest.approx(-best.fun)
        assert (abs(np.diff(s)) <= moves + 1e-12).all()


@pytest.mark.parametrize("seed", range(3))
def test_no_switching_of_a_few_steps_does_better(seed):
    rng = np.random.default_rng(seed)
    F = rng.standard_normal((3, 4, 4)) * [[[1]], [[0.5]], [[0.5]]]
    F[0] -= 2 * np.eye(4)
    plant = model(F, rng.standard_normal((4, 3)), rng.standard_normal((2, 4)))
    maps = [
        la.expm(
            0.25 * np.pad(np.c_[F[0] + a * F[1] + b * F[2], plant.G @ [a, b, 1]], [(0, 1), (0, 0)])
        )
        for a, b in itertools.product([-1, 1], repeat=2)
    ]
    Z, best = np.eye(5)[:, -1:], 0
    for _ in range(8):
        Z = np.hstack([step @ Z for step in maps])
        best = np.maximum(best, abs(plant.C @ Z[:4]).max(1))
    found = peaks(plant, [np.inf] * 2, (0, 2))[0]
    assert (0.99 * best <= found).all()
    assert (found <= 1.3 * best).all()


def test_thirteen_bilinear_inputs():
    """x' = -(14 + Σ ±v_k) x + 1 is largest with each input at one end."""
    signs = np.resize([1, -1, -1], 13)
    plant = model(np.append(-14, signs)[:, None, None], np.eye(14)[-1:], [[1]])
    found, (run,) = peaks(plant, [np.inf] * 13, (0, 3))
    assert found == pytest.approx(1 - np.exp(-3), rel=1e-3)
    assert (run.s == signs).all()


def test_starts_and_a_window():
    plant = replace(model([[[-1]]], [[0.1, 0]], [[1]]), starts=np.array([[1.0], [-5], [2]]))
    for begin in (0, 0.7):
        found, (run,) = peaks(plant, [np.inf], (begin, 3))
        assert found == pytest.approx(4.9 * np.exp(-begin) + 0.1, rel=0.02)
        assert run.start == 1
        assert begin <= run.times[-1] <= 3


def test_a_parameter_that_spans_decades():
    """The steady output μ/(μ + a) - μ/(μ + 4a) peaks at 1/3 for μ = 2a, where μ = 1 + v."""
    a = 1e-3
    F = [-np.diag([1 + a, 1 + 4 * a]), -np.eye(2)]
    found, (run,) = peaks(model(F, np.ones((2, 2)), [[1, -1]]), [0], (2e4, 3e4))
    assert found == pytest.approx(1 / 3, rel=0.01)
    assert 1 + run.s == pytest.approx(2 * a, rel=0.2)


@pytest.mark.parametrize("rate", [0, 3, np.inf])
def test_inputs_that_are_functions_of_the_coordinates(rate):
    class Curve(Region):
        def inputs(self, s):
            return np.hstack([s, 2 * s**2 - 1])

    # The drive s + 2 (1 - 2 s²) + 2 peaks at s = 1/8, and would be 5 if its terms were free.
    plant = model([[[-1]]], [[1, -2, 2]], [[1]])
    assert peaks(plant, [rate], (0, 20), Curve)[0] == pytest.approx(4.0625, rel=0.02)


def test_an_overflow_is_an_infinite_error():
    plant = model([[[0]], [[1000]]], [[0, 1]], [[1]])
    assert peaks(plant, [np.inf], (0, 1))[0] == np.inf


def test_it_stops_when_the_report_raises():
    calls = []

    def report():
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        peaks(random_linear(1, 1), [5], (0, 1), report=report)
