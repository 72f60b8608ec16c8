"""The inputs that a search finds, as signals."""

from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array

#: Beside its jumps, a signal keeps up to about this number of samples, which show the response.
_SHOWN = 300
#: A jump becomes a ramp over twice this fraction of the shorter step beside it.
_RAMP = 2.0**-7


class Run(NamedTuple):
    """An input, as coordinates (times, count) that are linear between the times; and its start."""

    times: Array
    s: Array
    start: int


def ramped(s: Array, h: Array, limited: Array, window: tuple[float, float]) -> tuple[Array, Array]:
    """The signal for held steps: with ramps for jumps, and limited inputs through their middles."""
    edges = np.append(0, np.cumsum(h))
    edges[-1] = np.clip(edges[-1], *window)  # against rounding
    middles, ramps = edges[:-1] + h / 2, _RAMP * np.minimum(h[1:], h[:-1])
    jumps = np.delete(np.diff(s, axis=0), limited, axis=1).any(1)
    before, after = (edges[1:-1] - ramps)[jumps], (edges[1:-1] + ramps)[jumps]
    samples = middles if len(limited) else edges[1:-1][~jumps][:: len(h) // _SHOWN + 1]
    times = np.unique(np.concatenate([edges[[0, -1]], before, after, samples]))
    values = s[np.searchsorted(edges[1:-1], times)]
    for column in limited:
        values[:, column] = np.interp(times, middles, s[:, column])
    return times, values
