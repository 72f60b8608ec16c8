import copy
import math
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import control as ct
import numpy as np
import plants
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import INTERVALS, assert_close, assert_same_report, assert_same_system, changed, mass
from threadpoolctl import threadpool_info, threadpool_limits

import control_bilinear as cb

quick = settings(max_examples=30, derandomize=True, deadline=None, database=None)
seeds, intervals = st.integers(0, 10**6), st.sampled_from(INTERVALS)
powers = st.floats(-6, 6).map(lambda exponent: 10**exponent)


@st.composite
def systems(draw):
    sizes = draw(st.integers(3, 14)), draw(st.integers(1, 3)), draw(st.integers(1, 3))
    sys = plants.random_plant(*sizes, seed=draw(seeds), mass=draw(st.booleans()))
    gain = math.sqrt(draw(st.floats(0.01, 0.9)) / cb.series_radius(sys))
    return changed(sys, N=[gain * N for N in sys.N])


def invariants(sys, interval):
    with warnings.catch_warnings(action="ignore", category=cb.BilinearWarning):
        report = cb.bilinear_reduce(sys, 2, "truncate", interval).reduction
    return cb.h2_norm(sys, interval), report.hsv, report.error


def assert_invariants(sys, other, interval, gain=1):
    (norm, hsv, error), theirs = invariants(sys, interval), invariants(other, interval)
    assert theirs[0] / gain == pytest.approx(norm, rel=1e-8)
    assert_close(theirs[1] / gain, hsv, 1e-7)
    assert theirs[2] / gain == pytest.approx(error, rel=1e-5, abs=1e-7 * norm)


def mixing(seed, n):
    """A well-conditioned matrix, and scales from 1e-6 to 1e6."""
    rng = np.random.default_rng(seed)
    return la.qr(rng.standard_normal((n, n)))[0] * rng.uniform(1, 3, n), 10 ** rng.uniform(-6, 6, n)


@pytest.mark.slow
@quick
@given(systems(), intervals, seeds)
def test_state_coordinates_do_not_matter(sys, interval, seed):
    T, d = mixing(seed, sys.nstates)
    T, inverse = T * d, la.inv(T) / d[:, None]
    A, E, *N = (inverse @ M @ T for M in (sys.A, mass(sys), *sys.N))
    other = cb.BilinearSS(A, N, inverse @ sys.B, sys.C @ T, E=None if sys.E is None else E)
    assert_invariants(sys, other, interval)


@pytest.mark.slow
@quick
@given(systems(), intervals, seeds)
def test_a_left_multiplication_does_not_matter(sys, interval, seed):
    S, d = mixing(seed, sys.nstates)
    A, E, B, *N = (d[:, None] * S @ M for M in (sys.A, mass(sys), sys.B, *sys.N))
    assert_invariants(sys, cb.BilinearSS(A, N, B, sys.C, E=E), interval)


@pytest.mark.slow
@quick
@given(systems(), intervals, powers)
def test_output_units_carry_through(sys, interval, gain):
    assert_invariants(sys, gain * sys, interval, gain)


@quick
@given(systems(), powers)
def test_the_unit_of_time(sys, alpha):
    faster = changed(sys, A=alpha * sys.A, N=alpha * np.array(sys.N), B=alpha * sys.B)
    assert cb.h2_norm(faster, input_scale=alpha**-0.5) == pytest.approx(cb.h2_norm(sys), rel=1e-9)


@quick
@given(systems(), intervals, st.sampled_from([None, 1, 4]))
def test_both_gramians_give_the_norm(sys, interval, terms):
    P, Q = (cb.gram(sys, kind, interval, terms=terms) for kind in "co")
    squares = [np.trace(sys.C @ P @ sys.C.T), np.trace(sys.B.T @ Q @ sys.B)]
    assert squares == pytest.approx([cb.h2_norm(sys, interval, terms=terms) ** 2] * 2, rel=1e-9)


@pytest.mark.slow
@quick
@given(systems(), st.sampled_from([cb.TimeWindow, cb.FrequencyBand]), st.floats(0.1, 2))
def test_a_norm_grows_with_its_interval(sys, kind, size):
    limits = [(size, 2 * size), (size / 2, 2 * size), (0, 3 * size), (0, 1e10), (0, math.inf)]
    norms = [cb.h2_norm(sys, kind(*pair)) for pair in limits]
    assert norms[0] < norms[1] < norms[2] < norms[3]
    assert norms[3:] == pytest.approx([cb.h2_norm(sys)] * 2, rel=1e-7)


