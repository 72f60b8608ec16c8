"""Samples that are not the plant's: outliers, filler values, a sensor's limit; and gaps in time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._linalg.matrices import Array
from ..fitting.records import Record
from .regression import interpolated, past, regress, robust_deviation

#: A step is a gap if it is longer than this multiple of nearly all others.
_GAP_RATIO, _USUAL_STEPS = 4, 0.95
#: An outlier departs from the median of this number of samples about it, so up to four may adjoin.
_MEDIAN_WINDOW = 9
#: It does so by this multiple of the noise and of the sensor's resolution, and by this fraction of
#: the output's span. A smaller one does no harm.
_NOISE_RATIO, _RESOLUTION_RATIO, _LEAST_OUTLIER = 6, 3, 0.03
#: An ARX model with this number of lags leaves this fraction of that departure unexplained.
_LAGS, _UNEXPLAINED = 3, 0.6
#: A pass takes the outliers down to this fraction of the largest, which distort the ARX model most.
_PER_PASS, _MOST_PASSES = 0.25, 8
#: The equal samples in a row that may show a limit or a filler.
_LEAST_FLAT = 3
#: A plant comes to rest by changes below this fraction of its span, and a limit cuts in abruptly.
_GENTLE = 1e-5
#: At a limit that a coarse sensor creeps up to, an input's effect varies by this fraction of its
#: range, and the limit has this multiple of the samples of the next value.
_MOVING_INPUT, _PILE_UP = 0.15, 5


class Screened(NamedTuple):
    """The runs to fit; and for each given run, its ignored samples and those that follow a gap."""

    records: list[Record]
    ignored: tuple[Array, ...]
    gaps: tuple[Array, ...]


def screened(records: list[Record], limits: bool = True) -> Screened:
    """The records with NaN for their bad samples, and cut at their gaps.

    Without `limits`, an output that sticks at a limit is taken to be the plant's own.
    """
    usual = np.quantile(np.concatenate([np.diff(run.times) for run in records]), _USUAL_STEPS)
    gaps = [np.flatnonzero(np.diff(run.times) > _GAP_RATIO * usual) + 1 for run in records]
    ends = np.cumsum([len(run.times) for run in records])
    firsts = np.concatenate(
        [np.append(0, own) + k for own, k in zip(gaps, [0, *ends], strict=False)]
    )
    times, u, y = (np.concatenate(parts) for parts in zip(*records, strict=True))
    age = np.arange(len(y)) - firsts[np.searchsorted(firsts, np.arange(len(y)), "right") - 1]
    v, was_known = (u - u.mean(0)) / np.where(u.std(0) > 0, u.std(0), 1), ~np.isnan(y)
    flat: Callable[..., Array] = functools.partial(_flat_samples, limits=limits)
    for output in y.T:
        for find in (flat, _outliers, flat):  # an outlier may hide a limit
            if len(np.unique(output[~np.isnan(output)])) > _LEAST_FLAT:
                output[find(output, v, age)] = np.nan
    pieces = zip(*(np.split(part, firsts[1:]) for part in (times, u, y)), strict=True)
    kept = [Record(*piece) for piece in pieces if len(piece[0]) > 1]
    ignored = np.split((was_known & np.isnan(y)).any(1), ends[:-1])
    return Screened(kept, tuple(map(np.flatnonzero, ignored)), tuple(gaps))


def _resolution(y: Array) -> float:
    return float(np.diff(np.unique(y[~np.isnan(y)])).min())


def _flat_samples(y: Array, v: Array, age: Array, limits: bool) -> Array:
    """The samples at the lowest or highest value, or at zero, if the output sticks there."""
    known = np.flatnonzero(~np.isnan(y))
    is_bad, values, resolution = np.zeros(len(y), bool), y[known], _resolution(y)
    repeats = np.diff(values, prepend=np.nan) == 0
    extremes = values.min(), values.max()
    for level in {*extremes, 0.0}:
        is_flat = values == level
        first, last = np.flatnonzero(np.diff(is_flat, prepend=False, append=False)).reshape(-1, 2).T
        if not (is_long := last - first >= _LEAST_FLAT).any():
            continue
        others = values[~is_flat]
        entered = first[is_long & (age[known[first]] > 0) & (first > 0)]
        jump = np.median(abs(values[entered - 1] - level)) if len(entered) else 0
        is_abrupt = jump > max(_RESOLUTION_RATIO * resolution, _GENTLE * np.ptp(others))
        is_filler = (
            abs(others - level).min() > np.ptp(others) / 2 and repeats[~is_flat].mean() < 0.9
        )
        is_limit = is_abrupt and repeats[~is_flat].mean() < 0.5
        if level in extremes and len(entered) and not is_limit:
            stretches = zip(first[is_long], last[is_long], strict=True)
            inner = np.concatenate([known[a : (a + b) // 2] for a, b in stretches if a > 0])
            following = others == others[abs(others - level).argmin()]
            piles_up = is_flat.sum() > _PILE_UP * following.sum() and not is_abrupt
            is_limit = piles_up and _input_moves(y, v, known[~is_flat], inner)
        is_bad[known[is_flat]] = is_filler or (is_limit and (limits or level not in extremes))
    return is_bad


def _input_moves(y: Array, v: Array, free: Array, flat: Array) -> bool:
    """Whether the inputs in the flat samples call for outputs that differ."""
    effect = v @ regress(v[free], y[free])[0][:-1]
    return bool(np.ptp(np.quantile(effect[flat], [0.1, 0.9])) > _MOVING_INPUT * np.ptp(effect))


def _running_median(y: Array) -> Array:
    """With mirrored ends. The `median_filter` of SciPy 1.15.0 can crash the interpreter."""
    padded = np.pad(y, _MEDIAN_WINDOW // 2, "reflect")
    return np.asarray(np.median(sliding_window_view(padded, _MEDIAN_WINDOW), axis=1))


def _outliers(y: Array, v: Array, age: Array) -> Array:
    """The samples that jump away and back, where neither the past nor the inputs explain that."""
    is_known, filled = ~np.isnan(y), interpolated(y)
    pieces = np.split(filled, np.flatnonzero(age == 0)[1:])
    smooth = np.concatenate([_running_median(piece) for piece in pieces])
    departure, span = filled - smooth, np.ptp(smooth)
    least = max(_RESOLUTION_RATIO * _resolution(y), _LEAST_OUTLIER * span)
    is_suspect, is_bad = is_known & (abs(departure) > least), np.zeros(len(y), bool)
    rows = np.flatnonzero(age >= _LAGS)
    if not span or is_known[rows].sum() < 10 * (1 + _LAGS) * (1 + 2 * v.shape[1]):
        return is_suspect & (abs(departure) > span) & (span > 0)
    for _ in range(_MOST_PASSES):
        if not (is_suspect & ~is_bad).any():
            break
        clean = (interpolated(np.where(is_bad, np.nan, y)) - smooth.mean())[:, None] / span
        X = [past(clean, rows, _LAGS), past(v, rows, _LAGS, 0), past(clean * v, rows, 1)]
        is_sound = (is_known & ~is_bad)[:, None]
        sound = np.all(past(is_sound, rows, 1, 0), axis=1)
        residual = np.zeros(len(y))
        residual[rows] = span * regress(np.hstack(X), clean[rows, 0], sound)[1]
        noise = robust_deviation(residual[rows[sound]])
        is_new = is_suspect & ~is_bad & (residual * departure > _UNEXPLAINED * departure**2)
        sizes = np.where(is_new, np.minimum(abs(residual), abs(departure)), 0)
        if sizes.max() <= _NOISE_RATIO * noise:
            break
        is_new = sizes > max(_NOISE_RATIO * noise, _PER_PASS * sizes.max())
        for _ in range(_MEDIAN_WINDOW // 2):  # the rest of a burst follows from its first sample
            is_new[1:] |= is_new[:-1] & is_suspect[1:] & (departure[1:] * departure[:-1] > 0)
        is_bad |= is_new
    # The first samples of a run have no past, so only those far beyond all others are taken.
    others = y[is_known & ~is_bad & (age >= _LAGS)]
    return is_bad | (is_suspect & (age < _LAGS) & (abs(departure) > np.ptp(others)))
