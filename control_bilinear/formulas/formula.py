"""A single formula: its values and gradient, and searches for its singularities and peaks.

The searches bisect boxes or line segments of inputs, and discard the pieces that interval
arithmetic shows to be harmless.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from .._linalg.matrices import Array
from ..errors import warn
from .bounds import enclose
from .parse import parse, quoted
from .slopes import SLOPES, Dual
from .tree import VALUES

#: Number of boxes that are bounded in one vectorized call, which costs little more than one box.
_BOXES_PER_BATCH = 512
#: Budget of the finiteness check, counted as batches times nodes of the formula's tree. It lasts a
#: second or two. For comparison, locating a pole takes 53 bisections in each input.
_MAX_BATCH_OPERATIONS = 20_000
#: Height of the smallest peak that is sought between two samples, relative to the range (largest
#: minus smallest) of the formula's values.
_MIN_PEAK_HEIGHT = 0.01
#: A peak is ignored as rounding noise below this height, relative to the formula's largest absolute
#: value. This matters for a formula that is constant but for rounding.
_ROUNDING_LEVEL = 1e-12
#: Largest number of times that the search for peaks bisects the segment between two samples.
_MAX_PEAK_BISECTIONS = 24
#: Largest number of segments that the search for peaks holds at once.
_MAX_PEAK_SEGMENTS = 2**18


class Formula:
    """A parsed formula in the inputs `names`. Arrays of points have the shape (..., inputs)."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text, self.names, self.tree = text, names, parse(text, names)
        used = {node.data[0] for node in self.tree.nodes() if node.operation == "input"}
        #: A mask of the inputs that occur in the formula.
        self.uses = np.array([k in used for k in range(len(names))])

    def _refuse(self, fault: str, point: Array) -> NoReturn:
        used = np.flatnonzero(self.uses).tolist()
        where = ", ".join(f"{self.names[k]} = {point[k]:g}" for k in used)
        raise ValueError(
            f"the formula {quoted(self.text)} {fault} {where}. Keep the inputs away from there, "
            "or limit them in the formula with min and max."
        )

    @np.errstate(all="ignore")
    def values(self, u: Array) -> Any:
        """The values at the points u, or a scalar for a constant. Raises if one is not finite."""
        values = self.tree.evaluate(VALUES, u.T).T
        if not (finite := np.isfinite(values)).all():
            self._refuse("is not finite at", u[~finite][0])
        return values

    @np.errstate(all="ignore")
    def gradient(self, u: Array, wanted: Any = slice(None)) -> Array:
        """The derivatives at one point u with respect to the `wanted` inputs.

        Raises if the value or one of these derivatives is not finite.
        """
        self.values(u)
        inputs = [Dual(x, unit, unit > 0) for x, unit in zip(u, np.eye(len(u)), strict=True)]
        gradient = (self.tree.evaluate(SLOPES, inputs).gradient + np.zeros(len(u)))[wanted]
        if not np.isfinite(gradient).all():
            self._refuse("has no finite derivative at", u)
        return gradient

    def check_box(self, low: Array, high: Array) -> None:
        """Raise unless the formula is finite throughout the box low <= u <= high."""
        self._check(low[None], high[None], np.where(high > low, high - low, 1))

    def check_path(self, samples: Array) -> None:
        """Raise unless the formula is finite on the straight lines between consecutive samples."""
        self._check(samples[:-1], samples[1:], None)

    def _check(self, first: Array, last: Array, widths: Array | None) -> None:
        """Bisect regions, depth first, until interval bounds prove the formula finite on each.

        Each row of `first` and `last` is the ends of a line segment if `widths` is None. Otherwise
        it is the corners of a box, which is cut across its longest side relative to `widths`.
        Raises at a point where the formula is not finite, and warns if the budget runs out.
        """
        pending, size = [(first, last)], len(list(self.tree.nodes()))
        for _ in range(_MAX_BATCH_OPERATIONS // size + len(first) // _BOXES_PER_BATCH):
            first, last = pending.pop()
            if len(first) > _BOXES_PER_BATCH:
                pending.append((first[_BOXES_PER_BATCH:], last[_BOXES_PER_BATCH:]))
                first, last = first[:_BOXES_PER_BATCH], last[:_BOXES_PER_BATCH]
            low, high, doubtful = enclose(self.tree, first, last)
            unbounded, middle = np.isinf(low) | np.isinf(high), first / 2 + last / 2
            # Cut a box at zero: singularities are likeliest there, and midpoints would miss it.
            if widths is not None:
                middle[(first < 0) & (last > 0)] = 0
            self.values(np.vstack([first, middle, last]))
            can_cut = self.uses & (middle != first) & (middle != last)
            # A region that is unbounded but too small to cut has a pole between adjacent floats.
            if (poles := unbounded & ~can_cut.any(1)).any():
                self._refuse("is not finite, or divides by zero, near", middle[poles][0])
            if (left := (unbounded | doubtful) & can_cut.any(1)).any():
                cut = can_cut
                if widths is not None:
                    widest = np.where(can_cut, (last - first) / widths, -1).argmax(1)
                    cut = np.arange(len(widths)) == widest[:, None]
                starts, ends = np.where(cut, middle, first), np.where(cut, middle, last)
                pending.append((_paired(first, starts, left), _paired(ends, last, left)))
            if not pending:
                return
        warn(
            f"the formula {quoted(self.text)} is finite at every input tried, but that could not "
            "be proved for all. Rewrite it so that an input occurs only once in each root, "
            "logarithm or divisor, or limit their arguments with max."
        )

    def hidden_peaks(self, samples: Array) -> Array:
        """Positions of the formula's peaks and dips on the straight lines between the samples.

        A position is a fractional sample index: 2.5 is halfway from ``samples[2]`` to
        ``samples[3]``. A segment's midpoint is reported if its value is clearly outside the values
        at the two ends, and a segment is bisected while its interval bounds allow such a value.
        """
        first, last, starts = samples[:-1], samples[1:], np.arange(len(samples) - 1.0)
        places, seen = [], self.values(samples)
        for half in 0.5 ** np.arange(1, _MAX_PEAK_BISECTIONS + 1):
            middle = first / 2 + last / 2
            a, inside, b = map(self.values, (first, middle, last))
            seen = [min(np.min(seen), inside.min()), max(np.max(seen), inside.max())]
            slack = _MIN_PEAK_HEIGHT * np.ptp(seen) + _ROUNDING_LEVEL * np.abs(seen).max()
            least, most = np.minimum(a, b) - slack, np.maximum(a, b) + slack
            places.append(starts[(inside < least) | (inside > most)] + half)
            low, high, _ = enclose(self.tree, first, last)
            left = (low < least) | (high > most)
            if not 0 < 2 * left.sum() <= _MAX_PEAK_SEGMENTS:
                break
            first, last = _paired(first, middle, left), _paired(middle, last, left)
            starts = (starts[left, None] + [0, half]).ravel()
        return np.concatenate(places)


def _paired(a: Array, b: Array, rows: Array) -> Array:
    """The `rows` (a mask) of a and b, interleaved: a row of a, the same row of b, and so on."""
    return np.stack([a[rows], b[rows]], 1).reshape(-1, a.shape[1])
