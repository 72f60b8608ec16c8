"""Random input signals in [-1, 1]. Time runs from 0 to 1, and rates are in radians per run."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.signal import fftconvolve

from ..._linalg.matrices import Array

#: Shortest mean time between the jumps of a piecewise constant input, as a fraction of the run.
_MIN_DWELL = 0.01
#: Shortest mean time between the jumps of a bang-bang input, as a fraction of the run.
_MIN_SWITCHING_DWELL = 0.025
#: The kinds of signal that the training runs cycle through. With steps alone, a fit overfits.
MIXED = ("steps", "waves", "smooth", "steps", "switching", "waves", "smooth", "constant")
#: The kinds of signal for validation and test runs. More of them are bang-bang ("switching"),
#: because jumps across the whole range cause the largest errors.
HARSH = ("switching", "waves", "steps", "switching", "smooth", "waves", "switching", "constant")
#: The kinds of signal for the fastest of several time scales. Most are sine waves near the top of
#: the bandwidth ("top"), where a model's error is largest.
FASTEST = ("top", "switching", "top", "waves", "top", "steps", "top", "top")
#: Lowest speed of a run's leading input, on a logarithmic scale from 0 (one change per run) to 1
#: (the shortest dwell time). A slower input is practically constant.
_MIN_SPEED = 0.15
#: Probability that an input is held constant in a run, if there are several inputs.
_CONSTANT_PROBABILITY = 0.15
#: Increment of the speed, modulo 1, between runs of one kind. The golden ratio spreads the speeds
#: evenly for any number of runs.
_GOLDEN_RATIO_STEP = (math.sqrt(5) - 1) / 2


def in_range(
    rng: np.random.Generator, t: Array, runs: int, rates: Array, bilinear: int, kinds: Sequence[str]
) -> Array:
    """Random inputs (times, runs, inputs) with the bandwidths `rates`, cycling through `kinds`.

    The first `bilinear` inputs multiply the state. The plant reaches its extremes when they act
    together, which independent signals seldom do. So in some runs they share one random signal.
    """
    v = np.empty((len(t), runs, len(rates)))
    for run in range(runs):
        turn, place = divmod(run, len(kinds))
        speed = (turn * _GOLDEN_RATIO_STEP + place / len(kinds) + 0.1 * rng.random()) % 1
        kind, speed = kinds[place], _MIN_SPEED + (1 - _MIN_SPEED) * speed
        shared, together = rng.integers(2**32), (0, bilinear, 0, 0, len(rates))[run % 5]
        for k, rate in enumerate(rates):
            source = np.random.default_rng(shared) if k < together else rng
            is_constant = kind == "constant" or not rate
            if is_constant or (len(rates) > 1 and source.random() < _CONSTANT_PROBABILITY):
                v[:, run, k] = _levels(source, 1)
            else:
                own = speed if k < together or k == run % len(rates) else rng.random()
                v[:, run, k] = _moving(source, t, kind, own, rate)
    return v


def _levels(rng: np.random.Generator, count: int) -> Array:
    """Random values in [-1, 1] that favour the two limits, where a model's error is largest."""
    return np.clip(1.05 * np.cos(np.pi * rng.random(count)), -1, 1)


def _moving(rng: np.random.Generator, t: Array, kind: str, speed: float, rate: float) -> Array:
    """One random signal of this kind, with a `speed` from 0 to 1 and the bandwidth `rate`."""
    shortest = _MIN_SWITCHING_DWELL if kind == "switching" else _MIN_DWELL
    dwell = min(max(shortest, np.pi / rate), 1) ** speed
    if kind == "top":
        return _waves(rng, t, min(np.pi / shortest, rate) * rng.uniform(0.6, 1, 1))
    if kind == "waves":
        top = min(np.pi / dwell, rate)
        return _waves(rng, t, top * rng.uniform(0.4, 1, 3))
    switches = np.cumsum(dwell * rng.uniform(0.2, 1.8, math.ceil(5 / dwell)))
    levels = _levels(rng, len(switches) + 1)
    if kind == "switching":
        levels = np.sign(levels[0]) * (-1) ** np.arange(len(levels))
    steps = levels[np.searchsorted(switches, t)]
    width = max(dwell / 4 * (kind == "smooth"), 1 / rate) / (t[1] - t[0])
    return _smoothed(steps, min(width, len(t))) if width > 0.1 else steps


