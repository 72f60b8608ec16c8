"""Stability at constant inputs, against closed forms and fine grids."""

import numpy as np
import pytest

from control_bilinear.fitting.penalty import repaired
from control_bilinear.stability.points import corners
from control_bilinear.stability.poles import PoleLimits
from control_bilinear.stepping.model import Model, poles_at
from control_bilinear.stepping.region import Region


def test_an_instability_inside_the_range_is_found_and_repaired():
    """The poles are -1 ± sqrt(1.002 - 400 (v - 0.31)²): stable at the corners and in the middle."""
    c, limits = np.sqrt(1.002), PoleLimits(Region.of_steps(1), 10)
    F = np.array([[[-1, c - 6.2], [c + 6.2, -1]], [[0, 20], [-20, 0]]])
    assert poles_at(F, corners(1)).real.max() < -0.99
    assert limits.unstable_point(F) == pytest.approx([0.31], abs=0.003)
    mended = repaired(limits, Model(F, *[np.zeros((2, 1))] * 4), thorough=True).F
    assert poles_at(mended, np.linspace(-1, 1, 20_001)[:, None]).real.max() < 0
    assert abs(mended - F).max() < 0.1


def test_many_inputs_have_too_many_corners_to_try():
    gains = np.random.default_rng(1).choice([-1, 1], 20) / 19.5
    F = np.append(-1, gains).reshape(-1, 1, 1)
    assert PoleLimits(Region.of_steps(20), 10).unstable_point(F, thorough=False) @ gains > 1
