"""Upper bounds on the peak and the L2 norm of an input signal, valid between samples too."""

from typing import NamedTuple

import numpy as np

from .._arguments.signals import Samples, Signal, scattered_times
from .._linalg.matrices import Array
from ..errors import ConvergenceError

#: A function is first read at this many times beside the grid, which takes some 20 ms.
_SCAN = 8192
#: A piece is bisected while its midpoint is off the chord by this fraction of the peak. The
#: deviation is added to the bound, so this trades tightness against calls.
_STRAIGHT = 1e-4
#: A piece that is not linear after this many bisections, at 1e-9 of its width, holds a jump.
_MOST_HALVINGS = 30
#: The calls of the function after which no more pieces are halved: about a second.
_MOST_CALLS = 400_000
#: If the mean deviation then exceeds this fraction of the peak, the function is refused.
_UNRESOLVED = 0.05
#: A safety factor on the midpoint's deviation, which underestimates that of a cusp.
_CUSP = 16


class Envelope(NamedTuple):
    """A piecewise linear approximation, with a bound `slack` on its error; (pieces, inputs)."""

    widths: Array
    first: Array
    last: Array
    slack: Array

    @classmethod
    def of(cls, signal: Signal) -> "Envelope":
        """Samples are exact; a function is approximated by adaptive bisection."""
        if isinstance(signal, Samples):
            first, last = signal.samples[:-1], signal.samples[1:]
            return cls(np.diff(signal.times), first, last, np.zeros_like(first))
        return cls(*map(np.concatenate, zip(*_pieces(signal), strict=True)))

    def peak(self, gain: Array, offset: Array) -> float:
        """A limit on the 2-norm of ``gain @ u + offset``."""
        ends = (np.linalg.norm(u @ gain.T + offset, axis=1) for u in (self.first, self.last))
        return float((np.maximum(*ends) + np.linalg.norm(self.slack @ abs(gain).T, axis=1)).max())

    def sizes(self) -> Array:
        """A limit on the L2 norm of each input."""
        unit = (abs(self.first) + abs(self.last) + self.slack).max(0)
        a, b, slack = (u / np.where(unit > 0, unit, 1) for u in self[1:])
        straight = np.sqrt(self.widths @ (a * a + a * b + b * b) / 3)
        return unit * (straight + np.sqrt(self.widths @ slack**2))


def _pieces(signal: Signal) -> list[Envelope]:
    times = signal.times
    edges = np.union1d(times, scattered_times(times, _SCAN - 1))

    def at(t: Array) -> Array:
        index = np.clip(np.searchsorted(times, t) - 1, 0, len(times) - 2)
        fractions = (t - times[index]) / (times[index + 1] - times[index])
        return signal.within(index, fractions[:, None])[:, 0]

    values = at(edges)
    values[np.searchsorted(edges, times)] = signal.samples
    lefts, widths, first, last = edges[:-1], np.diff(edges), values[:-1], values[1:]
    peaks, calls, pieces = abs(values).max(0), 0, []
    before = np.zeros_like(first)
    for _ in range(_MOST_HALVINGS):
        middle = at(lefts + widths / 2)
        own, peaks = abs(middle - (first + last) / 2), np.maximum(peaks, abs(middle).max(0))
        # A middle can lie on the chord by chance. Halving a smooth piece quarters its bend.
        bend = np.maximum(own, before / 4)
        bent, calls = (bend > _STRAIGHT * peaks).any(1), calls + len(lefts)
        if calls + 2 * bent.sum() > _MOST_CALLS + len(times):
            if (widths @ bend > _UNRESOLVED * peaks * (times[-1] - times[0])).any():
                raise ConvergenceError("the function `inputs` is too rough to bound; give samples")
            bent[:] = False
        pieces.append(Envelope(widths[~bent], first[~bent], last[~bent], _CUSP * bend[~bent]))
        if not bent.any():
            return pieces
        lefts, half, middle = lefts[bent], widths[bent] / 2, middle[bent]
        lefts, widths = np.append(lefts, lefts + half), np.append(half, half)
        before = np.vstack([own[bent], own[bent]])
        first, last = np.vstack([first[bent], middle]), np.vstack([middle, last[bent]])
    return [*pieces, Envelope(widths, first, last, np.zeros_like(first))]