@pytest.mark.slow
@settings(quick, max_examples=10)
@given(
    seeds, st.floats(0, 60), st.sampled_from([None, cb.TimeWindow(0, 0.1), cb.FrequencyBand(5, 90)])
)
def test_the_solvers_agree(seed, speed, interval):
    flow, rng = plants.convection(19, speed), np.random.default_rng(seed)
    E = sp.diags_array([0.02, rng.uniform(0.5, 2, 361), 0.2], offsets=[-1, 0, 1], shape=(361, 361))
    sys = changed(flow, E=E if seed % 2 else None, C=rng.uniform(0, 1, (2, 361)))
    for function, tol in ((cb.h2_norm, 1e-6), (cb.hankel_singular_values, 1e-5)):
        ours, theirs = (
            np.ravel(function(sys, interval, solver=s))[:8] for s in ("sparse", "dense")
        )
        assert_close(ours, theirs, tol)


@quick
@given(systems(), intervals, st.sampled_from(["m.mat", "m.npz"]), st.integers(1, 3), st.booleans())
def test_save_then_load_is_the_identity(sys, interval, name, order, sparse):
    sys = changed(sys, A=sp.csc_array(sys.A)) if sparse else sys
    with warnings.catch_warnings(action="ignore", category=cb.BilinearWarning):
        rom = cb.bilinear_reduce(sys, order, "irka", interval, max_iter=3)
    with tempfile.TemporaryDirectory() as folder:
        for model in (sys, rom):
            cb.save(model, Path(folder, name))
            loaded = cb.load(Path(folder, name))
            assert_same_system(loaded, model)
    assert_same_report(loaded.reduction, rom.reduction)


def calls(sys, interval, times, inputs, scale):
    rom = cb.bilinear_reduce(sys, 2, "pseudo", interval, input_scale=scale)
    return [
        lambda: cb.gram(sys, "of", interval, input_scale=scale),
        lambda: cb.hankel_singular_values(sys, interval),
        lambda: cb.h2_norm(sys - rom, interval),
        lambda: cb.series_radius(sys, interval),
        lambda: cb.h2_error_gradient(sys, rom, interval).A,
        lambda: cb.bilinear_reduce(sys, 2, interval=interval, initial_guess=rom).A,
        lambda: cb.output_error_bound(sys, rom, times, inputs),
        lambda: cb.forced_response(sys, times, inputs).outputs,
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*projection iterations that come before")
@settings(quick, max_examples=6)
@given(seeds, intervals)
def test_calls_have_no_side_effects(seed, interval):
    plant = plants.random_plant(12, seed=seed, coupling=0.2)
    given = [np.array(M, order="F") for M in (plant.A, plant.N[0], plant.N[1], plant.B, plant.C)]
    given += [np.linspace(0, 1, 5), np.ones((2, 5), order="F"), np.array([0.5, 1.0])]
    linear = ct.ss(given[0], *given[3:5], 0)
    before, state = copy.deepcopy([given, linear.A, linear.B]), np.random.get_state()
    with threadpool_limits(2):
        pools, errors = threadpool_info(), np.geterr()
        for call in calls(cb.BilinearSS(given[0], given[1:3], *given[3:5]), interval, *given[5:]):
            call()
        cb.bilinear_reduce(linear, 2, "pseudo", interval)
        assert (threadpool_info(), np.geterr()) == (pools, errors)
    np.testing.assert_equal([given, linear.A, linear.B], before)
    np.testing.assert_equal(np.random.get_state(), state)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sys",
    [plants.random_plant(12, 1, mass=True), plants.nonsymmetric_mass(23)],
    ids=["dense", "sparse"],
)
def test_threads_give_the_serial_results(sys):
    work = calls(sys, cb.FrequencyBand(1, 30), np.linspace(0, 0.1, 5), 1, 0.5)
    with threadpool_limits(2):
        pools, serial = threadpool_info(), [call() for call in work]
        with ThreadPoolExecutor(4) as pool:
            np.testing.assert_equal(list(pool.map(lambda call: call(), work)), serial)
        assert threadpool_info() == pools
