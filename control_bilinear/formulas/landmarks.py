"""Landmarks: inputs at which formulas take values that a uniform grid of inputs would miss.

A formula can have a feature in just 1% of its range, such as a dip in a table or the peak of a
resonance curve. To find such features, the range is bisected into cells until interval bounds show
that the formula varies little within each.
"""

import itertools

import numpy as np
from scipy.spatial import KDTree

from .._linalg.matrices import TINY, Array
from .input_map import InputMap

#: Points per axis of the uniform grid, for formulas of one and of two inputs.
_GRID_POINTS = {1: 9, 2: 5}
#: Points per axis of the uniform grid, for formulas of three or more inputs.
_COARSE_GRID_POINTS = 3
#: A point is a landmark if its values differ from those at all grid points and earlier landmarks by
#: more than two grid spacings. Here the values and the spacing are each relative to their range, so
#: with 9 points per axis the threshold is 2/8 of the values' range.
_MIN_DISTANCE = 2
#: A cell is bisected while a formula's interval bounds on it are wider than 5% of that formula's
#: range.
_MAX_CELL_VARIATION = 0.05
#: Largest number of cells that are bisected in one round.
_CELLS_PER_ROUND = 256
#: Largest number of rounds of bisection.
_MAX_BISECTION_ROUNDS = 40
#: Number of steps of the pattern search that refines each landmark.
_PATTERN_SEARCH_STEPS = 40
#: Largest number of landmarks for one set of inputs. It is small because the search for the worst
#: input tries every landmark in each of its steps.
_MAX_LANDMARKS = 8
#: A point is also a landmark if it is a new extreme: a value there lies outside those at all
#: corners and earlier landmarks by more than 0.1% of the formula's range.
_MIN_EXCESS = 1e-3


def find_landmarks(formulas: InputMap, low: Array, high: Array) -> Array:
    """The landmarks within low <= u <= high, as an array (landmarks, inputs).

    Each set of inputs on which a nonlinear formula depends is searched separately. In its
    landmarks, the other inputs are NaN.
    """
    uses, found = formulas.uses & (high > low), [np.zeros((0, len(low)))]
    for arguments in np.unique(uses[~formulas.affine(high > low) & uses.any(1)], axis=0):
        own = ~(uses & ~arguments).any(1)
        ends = np.where(arguments, [low, high], (low + high) / 2)
        found.append(np.where(arguments, _Values(formulas, own, *ends).landmarks(), np.nan))
    return np.vstack(found)


class _Values:
    """The search for landmarks of the formulas in the mask `own`, over the box [low, high].

    The box has zero width in the inputs that these formulas do not depend on.
    """

    def __init__(self, formulas: InputMap, own: Array, low: Array, high: Array) -> None:
        self._formulas, self._own, self._low, self._high = formulas, own, low, high
        self._axes = np.eye(len(low), dtype=bool)[high > low]
        count = _GRID_POINTS.get(len(self._axes), _COARSE_GRID_POINTS)
        self._min_score = _MIN_DISTANCE / (count - 1)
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
        """Bisect the box adaptively, and return the candidates for landmarks.

        The candidates are the grid points and the centres of all cells. The result is their
        positions and their cells' widths, each of shape (candidates, inputs).
        """
        points, widths = [self._grid], [np.broadcast_to(self._spacing, self._grid.shape)]
        lows, highs, values = self._low[None], self._high[None], self._at(self._grid)
        # `spans` is the width of each cell's interval bounds, relative to the formulas' ranges.
        spans, box_sides = np.full(1, np.inf), (self._high - self._low)[self._axes.any(0)]
        for _ in range(_MAX_BISECTION_ROUNDS):
            ranked = np.argsort(-spans)
            wide, rest = np.split(
                ranked, [min((spans > _MAX_CELL_VARIATION).sum(), _CELLS_PER_ROUND)]
            )
            if not len(wide):
                break
            # Try a cut across each axis. The halves have the shape (2, cells, axes, inputs).
            low, high = lows[wide, None], highs[wide, None]
            middle = (low + high) / 2
            low = np.stack(np.broadcast_arrays(low, np.where(self._axes, middle, low)))
            high = np.stack(np.broadcast_arrays(np.where(self._axes, middle, high), high))
            least, most = (bound[..., self._own] for bound in self._formulas.bounds(low, high))
            relative = (most - least) / (np.ptp(values, axis=0) + TINY)
            new = np.nan_to_num(relative, nan=np.inf).max(-1)
            sides = ((high - low)[0] * self._axes).sum(-1) / box_sides
            # Keep the cut whose halves have the tightest bounds; in a tie, cut the longest side.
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
        """The coordinates in which values are compared: each value divided by its formula's range.

        A formula that never changes sign gets a second coordinate, the logarithm of its magnitude,
        scaled likewise.
        """
        signed = self._least * self._most > 0
        logs = np.log(abs(values[:, signed]) + TINY)
        decades = abs(np.log(self._most[signed] / self._least[signed])).clip(1)
        return np.hstack([values / (self._most - self._least + TINY), logs / decades])

    def landmarks(self) -> Array:
        """Select landmarks greedily: new extremes first, then the values furthest from known ones.

        Extremes are judged only against the corners and the earlier landmarks. An inner grid point
        is left out, as it may lie on the flank of a dip whose bottom is still to be found.
        """
        known, found = self._features(self._at(self._grid)), list[Array]()
        features = self._features(self._values)

        def novelty(features: Array) -> Array:
            ends = known[np.append(self._is_corner, np.ones(len(found), bool))]
            beyond = np.maximum(features - ends.max(0), ends.min(0) - features).max(1)
            nearest = KDTree(known).query(features, p=np.inf)[0]
            return np.where(beyond > _MIN_EXCESS, 1 + beyond, nearest)

        while len(found) < _MAX_LANDMARKS and (scores := novelty(features)).max() > self._min_score:
            point, step = self._points[scores.argmax()], self._widths[scores.argmax()]
            # A pattern search moves the point to the tip of the peak, or to a table's knot.
            for _ in range(_PATTERN_SEARCH_STEPS):
                moves = np.vstack([0 * step, self._axes * step, self._axes * -step])
                trials = np.clip(point + moves, self._low, self._high)
                best = novelty(self._features(self._at(trials))).argmax()
                point, step = trials[best], step / (1 if best else 2)
            found.append(point)
            known = np.vstack([known, self._features(self._at(point[None]))])
        return np.reshape(found, (len(found), len(self._low)))
