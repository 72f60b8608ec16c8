"""Upper limits on the size of an input signal, between its samples too."""

import math
from typing import NamedTuple

import numpy as np

from .._arguments.signals import Samples, Signal
from .._linalg.matrices import Array
from ..errors import ConvergenceError

#: A function is first read at this many times beside the grid, which takes some 20 ms.
_SCAN = 8192
#: A piece is halved while its middle is off the chord by more than this share of the peak.
_STRAIGHT = 1e-4
#: A piece that still bends after this many halvings holds a jump.
_MOST_HALVINGS = 30
#: The calls of the function after which no more pieces are halved: about a second.
_MOST_CALLS = 400_000
#: Pieces that are then still off their chords by this share of the peak are not resolved.
_UNRESOLVED = 0.05
#: A cusp rises above its chord by up to this many times what the middle shows.
_CUSP = 16


class Envelope(NamedTuple):
    """Straight pieces, and how far the signal may be from each; all (pieces, inputs)."""

    widths: Array
    first: Array
    last: Array
    slack: Array

    @classmethod
    def of(cls, signal: Signal) -> "Envelope":
        """Samples as they are, and a function on pieces that are halved until it is straight."""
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
    spread = np.arange(1, _SCAN) * (math.sqrt(5) - 1) / 2 % 1  # in step with no period
    edges = np.union1d(times, times[0] + spread * (times[-1] - times[0]))

    def at(t: Array) -> Array:
        index = np.clip(np.searchsorted(times, t) - 1, 0, len(times) - 2)
        fractions = (t - times[index]) / (times[index + 1] - times[index])
        return signal.within(index, fractions[:, None])[:, 0]

    values = at(edges)
    values[np.searchsorted(edges, times)] = signal.samples
    starts, widths, first, last = edges[:-1], np.diff(edges), values[:-1], values[1:]
    peaks, calls, pieces = abs(values).max(0), 0, []
    before = np.zeros_like(first)
    for _ in range(_MOST_HALVINGS):
        middle = at(starts + widths / 2)
        own, peaks = abs(middle - (first + last) / 2), np.maximum(peaks, abs(middle).max(0))
        # A middle can lie on the chord by chance. Halving a smooth piece quarters its bend.
        bend = np.maximum(own, before / 4)
        bent, calls = (bend > _STRAIGHT * peaks).any(1), calls + len(starts)
        if calls + 2 * bent.sum() > _MOST_CALLS + len(times):
            if (widths @ bend > _UNRESOLVED * peaks * (times[-1] - times[0])).any():
                raise ConvergenceError("the function `inputs` is too rough to bound; give samples")
            bent[:] = False
        pieces.append(Envelope(widths[~bent], first[~bent], last[~bent], _CUSP * bend[~bent]))
        if not bent.any():
            return pieces
        starts, half, middle = starts[bent], widths[bent] / 2, middle[bent]
        starts, widths = np.append(starts, starts + half), np.append(half, half)
        before = np.vstack([own[bent], own[bent]])
        first, last = np.vstack([first[bent], middle]), np.vstack([middle, last[bent]])
    return [*pieces, Envelope(widths, first, last, np.zeros_like(first))]
