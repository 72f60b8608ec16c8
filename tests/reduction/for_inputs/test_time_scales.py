"""Reports that cover the caller's own use: fast inputs, short pulses, and every design."""

import design_plants
import numpy as np
import pytest
from mapped_plants import buck
from oracles import assert_close

import control_bilinear as cb
from control_bilinear.reduction.for_inputs import final_test, run_plan
from control_bilinear.reduction.for_inputs.scenario import Purpose, read_scenario

RATES = np.logspace(0, 4, 12)
LAGS = cb.BilinearSS(-np.diag(RATES), -0.5 * np.diag(RATES), RATES, np.ones(12) / 12)
T = np.linspace(0, 10, 10001)
PULSES = 1.0 * np.isin(np.arange(10001), [1000 * k + j for k in (1, 3, 5, 7, 9) for j in (0, 1)])


@pytest.mark.slow
def test_runs_reach_the_bandwidth():
    rom = cb.bilinear_reduce(LAGS, 5, inputs=cb.InputRange(0, 1, bandwidth=1000))
    t = np.linspace(0, 1, 8001)
    seen = cb.compare(LAGS, rom, t, 0.5 + 0.5 * np.sin(800 * t))
    assert seen.output_errors < min(0.03, 4 * rom.reduction.simulated_error)
    assert seen.peak_errors < rom.reduction.peak_errors


@pytest.mark.parametrize("top", [1e3, 1e6])
def test_bursts_keep_to_each_inputs_bandwidth(top):
    plant = cb.BilinearSS(-1, None, [[1, 1, 1]], 1)
    limits = cb.InputRange(-1, 1, bandwidth=[top, 2, 0])
    scenario = read_scenario(plant, limits, None, cb.TimeWindow(0, 10), None)
    runs = scenario.signals(scenario.draw(Purpose.TEST, 24, np.linspace(0, 1, 401)))
    slopes = np.max([abs(np.diff(run.samples.T) / np.diff(run.times)).max(1) for run in runs], 0)
    assert runs[0].times[-1] == pytest.approx(10)
    assert 0.7 * top < slopes[0] < 2 * top
    assert (slopes[1] < 4, slopes[2]) == (True, 0)


@pytest.mark.slow
def test_short_pulses_are_kept_and_tested():
    rom = cb.bilinear_reduce(LAGS, 3, inputs=PULSES, timepts=T)
    seen = cb.compare(LAGS, rom, T, PULSES)
    assert seen.output_errors < min(0.1, 1.01 * rom.reduction.simulated_error)
    assert seen.peak_errors < 1.01 * rom.reduction.peak_errors


@pytest.mark.slow
def test_a_tolerance_on_short_pulses():
    rom = cb.bilinear_reduce(LAGS, inputs=PULSES, timepts=T, error_tol=0.01)
    assert rom.nstates <= 8
    assert cb.compare(LAGS, rom, T, PULSES).output_errors < 0.01


def test_graded_steps_keep_a_pulse_and_the_time():
    v = np.zeros((50 * 256, 1))
    v[7000:7002] = 1
    means, lengths = run_plan._graded(v, 100)
    assert (len(lengths), lengths.sum(), means.max()) == (100, len(v), 1)
    assert lengths @ means == 2


def test_every_recording_is_tested():
    recordings = np.random.default_rng(0).random((1, 100, 5))
    batches = final_test.recorded_runs(read_scenario(LAGS, recordings, T[:5], None, None))
    tested = [signal.samples[:, 0] for batch in batches for signal in batch.signals]
    assert_close(tested, recordings[0], 1e-12)


@pytest.mark.slow
def test_the_peak_covers_a_converters_normal_use():
    plant, t = buck(), np.linspace(0, 0.01, 1001)
    limits, window = cb.InputRange(0.2, 0.8), cb.TimeWindow(0, 0.01)
    rom = cb.bilinear_reduce(plant, 6, inputs=limits, interval=window)
    for duties in ([0.5, 0.5], [0.7, 0.3]):
        assert cb.compare(plant, rom, t, duties).peak_errors < rom.reduction.peak_errors


def test_steady_errors_show_the_offset_behind_a_small_swing(brief):
    plant, window = cb.models.heat(5), cb.TimeWindow(0, 0.4)
    rom = cb.bilinear_reduce(plant, 2, inputs=cb.InputRange(-30, 0), interval=window)
    levels = np.linspace(-30, 0, 101)
    misses = [
        abs(rom.operating_point(u).outputs - plant.operating_point(u).outputs) for u in levels
    ]
    assert_close(rom.reduction.steady_errors, np.max(misses, 0), 0.02)


