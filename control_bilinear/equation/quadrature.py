"""A coarse quadrature rule over frequency, for integrals of the resolvent (s I - A)⁻¹.

It only guides heuristics, such as the choice of shifts; no returned Gramian or norm is computed
with it.
"""

import math

import numpy as np

from .._linalg.matrices import Array
from ..intervals import Interval, TimeWindow, bands_of

#: Factor by which the frequency grid extends below the slowest pole, where the resolvent is flat,
#: and above the fastest pole, where it has decayed.
_RANGE_MARGIN = 10
#: Limit on the ratio of the grid's highest frequency to its lowest. Without it, a pole on the
#: integration contour would make the ratio infinite.
_MAX_FREQUENCY_RATIO = 1e18
#: Number of uniformly spaced cell edges added in each band, because a narrow band may contain no
#: point of the logarithmic grid.
_UNIFORM_EDGES = 12


def damping_of(interval: Interval, abscissa: float) -> float:
    """The real part σ of the integration contour s = σ + jω.

    A window that ends at the time T is approximated by weighting the response with exp(-t / T), so
    σ = 1 / T. A positive `abscissa`, the largest real part of the poles, is added to that. For all
    other intervals σ = 0.
    """
    if isinstance(interval, TimeWindow) and math.isfinite(interval.stop):
        return 1 / interval.stop + max(0, abscissa)
    return 0.0


def laplace_nodes(
    interval: Interval, damping: float, poles: Array, offsets: tuple[float, ...], count: int
) -> tuple[Array, Array]:
    """The nodes s = damping + jω, with ω > 0, and the weights of a midpoint rule for ∫ dω / π.

    The cell edges are `count` logarithmically spaced frequencies over the range of the poles. Each
    resonant pole p adds the edges Im p + offset × |Re p - damping|, for each of the `offsets`.
    """
    distances, widths = abs(poles - damping), abs(poles.real - damping)
    low, high = distances.min() / _RANGE_MARGIN, _RANGE_MARGIN * distances.max()
    resonant = poles.imag > widths
    peaks = poles.imag[resonant] + np.outer(offsets, widths[resonant])
    grid = np.append(np.geomspace(max(low, high / _MAX_FREQUENCY_RATIO), high, count), peaks)
    points, weights = [], []
    for first, last in [(band.low, band.high) for band in bands_of(interval)] or [(0, math.inf)]:
        last = last if math.isfinite(last) else max(high, _RANGE_MARGIN * first)
        edges = np.union1d(
            np.linspace(first, last, _UNIFORM_EDGES), grid[(first < grid) & (grid < last)]
        )
        points.append((edges[1:] + edges[:-1]) / 2)
        weights.append(np.diff(edges) / np.pi)
    return damping + 1j * np.concatenate(points), np.concatenate(weights)
