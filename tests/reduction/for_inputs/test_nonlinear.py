"""Nonlinear plants, against closed forms and SciPy's Radau."""

import itertools
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import control as ct
import numpy as np
import pytest
from oracles import assert_close, assert_same_report
from scipy.integrate import solve_ivp

import control_bilinear as cb
from control_bilinear._arguments.signals import Samples
from control_bilinear._runtime.progress import SILENT
from control_bilinear.reduction.for_inputs import nonlinear_search
from control_bilinear.reduction.for_inputs.scenario import read_scenario
from control_bilinear.reduction.for_inputs.translate import guess_model
from control_bilinear.simulation.nonlinear import nonlinear_response
from control_bilinear.system.nonlinear import NonlinearPlant

RANGE, WINDOW = cb.InputRange(1, 2), cb.TimeWindow(0, 20)


def plant_of(update, output=None, states=1, inputs=1, **keywords):
    """A plant from functions of (x, u)."""
    output = output or (lambda x, u: x[-1])
    outputs = np.size(output(np.ones(states), np.ones(inputs)))
    sizes = {"states": states, "inputs": inputs, "outputs": outputs}
    functions = (lambda t, x, u, params: update(x, u), lambda t, x, u, params: output(x, u))
    return ct.nlsys(*functions, **sizes | keywords)


TANK = ct.nlsys(
    lambda t, x, u, params: u - params["valve"] * np.sqrt(x),
    states=["level"],
    inputs="inflow",
    outputs="level",
    params={"valve": 1},
    name="tank",
)


def reduce(plant=TANK, orders=2, **keywords):
    keywords = {"inputs": RANGE, "interval": WINDOW, "initial_states": 2} | keywords
    return cb.bilinear_reduce(plant, orders, **keywords)


def radau(plant, t, u, x0):
    def rate(time, x):
        return plant.dynamics(time, x, [np.interp(time, t, row) for row in u])

    X = [np.atleast_1d(x0)]
    for span in itertools.pairwise(t):
        X.append(solve_ivp(rate, span, X[-1], "Radau", rtol=1e-9, atol=1e-11).y[:, -1])
    return np.transpose([plant.output(0, x, uk) for x, uk in zip(X, u.T, strict=True)])


@pytest.fixture(scope="module", autouse=True)
def few_runs(briefly):
    """Short runs and rough surrogates, only to save time."""
    with briefly(), mock.patch.object(nonlinear_search, "_STAND_IN_ITERATIONS", 25):
        yield


@pytest.fixture(scope="module")
def rom(few_runs):
    return reduce()


@pytest.mark.slow
def test_a_model_with_more_states_than_its_plant(rom):
    report, t = rom.reduction, np.linspace(0, 20, 61)
    assert (rom.nstates, rom.input_labels, rom.name) == (2, ["inflow"], "tank$reduced")
    assert (report.stable_in_range, report.stable_switching, rom.D.any()) == (True, True, False)
    u = 1 + (t[None] / 7 % 1)
    exact, comparison = radau(TANK, t, u, 2.0), cb.compare(TANK, rom, t, u, 2)
    assert_close(comparison.plant_response.y, exact, 1e-6)
    assert comparison.output_errors < 2 * report.simulated_error < 0.02
    levels = np.linspace(1, 2, 41)
    steady = abs(np.ravel([rom.operating_point(u).outputs for u in levels]) - levels**2).max()
    assert report.steady_errors == pytest.approx(steady, rel=0.02)
    assert_close(report.reconstruct(report.project([2])), [2], 1e-4)
    assert abs(rom.output(0, report.project([3]), 1.7) - 3) < 0.05


@pytest.mark.slow
def test_the_peak_is_attained_and_hard_to_beat(rom):
    worst, (peak,) = cb.worst_case(TANK, rom), rom.reduction.peak_errors
    t, u, rng = worst.plant_response.t, worst.plant_response.u, np.random.default_rng(0)
    assert 1 <= u.min() <= u.max() <= 2
    assert worst.peak_errors == pytest.approx(peak, rel=1e-3)
    assert abs(radau(TANK, t, u, 2.0) - worst.responses[0].y).max() == pytest.approx(peak, rel=1e-3)
    for _ in range(10):
        u = 1 + np.cumsum(rng.random(101) < 0.05) % 2
        assert cb.compare(TANK, rom, np.linspace(0, 20, 101), u, 2).peak_errors < 1.1 * peak


