"""`bilinear_reduce` with `inputs`, judged by simulation on shapes that it never saw."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg as la
from cases import CASES, Case, public_cases, simulated_error, uncertain_plate
from oracles import assert_close, assert_same_report, assert_same_system, changed, simulate
from plants import random_plant

import control_bilinear as cb
from control_bilinear._runtime.progress import Progress
from control_bilinear.fitting import objective
from control_bilinear.reduction.for_inputs import final_test

METHODS = ["truncate", "matchdc", "irka", "pseudo", "optimal"]
PLATE = Case(cb.models.heat(5), cb.InputRange(-30, 0), 0.4, 3)
RUN = cb.TimeWindow(0, 0.4)


def error(case, rom, signals=None, runs=12):
    t, u = signals or case.test_signals(runs=runs, samples=301)
    return simulated_error(*(case.outputs(sys, t, u, 1e-6) for sys in (case.plant, rom)))


def mixed_plant(**changes):
    """Nonsymmetric, with a mass matrix, a feedthrough, and outputs of very different sizes."""
    plant = random_plant(9, 3, 2, seed=1, mass=True, coupling=0.3, decay=1)
    keywords = {
        "N": [*plant.N[:2], None],
        "C": plant.C * [[1], [1e-4]],
        "D": [[0.5, 0, 0], [0, 0, 0]],
    }
    return changed(plant, **(keywords | changes))


@pytest.fixture(scope="module")
def plate_fit(briefly):
    """The plate's model of order 3, and its true error."""
    with briefly():
        rom = PLATE.reduce()
    return rom, error(PLATE, rom)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("heat", 0.0018), ("RC ladder", 0.0025)])
def test_the_fit_is_accurate_and_honest(name, most):
    case = CASES[name]()
    rom = case.reduce()
    report, true = rom.reduction, error(case, rom, runs=18)
    assert report.simulated_error / 2 < true < min(most, 2 * report.simulated_error)
    assert (report.inputs, report.horizon) == (case.inputs, case.horizon)
    assert report.stable_in_range is report.converged is True
    assert report.error is report.relative_error is report.hsv is report.optimality is None
    assert len(report.history) == report.iterations + 1
    assert not (rom.drift.any() or rom.offset.any() or rom.D.any())
    with warnings.catch_warnings(action="ignore", category=cb.BilinearWarning):
        assert error(case, case.reduce(inputs=None)) > 5 * true


@pytest.mark.slow
def test_the_converter_in_its_own_units():
    case = CASES["boost"]()
    rom = case.reduce(error_tol=0.01)
    assert rom.nstates <= 4
    assert max(error(case, rom), rom.reduction.simulated_error) < 0.01
    assert_close(rom.operating_point(0.5).outputs, [23.1884058, 2.31884058], 2e-3)
    assert not rom.reduction.project(0).any()
    assert abs(rom.offset).max() < 1e-9
    assert cb.compare(case.plant, rom, np.linspace(0, 0.08, 401), 0.6).output_errors.max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("order", [4, 10])
def test_the_damper_stays_stable(unsearched, order):
    case = CASES["variable damper"]()
    rom = case.reduce(order)
    assert case.abscissa(rom) < 0
    assert case.switching_peak(rom) < 3 * abs(case.outputs(rom, *case.test_signals())).max()


@pytest.mark.slow
def test_truncations_of_the_damper_do_not_grow(brief, unsearched):
    case = CASES["variable damper"]()
    with warnings.catch_warnings(action="ignore", category=cb.BilinearWarning):
        roms = case.reduce([5, 6, 8, 10], "truncate")
    for rom in roms:
        assert rom.reduction.stable_in_range
        assert rom.reduction.stable_switching is not False
        assert case.abscissa(rom) < 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("kind", ["at rest", "drift", "starts", "fixed input"])
def test_all_methods(brief, kind):
    plant = mixed_plant(**{"drift": np.arange(9.0), "offset": [300, 0]} if kind == "drift" else {})
    inputs = cb.InputRange([0, 0.7 if kind == "fixed input" else -1, 2], [1, 0.7, 3])
    case = Case(plant, inputs, 6, 7, np.linspace(-3, 3, 9) if kind == "starts" else None)
    roms = [case.reduce(method=method) for method in METHODS]
    errors = [error(case, rom, runs=6) for rom in roms]
    assert max(errors) < 0.1
    assert errors[-1] <= 1.1 * min(errors)
    for method, rom, true in zip(METHODS, roms, errors, strict=True):
        report = rom.reduction
        assert true < 2 * report.simulated_error
        assert (report.input_scale is None) == (method not in ("irka", "pseudo"))
        assert_close(report.W.T @ plant.E @ report.V, np.eye(7), 1e-8)
        if kind == "starts":
            assert_close(report.reconstruct(report.project(case.start)), case.start, 1e-3)
        elif kind != "drift":
            assert not (rom.drift.any() or rom.offset.any())


