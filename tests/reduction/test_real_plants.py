"""Plants in physical units, each reduced by one call and set against its full simulation."""

import numpy as np
import pytest
import real_plants

import control_bilinear as cb

pytestmark = pytest.mark.filterwarnings("ignore:the Volterra series diverges")


def test_boost_converter_through_start_up_and_duty_steps():
    plant, t = cb.models.boost(), np.linspace(0, 0.08, 401)
    duty = np.select([t < 0.02, t < 0.04, t < 0.06], [0.5, 0.7, 0.3], 0.6)
    rom = cb.bilinear_reduce(plant, 6)
    assert cb.compare(plant, rom, t, duty).output_errors.max() < 0.01


@pytest.mark.slow
def test_cooling_plate_from_its_hot_start():
    pytest.importorskip("skfem")
    plant, start, *_ = real_plants.cooling_plate(600)
    t, window = np.linspace(0, 60, 61), cb.TimeWindow(0, 60)
    u = [np.where(t < 30, 4000, 800), 2750 + 2250 * np.sin(t / 5), 40.0 * (t > 10), 20 + t / 3]
    scale = [4000, 4000, 30, 30]
    rom = cb.bilinear_reduce(plant, 24, "truncate", window, initial_states=start, input_scale=scale)
    exact = cb.forced_response(plant, t, u, start, return_states=True, rtol=1e-5)
    run = cb.forced_response(rom, t, u, rom.reduction.project(start), return_states=True)
    assert abs(run.outputs - exact.outputs).max() < 0.1
    assert abs(rom.reduction.reconstruct(run.states) - exact.states).max() < 2


@pytest.mark.slow
def test_fokker_planck_on_the_whole_range():
    plant, start = cb.models.fokker_planck(50, 30), cb.models.stationary_density(50, 30)
    rom, t = cb.bilinear_reduce(plant, 6, initial_states=start), np.linspace(0, 10, 51)
    assert cb.compare(plant, rom, t, np.sin(t), start, rtol=1e-5).max_error < 0.002


def test_rc_network_with_nodes_that_have_no_capacitor():
    plant, t = real_plants.rc_network(900), np.linspace(0, 0.02, 41)
    rom = cb.bilinear_reduce(plant, 8, "truncate")
    u = [np.sin(300 * t) ** 2, 1.0 * (t > 0.01)]
    assert cb.compare(plant, rom, t, u, rtol=1e-5).output_errors.max() < 0.01


def test_variable_damper():
    plant, t = real_plants.variable_damper(), np.linspace(0, 5, 201)
    rom = cb.bilinear_reduce(plant, 16, "truncate", cb.FrequencyBand(0, 30))
    u = [200 + 200 * np.sin(t), np.sin(7 * t)]
    assert cb.compare(plant, rom, t, u).output_errors.max() < 0.01