def test_saving(rom, tmp_path):
    cb.save(rom, tmp_path / "rom.mat")
    for again in (cb.load(tmp_path / "rom.mat"), pickle.loads(pickle.dumps(rom))):
        assert_same_report(again.reduction, rom.reduction)
        assert (again.reduction.project([2]) == rom.reduction.project([2])).all()


@pytest.mark.slow
@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executor_changes_nothing(rom, pool, unsearched):
    with pool(2) as executor:
        assert (reduce(executor=executor).A == rom.A).all()


@pytest.mark.slow
def test_tolerances():
    rom = reduce(orders=None, peak_tol={"level": 0.05}, error_tol=0.02)
    assert rom.reduction.peak_errors <= 0.05 < reduce(orders=rom.nstates - 1).reduction.peak_errors
    assert rom.reduction.simulated_error <= 0.02


@pytest.mark.slow
def test_each_start_is_its_own(unsearched):
    starts = np.array([[0.5, 2, 6]])
    rom = reduce(orders=3, initial_states=starts)
    assert rom.reduction.project(starts) == pytest.approx(rom.reduction.model_starts, abs=1e-12)
    for start in starts.T:
        assert cb.compare(TANK, rom, np.linspace(0, 20, 41), 1.5, start).peak_errors < 0.02


@pytest.mark.slow
def test_a_stiff_bilinear_plant_in_odd_units_is_found_again(unsearched):
    units = np.array([1e-6, 1e5])
    true = cb.BilinearSS(
        [[-1, 0.5], [900, -2000]], [[[0, 0], [300, 0]], [[-0.5, 0], [0, 0]]], [[1, 0], [0, 500]],
        [[1, 0], [0, 1]], [[0, 0], [0.7, 0]], offset=[293, 0],
    )  # fmt: skip
    plant = plant_of(
        lambda x, u: units * true.dynamics(0, x / units, u),
        lambda x, u: true.output(0, x / units, u),
        states=2,
        inputs=2,
    )
    rom = cb.bilinear_reduce(plant, 2, inputs=cb.InputRange(0, 1))
    assert 5 < rom.reduction.horizon < 20
    assert_close(rom.D, true.D, 1e-9)
    assert (rom.D[0] == 0).all()
    t = np.linspace(0, 5, 101)
    u = [t % 1, np.cos(3 * t) ** 2]
    exact, ours = (cb.forced_response(each, t, u).y for each in (true, rom))
    assert (abs(exact - ours).max(1) < 3e-3 * np.ptp(exact, axis=1)).all()


@pytest.mark.slow
def test_an_interconnection(rom, unsearched):
    valve = ct.nlsys(None, lambda t, x, u, params: u, inputs="demand", outputs="inflow")
    joined = reduce(ct.interconnect([valve, TANK], inputs="demand", outputs="level"))
    assert joined.input_labels == ["demand"]
    assert_close(joined.A, rom.A, 1e-9)


def test_an_initial_guess(rom, unsearched):
    again = reduce(orders=None, initial_guess=rom).reduction
    assert again.history[0] == pytest.approx(rom.reduction.history[-1], rel=0.05)


def test_starts_alone():
    rom = reduce(inputs=cb.InputRange(1, 1), initial_states=[[2, 4]])
    assert cb.compare(TANK, rom, np.linspace(0, 20, 41), 1, 4).peak_errors < 0.02


@pytest.mark.slow
def test_a_bandwidth_and_a_parameter():
    plant = plant_of(lambda x, u: u[0] * u[1] - np.sqrt(x), inputs=2)
    rom = reduce(plant, 3, inputs=cb.InputRange([1, 0.9], [2, 1.1], bandwidth=[0.5, 0]))
    assert rom.reduction.simulated_error < 0.03
    assert set(rom.reduction.worst_design) == {"u[1]"}
    t, u = (getattr(cb.worst_case(plant, rom).plant_response, name) for name in "tu")
    assert (abs(np.diff(u) / np.diff(t)).max(1) <= [0.25 * 1.001, 0]).all()


