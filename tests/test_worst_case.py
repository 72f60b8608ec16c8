from dataclasses import replace

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import changed
from plants import random_plant

import control_bilinear as cb

PLANT = changed(random_plant(8, mass=True), outputs=["hot", "cold"])
RANGE, WINDOW = cb.InputRange([-0.3, 0.1], [0.7, 0.2]), cb.TimeWindow(0.5, 4)
STARTS = np.random.default_rng(0).standard_normal((8, 2))
LAG = cb.BilinearSS(-1, 0, 1, 1)
UNIT = {"inputs": cb.InputRange(0, 1), "interval": cb.TimeWindow(0, 2)}


@pytest.fixture(scope="module")
def rom():
    return cb.bilinear_reduce(PLANT, 5, "truncate", WINDOW, inputs=RANGE, initial_states=STARTS)


@pytest.fixture(scope="module")
def worst(rom):
    return cb.worst_case(PLANT, rom, "cold")


def test_the_peak_is_attained_inside_the_range(rom, worst):
    t, u, x0 = worst.plant_response.t, worst.plant_response.u, worst.initial_state
    assert (worst.interval, t[0], WINDOW.start <= t[-1] <= WINDOW.stop) == (WINDOW, 0, True)
    assert (np.clip(u.T, RANGE.low, RANGE.high) == u.T).all()
    assert (x0 == STARTS.T).all(1).any()
    exact = cb.forced_response(PLANT, t, u, x0).outputs
    ours = cb.forced_response(rom, t, u, rom.reduction.project(x0)).outputs
    assert abs(exact - ours)[:, t >= 0.5].max(1) == pytest.approx(worst.peak_errors, rel=1e-3)
    again = cb.worst_case(PLANT, rom, 1, inputs=RANGE, interval=WINDOW, initial_states=STARTS)
    np.testing.assert_array_equal(again.plant_response.u, u)


def test_it_gives_the_peaks_of_the_report(rom, worst):
    peaks = [cb.worst_case(PLANT, rom, 0).peak_errors[0], worst.peak_errors[1]]
    assert peaks == pytest.approx(rom.reduction.peak_errors, rel=0.002)  # for ramps, not jumps


TIMES = np.linspace(0, 0.4, 41)
OTHER_RUNS = {
    "recordings": {"inputs": -15 + 15 * np.sin(40 * TIMES), "timepts": TIMES},
    "band": {"inputs": cb.InputRange(-30, 0), "interval": cb.FrequencyBand(0, 30)},
    "timepts": {"inputs": cb.InputRange(-30, 0), "timepts": TIMES / 20},
}


@pytest.mark.parametrize("kind", OTHER_RUNS)
def test_the_report_for_other_runs(kind):
    plant, keywords = cb.models.heat(4), OTHER_RUNS[kind]
    rom = cb.bilinear_reduce(plant, 2, "truncate", **keywords)
    worst = cb.worst_case(plant, rom, **keywords if kind == "recordings" else {})
    assert worst.peak_errors == pytest.approx(rom.reduction.peak_errors, rel=0.01)


def test_the_default_output_errs_most_beside_its_variation():
    plant = cb.BilinearSS(-1, 0, 1, [[1000], [0], [1]], offset=[0, 5, 300])
    model = cb.BilinearSS(-1, 0, 1, [[1010], [0], [1.1]], offset=[0, 5, 300])
    assert "y[2]" in cb.worst_case(plant, model, **UNIT).plot().figure.get_suptitle()


def test_any_two_systems():
    """Only the model is bilinear, and only in its second input."""
    plant, model = ct.ss(-1, [[1, 0]], 1, 0), cb.BilinearSS(-1, [None, -1], [[1, 0]], 1)
    worst = cb.worst_case(plant, model, inputs=cb.InputRange(0, [2, 1]))
    assert worst.peak_errors == pytest.approx([1], rel=0.01)


def test_a_bandwidth_limits_the_slope():
    inputs = cb.InputRange(-1, 3, bandwidth=3)
    response = cb.worst_case(LAG, cb.BilinearSS(-2, 0, 2, 1), inputs=inputs).plant_response
    assert abs(np.diff(response.u) / np.diff(response.t)).max() == pytest.approx(6)


def test_fixed_inputs_alone():
    worst = cb.worst_case(LAG, 2 * LAG, **UNIT | {"inputs": cb.InputRange(3, 3)})
    assert worst.peak_errors == pytest.approx([3 * (1 - np.exp(-2))], rel=1e-4)


def test_a_model_that_overflows():
    with pytest.warns(cb.BilinearWarning, match="overflows"):
        worst = cb.worst_case(LAG, cb.BilinearSS(-1, 1000, 1, 1), **UNIT)
    assert worst.peak_errors == np.inf
    assert "overflows" in worst.plot().figure.get_suptitle()


def test_refusals(rom):
    with pytest.raises(TypeError, match="needs them: give inputs=InputRange"):
        cb.worst_case(LAG, LAG)
    for output in ("warm", 2):
        with pytest.raises(ValueError, match="there is no output .*'hot', 'cold'"):
            cb.worst_case(PLANT, rom, output)
    with pytest.raises(ValueError, match="has 2 inputs and 2 outputs"):
        cb.worst_case(LAG, rom)
    with pytest.raises(ValueError, match="cannot be mapped"):
        cb.worst_case(LAG, 2 * LAG, **UNIT, initial_states=[1])
    recorded = changed(rom)
    recorded.reduction = replace(rom.reduction, from_recordings=True)
    with pytest.raises(TypeError, match="Give them again"):
        cb.worst_case(PLANT, recorded)


def test_the_plot_shows_the_input_the_outputs_and_the_peak(worst):
    plot, exact = worst.plot(plt.subplots(3, 2)[1]), worst.plant_response
    plot.figure.canvas.draw()
    assert [text.get_text()[:5] for text in plot.axes[0, 0].get_yticklabels()] == ["u[0]:", "u[1]:"]
    for line, y in zip(plot.lines[1, 0], (exact.y, worst.responses[0].y), strict=True):
        np.testing.assert_array_equal(line.get_ydata(), y[1])
    (moment,), (error,) = plot.lines[2, 0][1].get_data()
    assert abs(error) == worst.peak_errors[1]
    np.testing.assert_array_equal(
        plot.lines[2, 1][0].get_xdata(), moment - exact.t[exact.t < moment]
    )


def test_a_peak_at_the_first_time_can_be_plotted():
    late = cb.BilinearSS(-1, 0, 0, 1, drift=-1, offset=1)
    worst = cb.worst_case(0 * LAG, late, **UNIT)
    assert worst.peak_errors == pytest.approx([1])
    worst.plot().figure.canvas.draw()
