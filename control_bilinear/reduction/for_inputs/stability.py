"""Stability at every constant input in the range at which the plant is stable.

A point is (1, v), for the bilinear inputs v. Corners alone do not prove the interior, and many
inputs have too many of them, so the range is sampled and then searched from its worst points.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import Array, is_symmetric, snapped

#: Poles stay left of this share of the slower of the plant's decay rate and 1 / horizon. A fit
#: would otherwise use poles near 0, which it cannot see drift away after the horizon.
_MARGIN = 0.1
#: Where the plant is not stable, a model may still not grow faster by more than this per horizon.
_SPARE_GROWTH = 0.01
#: The most corners that are tried, and the further points for each of a few inputs.
_CORNERS, _INSIDE = 64, 16
#: A finished model gets so many points, and one search, for each corner; and at least so many
#: searches. An instability can hide in a thousandth of a range of six inputs.
_THOROUGH, _CLIMBS = 250, 4
#: The most points, and the most entries of their matrices, which take about a second.
_MOST_POINTS, _MOST_ENTRIES = 16_000, 4_000_000
#: The search moves one input at a time: anywhere, and then by ever shorter distances.
_REACHES = (2, 0.4, 0.05)


class RangeMargin:
    """The limit on a model's poles at each point. `F` is that of the plant, or of a compression.

    A compression may have unstable poles of its own. So it excuses a model only if the plant,
    whose word `is_stable_at` gives, is unstable too.
    """

    def __init__(
        self, F: Array, horizon: float, is_stable_at: Callable[[Array], bool] | None
    ) -> None:
        self._F, self._horizon, self._highest = F, horizon, math.inf
        self._known: dict[bytes, float] = {}
        count, rng = len(F) - 1, np.random.default_rng(0)
        corners = rng.choice([-1.0, 1.0], (_CORNERS, count))
        if 2**count <= _CORNERS:
            corners = np.array(list(itertools.product([-1.0, 1.0], repeat=count)))
        corners = np.vstack([np.zeros(count), -np.ones(count), np.ones(count), corners])
        #: The middle of the range, and its corners.
        self.corners = distinct(np.insert(corners, 0, 1, axis=1))
        self._points = np.vstack([self.corners, _drawn(_INSIDE * min(count, 3), count)])
        self._climbs = 1
        #: The sampled point at which the plant is least stable.
        self.weakest = max(self._points, key=self.plant_abscissa)
        if is_stable_at and (self.plant_abscissa(self.weakest) < 0 or is_stable_at(self.weakest)):
            self._known = {}
            self._highest = -1 / horizon
        decay = -self.plant_abscissa(self.corners[0])
        #: No point has a stricter limit than this.
        self.strictest = -_MARGIN * (min(decay, 1 / horizon) if decay > 0 else 1 / horizon)

    def thorough(self, order: int) -> RangeMargin:
        """The same limits, with the search that a finished model gets."""
        other, count = copy.copy(self), len(self._F) - 1
        points = max(min(_THOROUGH * 2**count, _MOST_ENTRIES // order**2, _MOST_POINTS), _THOROUGH)
        other._points = distinct(np.vstack([self._points, _drawn(points, count)]))
        other._climbs = max(points // _THOROUGH, _CLIMBS)
        return other

    def plant_abscissa(self, point: Array) -> float:
        """The largest real part of the plant's poles."""
        if (key := point.tobytes()) not in self._known:
            A = np.tensordot(point, self._F, 1)
            poles = la.eigvalsh(A) if is_symmetric(A) else la.eigvals(A)
            rate = snapped(poles[np.argmax(poles.real)], abs(A).max()).real
            self._known[key] = rate if rate < 0 else min(rate, self._highest)
        return self._known[key]

    def limit(self, point: Array) -> float:
        """The real part that the model's poles must stay below."""
        plant = self.plant_abscissa(point)
        return (
            max(self.strictest, plant / 2)
            if plant < 0
            else 2 * plant + _SPARE_GROWTH / self._horizon
        )

    def worst(self, F: Array) -> tuple[Array, float]:
        """The point where a model is nearest its limit or furthest beyond, and its clearance."""
        return self._search(F, self.strictest, self.limit)

    def suspects(self, F: Array, count: int) -> Array:
        """The sampled points at which a model's poles are furthest right."""
        return self._points[np.argsort(-poles_at(F, self._points).real.max(1))[:count]]

    def unstable_point(self, F: Array) -> Array | None:
        """A point at which the plant is stable and the model is not, if there is one."""
        point, clearance = self._search(
            F, 0, lambda p: 0 if self.plant_abscissa(p) < 0 else math.inf
        )
        return None if clearance > 0 else point

    def _search(
        self, F: Array, strictest: float, limit: Callable[[Array], float]
    ) -> tuple[Array, float]:
        def lowest(points: Array, count: int) -> list[tuple[Array, float]]:
            """The plant, which is costly, is asked only where it could change the answer."""
            abscissas, found = poles_at(F, points).real.max(1), [(points[0], math.inf)] * count
            for k in np.argsort(-abscissas):
                if (clearance := strictest - abscissas[k]) >= found[-1][1] or found[0][1] <= 0:
                    break
                if clearance <= 0:
                    clearance = limit(points[k]) - abscissas[k]
                found = sorted([*found, (points[k], float(clearance))], key=_second)[:count]
            return found

        def refined(point: Array, clearance: float) -> tuple[Array, float]:
            for reach, k in itertools.product(_REACHES, range(1, len(F))):
                line = np.tile(point, (7, 1))
                line[1:, k] = np.linspace(max(point[k] - reach, -1), min(point[k] + reach, 1), 6)
                point, clearance = lowest(line, 1)[0] if clearance > 0 else (point, clearance)
            return point, clearance

        found = lowest(self._points, self._climbs)
        return found[0] if found[0][1] <= 0 else min((refined(*f) for f in found), key=_second)


def poles_at(F: Array, points: Array) -> Array:
    """The poles (points, order) of a model at constant inputs."""
    return np.linalg.eigvals(np.tensordot(points, F, 1))


def distinct(rows: Array) -> Array:
    """The rows without repeats, in their order."""
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def _drawn(points: int, inputs: int) -> Array:
    """Random points, from those inside the range to those on its edges and corners."""
    rng = np.random.default_rng(points)
    v = rng.uniform(-1, 1, (points, inputs)) * np.geomspace(1, max(inputs, 1), points)[:, None]
    return np.insert(np.clip(v, -1, 1), 0, 1, axis=1)


def _second(pair: tuple[Array, float]) -> float:
    return pair[1]
