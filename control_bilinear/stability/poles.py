"""Limits on a model's poles at every constant input in a range, and the search for a violation.

A point holds the bilinear coordinates of a `Region`. Corners alone do not prove the interior, and
many inputs have too many of them, so the range is sampled and then searched from its worst points.
"""

import itertools
import math
from collections.abc import Callable
from operator import itemgetter

import numpy as np

from .._linalg.matrices import Array
from ..stepping.model import poles_at
from ..stepping.region import Region
from .points import corners, distinct, scattered

#: Poles stay left of this share of the slower of the plant's decay rate and 1 / horizon. A fit
#: would otherwise use poles near 0, which it cannot see drift away after the horizon.
_MARGIN = 0.1
#: Where the plant is not stable, a model may still not grow faster by more than this per horizon.
_SPARE_GROWTH = 0.01
#: Each round of a fit tries so many points inside the range, for each of up to three inputs.
_INSIDE = 16
#: A finished model gets so many points, and one search, for each corner; and at least so many
#: searches. An instability can hide in a thousandth of a range of six inputs.
_THOROUGH, _CLIMBS = 250, 4
#: The most points, and the most entries of their matrices, which take about a second.
_MOST_POINTS, _MOST_ENTRIES = 16_000, 4_000_000
#: The search moves one input at a time: anywhere, and then by ever shorter distances.
_REACHES = (2, 0.4, 0.05)


def sample_points(region: Region) -> Array:
    """The middle of the range, its corners, a few points inside it, and its landmarks."""
    ends, inside = corners(region.bilinear), _INSIDE * min(region.bilinear, 3)
    return np.vstack([ends, scattered(region.bilinear, inside), region.at_landmarks(ends[:3])])


class PoleLimits:
    """The real part that a model's poles must stay below, at each point of the range.

    `abscissa` gives the largest real part of the true poles at a point, if they are known. A model
    need not be much more stable than that.
    """

    def __init__(
        self, region: Region, horizon: float, abscissa: Callable[[Array], float] | None = None
    ) -> None:
        self._points, self._horizon, self._abscissa = sample_points(region), horizon, abscissa
        self.inputs_at = region.inputs_at
        #: The middle of the range, and its lowest and highest corner.
        self.landmarks = self._points[:3]
        decay = -self._true(self._points[0])
        #: No point has a stricter limit than this.
        self.strictest = -_MARGIN * (min(decay, 1 / horizon) if decay > 0 else 1 / horizon)

    def _true(self, point: Array) -> float:
        return -math.inf if self._abscissa is None else self._abscissa(point)

    def limit(self, point: Array) -> float:
        """The limit at one point."""
        if (true := self._true(point)) < 0:
            return max(self.strictest, true / 2)
        return 2 * true + _SPARE_GROWTH / self._horizon

    def worst(self, F: Array, thorough: bool = False) -> tuple[Array, float]:
        """The point where a model is nearest its limit or furthest beyond, and its clearance."""
        return self._search(F, self.strictest, self.limit, thorough)

    def unstable_point(self, F: Array, thorough: bool = True) -> Array | None:
        """A point at which the model should be stable and is not, if one is found."""
        point, clearance = self._search(
            F, 0, lambda point: 0 if self._true(point) < 0 else math.inf, thorough
        )
        return None if clearance > 0 else point

    def suspects(self, F: Array, count: int) -> Array:
        """The sampled points at which a model's poles are furthest right."""
        return self._points[np.argsort(-self._abscissas(F, self._points))[:count]]

    def _abscissas(self, F: Array, points: Array) -> Array:
        """The largest real part of a model's poles at each point."""
        return poles_at(F, self.inputs_at(points)).real.max(1)

    def _search(
        self, F: Array, strictest: float, limit: Callable[[Array], float], thorough: bool
    ) -> tuple[Array, float]:
        def lowest(points: Array, count: int) -> list[tuple[Array, float]]:
            """The true poles are costly, and are asked for only where they could matter."""
            abscissas, found = self._abscissas(F, points), [(points[0], math.inf)] * count
            for k in np.argsort(-abscissas):
                if (clearance := strictest - abscissas[k]) >= found[-1][1] or found[0][1] <= 0:
                    break
                if clearance <= 0:
                    clearance = limit(points[k]) - abscissas[k]
                found = sorted([*found, (points[k], float(clearance))], key=itemgetter(1))[:count]
            return found

        def refined(point: Array, clearance: float) -> tuple[Array, float]:
            for reach, k in itertools.product(_REACHES, range(len(point))):
                line = np.tile(point, (7, 1))
                line[1:, k] = np.linspace(max(point[k] - reach, -1), min(point[k] + reach, 1), 6)
                point, clearance = lowest(line, 1)[0] if clearance > 0 else (point, clearance)
            return point, clearance

        points, climbs, inputs = self._points, 1, self._points.shape[1]
        if thorough:
            count = min(_THOROUGH * 2**inputs, _MOST_ENTRIES // F[0].size, _MOST_POINTS)
            points = distinct(np.vstack([points, scattered(inputs, max(count, _THOROUGH))]))
            climbs = max(count // _THOROUGH, _CLIMBS)
        found = lowest(points, climbs)
        if found[0][1] <= 0:
            return found[0]
        return min((refined(*pair) for pair in found), key=itemgetter(1))
