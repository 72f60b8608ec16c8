"""A coarse quadrature rule for integrals of resolvents. It guides choices, and gives no result."""

import math

import numpy as np

from .._linalg.matrices import Array
from ..intervals import Interval, TimeWindow, bands_of

#: The rule reaches this factor beyond the poles, where the resolvent is flat or has died away.
_BEYOND = 10
#: The limit on the ratio of frequencies, which a pole on the contour would make infinite.
_WIDEST = 1e18
#: Evenly spaced cell edges, added because a narrow band may contain no logarithmic one.
_EVEN_EDGES = 12


def damping_of(interval: Interval, abscissa: float) -> float:
    """Re s of the integration contour. A window [0, T] is replaced by a weight exp(-t/T)."""
    if isinstance(interval, TimeWindow) and math.isfinite(interval.stop):
        return 1 / interval.stop + max(0, abscissa)
    return 0.0


def laplace_nodes(
    interval: Interval, damping: float, poles: Array, offsets: tuple[float, ...], count: int
) -> tuple[Array, Array]:
    """Points of the upper half plane and their weights.

    The cells' edges are `count` logarithmic steps over the poles' range, and each resonance plus
    the `offsets` times its width.
    """
    distances, widths = abs(poles - damping), abs(poles.real - damping)
    low, high = distances.min() / _BEYOND, _BEYOND * distances.max()
    resonant = poles.imag > widths
    peaks = poles.imag[resonant] + np.outer(offsets, widths[resonant])
    grid = np.append(np.geomspace(max(low, high / _WIDEST), high, count), peaks)
    points, weights = [], []
    for first, last in [(band.low, band.high) for band in bands_of(interval)] or [(0, math.inf)]:
        last = last if math.isfinite(last) else max(high, _BEYOND * first)
        edges = np.union1d(
            np.linspace(first, last, _EVEN_EDGES), grid[(first < grid) & (grid < last)]
        )
        points.append((edges[1:] + edges[:-1]) / 2)
        weights.append(np.diff(edges) / np.pi)
    return damping + 1j * np.concatenate(points), np.concatenate(weights)