def test_the_full_order_is_exact(brief):
    plant, t = mixed_plant(drift=np.ones(9)), np.linspace(0, 3, 7)
    rom = cb.bilinear_reduce(plant, 9, inputs=cb.InputRange(0, 1), timepts=t)
    u = np.random.default_rng(0).random((3, 7))
    held = changed(
        plant,
        N=[*plant.N, None],
        B=np.column_stack([plant.B, plant.drift]),
        D=np.pad(plant.D, ((0, 0), (0, 1))),
    )
    exact = simulate(held, t, np.vstack([u, np.ones(7)]))
    assert simulated_error(exact, cb.forced_response(rom, t, u).outputs) < 1e-5
    assert rom.reduction.horizon == 3


def test_units_do_not_matter(brief, plate_fit):
    plant, d = PLATE.plant, np.logspace(-3, 3, 25)
    A, N = (M.toarray() * d / d[:, None] for M in (plant.A, plant.N[0]))
    # Milliseconds, an input in other units and from another zero, and kelvin.
    other = cb.BilinearSS(
        (A - 1e3 * N) / 1e3, N / 1e-2, plant.B[:, 0] / d / 1e-2, 1e6 * plant.C * d,
        drift=-plant.B[:, 0] / d, offset=1e8,
    )  # fmt: skip
    case = Case(other, cb.InputRange(970e-5, 1000e-5), 400, 3)
    assert error(case, case.reduce()) < 1.2 * plate_fit[1]


def test_a_conserved_quantity(brief):
    case = CASES["Fokker-Planck"]()
    rom = case.reduce()
    assert error(case, rom) < 0.005
    assert case.switching_peak(rom) < 1.1
    with pytest.raises(ValueError, match="no output moves.*initial_states"):
        case.reduce(initial_states=None)


@pytest.mark.slow
def test_several_starts_and_the_field(brief):
    starts = np.column_stack([np.ones(25), np.linspace(0, 2, 25), -np.ones(25)])
    rom = PLATE.reduce(6, initial_states=starts)
    t, u = np.linspace(0, 0.4, 101), -15 + 15 * np.sin(np.linspace(0, 9, 101))
    assert_close(rom.reduction.reconstruct(rom.reduction.project(starts)), starts, 1e-3)
    for x0 in starts.T:
        assert cb.compare(PLATE.plant, rom, t, u, x0).output_errors.max() < 0.01
        full = cb.forced_response(PLATE.plant, t, u, x0, return_states=True)
        ours = cb.forced_response(rom, t, u, rom.reduction.project(x0), return_states=True)
        assert_close(rom.reduction.reconstruct(ours.states), full.states, 0.15)
    with pytest.warns(cb.BilinearWarning, match="cannot hold"):
        PLATE.reduce(2, initial_states=np.eye(25, 6))


@pytest.mark.slow
def test_more_outputs_than_states(brief):
    C = np.random.default_rng(0).uniform(0, 1, (300, 25)) ** 4
    case = PLATE._replace(plant=changed(PLATE.plant, C=C, D=None))
    rom = case.reduce(error_tol=0.02)
    assert rom.reduction.simulated_error / 2 < error(case, rom, runs=6) < 0.03


@pytest.mark.slow
def test_parameters():
    case = CASES["two parameters"]()._replace(plant=uncertain_plate(6))
    assert error(case, case.reduce(error_tol=0.01)) < 0.01


@pytest.mark.parametrize("traces", [1, 10])
def test_recordings(brief, traces):
    t, rng = np.linspace(5, 5.4, 81), np.random.default_rng(0)

    def drawn(count):
        return -15 + 15 * np.sin(
            rng.uniform(20, 40, (1, count, 1)) * t + rng.uniform(0, 7, (1, count, 1))
        )

    own = drawn(traces)
    rom = cb.bilinear_reduce(
        PLATE.plant, inputs=own.squeeze(1) if traces == 1 else own, timepts=t, error_tol=0.003
    )
    assert rom.reduction.inputs == cb.InputRange([own.min()], [own.max()])
    assert rom.reduction.horizon == pytest.approx(0.4)
    assert error(PLATE, rom, (t, own)) < 0.003
    assert error(PLATE, rom, (t, drawn(8))) < 2 * rom.reduction.simulated_error


def test_a_constant_and_a_function_as_inputs(brief):
    t = np.linspace(0, 0.4, 201)
    for inputs in (-10, lambda t: -30 * t):
        rom = cb.bilinear_reduce(PLATE.plant, 3, inputs=inputs, timepts=t)
        assert cb.compare(PLATE.plant, rom, t, inputs).output_errors.max() < 0.002


