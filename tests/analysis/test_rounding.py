"""Weakly fed states, far sensors and close models: right, or not silent."""

import math

import kronecker
import numpy as np
import pytest
import scipy.sparse as sp
import structured
from oracles import assert_close, changed, scalar
from plants import convection, random_plant
from scipy.integrate import quad

import control_bilinear as cb
from control_bilinear.analysis import cancellation

LOST = {"expected_warning": cb.BilinearWarning, "match": "lost in rounding"}


def chain(n=11, link=1e-4):
    A, N, eye = -np.eye(n) + 0.01 * (np.eye(n, k=1) + np.eye(n, k=-1)), np.zeros((n, n)), np.eye(n)
    N[10, 0], N[10, 10] = link, 1.4
    return cb.BilinearSS(sp.csc_array(A), N, eye[0], eye[10])


def rod(n=50):
    A = (n + 1) ** 2 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    return cb.BilinearSS(A, None, (n + 1) ** 2 * np.eye(n)[0], np.eye(n)[-1])


def rod_norm(n, low, high):
    """From the transfer function sinh(θ) / sinh((n + 1) θ)."""

    def squared(omega):
        theta = np.arccosh(1 + 0.5j * omega / (n + 1) ** 2)
        return abs(np.sinh(theta) / np.sinh((n + 1) * theta)) ** 2

    return math.sqrt(quad(squared, low, high, epsabs=0, epsrel=1e-10)[0] / np.pi)


@pytest.mark.parametrize("link", [1e-4, 1e-9, 1e-14])
@pytest.mark.parametrize(("n", "solver"), [(11, "dense"), (80, "sparse")])
def test_a_weakly_fed_state_is_all_that_the_output_sees(n, solver, link):
    expected, hankel = structured.references(
        kronecker.matrices(chain(min(n, 16), link)), None, None
    )
    assert expected == pytest.approx(3.54 * link, rel=2e-3)
    assert cb.h2_norm(chain(n, link), solver=solver) == pytest.approx(expected, rel=1e-5, abs=0)
    values = cb.hankel_singular_values(chain(n, link), solver=solver)
    assert values[0] == pytest.approx(hankel, rel=1e-5, abs=0)


def test_the_compression_alone_finds_the_weakly_fed_state():
    with structured.compression_alone():
        assert cb.h2_norm(chain(80), solver="sparse") == pytest.approx(3.54e-4, rel=2e-3)


def test_the_bound_holds_for_the_weakly_fed_state():
    plant, stop, level = chain(), 30, 1.0
    error = abs(kronecker.step_response(*kronecker.matrices(plant), level, stop, 30)).max()
    assert error < cb.output_error_bound(plant, scalar(B=0, N=0), [0, stop], level) < math.inf


@pytest.mark.parametrize("depth", range(11))
def test_a_weak_link_at_any_depth(depth):
    # Term i reaches state i alone, and keeps half of the squared gain.
    gains = np.full(11, 30.0)
    gains[depth] = 1e-13
    plant = cb.BilinearSS(-np.eye(12), np.diag(gains, -1), np.eye(12)[0], np.eye(12)[-1])
    assert cb.h2_norm(plant) == pytest.approx(gains.prod() / 2**6, rel=1e-6)
    assert cb.series_radius(plant) == 0


def test_a_long_cascade_is_not_taken_for_divergence(n=40):
    plant = cb.BilinearSS(-np.eye(n), 3 * np.eye(n, k=-1), np.eye(n)[0], np.eye(n)[-1])
    assert cb.h2_norm(plant) == pytest.approx(math.sqrt(4.5 ** (n - 1) / 2), rel=1e-6)


def test_a_rod_on_a_far_band():
    norm = cb.h2_norm(rod(), cb.FrequencyBand(1000, 2000))
    assert norm == pytest.approx(rod_norm(50, 1000, 2000), rel=1e-6, abs=0)
    assert norm == pytest.approx(6.5e-10, rel=0.01, abs=0)
    open_band = cb.h2_norm(rod(20), cb.FrequencyBand(3000, math.inf))
    assert open_band == pytest.approx(rod_norm(20, 3000, 1e5), rel=1e-6, abs=0)


