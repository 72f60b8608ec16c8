import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import assert_close, scalar, simulate
from plants import nonsymmetric_mass, random_plant

import control_bilinear as cb

TIMES = np.linspace(0, 2, 41)
INPUTS = np.array([np.sin(3 * TIMES), 0.5 + 0 * TIMES])
PLANT = random_plant(10, mass=True)
ROMS = cb.bilinear_reduce(PLANT, [2, 5], "pseudo", cb.TimeWindow(0, 1))


def test_figures():
    exact = simulate(PLANT, TIMES, INPUTS)
    errors = [np.linalg.norm(exact - simulate(rom, TIMES, INPUTS), axis=0).max() for rom in ROMS]
    several, one = (cb.compare(PLANT, roms, TIMES, INPUTS) for roms in (ROMS, ROMS[0]))
    assert several.max_error == pytest.approx(errors, rel=1e-5)
    assert several.relative_error == pytest.approx(
        errors / np.linalg.norm(exact, axis=0).max(), 1e-5
    )
    assert several.speedup.shape == (2,)
    assert one.max_error == several.max_error[0]
    assert isinstance(one.speedup, float)
    assert f"{errors[1]:.3e}" in str(several).splitlines()[2]


def test_initial_states():
    rom = ROMS[1]
    x0 = rom.reduction.V @ np.arange(5)
    response = cb.compare(PLANT, rom, TIMES, INPUTS, x0).responses[0]
    assert_close(response.outputs, simulate(rom, TIMES, INPUTS, np.arange(5)), 1e-6)
    with pytest.warns(cb.BilinearWarning, match="poorly represented"):
        cb.compare(PLANT, ROMS[0], TIMES, INPUTS, np.eye(10)[3])
    with pytest.raises(ValueError, match="no reduction report"):
        cb.compare(PLANT, rom.linear_part(), TIMES, INPUTS, x0)


def test_a_model_that_overflows_does_not_hide_the_others():
    with pytest.warns(cb.BilinearWarning, match="overflows"):
        result = cb.compare(scalar(), [scalar(A=900), scalar(C=2)], [0, 1], 1)
    assert result.max_error == pytest.approx([np.inf, 1])
    assert len(result.plot().lines[0, 1]) == 1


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
