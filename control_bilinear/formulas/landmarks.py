"""The inputs at which formulas take values that an even grid of their arguments would miss.

A formula can do in 1% of its range what it does nowhere else: a table has a dip, or a resonance
curve a peak. Interval bounds show where, as a cell is halved until its values are close together.
"""

import itertools

import numpy as np
from scipy.spatial import KDTree

from .._linalg.matrices import TINY, Array
from .input_map import InputMap

#: The values along each argument of the even grid, by the number of arguments; and for more.
_GRID, _COARSE_GRID = {1: 9, 2: 5}, 3
#: A value is a landmark if it is far from all earlier ones: by this number of the grid's spacings,
#: with the arguments and the values both as fractions of their ranges.
_FAR = 2
#: A cell is halved while its bounds span more than this fraction of the range.
_WIDE = 0.05
#: The most cells that are halved in a round, and the most rounds.
_CELLS_PER_ROUND, _ROUNDS = 256, 40
#: The most landmarks for one set of arguments, as a search tries each in every step.
_MOST_LANDMARKS = 8
#: A value beyond all others by this fraction of the range is a landmark too, however near it is.
_BEYOND = 1e-3


def find_landmarks(formulas: InputMap, low: Array, high: Array) -> Array:
    """Rows of inputs within these limits, with NaN for those that a landmark does not depend on."""
    uses, found = formulas.uses & (high > low), [np.zeros((0, len(low)))]
    for arguments in np.unique(uses[~formulas.affine(high > low) & uses.any(1)], axis=0):
        own = ~(uses & ~arguments).any(1)
        ends = np.where(arguments, [low, high], (low + high) / 2)
        found.append(np.where(arguments, _Values(formulas, own, *ends).landmarks(), np.nan))
    return np.vstack(found)


class _Values:
    """The values of some formulas over a box, which has a width only in their arguments."""

    def __init__(self, formulas: InputMap, own: Array, low: Array, high: Array) -> None:
        self._formulas, self._own, self._low, self._high = formulas, own, low, high
        self._axes = np.eye(len(low), dtype=bool)[high > low]
        count = _GRID.get(len(self._axes), _COARSE_GRID)
        self._far = _FAR / (count - 1)
        shares = itertools.product(np.linspace(0, 1, count), repeat=len(self._axes))
        grid = np.array([*itertools.islice(shares, count**6)]) @ self._axes
        self._is_corner, self._spacing = (grid % 1 == 0).all(1), (high - low) / (count - 1)
        self._grid = np.clip(low + grid * (high - low), low, high)
        self._points, self._widths = self._cells()
        self._values = self._at(self._points)
        self._least, self._most = self._values.min(0), self._values.max(0)

    def _at(self, u: Array) -> Array:
        return self._formulas.values(u)[..., self._own]

    def _cells(self) -> tuple[Array, Array]:
        """The grid, and the centres and widths of the cells that the box is cut into."""
        points, widths = [self._grid], [np.broadcast_to(self._spacing, self._grid.shape)]
        lows, highs, values = self._low[None], self._high[None], self._at(self._grid)
        spans, box_sides = np.full(1, np.inf), (self._high - self._low)[self._axes.any(0)]
        for _ in range(_ROUNDS):
            ranked = np.argsort(-spans)
            wide, rest = np.split(ranked, [min((spans > _WIDE).sum(), _CELLS_PER_ROUND)])
            if not len(wide):
                break
            # The two halves (2, cells, axes, inputs) along each axis, of which the best are kept.
            low, high = lows[wide, None], highs[wide, None]
            middle = (low + high) / 2
            low = np.stack(np.broadcast_arrays(low, np.where(self._axes, middle, low)))
            high = np.stack(np.broadcast_arrays(np.where(self._axes, middle, high), high))
            least, most = (bound[..., self._own] for bound in self._formulas.bounds(low, high))
            relative = (most - least) / (np.ptp(values, axis=0) + TINY)
            new = np.nan_to_num(relative, nan=np.inf).max(-1)
            sides = ((high - low)[0] * self._axes).sum(-1) / box_sides
            best = np.lexsort((-sides, new.clip(max=1e6).sum(0)))[:, 0]
            low, high, new = (
                np.concatenate(M[:, np.arange(len(wide)), best]) for M in (low, high, new)
            )
            lows, highs = np.vstack([lows[rest], low]), np.vstack([highs[rest], high])
            spans = np.append(spans[rest], new)
            points.append((low + high) / 2)
            widths.append(high - low)
            values = np.vstack([values, self._at(points[-1])])
        return np.vstack(points), np.vstack(widths)

    def _features(self, values: Array) -> Array:
        """Each value over its range. A coefficient of one sign also counts by its logarithm."""
        signed = self._least * self._most > 0
        logs = np.log(abs(values[:, signed]) + TINY)
        decades = abs(np.log(self._most[signed] / self._least[signed])).clip(1)
        return np.hstack([values / (self._most - self._least + TINY), logs / decades])

    def landmarks(self) -> Array:
        """The extremes that the corners lack, and then the values furthest from all so far.

        An inner point of the grid may lie on the flank of a dip, so its value counts as no extreme.
        """
        known, found = self._features(self._at(self._grid)), list[Array]()
        features = self._features(self._values)

        def novelty(features: Array) -> Array:
            ends = known[np.append(self._is_corner, np.ones(len(found), bool))]
            beyond = np.maximum(features - ends.max(0), ends.min(0) - features).max(1)
            nearest = KDTree(known).query(features, p=np.inf)[0]
            return np.where(beyond > _BEYOND, 1 + beyond, nearest)

        while len(found) < _MOST_LANDMARKS and (scores := novelty(features)).max() > self._far:
            point, step = self._points[scores.argmax()], self._widths[scores.argmax()]
            for _ in range(_ROUNDS):  # to the tip of a peak, or a table's knot
                moves = np.vstack([0 * step, self._axes * step, self._axes * -step])
                trials = np.clip(point + moves, self._low, self._high)
                best = novelty(self._features(self._at(trials))).argmax()
                point, step = trials[best], step / (1 if best else 2)
            found.append(point)
            known = np.vstack([known, self._features(self._at(point[None]))])
        return np.reshape(found, (len(found), len(self._low)))