@pytest.mark.slow
def test_recordings():
    t = np.linspace(0, 20, 81)
    keywords = {"inputs": 1.5 + 0.5 * np.sin(t), "timepts": t}
    rom = reduce(**keywords)
    own = cb.compare(TANK, rom, t, keywords["inputs"], 2).peak_errors
    assert own <= 1.001 * rom.reduction.peak_errors < 0.05
    found = cb.worst_case(TANK, rom, **keywords).peak_errors
    assert found == pytest.approx(rom.reduction.peak_errors, rel=0.02)


@pytest.mark.slow
def test_the_steady_error_is_of_the_starts_that_settle():
    plant = plant_of(lambda x, u: np.tanh(0.1 * u - x * (1 - x / 4)))  # it runs away above 3.9
    rom = reduce(plant, interval=cb.TimeWindow(0, 0.5), initial_states=[[4.5, 1]])
    u = np.linspace(1, 2, 101)
    misses = [rom.operating_point(each).outputs[0] for each in u] - (2 - 2 * np.sqrt(1 - 0.1 * u))
    assert rom.reduction.steady_errors == pytest.approx(abs(misses).max(), rel=0.02)


@pytest.mark.slow
def test_no_run_of_the_fit_exceeds_the_peak(rom, monkeypatch):
    """Without surrogates to search on, the runs of the fit must still show the peak."""

    def true_peak(t, u):
        ours = cb.forced_response(rom, t, u, rom.reduction.project([2])).y
        return abs(ours - radau(TANK, t, u, 2.0)).max()

    plant, t = NonlinearPlant(TANK), np.linspace(0, 20, 201)
    scenario = read_scenario(plant, RANGE, None, WINDOW, np.array([[2.0]]))
    search = nonlinear_search.NonlinearSearch(plant, scenario, SILENT)
    monkeypatch.setattr(search, "_stand_ins", lambda rom: [])
    (peak,) = search.measure(rom).errors
    assert peak > 0.8 * true_peak(t, 1.0 + (t % 10 < 5)[None])
    found = [true_peak(run.times, 1.5 + run.s.T / 2) for run in search._worse_in_fit(rom, [0])]
    (in_fit,) = search._source.peaks(guess_model(scenario, rom))
    assert max(found) == pytest.approx(in_fit, rel=0.02)
    assert max(found) <= 1.001 * peak


@pytest.mark.slow
def test_an_integrator_keeps_integrating():
    plant = plant_of(lambda x, u: u / (1 + 0.01 * x))
    rom = reduce(plant, initial_states=0)
    assert rom.reduction.steady_errors is None
    y = cb.forced_response(rom, [0, 20], 2, rom.reduction.project([0])).outputs[-1]
    assert y == pytest.approx(100 * (np.sqrt(1.8) - 1), rel=2e-3)
    with pytest.warns(cb.BilinearWarning, match="outlasts"):
        cb.compare(plant, rom, [0, 50], 1)
    with pytest.raises(cb.UnstableSystemError, match="does not settle.*TimeWindow"):
        reduce(plant, interval=None)


@pytest.mark.slow
def test_the_worst_case_of_a_model_from_elsewhere():
    plant, lag = plant_of(lambda x, u: u**2 - x), cb.BilinearSS(-1, 0, 1, 1)
    keywords = {"inputs": cb.InputRange(0, 1), "interval": WINDOW}
    mapped = cb.map_inputs(lag, ["v**3"], ["v"])
    assert cb.worst_case(plant, mapped, **keywords).peak_errors == pytest.approx(4 / 27, rel=0.1)


@pytest.mark.slow
def test_compare_follows_a_function_and_a_short_pulse():
    plant, lag = plant_of(lambda x, u: 1e4 * (u - x)), ct.ss(-1e4, 1e4, 1, 0)
    t = np.array([0, 1, 1 + 1e-5, 1 + 2e-5, 1 + 1e-4, 2])
    assert cb.compare(plant, lag, t, [0, 0, 1, 0, 0, 0]).peak_errors < 1e-7
    assert cb.compare(plant, lag, np.linspace(0, 2, 9), lambda t: np.sin(9 * t)).peak_errors < 1e-6


def test_growth_from_a_seed_is_followed():
    plant, t = plant_of(lambda x, u: u * x * (1 - x)), np.linspace(0, 30, 31)
    response = nonlinear_response(NonlinearPlant(plant), Samples(t, np.ones((31, 1))), [1e-9], 1e-7)
    assert_close(response.y[0], 1 / (1 + (1e9 - 1) * np.exp(-t)), 5e-3)


