import copy
import dataclasses
from xml.etree import ElementTree

import numpy as np
import pytest
from oracles import assert_close, scalar, simulate
from plants import random_plant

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


def test_output_errors():
    exact = simulate(PLANT, TIMES, INPUTS)
    misses = [np.linalg.norm(exact - simulate(rom, TIMES, INPUTS), axis=1) for rom in ROMS]
    errors = np.array(misses) / (exact.std(1) * np.sqrt(len(TIMES)))
    result = cb.compare(PLANT, ROMS, T=TIMES, U=INPUTS)
    assert result.output_errors == pytest.approx(errors, rel=1e-4)
    assert cb.compare(PLANT, ROMS[0], TIMES, INPUTS).output_errors.shape == (2,)
    assert f"{100 * errors[1, 1]:.3g}%" in str(result).splitlines()[2]
    with pytest.raises(TypeError, match="needs timepts and inputs"):
        cb.compare(PLANT, ROMS, T=TIMES)


def test_kelvin_and_a_still_output():
    def sensors(gain):
        return cb.BilinearSS(-1, 0, 1, [[gain], [0]], offset=[300, 5])

    result = cb.compare(sensors(1), sensors(1.1), TIMES, np.sin(2 * np.pi * TIMES))
    assert result.relative_error < 1e-3
    assert 0.1 <= result.output_errors[0] < 0.12
    assert result.output_errors[1] == 0


def test_many_outputs_print_the_worst():
    plant, model = (cb.BilinearSS(-1, 0, 1, np.append(np.ones(9), c)[:, None]) for c in (1, 2))
    assert "% in y[9]" in str(cb.compare(plant, model, TIMES, 1))


def test_a_start_in_kelvin():
    """The field is 47 K off in one place, which is little beside its norm."""
    plant = cb.models.heat(6)
    rom = cb.bilinear_reduce(plant, 3, "truncate")
    rom.reduction = dataclasses.replace(rom.reduction, origin=np.full(36, 300.0))
    start = rom.reduction.reconstruct([1, 2, 3])
    response = cb.compare(plant, rom, TIMES, 0, X0=start).responses[0]
    assert response.outputs[0] == pytest.approx(rom.C[0] @ [1, 2, 3])
    start[20] += 47
    with pytest.warns(cb.BilinearWarning, match="poorly represented.*initial_states"):
        cb.compare(plant, rom, TIMES, 0, start)


def test_a_report_without_the_mass_matrix():
    old = copy.copy(ROMS[1])
    old.reduction = dataclasses.replace(old.reduction, projector=None)
    start = old.reduction.V @ np.arange(5)
    errors = cb.compare(PLANT, [old, ROMS[1]], TIMES, INPUTS, start).max_error
    assert errors[0] == pytest.approx(errors[1])


def test_inputs_outside_the_range():
    rom = copy.copy(ROMS[1])
    limits = cb.InputRange([-1, 0], 1, bandwidth=[None, 0])
    rom.reduction = dataclasses.replace(rom.reduction, inputs=limits)
    cb.compare(PLANT, rom, TIMES, INPUTS)
    with pytest.warns(cb.BilinearWarning, match=r"u\[0\] spans .*outside \[-1, 1\]"):
        cb.compare(PLANT, rom, [0, np.pi], lambda t: [1.5 * np.sin(t), 1])
    with pytest.warns(cb.BilinearWarning, match=r"u\[1\].*parameter"):
        cb.compare(PLANT, rom, TIMES, abs(INPUTS[::-1]))


@pytest.mark.parametrize("name", [None, "small"])
def test_a_model_of_the_shifted_plant(name):
    plant = cb.models.heat(5)
    about = plant.shifted(-10)
    rom = cb.bilinear_reduce(about, 3, name=name)
    assert cb.compare(about, rom, TIMES, np.sin(TIMES)).output_errors < 0.01
    with pytest.warns(cb.BilinearWarning, match=r"operating points.*plant.shifted\(u0\)"):
        cb.compare(plant, rom, TIMES, np.sin(TIMES) - 10)


