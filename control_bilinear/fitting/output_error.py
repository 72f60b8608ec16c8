"""The "simulated error": the norm of each output's error, relative to that output's variation."""

import numpy as np

from .._linalg.matrices import Array

#: An output counts as constant if its variation is below this fraction of its magnitude. Rounding
#: errors add up to about that level over some thousand time steps.
_CONSTANT_TOLERANCE = 1e-9
#: An output is "tiny" if its norm is below this fraction of the largest output's. It is then either
#: in very different units, or zero up to rounding.
_TINY_OUTPUT_RATIO = 1e-15
#: A tiny output counts as zero up to rounding if the model's error in it exceeds its norm by this
#: factor, as the model's output is then not in such small units.
_ROUNDING_ERROR_RATIO = 1e3
#: A tiny output also counts as zero up to rounding if both its sample-to-sample differences and the
#: model's error exceed this fraction of its variation. For white noise the ratios are about 1.4.
_ROUNDING_ROUGHNESS = 0.5


def output_errors(exact: Array, approximate: Array) -> Array:
    """The relative error ‖y - ỹ‖ / ‖y - mean(y)‖ of each output.

    The first axis counts the outputs, and the norms are over all other axes. A model that
    overflowed has an infinite error. See `output_scales` for the denominator of a constant output.
    """
    with np.errstate(all="ignore"):
        misses = _norms(exact - approximate)
        errors = np.where(misses == 0, 0, misses / output_scales(exact, misses))
    return np.where(np.isnan(errors), np.inf, errors)


def output_scales(exact: Array, misses: Array | float = 0) -> Array:
    """The denominator of each output's relative error, which is normally ‖y - mean(y)‖.

    For a constant output it is ‖y‖, and for an output that is zero up to rounding it is the norm of
    the largest output. Time is the second axis. `misses` are the norms of the model's errors, which
    help to tell an output in tiny units from rounding noise.
    """
    rows = exact.reshape(len(exact), -1)
    sizes, swings = _norms(rows), _norms(rows - rows.mean(1, keepdims=True))
    scales = np.where(is_still(swings, sizes), sizes, swings)
    steps = _norms(np.diff(exact, axis=1, prepend=exact[:, :1]))
    is_rough = np.minimum(steps, misses) > _ROUNDING_ROUGHNESS * scales
    is_noise = is_rough | (misses >= _ROUNDING_ERROR_RATIO * sizes)
    return np.where(is_noise & (sizes <= _TINY_OUTPUT_RATIO * sizes.max()), sizes.max(), scales)


def is_still(variation: Array, size: Array) -> Array:
    """Whether each output is constant, up to the rounding of terms of magnitude `size`."""
    return variation <= _CONSTANT_TOLERANCE * size


def _norms(outputs: Array) -> Array:
    """The 2-norm of each row, safe from the overflow and underflow of squares."""
    rows = outputs.reshape(len(outputs), -1)
    peaks = abs(rows).max(1)
    return peaks * np.linalg.norm(rows / np.where(peaks > 0, peaks, 1)[:, None], axis=1)
