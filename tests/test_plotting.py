import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import assert_close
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
