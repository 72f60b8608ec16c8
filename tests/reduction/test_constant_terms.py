"""Plants with a drift, an offset or starts, judged by simulation."""

import concurrent.futures

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import INTERVALS, assert_close, changed, dense, error, mass
from plants import random_plant
from scipy.integrate import solve_ivp

import control_bilinear as cb

METHODS = ["truncate", "matchdc", "irka", "pseudo", "optimal"]
RNG = np.random.default_rng(5)
BARE = random_plant(8, mass=True)
PLANT = changed(BARE, D=RNG.random((2, 2)), drift=RNG.standard_normal(8), offset=[300, -2])
STARTS = 3 + RNG.standard_normal((8, 2))
TIMES = np.linspace(0, 3, 31)
INPUTS = np.array([np.sin(2 * TIMES), 0.5 + 0 * TIMES])

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


def states(sys, x0):
    """A run that shares no code with the package."""
    A, N, E = dense(sys.A), np.array([dense(Nk) for Nk in sys.N]), mass(sys)

    def rate(t, x):
        u = np.array([np.sin(2 * t), 0.5])
        return np.linalg.solve(E, A @ x + u @ (N @ x) + sys.B @ u + sys.drift)

    return solve_ivp(rate, (0, 3), x0, "DOP853", TIMES, rtol=1e-10, atol=1e-12).y


def outputs(sys, x0):
    return sys.C @ states(sys, x0) + sys.D @ INPUTS + sys.offset[:, None]


def miss(plant, rom, x0):
    exact = outputs(plant, x0)
    return abs(outputs(rom, rom.reduction.project(x0)) - exact).max() / np.ptp(exact, axis=1).max()


def assert_holds(rom, starts, tol=1e-8):
    assert_close(rom.reduction.reconstruct(rom.reduction.project(starts)), starts, tol)