def raises_above(x, u):
    if x[0] > 3:
        raise KeyError("off the table")
    return u**2 - x


@pytest.mark.parametrize(
    ("update", "error", "message"),
    [
        (raises_above, ValueError, r"raised KeyError\('off the table'\) at t = .*u = \[2"),
        (lambda x, u: np.sqrt(1.9 - u) - x, ValueError, r"NaN.* at t = 0, with u = \[2"),
        (lambda x, u: [1, 2], ValueError, "2 values, and not 1"),
        (lambda x, u: x**2 * u, cb.UnstableSystemError, r"blows up.* at t = 0.333.*u = \[1.5"),
        (lambda x, u: x * u, cb.UnstableSystemError, r"blows up with u = .* by t = 20"),
        (lambda x, u: u - 3 * np.sign(x), cb.ConvergenceError, "at t = 1.33.*Smooth"),
        (lambda x, u: 0 * x, ValueError, "no output moves"),
    ],
)
def test_a_plant_that_fails_in_the_range(update, error, message):
    with pytest.raises(error, match=message):
        reduce(plant_of(update))


def test_refusals():
    clock = ct.nlsys(lambda t, x, u, params: u * (t > 15) - x, states=1, inputs=1)
    with pytest.raises(ValueError, match="depends on time"):
        reduce(clock)
    for discrete in (plant_of(np.add, dt=0.1), ct.ss(0.5, 1, 1, 0, dt=1)):
        with pytest.raises(ValueError, match="discrete-time.*bilinear_fit"):
            reduce(discrete)
    for method in ("truncate", "matchdc", "irka", "pseudo"):
        with pytest.raises(ValueError, match="carleman"):
            reduce(method=method)
    with pytest.raises(TypeError, match="needs inputs.*carleman"):
        cb.bilinear_reduce(TANK, 1)
    with pytest.raises(ValueError, match="declare its states"):
        reduce(ct.nlsys(lambda t, x, u, params: -x))
    with pytest.raises(ValueError, match="at most 50"):
        reduce(orders=51)


def test_a_model_of_a_carleman_form_says_so(rom, tmp_path):
    of_system, of_matrices = cb.carleman(TANK, 1, 1), cb.carleman(-1, 0.1, 1, 1)
    of_system.name = "renamed"
    for form in (of_system, of_matrices):
        cb.save(cb.bilinear_reduce(form, 1, "truncate", terms=2), tmp_path / "rom.npz")
        assert "Carleman approximation" in str(cb.load(tmp_path / "rom.npz").reduction)
    assert "Carleman" not in str(rom.reduction)


@pytest.mark.slow
def test_an_error_that_peaks_between_the_jumps_of_a_pulse(monkeypatch):
    """The output is a short transient, which is large only after a long stay at one limit."""
    monkeypatch.setattr(nonlinear_search.NonlinearSearch, "_stand_ins", lambda *arguments: [])
    plant = plant_of(
        lambda x, u: [u[0] - x[0], 8 * (u[0] - x[1]), 8 * (x[1] - x[2])],
        lambda x, u: (x[1] - x[2]) * x[0] ** 4,
        states=3,
    )
    silent = cb.BilinearSS(-1, None, 1, 0)
    worst = cb.worst_case(plant, silent, inputs=cb.InputRange(-1, 1), interval=WINDOW)
    t = np.linspace(0, 1, 10_001)  # after a jump from 1 to -1
    peak = (16 * t * np.exp(-8 * t) * (2 * np.exp(-t) - 1) ** 4).max()
    assert worst.peak_errors == pytest.approx(peak, rel=0.1)


@pytest.mark.slow
def test_an_error_in_a_small_region_of_the_states():
    """The output is a bump of height 1, off the paths of constants and of full-range pulses."""
    plant = plant_of(
        lambda x, u: [u[0] - x[0], 6 * (u[0] - x[1])],
        lambda x, u: 1 / (1 + 2000 * ((x - [0.55, -0.3]) ** 2).sum()),
        states=2,
    )
    silent = cb.BilinearSS(-1, None, 1, 0)
    worst = cb.worst_case(plant, silent, inputs=cb.InputRange(-1, 1), interval=WINDOW)
    assert 0.9 < worst.peak_errors <= 1
