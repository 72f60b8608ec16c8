"""One formula: its values, and what subdivision tells about a box or a path of the inputs."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from .._linalg.matrices import Array
from ..errors import warn
from .bounds import enclose
from .parse import parse, quoted
from .slopes import SLOPES, Dual
from .tree import VALUES

#: The boxes that are bounded at once; so many cost little more than one.
_BATCH = 512
#: The operations on batches after which a search gives up, in a second or two. A pole is pinned
#: down by 53 halvings in each input.
_MOST_WORK = 20_000
#: A peak between two samples is looked for down to this share of the formula's swing, or, if
#: it is constant but for rounding, to this share of its size.
_FAINT_PEAK, _ROUNDING = 0.01, 1e-12
#: That search halves an interval at most so often, and holds at most so many pieces.
_MOST_HALVINGS, _MOST_PIECES = 24, 2**18


class Formula:
    """A checked text in the inputs `names`. Points are arrays whose last axis is the input."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text, self.names, self.tree = text, names, parse(text, names)
        used = {node.data[0] for node in self.tree.nodes() if node.operation == "input"}
        #: Whether each input occurs in it.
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
        """The values at the points, which must be finite; one number if it is constant."""
        values = self.tree.evaluate(VALUES, u.T).T
        if not (finite := np.isfinite(values)).all():
            self._refuse("is not finite at", u[~finite][0])
        return values

    @np.errstate(all="ignore")
    def gradient(self, u: Array, wanted: Any = slice(None)) -> Array:
        """The derivatives in the `wanted` inputs at one point, which must be finite."""
        self.values(u)
        inputs = [Dual(x, unit, unit > 0) for x, unit in zip(u, np.eye(len(u)), strict=True)]
        gradient = (self.tree.evaluate(SLOPES, inputs).gradient + np.zeros(len(u)))[wanted]
        if not np.isfinite(gradient).all():
            self._refuse("has no finite derivative at", u)
        return gradient

    def check_box(self, low: Array, high: Array) -> None:
        """Raise unless it is finite throughout the box."""
        self._check(low[None], high[None], np.where(high > low, high - low, 1))

    def check_path(self, samples: Array) -> None:
        """Raise unless it is finite on the straight lines between the samples."""
        self._check(samples[:-1], samples[1:], None)

    def _check(self, first: Array, last: Array, widths: Array | None) -> None:
        """Halve, depth first, what the bounds leave open: lines, or boxes with these `widths`."""
        pending, size = [(first, last)], len(list(self.tree.nodes()))
        for _ in range(_MOST_WORK // size + len(first) // _BATCH):
            first, last = pending.pop()
            if len(first) > _BATCH:
                pending.append((first[_BATCH:], last[_BATCH:]))
                first, last = first[:_BATCH], last[:_BATCH]
            low, high, doubtful = enclose(self.tree, first, last)
            unbounded, middle = np.isinf(low) | np.isinf(high), first / 2 + last / 2
            if widths is not None:  # zero is the likeliest fault, and halving would never reach it
                middle[(first < 0) & (last > 0)] = 0
            self.values(np.vstack([first, middle, last]))
            can_cut = self.uses & (middle != first) & (middle != last)
            if (poles := unbounded & ~can_cut.any(1)).any():  # between neighbouring floats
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
        """Where it peaks on the lines between the samples, in samples from the first one."""
        first, last, starts = samples[:-1], samples[1:], np.arange(len(samples) - 1.0)
        places, seen = [], self.values(samples)
        for half in 0.5 ** np.arange(1, _MOST_HALVINGS + 1):
            middle = first / 2 + last / 2
            a, inside, b = map(self.values, (first, middle, last))
            seen = [min(np.min(seen), inside.min()), max(np.max(seen), inside.max())]
            slack = _FAINT_PEAK * np.ptp(seen) + _ROUNDING * np.abs(seen).max()
            least, most = np.minimum(a, b) - slack, np.maximum(a, b) + slack
            places.append(starts[(inside < least) | (inside > most)] + half)
            low, high, _ = enclose(self.tree, first, last)
            left = (low < least) | (high > most)
            if not 0 < 2 * left.sum() <= _MOST_PIECES:
                break
            first, last = _paired(first, middle, left), _paired(middle, last, left)
            starts = (starts[left, None] + [0, half]).ravel()
        return np.concatenate(places)


def _paired(a: Array, b: Array, rows: Array) -> Array:
    """These rows of a and b, in turn."""
    return np.stack([a[rows], b[rows]], 1).reshape(-1, a.shape[1])
