from dataclasses import replace

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from oracles import assert_close, changed
from plants import nonsymmetric_mass, random_plant

import control_bilinear as cb

TIMES = np.linspace(0, 2, 41)
INPUTS = np.array([np.sin(3 * TIMES), 0.5 + 0 * TIMES])
PLANT = random_plant(10, mass=True)
ROMS = cb.bilinear_reduce(PLANT, [2, 5], "pseudo", cb.TimeWindow(0, 1))


def test_comparison_plot():
    result = cb.compare(PLANT, ROMS, TIMES, INPUTS)
    plot = result.plot()
    assert isinstance(plot, ct.ControlPlot)
    plot.figure.canvas.draw()
    error = abs(result.plant_response.outputs - result.responses[0].outputs)
    np.testing.assert_array_equal(plot.lines[1, 1][0].get_ydata(), error[1])
    assert (plot.axes[1, 0].get_xlabel(), plot.axes[1, 0].get_ylabel()) == ("Time [s]", "y[1]")
    (shade,) = plot.axes[0, 0].patches
    assert (shade.get_x(), shade.get_width()) == (0, 1)


@pytest.mark.parametrize("plant", [PLANT, nonsymmetric_mass(11)], ids=["dense", "sparse"])
def test_error_sigma_plot(plant):
    rom = cb.bilinear_reduce(plant, 3, "pseudo", cb.FrequencyBand(1, 4))
    plot = cb.error_sigma_plot(plant, rom)
    plot.figure.canvas.draw()
    omega, drawn = (values[::40] for values in plot.lines[0, 0][0].get_data())
    error = (plant.linear_part() - rom.linear_part())(1j * omega, squeeze=False)
    assert_close(drawn, np.linalg.norm(error, 2, axis=(0, 1)), 1e-7)
    (shade,) = plot.axes[0, 0].patches
    assert (shade.get_x(), shade.get_width()) == (1, 3)


def test_plots_on_given_axes():
    figure, axes = plt.subplots(2)
    values = cb.hsv_plot(PLANT, ax=axes[0]).lines[0, 0][0].get_ydata()
    np.testing.assert_array_equal(values, cb.hankel_singular_values(PLANT))
    plot = cb.convergence_plot(ROMS, ax=axes[1])
    np.testing.assert_array_equal(plot.lines[0, 0][1].get_ydata(), ROMS[1].reduction.history)
    assert plot.figure is figure
    assert plt.get_fignums() == [figure.number]


def shown(plot):
    """Every text of the drawn figure, as it reads; none may be taken for mathematics."""
    plot.figure.canvas.draw()
    texts = [text._preprocess_math(text.get_text()) for text in plot.figure.findobj(Text)]
    return [text for text, is_math in texts if not is_math]


PLOTS = {
    "hsv": lambda plant, rom: cb.hsv_plot(rom),
    "sigma": lambda plant, rom: cb.error_sigma_plot(plant, rom, [1, 2]),
    "convergence": lambda plant, rom: cb.convergence_plot(rom),
    "comparison": lambda plant, rom: cb.compare(plant, rom, TIMES, 1).plot(),
}


@pytest.mark.parametrize("kind", PLOTS)
def test_names_are_shown_as_written(kind):
    name = r"_heat$shifted$small$\bad{$"  # hidden from legends, good mathtext, and bad
    plant = changed(random_plant(4, 1, 1), name=name + "P", outputs=[name + "y"])
    plot = PLOTS[kind](plant, cb.bilinear_reduce(plant, 2, "truncate", name=name + "R"))
    texts = shown(plot)
    legend = [text.get_text().replace(r"\$", "$") for text in plot.legend[0, 0].get_texts()]
    assert set(legend) <= set(texts)
    for suffix in "RP" if kind in ("sigma", "comparison") else "R":
        assert any(entry.startswith(name + suffix) for entry in legend)
    assert (name + "y" in texts) == (kind == "comparison")


def test_a_second_plot_keeps_the_legend_of_the_first():
    axes = plt.subplots()[1]
    axes.plot([1, 2], [1, 2], label="_hidden")
    axes.plot([1, 2], [1, 2], label="mine")
    for name in ("_first", "second"):
        legend = cb.hsv_plot(changed(PLANT, name=name), ax=axes).legend[0, 0]
    assert [text.get_text().split()[0] for text in legend.get_texts()] == [
        "_first",
        "second",
        "mine",
    ]


