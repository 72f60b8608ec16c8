import numpy as np
import pytest

import control_bilinear as cb
from control_bilinear.fitting.output_error import output_errors

WAVE = np.sin(np.linspace(0, 4 * np.pi, 200, endpoint=False)).reshape(2, 100)


def test_units_and_origin_do_not_matter():
    exact = np.array([WAVE, 273.15 + WAVE, 1e-9 * WAVE])
    approximate = np.array([0.9 * WAVE, 273.15 + 0.9 * WAVE, 0.9e-9 * WAVE])
    for unit in (1, 1e-200, 1e200):
        assert output_errors(unit * exact, unit * approximate) == pytest.approx([0.1] * 3)


def test_outputs_that_never_move():
    exact = np.array([WAVE, 5 + 1e-14 * WAVE, 0 * WAVE, 0 * WAVE])
    errors = output_errors(exact, exact + np.array([0, 0.05, 0, 0.5])[:, None, None])
    assert errors == pytest.approx([0, 0.01, 0, 0.1])
    assert output_errors(np.zeros((2, 3)), np.eye(2, 3, 2)).tolist() == [np.inf, 0]


def test_overflow_is_an_infinite_error():
    approximate = np.array([WAVE + np.inf, WAVE + np.nan, WAVE])
    assert output_errors(np.array([WAVE] * 3), approximate).tolist() == [np.inf, np.inf, 0]


@pytest.mark.parametrize("gain", [0, 0.9, 3])
def test_a_tiny_output_beside_a_huge_one_has_its_own_error(gain):
    exact = np.array([1e9 * WAVE.T, 1e-9 * WAVE.T[:, ::-1]])
    errors = output_errors(exact, exact * np.array([1, gain])[:, None, None])
    assert errors == pytest.approx([0, abs(1 - gain)])


def test_compare_sees_a_tiny_output():
    plant, rom = (cb.BilinearSS(-1, 0, 1, [[1e9], [c]]) for c in (1e-9, 1.1e-9))
    errors = cb.compare(plant, rom, np.linspace(0, 5, 51), 1).output_errors
    assert errors == pytest.approx([0, 0.3248], abs=1e-4)


def test_rounding_of_zero_has_no_error_of_its_own():
    wave, noise = WAVE.ravel(), 1e-16 * np.random.default_rng(0).standard_normal((2, WAVE.size))
    exact = np.array([wave, noise[0], noise[0], 1e-17 * wave, 0 * wave])
    approximate = np.array([wave, noise[1], 1e-4 * wave, 1e-4 * wave, 0 * wave])
    assert output_errors(exact, approximate) == pytest.approx([0, 0, 1e-4, 1e-4, 0], abs=1e-12)
