"""Conversion of the piecewise-constant inputs that a search finds to piecewise-linear signals."""

from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array

#: Approximate limit on the time points that a signal keeps between its jumps, so that the response
#: can be seen there too.
_MAX_EXTRA_SAMPLES = 300
#: Half the duration of the ramp that replaces a jump, as a fraction of the shorter adjacent step.
_RAMP_HALF_WIDTH = 2.0**-7
#: The fractions of each interval at which `subdivide` adds samples. They crowd at its start, where
#: the fast modes respond to a jump.
_SUBDIVISIONS = np.array([0, 0.03, 0.1, 0.25, 0.5, 0.75])


class Run(NamedTuple):
    """An input signal and the initial state to which it is applied.

    The coordinates `s` (times, count) are interpolated linearly between the `times`. `start` is an
    index into the model's initial states.
    """

    times: Array
    s: Array
    start: int


def ramped(s: Array, h: Array, limited: Array, window: tuple[float, float]) -> tuple[Array, Array]:
    """The times and values of a piecewise-linear signal for `s` held over steps of lengths `h`.

    Jumps become short ramps. The rate-limited columns, listed in `limited`, are instead
    interpolated between the midpoints of the steps.
    """
    edges = np.append(0, np.cumsum(h))
    edges[-1] = np.clip(edges[-1], *window)  # rounding may have left the window
    middles, ramps = edges[:-1] + h / 2, _RAMP_HALF_WIDTH * np.minimum(h[1:], h[:-1])
    jumps = np.delete(np.diff(s, axis=0), limited, axis=1).any(1)
    before, after = (edges[1:-1] - ramps)[jumps], (edges[1:-1] + ramps)[jumps]
    samples = middles if len(limited) else edges[1:-1][~jumps][:: len(h) // _MAX_EXTRA_SAMPLES + 1]
    times = np.unique(np.concatenate([edges[[0, -1]], before, after, samples]))
    values = s[np.searchsorted(edges[1:-1], times)]
    for column in limited:
        values[:, column] = np.interp(times, middles, s[:, column])
    return times, values


def subdivide(times: Array) -> Array:
    """These ascending times, and further ones between them."""
    return np.union1d(times[:-1, None] + np.diff(times)[:, None] * _SUBDIVISIONS, times)


def resampled(run: Run, times: Array) -> Run:
    """The run's input signal at other times. After its end, the signal keeps its last value."""
    s = np.array([np.interp(times, run.times, column) for column in run.s.T])
    return Run(times, s.reshape(-1, len(times)).T, run.start)