def test_a_band_and_a_bandwidth_are_served_best(brief):
    plant, inputs = random_plant(12, 1, 1, decay=1), cb.InputRange(-0.3, 0.3)
    t = np.linspace(0, 7, 701)
    case = Case(plant, inputs, 7, 2)
    fast, slow = ((t, 0.3 * np.sin(np.outer(omega, t))[None]) for omega in ([9, 11], [0.3, 0.7]))
    in_band = cb.bilinear_reduce(plant, 2, interval=cb.FrequencyBand(8, 12), inputs=inputs)
    sluggish = case.reduce(inputs=cb.InputRange(-0.3, 0.3, bandwidth=1))
    assert error(case, in_band, fast) < error(case, sluggish, fast) / 1.5
    assert error(case, sluggish, slow) < error(case, in_band, slow) / 1.5


def test_errors_count_from_the_start_of_a_window(brief):
    """Two states can follow the slow pair of poles or the strong fast pair, but not both."""
    A = la.block_diag([[-0.1, 1], [-1, -0.1]], [[-3, 10], [-10, -3]])
    plant = cb.BilinearSS(A, None, None, [1, 0, 30, 0])
    for start, pole in ((0, -3), (3, -0.1)):
        window, inputs = cb.TimeWindow(start, 10), cb.InputRange(0, 0)
        rom = cb.bilinear_reduce(
            plant, 2, interval=window, inputs=inputs, initial_states=np.ones(4)
        )
        assert la.eigvals(rom.A).real == pytest.approx([pole] * 2, rel=0.2)


def test_runs_last_until_the_plant_has_settled(brief):
    lags = cb.BilinearSS(np.eye(12, k=-1) - np.eye(12), None, np.eye(12, 1), np.eye(1, 12, 11))
    assert 22 < cb.bilinear_reduce(lags, 4, inputs=cb.InputRange(0, 1)).reduction.horizon < 40


def test_a_plant_that_is_unstable_in_part_of_the_range(brief):
    case = PLATE._replace(inputs=cb.InputRange(-10, 9))
    assert la.eigvals((case.plant.A + 9 * case.plant.N[0]).toarray()).real.max() > 0
    with pytest.warns(cb.BilinearWarning, match=r"grows as .* at u\[0\] = 9"):
        rom = case.reduce(4)
    assert (rom.reduction.stable_in_range, rom.reduction.stable_switching) == (True, False)
    assert error(case, rom) < 0.02


@pytest.mark.slow
def test_the_same_result_again_and_on_an_executor(brief, tmp_path):
    state = np.random.get_state()[1].copy()
    roms = PLATE.reduce([2, 3])
    with ThreadPoolExecutor(2) as pool:
        others = [*PLATE.reduce([2, 3], executor=pool), PLATE.reduce(3, executor=pool)]
    assert np.array_equal(state, np.random.get_state()[1])
    cb.save(roms[0], tmp_path / "rom.mat")
    for rom, other in zip(
        [*roms, roms[0]], [*others[:2], cb.load(tmp_path / "rom.mat")], strict=True
    ):
        assert_same_system(rom, other)
        assert_same_report(rom.reduction, other.reduction)
    assert_same_system(roms[1], others[2])


@pytest.mark.parametrize("method", ["irka", "optimal"])
def test_an_initial_guess(brief, plate_fit, method):
    guess, guess_error = plate_fit
    with warnings.catch_warnings(action="ignore", category=cb.ConvergenceWarning):
        rom = PLATE.reduce(3, method, initial_guess=guess, max_iter=1)
    assert error(PLATE, rom) < (1.03 if method == "optimal" else 10) * guess_error


@pytest.mark.slow
def test_a_large_plant_is_never_stepped(brief, monkeypatch):
    case, integrate = PLATE._replace(plant=cb.models.heat(40), order=5), final_test.integrate_all

    def small_only(dynamics, *args):
        assert len(dynamics.B) < 200
        return integrate(dynamics, *args)

    with monkeypatch.context() as patch:
        patch.setattr(final_test, "integrate_all", small_only)
        patch.setattr(cb.solvers.sparse.solver.SparseSolver, "radius", None)
        rom = case.reduce()
    assert error(case, rom, runs=6) < min(0.003, 2 * rom.reduction.simulated_error)


@pytest.mark.slow
def test_the_anemometer(data, unsearched):
    rom = public_cases()["anemometer"].reduce(error_tol=0.01)
    assert rom.nstates <= 16
    assert rom.reduction.stable_in_range