def test_hsv_plot_of_a_divergent_series():
    plant = cb.models.illustrative()
    with pytest.warns(cb.BilinearWarning, match="diverges") as chosen:
        report = cb.bilinear_reduce(plant, 2, "truncate").reduction
    with pytest.warns(cb.BilinearWarning) as caught:
        (line,) = cb.hsv_plot(plant).lines[0, 0]
    assert len(caught) == len(chosen) == 1
    assert f"input_scale={report.input_scale} is used" in str(caught[0].message)
    assert_close(line.get_ydata(), report.hsv, 1e-12)
    assert line.get_label().endswith(f"input scale {report.input_scale}")
    with pytest.raises(cb.DivergentSeriesError):
        cb.hsv_plot(plant, input_scale=1)


def reporting(rom, **fields):
    """A copy of a model with a changed report."""
    copy = changed(rom, drift=rom.drift, offset=rom.offset)
    copy.reduction = replace(ROMS[0].reduction, **fields)
    return copy


def fitted(rom, inputs, **fields):
    blank = dict.fromkeys(["error", "relative_error", "hsv", "optimality", "history"])
    return reporting(rom, **(blank | fields), inputs=inputs, simulated_error=0.04)


@pytest.mark.parametrize("change", [0, 1e-15, 1e-9, 1e-5, 0.02, 0.6])
@pytest.mark.parametrize("size", [3e-7, 0.123456])
def test_a_run_that_hardly_moves_has_distinct_ticks(size, change):
    history = size * (1 + change * np.array([1, 0.1, 0]))
    plot = cb.convergence_plot(reporting(ROMS[0], history=history))
    plot.figure.canvas.draw()
    low, high = plot.axes[0, 0].get_ylim()
    ticks = plot.axes[0, 0].get_yticklabels(which="both")
    labels = [t.get_text() for t in ticks if t.get_text() and low <= t.get_position()[1] <= high]
    assert len(set(labels)) == len(labels) >= 2
    assert low < history.min() <= history.max() < high


def test_convergence_of_fitted_models():
    inputs, history = cb.InputRange(0, 1), np.array([0.3, 0.1, 0.05])
    models = [fitted(ROMS[0], inputs, history=history), fitted(ROMS[0], inputs)]
    plot = cb.convergence_plot(models)
    assert [list(line.get_ydata()) for line in plot.lines[0, 0]] == [list(history), [0.04]]
    assert "Simulated error" in shown(plot)
    mixed = cb.convergence_plot([models[0], ROMS[1]]).lines[0, 0]
    assert [line.get_label().split(": ")[1] for line in mixed] == ["Simulated error", "H2 error"]


@pytest.mark.parametrize(("inputs", "u"), [(None, 0), (cb.InputRange(0.2, 0.8), 0.5)])
def test_constant_terms_are_linearized_at_the_steady_state(inputs, u):
    # x' = (u - a) x + 3 has the steady state 3 / (a - u), which is its B there.
    plant, model = (cb.BilinearSS(-a, 1, None, 1, drift=[3], offset=[7]) for a in (1, 2))
    omega = np.array([0.1, 1, 10])
    error, own = cb.error_sigma_plot(plant, fitted(model, inputs), omega).lines[0, 0]
    G1, G2 = (3 / (a - u) / (1j * omega + a - u) for a in (1, 2))
    assert_close(error.get_ydata(), abs(G1 - G2), 1e-12)
    assert_close(own.get_ydata(), abs(G1), 1e-12)
    (hsv,) = cb.hsv_plot(plant, terms=1).lines[0, 0][0].get_ydata()
    assert hsv == pytest.approx(3 / 2)


def test_a_plant_with_no_steady_state_is_linearized_at_the_origin():
    plant = cb.BilinearSS(-1, 2, None, 1)  # at u = 0.5 it has a pole at 0
    model = fitted(cb.BilinearSS(-1, 2, 9, 1), cb.InputRange(0, 1), origin=np.array([4.0]))
    error, own = cb.error_sigma_plot(plant, model, [2]).lines[0, 0]
    assert (error.get_ydata(), own.get_ydata()) == pytest.approx((1 / 2, 8 / 2))


@pytest.mark.slow
def test_of_many_outputs_the_worst_are_drawn():
    plant = random_plant(3, 1, 40)
    model = changed(plant, C=plant.C * (1 + (np.arange(40) % 3 == 2) * np.arange(40) / 99)[:, None])
    result = cb.compare(plant, model, TIMES, 1)
    plot = result.plot()
    assert [axes.get_ylabel() for axes in plot.axes[:, 0]] == [f"y[{k}]" for k in range(5, 40, 3)]
    assert "12 of 40 outputs" in plot.figure.get_suptitle()
    assert result.plot(plt.subplots(40, 2)[1]).lines.shape == (40, 2)


def test_the_legend_names_the_method_as_the_caller_did():
    plant = cb.models.heat(5)
    rom = cb.bilinear_reduce(plant, 2, "flbt", cb.FrequencyBand(0, 20))
    assert "flbt, order 2" in shown(cb.compare(plant, rom, np.linspace(0, 1, 11), 1).plot())
