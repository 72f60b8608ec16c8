"""The verdict on switching, against known pairs and an integration of the input that it names."""

import numpy as np
import pytest
import scipy.linalg as la
from scipy.integrate import solve_ivp
from switching_search import fastest_growth

from control_bilinear.stability.switching import judge_switching
from control_bilinear.stepping.region import Region

#: Both are stable, and so is every mixture of them.
SPIRALS = np.array([[[-0.1, 1], [-4, -0.1]], [[-0.1, 4], [-1, -0.1]]])


def between(first, second):
    return np.array([np.add(first, second), np.subtract(second, first)]) / 2


def judge(F, *rates, **keywords):
    rates = np.array(rates or [np.inf] * (len(F) - 1), float)
    return judge_switching(np.array(F, float), Region(rates, len(rates)), **keywords)


def held_rate(F, v, lengths):
    whole = np.eye(F.shape[1])
    for point, h in zip(v, lengths, strict=True):
        whole = la.expm(h * (F[0] + np.tensordot(point, F[1:], 1))) @ whole
    return np.log(abs(la.eigvals(whole)).max()) / sum(lengths)


def test_two_stable_spirals_grow_in_turn():
    F = between(*SPIRALS)
    stable, cycle = judge(F)
    assert stable is False
    assert abs(cycle.points).max() <= 1
    assert cycle.rate == pytest.approx(held_rate(F, cycle.points, cycle.lengths))
    assert cycle.rate > 0.95 * (np.log(2) / (np.pi / 4) - 0.1)  # doubled in each quarter turn


@pytest.mark.parametrize(("a", "expected"), [(5.5, True), (8, None), (12, False)])
def test_a_stable_pair_need_not_have_a_quadratic_certificate(a, expected):
    """This pair has one up to a = 3 + √8, and is stable up to a little above 10."""
    F = between([[-1, -1], [1, -1]], [[-1, -a], [1 / a, -1]])
    assert judge(F).stable is expected
    assert (fastest_growth(np.array([F[0] - F[1], F[0] + F[1]]), sweeps=3) > 0) == (a > 10)


def test_a_parameter_is_constant_and_is_covered_everywhere():
    assert judge(between(*SPIRALS), 0).stable is True
    stable, cycle = judge(between([[-1, 2.01], [0, -1]], [[-1, 0], [2.01, -1]]), 0)
    assert (stable, cycle.is_constant) == (False, True)
    assert abs(cycle.points).max() < 0.1


def test_a_growing_input_keeps_to_the_bandwidth():
    F = between(*SPIRALS)
    assert judge(F, 0.02).stable is None
    stable, cycle = judge(F, 3)
    period, knots = cycle.lengths.sum(), cycle.lengths.cumsum() - cycle.lengths / 2
    slopes = np.diff(cycle.points[:, 0], append=cycle.points[0]) / np.diff(
        [*knots, knots[0] + period]
    )
    assert stable is False
    assert abs(slopes).max() <= 3 + 1e-9

    def rate(t, x):
        A = F[0] + np.interp(t, knots, cycle.points[:, 0], period=period) * F[1]
        return (A @ x.reshape(2, 2)).ravel()

    whole = solve_ivp(rate, (0, period), np.eye(2).ravel(), rtol=1e-8).y[:, -1].reshape(2, 2)
    assert np.log(abs(la.eigvals(whole)).max()) / period == pytest.approx(cycle.rate, rel=0.1)


def test_a_conserved_sum_is_stable_unless_an_input_feeds_it():
    F = between([[-1, 2], [1, -2]], [[-3, 1], [3, -1]])
    assert judge(F, G=np.array([[1.0], [-1]])).stable is True
    assert judge(F, G=np.array([[1.0], [0]])).stable is None
    assert judge([[[0, 1], [-1, 0]], np.zeros((2, 2))]).stable is None


def test_many_inputs_in_skewed_states():
    rng = np.random.default_rng(0)
    F, T = 0.005 * rng.standard_normal((21, 6, 6)), rng.standard_normal((6, 6))
    F[0] -= np.diag(np.arange(1, 7))
    assert judge(T @ F @ la.inv(T)).stable is True