def test_warnings(brief):
    with pytest.warns(cb.ConvergenceWarning, match="in 2 iterations"):
        assert PLATE.reduce(max_iter=2).reduction.converged is False
    with pytest.warns(cb.BilinearWarning, match="numerical rank"):
        assert PLATE.reduce(25).nstates <= 15
    plant = changed(PLATE.plant, C=[PLATE.plant.C[0], np.zeros(25)], D=None, offset=[0, 7])
    with pytest.warns(cb.BilinearWarning, match=r"output y\[1\] never moves"):
        rom = PLATE._replace(plant=plant).reduce()
    assert (abs(rom.C[1]).max(), rom.offset[1]) == (0, 7)
    assert rom.reduction.simulated_error < 0.01


@pytest.mark.parametrize(
    ("keywords", "kind", "message"),
    [
        ({"inputs": cb.InputRange(0, 100)}, cb.UnstableSystemError, r"itself blows up.*u = \[100"),
        (
            {"inputs": cb.InputRange(0, 9), "interval": None},
            cb.UnstableSystemError,
            "never settles",
        ),
        ({"inputs": cb.InputRange(0, 0)}, ValueError, "no output moves"),
        ({"inputs": cb.InputRange([0, 0], 1)}, ValueError, "limits for 2 inputs"),
        ({"inputs": (-30, 0)}, TypeError, "needs timepts.*InputRange"),
        ({"inputs": np.ones(4), "timepts": [0, 1, 2]}, ValueError, "inputs has shape"),
        ({"inputs": None, "timepts": [0, 1]}, TypeError, "needs inputs"),
        ({"timepts": [0, 1], "interval": cb.TimeWindow(2, np.inf)}, ValueError, "ends before"),
        ({"terms": 2}, ValueError, "terms and input_scale"),
        ({"input_scale": 2}, ValueError, "terms and input_scale"),
        ({"initial_states": np.ones(3)}, ValueError, r"initial_states has shape \(3,\)"),
        ({"initial_states": np.full(25, np.nan)}, ValueError, "initial_states contains NaN"),
        ({"error_tol": 1e-13}, cb.ConvergenceError, r"best simulated error found is \d.*order \d"),
    ],
)
def test_errors(keywords, kind, message):
    with pytest.raises(kind, match=message):
        cb.bilinear_reduce(PLATE.plant, **({"inputs": PLATE.inputs, "interval": RUN} | keywords))


@pytest.mark.slow
def test_a_long_recording_is_cut_into_pieces():
    t = np.linspace(0, 60, 6001)
    u = -15 + 10 * np.sin(50 * t) + 5 * np.sin(0.3 * t)
    rom = cb.bilinear_reduce(PLATE.plant, inputs=u, timepts=t, error_tol=0.003)
    assert 1 < rom.reduction.horizon < 20
    assert error(PLATE, rom, (t, u)) < 0.003


def test_a_band_far_above_the_poles(brief):
    inputs, band = cb.InputRange(-1, 1), cb.FrequencyBand(1e4, 2e4)
    rom = cb.bilinear_reduce(PLATE.plant, 2, "truncate", band, inputs=inputs)
    t = np.linspace(0, rom.reduction.horizon, 3001)
    assert error(PLATE, rom, (t, np.sin(1.5e4 * t))) < 0.01
    with pytest.raises(ValueError, match="too long to show inputs of 2e"):
        cb.bilinear_reduce(PLATE.plant, 2, interval=band, inputs=inputs, timepts=[0, 1])


@pytest.mark.slow
def test_the_rail_is_stable_between_its_corners_too(data, brief, unsearched):
    case = CASES["rail"]()
    assert case.abscissa(case.reduce(10), 20_000) < 0


def test_a_fit_that_breaks_down_says_so(brief, monkeypatch):
    def singular(*args):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(objective.SimulatedObjective, "chart", singular)
    with pytest.warns(cb.ConvergenceWarning, match="degenerated"):
        report = PLATE.reduce().reduction
    assert (report.converged, report.iterations) == (False, 0)
    monkeypatch.setattr(objective.SimulatedObjective, "chart", lambda *args: [][0])
    with pytest.raises(IndexError):
        PLATE.reduce()


@pytest.mark.parametrize("stage", ["Gramians", "descent"])
def test_progress_is_shown_and_ctrl_c_stops_it(monkeypatch, stage):
    def interrupt(self, name):
        if stage in name:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        PLATE.reduce(progress=True)


def test_a_band_without_a_top(brief):
    band = cb.FrequencyBand(50, np.inf)
    rom = cb.bilinear_reduce(PLATE.plant, 3, interval=band, inputs=cb.InputRange(-5, 5))
    t = np.linspace(0, rom.reduction.horizon, 501)
    assert error(PLATE, rom, (t, 5 * np.sin(200 * t))) < 0.01
