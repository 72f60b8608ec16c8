import dataclasses
import math
import pickle

import numpy as np
import pytest

import control_bilinear as cb


def test_it_is_an_immutable_value():
    limits = np.array([0.0, 1])
    inputs = cb.InputRange(limits, 2, bandwidth=[None, 0])
    limits[0] = 1
    assert inputs == cb.InputRange([0, 1], 2.0, bandwidth=(math.inf, 0)) != cb.InputRange([0, 1], 2)
    assert len({inputs, pickle.loads(pickle.dumps(inputs))}) == 1
    assert str(inputs) == "[0, 2], [1, 2] constant"
    assert cb.InputRange(np.array(0.5), np.float32(1)) == cb.InputRange(0.5, 1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        inputs.low = 0


@pytest.mark.parametrize(
    ("low", "high", "bandwidth", "error", "message"),
    [
        ([0, 3], [1, 2], None, ValueError, "input 1 has low = 3 and high = 2"),
        (0, math.inf, None, ValueError, "high must be finite"),
        (math.nan, 1, None, ValueError, "low is NaN"),
        ([0, 0], [1, 1, 1], None, ValueError, r"lengths \[2, 3\]"),
        ([], 1, None, ValueError, "low is empty"),
        (0, 1, -1, ValueError, "bandwidth is -1"),
        ("0", 1, None, TypeError, "low must be a real number"),
        ([[0, 1]], 1, None, TypeError, "low must be a real number"),
    ],
)
def test_bad_limits(low, high, bandwidth, error, message):
    with pytest.raises(error, match=message):
        cb.InputRange(low, high, bandwidth=bandwidth)