def test_a_run_that_outlasts_the_horizon(brief):
    rates = np.array([0.01, 1, 10, 100])
    plant = cb.BilinearSS(-np.diag(rates), -0.5 * np.diag(rates * (rates > 0.1)), rates, [1] * 4)
    rom = cb.bilinear_reduce(plant, 3, inputs=cb.InputRange(0, 1), interval=cb.TimeWindow(0, 1))
    with pytest.warns(cb.BilinearWarning, match="horizon"):
        seen = cb.compare(plant, rom, np.linspace(0, 30, 3001), 1)
    assert 0.05 < seen.peak_errors[0] < rom.reduction.steady_errors[0]


def rod(n=30):
    """Heat enters one end. The far half conducts by the parameter, to a sink."""
    drops = np.eye(n) - np.eye(n, k=1)
    near, far = (-(n**2) * part.T @ part for part in np.split(drops, 2))
    B = np.outer(n * np.eye(n)[0], [0, 1])
    return cb.BilinearSS(near, [far, None], B, np.eye(n)[[0, -3]], inputs=["mu", "heat"])


def step_errors(plant, rom, values):
    """Each design's, over its own variation or a hundredth of that over all designs."""
    t = np.linspace(0, rom.reduction.horizon, 201)
    exact, ours = (
        np.array([cb.forced_response(s, t, [mu, 1], rtol=1e-6).y for mu in values])
        for s in (plant, rom)
    )
    scales = np.maximum(exact.std(2), exact.std((0, 2)) / 100)
    return (np.sqrt(((exact - ours) ** 2).mean(2)) / scales).max(1)


@pytest.mark.slow
def test_the_worst_design_is_reported(brief, tmp_path):
    limits = cb.InputRange([0.1, 0], [1000, 1], bandwidth=[0, None])
    rom = cb.bilinear_reduce(rod(), 8, inputs=limits, interval=cb.TimeWindow(0, 5))
    report = rom.reduction
    assert max(step_errors(rod(), rom, np.geomspace(0.1, 1000, 9))) < 3 * report.simulated_error
    assert report.simulated_error < 0.03
    assert f"mu = {report.worst_design['mu']:.4g}" in str(report)
    cb.save(rom, tmp_path / "rom.mat")
    assert cb.load(tmp_path / "rom.mat").reduction.worst_design == report.worst_design


@pytest.mark.parametrize(("low", "high", "sign"), [(1e-3, 10, 1), (-10, -1e-3, -1), (-0.999, 9, 1)])
def test_designs_are_spread_over_the_decades(low, high, sign):
    relative = low * high < 0
    plant = cb.BilinearSS(-1.0 * relative, [-sign, None], [[0, 1]], 1)
    limits = cb.InputRange([low, 0], [high, 1], bandwidth=[0, None])
    scenario = read_scenario(plant, limits, None, cb.TimeWindow(0, 1), None)
    v = scenario.draw(Purpose.TRAINING, 80, np.linspace(0, 1, 11))
    conductances = sign * scenario.scaling.unscaled(v[0])[:, 0] + relative
    assert np.histogram(np.log10(conductances), 4, (-3.001, 1.001))[0].min() >= 10


def test_a_tolerance_that_the_worst_design_misses_is_out_of_reach(brief, monkeypatch):
    figures = final_test.FinalTest.figures
    monkeypatch.setattr(
        final_test.FinalTest, "figures", lambda *args: figures(*args)._replace(error=0.5)
    )
    limits = cb.InputRange([1, 0], [3, 1], bandwidth=[0, None])
    with pytest.raises(cb.ConvergenceError, match="found is 0.5, in the design.*'mu'"):
        cb.bilinear_reduce(rod(8), method="truncate", inputs=limits, error_tol=0.05)


@pytest.mark.slow
def test_the_thermal_block(data, unsearched):
    study = design_plants.thermal_block()
    low, high = cb.bilinear_reduce(study.plant, [8, 16], **study.options)
    assert max(step_errors(study.plant, low, [0.01, 0.1])) < 1.5 * low.reduction.simulated_error
    assert high.reduction.simulated_error < low.reduction.simulated_error < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lowest", "horizon", "aim"), [(1e-6, 1, {"orders": 8}), (0.01, None, {"error_tol": 0.01})]
)
def test_the_thermal_block_is_never_said_to_blow_up(data, brief, unsearched, lowest, horizon, aim):
    study = design_plants.thermal_block(lowest)._replace(horizon=horizon)
    rom = cb.bilinear_reduce(study.plant, **aim, **study.options)
    assert max(step_errors(study.plant, rom, [lowest])) < 1.5 * rom.reduction.simulated_error < 0.5
