"""Models from measured runs."""

import re
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pytest
from measurements import logged, random_plant, sines, slow_log, steps
from oracles import assert_close

import control_bilinear as cb
from control_bilinear._runtime.progress import Progress
from control_bilinear.identification import study

TANK = cb.BilinearSS(-1, -0.6, 2, 1, 0.3, offset=293, inputs="valve", outputs="level")
T = np.linspace(0, 30, 301)


def tank_run(seed=0, noise=0, plant=TANK):
    """The response of the sampled plant, which is a discrete-time system."""
    rng = np.random.default_rng(seed)
    u = np.repeat(np.append([0, 1], rng.random(41)), 7)
    run = ct.input_output_response(plant.sample(0.1), T, u, rng.standard_normal(plant.nstates))
    run.y = run.y + noise * run.y.std() * rng.standard_normal(run.y.shape)
    return run


RUN = tank_run()
U, Y = RUN.u[0], RUN.y[0]


@pytest.fixture(scope="module")
def model():
    return cb.bilinear_fit(RUN, name="tank")


def test_the_plant_and_its_order_are_found(model):
    assert (model.name, model.input_labels, model.output_labels) == ("tank", ["valve"], ["level"])
    assert_close([model.A[0], model.N[0][0], model.D[0]], [[-1], [-0.6], [0.3]], 1e-4)
    fresh = tank_run(1)
    again = ct.input_output_response(model.sample(0.1), T, fresh.u, cb.estimate_state(model, fresh))
    assert abs(again.y - fresh.y).max() < 1e-4


def test_the_report(model, tmp_path):
    report = model.reduction
    assert (report.method, report.hold, report.inputs) == ("fit", True, cb.InputRange([0], [1]))
    assert report.stable_in_range is report.stable_switching is True
    assert report.simulated_error < 1e-4 < 0.02 < report.linear_error
    assert "as well" not in str(report)
    for method in (report.project, report.reconstruct):
        with pytest.raises(ValueError, match="estimate_state"):
            method([0])
    with pytest.raises(ValueError, match="Compare it with a run"):
        cb.compare(TANK, model, T, U)
    for name in ("model.npz", "model.mat"):
        cb.save(model, tmp_path / name)
        assert str(cb.load(tmp_path / name).reduction) == str(report)


@pytest.mark.slow
def test_noise_is_reported_and_a_linear_model_does_as_well():
    linear = cb.BilinearSS(-1, 0, 2, 1)
    model = cb.bilinear_fit(tank_run(0, 0.05, linear))
    assert model.nstates == 1
    assert 0.045 < model.reduction.simulated_error < 0.08
    assert "does as well" in str(model.reduction)
    assert cb.compare(tank_run(1, 0, linear), model).output_errors < 0.03


def test_test_samples_neither_train_nor_choose(monkeypatch):
    seen, tested = [], study.Study.tested
    monkeypatch.setattr(study.Study, "tested", lambda s, order: seen.append(s) or tested(s, order))
    y = tank_run(0, 0.01).y[0]
    cb.bilinear_fit((T, U, y), 1)
    hidden = np.flatnonzero(seen[0].pieces.roles[:, 0] == study.TEST)
    y[hidden] += 0.05 * y.std() * np.sin(hidden / 3)
    assert cb.bilinear_fit((T, U, y), 1).reduction.simulated_error > 0.03
    assert_close(*(each.fit(1, 1).model.F for each in seen), 1e-4)


@pytest.mark.slow
def test_two_inputs_and_outputs_in_runs_of_different_lengths():
    plant = random_plant(rng := np.random.default_rng(1))
    runs = [logged(plant, steps(rng, count), rng) for count in (500, 200, 60)]
    for _, _, y in runs:
        y[rng.random(y.shape) < 0.1] = np.nan
    small, full = cb.bilinear_fit(runs, [2, 4])
    errors = cb.compare(logged(plant, sines(rng, 500), rng), [small, full]).output_errors.max(1)
    assert errors[1] < 1e-4 < errors[0] < 2 * small.reduction.simulated_error


@pytest.mark.slow
def test_a_log_of_few_transients():
    log, fresh = slow_log("valve", 30, 10, 0.002)
    with pytest.warns(cb.BilinearWarning, match="too few transients.*more steps") as caught:
        model = cb.bilinear_fit(log, 4)
    held_out = float(re.search(r"(\S+) in held-out", str(caught[0].message))[1])
    assert cb.compare(fresh[0], model).output_errors > 2 * held_out
    assert model.reduction.spread > held_out == pytest.approx(model.reduction.simulated_error, 0.01)


def test_the_uncertainty_is_the_error_that_noise_causes(monkeypatch):
    seen, uncertainty = [], study.uncertainty
    monkeypatch.setattr(study, "uncertainty", lambda *a: seen.append(uncertainty(*a)) or seen[-1])
    models = [cb.bilinear_fit(tank_run(seed, 0.03), 1) for seed in range(1, 6)]
    errors = cb.compare(RUN, models).output_errors
    assert 0.6 < np.linalg.norm(errors) / np.linalg.norm(seen) < 1.6


def test_many_short_runs_beside_a_long_one():
    t, u, y = T, U, tank_run(0, 0.02).y[0]
    runs = [(t[k : k + 12], u[k : k + 12], y[k : k + 12]) for k in range(0, 144, 12)]
    runs[0][2][:4] = np.nan  # which leaves nothing to give that start
    model = cb.bilinear_fit([*runs, (t[144:], u[144:], y[144:])], 1)
    assert cb.compare(tank_run(1), model).output_errors < 0.02