@pytest.mark.parametrize("start", [0, 2e-3])
def test_a_rod_on_a_short_window(start):
    A, _, B, C = kronecker.matrices(rod())
    nodes, weights = np.polynomial.legendre.leggauss(40)
    times = start + (3e-3 - start) * (nodes + 1) / 2
    kernel = np.array([(C @ kronecker.flow(A, t) @ B).item() for t in times])
    expected = math.sqrt((3e-3 - start) / 2 * weights @ kernel**2)
    assert expected < 1e-20
    assert cb.h2_norm(rod(), cb.TimeWindow(start, 3e-3)) == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_without_the_factored_form_a_warning_says_so(solver, monkeypatch):
    monkeypatch.setattr(cancellation, "_MAX_STATES", 0)
    plant, band = rod(70), cb.FrequencyBand(4000, 8000)
    for function in (cb.h2_norm, cb.hankel_singular_values):
        with pytest.warns(**LOST):
            function(plant, band, solver=solver)
    with pytest.warns(**LOST):
        cb.h2_error_gradient(plant, scalar(N=0), band, solver=solver)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_truncation_to_hankel_values_that_are_rounding(solver):
    plant, window = convection(20), cb.TimeWindow(0.02, 0.05)
    with pytest.warns(cb.BilinearWarning, match="keeps Hankel values") as caught:
        roms = cb.bilinear_reduce(
            plant, [2, 4, 5], "truncate", window, keep_stable=False, solver=solver
        )
    warned = " ".join(str(each.message) for each in caught)
    assert "order 5" in warned and "order 2" not in warned
    # The fourth value is 9e-9 of the first. A compression may or may not resolve it.
    assert roms[1].reduction.relative_error == pytest.approx(0.0784, rel=0.05) or (
        solver == "sparse" and "order 4" in warned
    )


@pytest.mark.parametrize("method", ["truncate", "pseudo"])
def test_a_reduction_of_a_response_that_is_lost(method):
    # The computed squared norm is of either sign, by the last bits of A.
    for k in range(10):
        plant = changed(rod(), A=rod().A * (1 + k * 2.0**-52))
        with pytest.warns(cb.BilinearWarning) as caught:
            cb.bilinear_reduce(plant, 2, method, cb.FrequencyBand(800, 2000), keep_stable=False)
        assert any("lost in rounding" in str(each.message) for each in caught)


def test_a_gramian_whose_series_magnifies_the_rounding():
    # Two links of 1e-9 and 1e9 in turned coordinates, which no scaling of the states can undo.
    U = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    plant = cb.BilinearSS(-np.eye(3), U @ np.diag([1e-9, 1e9], -1) @ U.T, U[:, 0], U[:, 2])
    with pytest.warns(**LOST):
        cb.gram(plant, "c", terms=3)


def test_a_norm_that_underflows_is_no_silent_zero():
    with pytest.warns(**LOST):
        cb.h2_norm(scalar(N=0), cb.TimeWindow(1000, 1001))


@pytest.mark.parametrize("interval", [None, cb.TimeWindow(0.2, 1), cb.FrequencyBand(1, 3)], ids=str)
def test_the_difference_of_close_models(interval):
    plant = random_plant(6, mass=True)
    close = changed(plant, C=(1 + 2**-33) * plant.C)
    expected = 2**-33 * cb.h2_norm(plant, interval)
    assert cb.h2_norm(plant - close, interval) == pytest.approx(expected, rel=1e-3, abs=0)


def test_a_large_difference_below_the_rounding(monkeypatch):
    monkeypatch.setattr(cancellation, "_MAX_STATES", 0)
    plant = cb.models.heat(8)
    with pytest.warns(**LOST):
        assert cb.h2_norm(plant - changed(plant, C=(1 + 1e-11) * plant.C)) < 1e-7
    assert cb.h2_norm(plant - plant) == 0


def test_a_norm_that_is_zero_by_structure():
    apart = cb.BilinearSS(-np.eye(2), [[0, 0], [1, 0]], [1, 0], [0, 1])
    assert cb.h2_norm(apart, terms=1) == 0 == cb.h2_norm(changed(apart, B=[0, 1], C=[1, 0]))
    assert_close(cb.hankel_singular_values(apart, terms=1), np.zeros(2), 0)
    assert cb.h2_norm(apart) == pytest.approx(0.5)


@pytest.mark.parametrize("seed", [1338, 1366], ids=["two poor bases agree", "a tiny term of nine"])
def test_rare_structured_plants(seed):
    assert {outcome for outcome, *_ in structured.check(seed).values()} <= {"right", "no reference"}


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 30, 6))
def test_structured_plants(first):
    """One large plant of each family goes to the compression, beside five small ones."""
    for seed in range(first, first + 6):
        found = structured.check(seed)
        assert not {name: each for name, each in found.items() if each[0] == "wrong"}, seed
        assert sum(each[0] == "right" for each in found.values()) >= (1 if seed == first else 2)
