"""Random inputs in [-1, 1], over a run that lasts from 0 to 1."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.signal import fftconvolve

from ..._linalg.matrices import Array

#: Levels last for this fraction of a run or longer, on average; the ends of the range for longer.
_SHORTEST_DWELL, _SHORTEST_SWITCH = 0.01, 0.025
#: The kinds of run, in turn. Steps alone let a fit overtrain.
MIXED = ("steps", "waves", "smooth", "steps", "switching", "waves", "smooth", "constant")
#: Jumps across the whole range leave the largest errors, so a test has more of them.
HARSH = ("switching", "waves", "steps", "switching", "smooth", "waves", "switching", "constant")
#: The fastest span of several dwells on the top of the bandwidth, where a model errs most.
FASTEST = ("top", "switching", "top", "waves", "top", "steps", "top", "top")
#: Speeds go from 0, a change in each run, to 1. Slower than this is as good as a constant.
_SLOWEST = 0.15
#: Among several inputs, each is constant in this share of the runs.
_RESTING = 0.15
#: The golden ratio spreads the speeds of each kind evenly, however few the runs are.
_SPREAD = (math.sqrt(5) - 1) / 2


def in_range(
    rng: np.random.Generator, t: Array, runs: int, rates: Array, bilinear: int, kinds: Sequence[str]
) -> Array:
    """Runs of these kinds in turn, as (times, runs, inputs), with inputs up to these rates.

    The first inputs are the bilinear ones. Together they take the plant to its extremes, which
    independent inputs seldom reach, so in some runs they move as one.
    """
    v = np.empty((len(t), runs, len(rates)))
    for run in range(runs):
        turn, place = divmod(run, len(kinds))
        kind, speed = kinds[place], (turn * _SPREAD + place / len(kinds) + 0.1 * rng.random()) % 1
        speed = _SLOWEST + (1 - _SLOWEST) * speed
        shared, together = rng.integers(2**32), (0, bilinear, 0, 0, len(rates))[run % 5]
        for k, rate in enumerate(rates):
            source = np.random.default_rng(shared) if k < together else rng
            if kind == "constant" or not rate or (len(rates) > 1 and source.random() < _RESTING):
                v[:, run, k] = _levels(source, 1)
            else:
                own = speed if k < together or k == run % len(rates) else rng.random()
                v[:, run, k] = _moving(source, t, kind, own, rate)
    return v


def _levels(rng: np.random.Generator, count: int) -> Array:
    """Levels that favour the ends of the range, where the model is hardest pressed."""
    return np.clip(1.05 * np.cos(np.pi * rng.random(count)), -1, 1)


def _moving(rng: np.random.Generator, t: Array, kind: str, speed: float, rate: float) -> Array:
    shortest = _SHORTEST_SWITCH if kind == "switching" else _SHORTEST_DWELL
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
    """A Gaussian filter of this many samples, by FFT, as it may be as wide as the run."""
    reach = round(4 * width)
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return fftconvolve(np.pad(signal, reach, "edge"), bell / bell.sum(), "valid").clip(-1, 1)


def with_steps(rng: np.random.Generator, t: Array, v: Array, rates: Array) -> Array:
    """The runs v with a step across the whole range in place of their first or second half."""
    late, t = rng.integers(2, size=(v.shape[1], 1)), t[:, None, None]
    steepness = np.minimum(rates / 2, 10 * len(t))
    steps = np.tanh(steepness * (t - late / 2 - rng.uniform(0.05, 0.25, v.shape[1:])))
    share = (1 + np.tanh(steepness * (t - 0.5) * (2 * late - 1))) / 2
    return share * steps * rng.choice([-1, 1], v.shape[1:]) + (1 - share) * v


def continuing(last: Array, v: Array, t: Array, rates: Array) -> Array:
    """Runs v that take over from the values `last`, with no jump that their rates forbid."""
    return last + (v - last) * -np.expm1(-np.outer(t, rates) / 2)[:, None]


def _waves(rng: np.random.Generator, t: Array, omega: Array) -> Array:
    """A sum of sines that fills most of the range."""
    sizes = rng.dirichlet(np.full(len(omega), 0.5))
    wave = np.sin(np.outer(t, omega) + 2 * np.pi * rng.random(len(omega))) @ sizes
    return wave / max(abs(wave).max(), 0.5)


def in_bands(rng: np.random.Generator, t: Array, runs: int, rates: Array, bands: Array) -> Array:
    """Waves about the middle of the range, with frequencies in the (low, high) rows of `bands`."""
    v = np.empty((len(t), runs, len(rates)))
    for run, k in np.ndindex(runs, len(rates)):
        usable = np.minimum(bands[bands[:, 0] < rates[k]], rates[k])
        if len(usable):
            low, high = usable[rng.integers(len(usable), size=1 + run % 4)].T
            low = np.maximum(low, np.minimum(1, high / 10))  # slower than this is a constant
            v[:, run, k] = _waves(rng, t, low * (high / low) ** rng.random(len(low)))
        else:
            v[:, run, k] = _levels(rng, 1)
    return v


def like(rng: np.random.Generator, t: Array, times: Array, recording: Array, near: bool) -> Array:
    """A recording with another start, direction and speed; unless `near`, size and level too."""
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
    """A recording that begins at 0, at any times: past its end it runs back and forth."""
    return np.interp(times[-1] - abs(t % (2 * times[-1]) - times[-1]), times, signal)
