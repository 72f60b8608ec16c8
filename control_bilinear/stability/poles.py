"""Limits on a model's poles at every constant input in a range, and the search for a violation.

A "point" is a constant value of the bilinear coordinates of a `Region`. Stability at the corners
does not imply stability inside, and many inputs have too many corners to try. So the range is
sampled, and a local search starts from the worst samples.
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

#: Stability margin of the poles, as a fraction of min(the plant's decay rate, 1 / horizon). Without
#: it a fit would use poles near 0, whose drift shows only after the end of the training runs.
_MARGIN_FRACTION = 0.1
#: Where the plant is unstable, a model may grow at twice the plant's rate plus this allowance, in
#: units of 1 / horizon.
_GROWTH_ALLOWANCE = 0.01
#: Random sample points per bilinear input, counting at most three inputs, in the quick search that
#: follows each round of a fit.
_POINTS_PER_INPUT = 16
#: Random sample points per corner of the range in the thorough search of a finished model, which
#: also runs one local search per corner. With six inputs, an unstable region can be as small as a
#: thousandth of the range.
_POINTS_PER_CORNER = 250
#: Minimum number of local searches in the thorough search.
_MIN_LOCAL_SEARCHES = 4
#: Maximum number of random sample points in the thorough search.
_MAX_POINTS = 16_000
#: Limit on points * order² in the thorough search, whose eigenvalues then take about a second.
_MAX_ENTRIES = 4_000_000
#: Search radii of the successive sweeps of the local search, which varies one input at a time. The
#: first radius covers the whole range [-1, 1].
_SEARCH_RADII = (2, 0.4, 0.05)


def sample_points(region: Region) -> Array:
    """Constant inputs at which to test stability.

    They are the centre of the range, its corners, some random points, and `Region.landmarks`, where
    a formula of the inputs takes values that an even grid would miss.
    """
    ends, inside = corners(region.bilinear), _POINTS_PER_INPUT * min(region.bilinear, 3)
    return np.vstack([ends, scattered(region.bilinear, inside), region.at_landmarks(ends[:3])])


class PoleLimits:
    """Upper limits on the real parts of a model's poles, at each constant input in a region.

    `abscissa(point)` is the plant's spectral abscissa (the largest real part of its poles), if that
    is known. The limit is relaxed where the plant itself is barely stable or unstable. `horizon` is
    the duration of a typical run.
    """

    def __init__(
        self, region: Region, horizon: float, abscissa: Callable[[Array], float] | None = None
    ) -> None:
        self._points, self._horizon, self._abscissa = sample_points(region), horizon, abscissa
        self.inputs_at = region.inputs_at
        #: Three points: the centre of the range, and the corners with all inputs lowest and
        #: highest.
        self.landmarks = self._points[:3]
        decay = -self._true(self._points[0])
        #: The most negative limit that any point can have.
        self.strictest = -_MARGIN_FRACTION * (min(decay, 1 / horizon) if decay > 0 else 1 / horizon)

    def _true(self, point: Array) -> float:
        return -math.inf if self._abscissa is None else self._abscissa(point)

    def limit(self, point: Array) -> float:
        """The upper limit on the real parts of the poles at the constant input `point`."""
        if (true := self._true(point)) < 0:
            return max(self.strictest, true / 2)
        return 2 * true + _GROWTH_ALLOWANCE / self._horizon

    def worst(self, F: Array, thorough: bool = False) -> tuple[Array, float]:
        """The point with the least clearance (limit minus spectral abscissa), and that clearance.

        The search ends at the first violation that it finds, which has a clearance <= 0.
        """
        return self._search(F, self.strictest, self.limit, thorough)

    def unstable_point(self, F: Array, thorough: bool = True) -> Array | None:
        """A constant input at which the plant is stable and the model is not, or None."""
        point, clearance = self._search(
            F, 0, lambda point: 0 if self._true(point) < 0 else math.inf, thorough
        )
        return None if clearance > 0 else point

    def suspects(self, F: Array, count: int) -> Array:
        """The `count` sample points at which the model's spectral abscissa is largest."""
        return self._points[np.argsort(-self._abscissas(F, self._points))[:count]]

    def _abscissas(self, F: Array, points: Array) -> Array:
        """The largest real part of a model's poles at each point."""
        return poles_at(F, self.inputs_at(points)).real.max(1)

    def _search(
        self, F: Array, strictest: float, limit: Callable[[Array], float], thorough: bool
    ) -> tuple[Array, float]:
        def lowest(points: Array, count: int) -> list[tuple[Array, float]]:
            """The `count` points of least clearance, each with its clearance.

            The limit at a point needs the plant's poles, which are costly. So it is evaluated only
            where the model violates the strictest limit.
            """
            abscissas, found = self._abscissas(F, points), [(points[0], math.inf)] * count
            for k in np.argsort(-abscissas):
                if (clearance := strictest - abscissas[k]) >= found[-1][1] or found[0][1] <= 0:
                    break
                if clearance <= 0:
                    clearance = limit(points[k]) - abscissas[k]
                found = sorted([*found, (points[k], float(clearance))], key=itemgetter(1))[:count]
            return found

        def refined(point: Array, clearance: float) -> tuple[Array, float]:
            for reach, k in itertools.product(_SEARCH_RADII, range(len(point))):
                line = np.tile(point, (7, 1))
                line[1:, k] = np.linspace(max(point[k] - reach, -1), min(point[k] + reach, 1), 6)
                point, clearance = lowest(line, 1)[0] if clearance > 0 else (point, clearance)
            return point, clearance

        points, climbs, inputs = self._points, 1, self._points.shape[1]
        if thorough:
            count = min(_POINTS_PER_CORNER * 2**inputs, _MAX_ENTRIES // F[0].size, _MAX_POINTS)
            inside = scattered(inputs, max(count, _POINTS_PER_CORNER))
            points = distinct(np.vstack([points, inside]))
            climbs = max(count // _POINTS_PER_CORNER, _MIN_LOCAL_SEARCHES)
        found = lowest(points, climbs)
        if found[0][1] <= 0:
            return found[0]
        return min((refined(*pair) for pair in found), key=itemgetter(1))