@pytest.mark.parametrize("starts", [None, STARTS], ids=["zero", "starts"])
@pytest.mark.parametrize("interval", INTERVALS, ids=str)
def test_the_full_order_is_exact(interval, starts):
    rom = cb.bilinear_reduce(PLANT, 8, "truncate", interval, initial_states=starts)
    x0 = np.zeros(8) if starts is None else starts[:, 1]
    assert miss(PLANT, rom, x0) < 1e-6
    field = rom.reduction.reconstruct(states(rom, rom.reduction.project(x0)))
    assert_close(field, states(PLANT, x0), 1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("starts", [None, STARTS], ids=["zero", "starts"])
def test_methods(method, starts):
    rom = cb.bilinear_reduce(PLANT, 6, method, initial_states=starts, max_iter=10)
    report = rom.reduction
    limit = 0.1 if method == "matchdc" else 0.03  # which misses the first moments after a start
    assert miss(PLANT, rom, np.zeros(8) if starts is None else starts[:, 0]) < limit
    assert_close(report.W.T @ PLANT.E @ report.V, np.eye(6), 1e-8)
    assert_close(report.projector, report.W.T @ PLANT.E, 1e-12)
    assert report.input_scale is None
    assert_close(rom.operating_point(0).outputs, PLANT.operating_point(0).outputs, 1e-12)
    if starts is None:
        assert not report.project(np.zeros(8)).any()
        assert not report.reconstruct(np.zeros(6)).any()
    else:
        assert_holds(rom, starts)


def test_an_offset_alone_changes_nothing_else():
    rom, plain = (cb.bilinear_reduce(p, 3) for p in (changed(BARE, offset=[1, 2]), BARE))
    assert (rom.offset.tolist(), rom.drift.any(), plain.offset.any()) == ([1, 2], False, False)
    np.testing.assert_array_equal(rom.A, plain.A)


def test_a_start_at_the_steady_state_costs_nothing():
    rest = PLANT.operating_point(0).states
    rom = cb.bilinear_reduce(PLANT, 3, "truncate", initial_states=rest, input_scale=[0.5, 1])
    expected = cb.bilinear_reduce(PLANT.shifted(0), 3, "truncate", input_scale=[0.5, 1])
    assert rom.reduction.error == pytest.approx(expected.reduction.error)
    assert_holds(rom, rest)


def test_the_error_is_that_of_the_plant_with_the_start_as_an_input():
    """The start's weight makes its response as large as the forced one."""
    rom = cb.bilinear_reduce(BARE, 3, "truncate", initial_states=STARTS[:, 0])
    free = changed(BARE, B=np.outer(BARE.E @ STARTS[:, 0], [1, 0]))
    small = changed(rom, B=np.outer(rom.reduction.project(STARTS[:, 0]), [1, 0]))
    shares = error(BARE, rom) / cb.h2_norm(BARE), error(free, small) / cb.h2_norm(free)
    assert rom.reduction.relative_error == pytest.approx(np.hypot(*shares) / np.sqrt(2), rel=1e-6)


def test_the_size_of_a_start_and_the_units_do_not_matter():
    first, second = (
        cb.bilinear_reduce(BARE, 4, "truncate", initial_states=STARTS * sizes).reduction
        for sizes in (1, [1e-6, 1e5])
    )
    assert second.relative_error == pytest.approx(first.relative_error)


def test_tolerances_lists_guesses_and_executors():
    options = {"initial_states": STARTS, "input_scale": [0.5, 0.8]}
    rom = cb.bilinear_reduce(PLANT, method="truncate", error_tol=0.05, **options)
    assert rom.reduction.relative_error <= 0.05
    assert rom.reduction.input_scale.tolist() == [0.5, 0.8]
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        orders = [rom.nstates - 1, rom.nstates]
        lower, same = cb.bilinear_reduce(PLANT, orders, "truncate", executor=pool, **options)
    assert lower.reduction.relative_error > 0.05
    assert_close(same.A, rom.A, 1e-12)
    for guess in (rom, rom.shifted(0), "homora"):
        better = cb.bilinear_reduce(PLANT, rom.nstates, initial_guess=guess, max_iter=5, **options)
        assert better.reduction.error <= rom.reduction.error


@pytest.mark.parametrize(
    ("leak", "begin", "method"),
    [(0, 0, "optimal"), (0, 1, "truncate"), (1e-7, 0, "irka"), (1e-7, 1, "pseudo")],
)
def test_an_integrator_with_a_drift(leak, begin, method):
    window = cb.TimeWindow(begin, 3)
    A = dense(PLANT.A).copy()
    A[:, 0] = -leak * PLANT.E[:, 0]
    plant = changed(PLANT, A=A, drift=PLANT.drift, offset=PLANT.offset)
    rom = cb.bilinear_reduce(
        plant, 7, method, window, input_scale=0.7, max_iter=3, keep_stable=False
    )
    exact, late = outputs(plant, np.zeros(8)), window.start <= TIMES
    errors = (outputs(rom, np.zeros(7)) - exact)[:, late]
    assert abs(errors).max() < 0.02 * np.ptp(exact, axis=1).max()


@pytest.mark.parametrize("method", ["truncate", "matchdc", "optimal"])
@pytest.mark.parametrize("order", [1, 2, 5])
def test_a_start_that_no_output_sees(order, method):
    plant, start = cb.models.heat(6), np.tile(np.linspace(-1, 1, 6), 6)
    rom = cb.bilinear_reduce(plant, order, method, initial_states=start, max_iter=5)
    assert_holds(rom, start)
    if order == 5:
        t = np.linspace(0, 0.2, 21)
        exact = cb.forced_response(plant, t, 1, start, return_states=True)
        run = cb.forced_response(rom, t, 1, rom.reduction.project(start), return_states=True)
        assert_close(run.outputs, exact.outputs, 0.02)
        assert_close(rom.reduction.reconstruct(run.states), exact.states, 0.1)


def test_too_many_starts_for_the_order():
    starts = np.random.default_rng(0).standard_normal((8, 4))
    with pytest.warns(cb.BilinearWarning, match="order 3 cannot hold all of initial_states"):
        few, enough = cb.bilinear_reduce(BARE, [3, 4], "truncate", initial_states=starts)
    assert few.nstates == 3
    assert_holds(enough, starts)
    assert_holds(
        cb.bilinear_reduce(BARE, None, "truncate", error_tol=0.9, initial_states=starts), starts
    )


def test_many_starts_of_low_rank():
    starts = STARTS @ np.random.default_rng(0).standard_normal((2, 50))
    assert_holds(cb.bilinear_reduce(BARE, 2, "truncate", initial_states=starts), starts)


@pytest.mark.parametrize(
    "interval", [None, cb.TimeWindow(0, 0.2), cb.FrequencyBand(0, 200)], ids=str
)
def test_sparse_agrees_with_dense(interval):
    heat = cb.models.heat(12)
    E = sp.diags_array(np.linspace(1, 2, 144))
    plant = changed(heat, E=E, drift=-heat.A @ np.full(144, 290))
    start = 300 + 20 * np.sin(np.arange(144) / 20)
    first, second = (
        cb.bilinear_reduce(plant, 8, "truncate", interval, initial_states=start, solver=solver)
        for solver in ("dense", "sparse")
    )
    assert second.reduction.error == pytest.approx(first.reduction.error, rel=0.05)
    assert_holds(second, start)
    assert cb.compare(plant, second, TIMES / 15, INPUTS[0], start).output_errors < 0.01


@pytest.mark.parametrize("interval", [None, cb.TimeWindow(0, 0.2)], ids=str)
def test_the_whole_field_as_the_output(interval):
    plant = changed(cb.models.heat(16), C=np.eye(256), D=None)
    first, second = (
        cb.bilinear_reduce(plant, 6, "truncate", interval, solver=solver).reduction
        for solver in ("dense", "sparse")
    )
    assert second.error == pytest.approx(first.error, rel=1e-3)
    assert len(second.hsv) < 128


def test_inputs_that_act_only_through_N_need_a_start():
    with pytest.raises(ValueError, match="initial_states"):
        cb.bilinear_reduce(cb.models.fokker_planck(10), 3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("interval", [None, cb.TimeWindow(0, 3)], ids=str)
def test_a_conserved_quantity(interval, method):
    plant, start = cb.models.fokker_planck(20), np.eye(20)[4] / 2 + np.eye(20)[5] / 2
    rom = cb.bilinear_reduce(plant, 8, method, interval, initial_states=start, terms=3, max_iter=5)
    assert rom.reduction.stable
    run = cb.compare(plant, rom, TIMES, 0.5 * INPUTS[0], start)
    assert run.max_error < 0.002
    assert rom.reduction.reconstruct(np.ones(8)).sum() == pytest.approx(1, abs=1e-6)


def test_a_response_lost_in_rounding_is_reported():
    A = 51**2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(50, 50))
    rod = cb.BilinearSS(A, None, 51**2 * np.eye(50, 1), np.eye(50)[-1])
    with pytest.warns(cb.BilinearWarning, match="lost in rounding"):
        cb.bilinear_reduce(rod, 1, "truncate", cb.FrequencyBand(1000, 2000))
