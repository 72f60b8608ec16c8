"""Clean a log: mark outliers, filler values and saturated samples as missing, and split at gaps.

A filler is a constant, such as 0 or -999, that a logger writes when it has no reading.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._linalg.matrices import Array
from ..fitting.records import Record
from .regression import interpolated, past, regress, robust_deviation

#: A time step is a gap in the log if it exceeds the usual step by this factor.
_GAP_RATIO = 4
#: Quantile of all time steps that serves as the usual step in the test for gaps.
_USUAL_STEP_QUANTILE = 0.95
#: Window of the running median from which outliers deviate, in samples. It detects bursts of up to
#: four consecutive outliers.
_MEDIAN_WINDOW = 9
#: Minimum size of an outlier, in standard deviations of the noise.
_MIN_NOISE_RATIO = 6
#: Minimum size of an outlier, or of an abrupt jump, in quantization steps of the sensor.
_MIN_RESOLUTION_RATIO = 3
#: Minimum size of an outlier relative to the output's range. A smaller one does not harm the fit.
_MIN_OUTLIER_FRACTION = 0.03
#: Number of lags of the ARX model that tests whether the dynamics explain a suspected outlier.
_ARX_LAGS = 3
#: A sample is an outlier only if its ARX residual is above this fraction of its deviation from the
#: running median, and has the same sign.
_MIN_UNEXPLAINED_FRACTION = 0.6
#: Each pass removes only the outliers above this fraction of the largest, and then refits the ARX
#: model, which the largest outliers distort most.
_PASS_FRACTION = 0.25
#: Maximum number of passes that remove outliers and refit the ARX model.
_MAX_PASSES = 8
#: Minimum number of consecutive equal samples that can indicate saturation or a filler value.
_MIN_FLAT_SAMPLES = 3
#: Minimum jump into a flat stretch, relative to the output's range, that counts as abrupt.
#: Saturation sets in abruptly, whereas a plant settles by smaller changes.
_MIN_ABRUPT_JUMP = 1e-5
#: A flat stretch that is entered gradually counts as saturation only if the inputs' static effect
#: on the output varies, during the stretch, by more than this fraction of its whole range.
_MIN_INPUT_EFFECT = 0.15
#: A flat level that is entered gradually counts as saturation only if it has more samples than the
#: nearest other value of the output, by this factor.
_MIN_PILE_UP_RATIO = 5


class Screened(NamedTuple):
    """The cleaned records, and what was changed in each of the original runs.

    `ignored` has the indices of the samples that were marked as missing, and `gaps` has the indices
    of the first sample after each gap in time.
    """

    records: list[Record]
    ignored: tuple[Array, ...]
    gaps: tuple[Array, ...]


def screened(records: list[Record], limits: bool = True) -> Screened:
    """Replace the bad output samples of the records by NaN, and split the records at gaps in time.

    If `limits` is False, samples at which an output saturates are kept as the plant's behaviour.
    """
    steps = [np.diff(run.times) for run in records]
    usual = np.quantile(np.concatenate(steps), _USUAL_STEP_QUANTILE)
    gaps = [np.flatnonzero(own > _GAP_RATIO * usual) + 1 for own in steps]
    ends = np.cumsum([len(run.times) for run in records])
    firsts = np.concatenate(
        [np.append(0, own) + k for own, k in zip(gaps, [0, *ends], strict=False)]
    )
    times, u, y = (np.concatenate(parts) for parts in zip(*records, strict=True))
    age = np.arange(len(y)) - firsts[np.searchsorted(firsts, np.arange(len(y)), "right") - 1]
    v, was_known = (u - u.mean(0)) / np.where(u.std(0) > 0, u.std(0), 1), ~np.isnan(y)
    flat: Callable[..., Array] = functools.partial(_flat_samples, limits=limits)
    for output in y.T:
        # Saturation is sought twice, since an outlier beyond the limit hides it the first time.
        for find in (flat, _outliers, flat):
            if len(np.unique(output[~np.isnan(output)])) > _MIN_FLAT_SAMPLES:
                output[find(output, v, age)] = np.nan
    pieces = zip(*(np.split(part, firsts[1:]) for part in (times, u, y)), strict=True)
    kept = [Record(*piece) for piece in pieces if len(piece[0]) > 1]
    ignored = np.split((was_known & np.isnan(y)).any(1), ends[:-1])
    return Screened(kept, tuple(map(np.flatnonzero, ignored)), tuple(gaps))


def _resolution(y: Array) -> float:
    return float(np.diff(np.unique(y[~np.isnan(y)])).min())


def _flat_samples(y: Array, v: Array, age: Array, limits: bool) -> Array:
    """The mask of the samples where the output y is saturated or holds a filler value.

    Only stretches at the output's minimum, at its maximum or at zero are considered. `v` holds the
    standardized inputs, and `age` is each sample's index within its run.
    """
    known = np.flatnonzero(~np.isnan(y))
    is_bad, values, resolution = np.zeros(len(y), bool), y[known], _resolution(y)
    repeats = np.diff(values, prepend=np.nan) == 0
    extremes = values.min(), values.max()
    for level in {*extremes, 0.0}:
        is_flat = values == level
        first, last = np.flatnonzero(np.diff(is_flat, prepend=False, append=False)).reshape(-1, 2).T
        if not (is_long := last - first >= _MIN_FLAT_SAMPLES).any():
            continue
        others = values[~is_flat]
        entered = first[is_long & (age[known[first]] > 0) & (first > 0)]
        jump = np.median(abs(values[entered - 1] - level)) if len(entered) else 0
        min_jump = max(_MIN_RESOLUTION_RATIO * resolution, _MIN_ABRUPT_JUMP * np.ptp(others))
        is_abrupt = jump > min_jump
        is_filler = (
            abs(others - level).min() > np.ptp(others) / 2 and repeats[~is_flat].mean() < 0.9
        )
        is_limit = is_abrupt and repeats[~is_flat].mean() < 0.5
        if level in extremes and len(entered) and not is_limit:
            stretches = zip(first[is_long], last[is_long], strict=True)
            inner = np.concatenate([known[a : (a + b) // 2] for a, b in stretches if a > 0])
            following = others == others[abs(others - level).argmin()]
            piles_up = is_flat.sum() > _MIN_PILE_UP_RATIO * following.sum() and not is_abrupt
            is_limit = piles_up and _input_moves(y, v, known[~is_flat], inner)
        is_bad[known[is_flat]] = is_filler or (is_limit and (limits or level not in extremes))
    return is_bad


def _input_moves(y: Array, v: Array, free: Array, flat: Array) -> bool:
    """Whether the inputs vary enough in the `flat` samples that the output y should have moved.

    The inputs' effect is estimated by a static linear regression on the `free` samples.
    """
    effect = v @ regress(v[free], y[free])[0][:-1]
    return bool(np.ptp(np.quantile(effect[flat], [0.1, 0.9])) > _MIN_INPUT_EFFECT * np.ptp(effect))


def _running_median(y: Array) -> Array:
    """The running median, with mirrored ends. SciPy 1.15.0's `median_filter` can crash Python."""
    padded = np.pad(y, _MEDIAN_WINDOW // 2, "reflect")
    return np.asarray(np.median(sliding_window_view(padded, _MEDIAN_WINDOW), axis=1))


def _outliers(y: Array, v: Array, age: Array) -> Array:
    """The mask of outliers: spikes off the running median that an ARX model does not predict."""
    is_known, filled = ~np.isnan(y), interpolated(y)
    pieces = np.split(filled, np.flatnonzero(age == 0)[1:])
    smooth = np.concatenate([_running_median(piece) for piece in pieces])
    departure, span = filled - smooth, np.ptp(smooth)
    least = max(_MIN_RESOLUTION_RATIO * _resolution(y), _MIN_OUTLIER_FRACTION * span)
    is_suspect, is_bad = is_known & (abs(departure) > least), np.zeros(len(y), bool)
    rows = np.flatnonzero(age >= _ARX_LAGS)
    if not span or is_known[rows].sum() < 10 * (1 + _ARX_LAGS) * (1 + 2 * v.shape[1]):
        return is_suspect & (abs(departure) > span) & (span > 0)
    for _ in range(_MAX_PASSES):
        if not (is_suspect & ~is_bad).any():
            break
        clean = (interpolated(np.where(is_bad, np.nan, y)) - smooth.mean())[:, None] / span
        X = [past(clean, rows, _ARX_LAGS), past(v, rows, _ARX_LAGS, 0), past(clean * v, rows, 1)]
        is_sound = (is_known & ~is_bad)[:, None]
        sound = np.all(past(is_sound, rows, 1, 0), axis=1)
        residual = np.zeros(len(y))
        residual[rows] = span * regress(np.hstack(X), clean[rows, 0], sound)[1]
        noise = robust_deviation(residual[rows[sound]])
        is_unexplained = residual * departure > _MIN_UNEXPLAINED_FRACTION * departure**2
        is_new = is_suspect & ~is_bad & is_unexplained
        sizes = np.where(is_new, np.minimum(abs(residual), abs(departure)), 0)
        if sizes.max() <= _MIN_NOISE_RATIO * noise:
            break
        is_new = sizes > max(_MIN_NOISE_RATIO * noise, _PASS_FRACTION * sizes.max())
        # The ARX residual flags only the first sample of a burst, so extend each outlier to the
        # following suspects that deviate in the same direction.
        for _ in range(_MEDIAN_WINDOW // 2):
            is_new[1:] |= is_new[:-1] & is_suspect[1:] & (departure[1:] * departure[:-1] > 0)
        is_bad |= is_new
    # The first samples of a run have no ARX prediction. They count as outliers only if they deviate
    # by more than the whole range of the good samples.
    others = y[is_known & ~is_bad & (age >= _ARX_LAGS)]
    return is_bad | (is_suspect & (age < _ARX_LAGS) & (abs(departure) > np.ptp(others)))