def test_linear_inputs_uneven_times_and_several_traces():
    rng = np.random.default_rng(0)
    t, u = np.cumsum(rng.uniform(0.1, 0.3, 60)), rng.random((1, 3, 60))
    model = cb.bilinear_fit(cb.forced_response(TANK, t, u), 1, hold=False)
    assert_close([model.A[0], model.N[0][0], model.D[0]], [[-1], [-0.6], [0.3]], 1e-3)
    fresh = cb.forced_response(TANK, t, u[:, 0, ::-1], 2)
    errors = [cb.compare(fresh, model, hold=hold).output_errors for hold in (None, True)]
    assert errors[0] < 1e-3 < 0.03 < errors[1]


def test_pandas_tables_with_dates():
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame({"pump.speed": U, "level": Y, "double": -2 * Y}).astype("Float64")
    table.index = pd.date_range("2024-01-01", periods=len(T), freq="100ms", tz="UTC")
    table.iloc[50:55, 1] = pd.NA
    orders = ["level", "double"], ["double", "level"]
    runs = [(table.index, table["pump.speed"], table[names]) for names in orders]
    model = cb.bilinear_fit(runs, 1)
    assert (model.input_labels, model.output_labels) == (["pump_speed"], orders[0])
    assert_close(model.A, [[-1]], 1e-4)
    assert cb.compare(runs[1], model).output_errors.max() < 1e-4
    with pytest.raises(ValueError, match="same signals"):
        cb.bilinear_fit([runs[0], (T, table["level"], table[orders[0]])])


@pytest.mark.parametrize(("other", "text"), [(0 * U + 5, "never moves"), (3 - U, "together")])
def test_an_input_that_tells_nothing_is_ignored(other, text):
    with pytest.warns(cb.BilinearWarning, match=f"input 1 .*{text}.*ignores it"):
        model = cb.bilinear_fit((T, [U, other], Y), 1)
    assert not np.any([model.N[1], model.B[:, 1:], model.D[:, 1:]])
    assert cb.compare((T, [U, other], Y), model).output_errors < 1e-4


def test_two_levels():
    run = ct.input_output_response(TANK.sample(0.1), T, U.round())
    with pytest.warns(cb.BilinearWarning, match="valve takes only two levels"):
        assert_close(cb.bilinear_fit(run, 1).N[0], [[-0.6]], 1e-4)


def test_a_plant_that_is_unstable_in_the_range():
    run = tank_run(plant=cb.BilinearSS(-1, 1.3, 1, 1))
    free, kept = (cb.bilinear_fit(run, 1, keep_stable=keep) for keep in (False, True))
    assert (free.reduction.stable_in_range, kept.reduction.stable_in_range) == (False, True)
    assert kept.A + kept.N[0] < 0 < free.A + free.N[0]
    assert free.reduction.simulated_error < 1e-4 < 0.01 < kept.reduction.simulated_error


@pytest.mark.slow
def test_error_tol():
    run = tank_run(0, 0.05)
    assert cb.bilinear_fit(run, error_tol=0.1).reduction.simulated_error < 0.1
    with pytest.raises(cb.ConvergenceError, match=r"out of reach: order 1 has 0\.0[4-7]"):
        cb.bilinear_fit(run, error_tol=0.01)


@pytest.mark.slow
def test_the_same_result_on_an_executor(capsys):
    run = tank_run(0, 0.05)
    with ThreadPoolExecutor(2) as pool:
        one, other = (cb.bilinear_fit(run, 2, executor=e, progress=True) for e in (None, pool))
    assert np.array_equal([one.A, *one.N], [other.A, *other.N])
    assert "fitting" in capsys.readouterr().err


def test_ctrl_c(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        cb.bilinear_fit(RUN)


@pytest.mark.parametrize(
    ("data", "orders", "error", "text"),
    [
        ((T[:40], U[:40], Y[:40]), 3, ValueError, "too few samples for order 3"),
        ((T[:16], U[:16], Y[:16]), None, ValueError, "too few samples for order 1"),
        ((T, U, [Y, np.where(T < 5, Y, np.nan)]), 1, ValueError, "output 1 has too few"),
        ((T, 0 * U, Y), 1, ValueError, "input never moves"),
        ((T, U, 0 * Y + 1), 1, ValueError, "output 0 never moves"),
        ((T, U, np.nan * Y), 1, ValueError, "all NaN"),
        ((T, U, np.inf * Y), 1, ValueError, "infinity"),
        ([RUN, (T[::-1], U, Y)], 1, ValueError, "timepts of run 1 must increase"),
        ((T, np.where(T == 1, np.nan, U), Y), 1, ValueError, "input 0 is NaN at sample 10"),
        ((T, np.c_[U, U], Y), 1, ValueError, "transposed"),
        ((T, U, Y[1:]), 1, ValueError, "for 301 times"),
        ([RUN, (T, U, [Y, Y])], 1, ValueError, "runs differ"),
        (ct.initial_response(ct.ss(-1, 1, 1, 0), T, 1), 1, ValueError, "no inputs"),
        ((U, Y), 1, TypeError, "a run or a list"),
        ([], 1, TypeError, "a run or a list"),
        (RUN, [], ValueError, "empty"),
        (RUN, 0, ValueError, "orders"),
    ],
)
def test_bad_data(data, orders, error, text):
    with pytest.raises(error, match=text):
        cb.bilinear_fit(data, orders)
