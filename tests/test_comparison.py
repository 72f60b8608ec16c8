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
