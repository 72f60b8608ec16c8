import numpy as np
import pytest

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