def _smoothed(signal: Array, width: float) -> Array:
    """The signal after a Gaussian filter with a standard deviation of `width` samples.

    The convolution uses the FFT, as the filter may be as wide as the run.
    """
    reach = round(4 * width)
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return fftconvolve(np.pad(signal, reach, "edge"), bell / bell.sum(), "valid").clip(-1, 1)


def with_steps(rng: np.random.Generator, t: Array, v: Array, rates: Array) -> Array:
    """The runs v, each with its first or second half replaced by a step across the whole range."""
    late, t = rng.integers(2, size=(v.shape[1], 1)), t[:, None, None]
    steepness = np.minimum(rates / 2, 10 * len(t))
    steps = np.tanh(steepness * (t - late / 2 - rng.uniform(0.05, 0.25, v.shape[1:])))
    share = (1 + np.tanh(steepness * (t - 0.5) * (2 * late - 1))) / 2
    return share * steps * rng.choice([-1, 1], v.shape[1:]) + (1 - share) * v


def continuing(last: Array, v: Array, t: Array, rates: Array) -> Array:
    """The runs v, blended in from the values `last` slowly enough for the bandwidths `rates`."""
    return last + (v - last) * -np.expm1(-np.outer(t, rates) / 2)[:, None]


def _waves(rng: np.random.Generator, t: Array, omega: Array) -> Array:
    """A sum of sines at the frequencies `omega`, with random amplitudes, scaled to about ±1."""
    sizes = rng.dirichlet(np.full(len(omega), 0.5))
    wave = np.sin(np.outer(t, omega) + 2 * np.pi * rng.random(len(omega))) @ sizes
    return wave / max(abs(wave).max(), 0.5)


def in_bands(rng: np.random.Generator, t: Array, runs: int, rates: Array, bands: Array) -> Array:
    """Sums of sines (times, runs, inputs) with frequencies in the (low, high) rows of `bands`."""
    v = np.empty((len(t), runs, len(rates)))
    for run, k in np.ndindex(runs, len(rates)):
        usable = np.minimum(bands[bands[:, 0] < rates[k]], rates[k])
        if len(usable):
            low, high = usable[rng.integers(len(usable), size=1 + run % 4)].T
            # A wave of less than one radian per run is practically constant.
            low = np.maximum(low, np.minimum(1, high / 10))
            v[:, run, k] = _waves(rng, t, low * (high / low) ** rng.random(len(low)))
        else:
            v[:, run, k] = _levels(rng, 1)
    return v


def like(rng: np.random.Generator, t: Array, times: Array, recording: Array, near: bool) -> Array:
    """A random variant of a recording: shifted in time, stretched, and possibly reversed.

    Unless `near` is set, its amplitude, sign and offset are perturbed too.
    """
    v = np.empty((len(t), recording.shape[1]))
    together = near or rng.random() < 0.5
    for k, signal in enumerate(recording.T):
        if not (k and together):
            clock = 2 * times[-1] * rng.random() + t * math.exp(rng.uniform(-0.35, 0.35))
        v[:, k] = replayed(clock, times, signal)
        if not near:
            v[:, k] *= rng.choice([1, 1, -1]) * rng.uniform(0.7, 1.1)
            v[:, k] = np.clip(v[:, k] + rng.uniform(-0.2, 0.2), -1, 1)
    return v


def replayed(t: Array, times: Array, signal: Array) -> Array:
    """A recorded signal at the times t. Beyond its end, it is played backwards and forwards."""
    return np.interp(times[-1] - abs(t % (2 * times[-1]) - times[-1]), times, signal)
