"""The simulated error: a model's miss in each output, beside how much that output moves."""

import numpy as np

from .._linalg.matrices import Array

#: An output that varies by less than this share of its size shows only the rounding that some
#: thousand steps pile up.
_STILL = 1e-9
#: An output below this share of the largest one is in other units, or is rounding of zero.
_ZERO = 1e-15
#: It is rounding if a model's output is this many times as large, and so not in such units;
_OTHER_SIZE = 1e3
#: or if both its steps and the miss are above this share of its variation. Noise has about 1.4.
_NOISY = 0.5


def output_errors(exact: Array, approximate: Array) -> Array:
    """‖y - ỹ‖ / ‖y - mean(y)‖ for each output, which is on the first axis, over all the rest.

    A model that overflowed has an infinite error. See `output_scales` for an output that is still.
    """
    with np.errstate(all="ignore"):
        misses = _norms(exact - approximate)
        errors = np.where(misses == 0, 0, misses / output_scales(exact, misses))
    return np.where(np.isnan(errors), np.inf, errors)


def output_scales(exact: Array, misses: Array | float = 0) -> Array:
    """What each output's miss is divided by: the norm of its variation.

    One that never moves is measured against its size, and one that stays 0 against the largest.
    Time is the second axis. The norms of the `misses` help to tell a tiny output from rounding.
    """
    sizes, swings = _norms(exact), _swings(exact)
    scales = np.where(is_still(swings, sizes), sizes, swings)
    steps = _norms(np.diff(exact, axis=1, prepend=exact[:, :1]))
    is_noise = (misses >= _OTHER_SIZE * sizes) | (np.minimum(steps, misses) > _NOISY * scales)
    return np.where(is_noise & (sizes <= _ZERO * sizes.max()), sizes.max(), scales)


def is_still(variation: Array, size: Array) -> Array:
    """For each output, whether it never moves by more than the rounding in terms of this size."""
    return variation <= _STILL * size


def _swings(outputs: Array) -> Array:
    rows = outputs.reshape(len(outputs), -1)
    return _norms(rows - rows.mean(1, keepdims=True))


def _norms(outputs: Array) -> Array:
    """The 2-norm of each row, safe from the overflow and underflow of squares."""
    rows = outputs.reshape(len(outputs), -1)
    peaks = abs(rows).max(1)
    return peaks * np.linalg.norm(rows / np.where(peaks > 0, peaks, 1)[:, None], axis=1)