def test_a_shift_and_a_default_name_are_remembered(tmp_path):
    plant = cb.models.heat(3)
    about = plant.shifted(-10)
    rom = cb.bilinear_reduce(about, 2, "truncate")
    cb.save(rom, tmp_path / "rom.mat")
    rom = cb.load(tmp_path / "rom.mat")
    assert "truncate, order 2" in str(cb.compare(plant.shifted(-4).shifted(-6), rom, TIMES, 1))
    rom.name = "mine$reduced"
    for other in (plant, plant.shifted(-5)):
        with pytest.warns(cb.BilinearWarning, match=r"mine\$reduced, order 2 and .* operating"):
            cb.compare(other, rom, TIMES, 1)
    cb.compare(about, plant.linearize(plant.operating_point(-10)), TIMES, 1)


def test_notebook_tables():
    plant = cb.BilinearSS(-1, 0, 1, 1, name="<b>$a$", outputs=["x<y"])
    for shown in (cb.compare(plant, plant, TIMES, 1), ROMS[0].reduction):
        table = ElementTree.fromstring(shown._repr_html_())
        words = " ".join("".join(cell.itertext()) for row in table.iter("tr") for cell in row)
        assert words.split() == str(shown).split()


def test_each_output_has_its_peak_and_the_table_names_the_norm():
    plant, model = (cb.BilinearSS(-1, 0, 1, C) for C in ([[3], [4]], [[0], [0]]))
    result = cb.compare(plant, model, np.linspace(0, 30, 31), 1)
    assert (*result.peak_errors, result.max_error) == pytest.approx((3, 4, 5))
    header, row = str(result).splitlines()[:2]
    assert "max error (2-norm)" in header
    assert {"3", "4", "5.000e+00"} <= set(row.split())
    assert cb.compare(plant, [model] * 3, TIMES, 1).peak_errors.shape == (3, 2)


def test_errors_count_in_the_interval():
    plant, t = cb.BilinearSS(-1, 0, 1, 1), np.linspace(10, 13, 31)
    result = cb.compare(plant, 2 * plant, t, 1, interval=cb.TimeWindow(0.5, 1.3))
    y = 1 - np.exp(10 - t[5:14])
    assert (*result.peak_errors, result.max_error) == pytest.approx((y[-1], y[-1]))
    assert result.output_errors == pytest.approx(np.linalg.norm(y) / np.linalg.norm(y - y.mean()))
    assert (result.interval, list(result.initial_state)) == (cb.TimeWindow(0.5, 1.3), [0])
    with pytest.raises(ValueError, match="no time of timepts lies in"):
        cb.compare(plant, plant, t, 1, interval=cb.TimeWindow(10, 13))
    with pytest.raises(TypeError, match="must be a TimeWindow"):
        cb.compare(plant, plant, t, 1, interval=cb.FrequencyBand(0, 1))


def test_a_run_that_outlasts_the_horizon():
    def pair(slowest):
        rates = np.array([slowest, 10, 100])
        plant = cb.BilinearSS(-np.diag(rates), -0.5 * np.diag([0, 10, 100]), rates, np.ones(3))
        window, inputs = cb.TimeWindow(0, 1), cb.InputRange(0, 1)
        return plant, cb.bilinear_reduce(plant, 2, "truncate", window, inputs=inputs)

    slow, t = pair(0.01), np.linspace(0, 30, 301)
    with pytest.warns(cb.BilinearWarning, match="outlasts the horizon .* had not settled"):
        cb.compare(*slow, t, 1)
    cb.compare(*slow, 7 + t / 30, 1)
    cb.compare(*slow, t, 1, interval=cb.TimeWindow(0, 1))
    cb.compare(*pair(6), t, 1)
