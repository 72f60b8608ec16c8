"""Upper bounds on the peak and the L2 norm of an input signal, valid between samples too."""

from typing import NamedTuple

import numpy as np

from .._arguments.signals import Samples, Signal, scattered_times
from .._linalg.matrices import Array
from ..errors import ConvergenceError

#: Number of times, in addition to the time grid, at which an input function is first evaluated.
#: That takes about 20 ms.
_INITIAL_SAMPLES = 8192
#: An interval is bisected while the input at its midpoint deviates from the chord by more than this
#: tolerance, relative to the input's peak. The deviation is added to the bound, so a smaller
#: tolerance gives a tighter bound for more function calls.
_LINEARITY_TOL = 1e-4
#: Limit on the bisections of one interval. An interval that is still not linear then, at 1e-9 of
#: its original width, is taken to contain a jump.
_MAX_BISECTIONS = 30
#: Budget of calls of the input function, about a second, after which the bisection stops.
_MAX_FUNCTION_CALLS = 400_000
#: If the budget of calls runs out while the mean deviation from the chords, relative to the input's
#: peak, exceeds this limit, the function is refused as too rough.
_MAX_MEAN_DEVIATION = 0.05
#: Safety factor on the deviation at the midpoint, which underestimates the largest deviation in an
#: interval that contains a cusp.
_DEVIATION_SAFETY_FACTOR = 16


class Envelope(NamedTuple):
    """A piecewise linear approximation of an input signal, with a bound on its error.

    `widths` has the duration of each piece. `first` and `last` have the values at the ends of each
    piece, and `slack` has the error bound within it; all three are (pieces, inputs).
    """

    widths: Array
    first: Array
    last: Array
    slack: Array

    @classmethod
    def of(cls, signal: Signal) -> "Envelope":
        """Represent a sampled signal exactly, or approximate a function by adaptive bisection."""
        if isinstance(signal, Samples):
            first, last = signal.samples[:-1], signal.samples[1:]
            return cls(np.diff(signal.times), first, last, np.zeros_like(first))
        return cls(*map(np.concatenate, zip(*_pieces(signal), strict=True)))

    def peak(self, gain: Array, offset: Array) -> float:
        """An upper bound on the 2-norm of ``gain @ u(t) + offset`` over all times."""
        ends = (np.linalg.norm(u @ gain.T + offset, axis=1) for u in (self.first, self.last))
        return float((np.maximum(*ends) + np.linalg.norm(self.slack @ abs(gain).T, axis=1)).max())

    def sizes(self) -> Array:
        """An upper bound on the L2 norm of each input."""
        unit = (abs(self.first) + abs(self.last) + self.slack).max(0)
        a, b, slack = (u / np.where(unit > 0, unit, 1) for u in self[1:])
        straight = np.sqrt(self.widths @ (a * a + a * b + b * b) / 3)
        return unit * (straight + np.sqrt(self.widths @ slack**2))


def _pieces(signal: Signal) -> list[Envelope]:
    """Bisect time intervals until the input is nearly linear on each; one `Envelope` per pass."""
    times = signal.times
    edges = np.union1d(times, scattered_times(times, _INITIAL_SAMPLES - 1))

    def at(t: Array) -> Array:
        index = np.clip(np.searchsorted(times, t) - 1, 0, len(times) - 2)
        fractions = (t - times[index]) / (times[index + 1] - times[index])
        return signal.within(index, fractions[:, None])[:, 0]

    values = at(edges)
    values[np.searchsorted(edges, times)] = signal.samples
    lefts, widths, first, last = edges[:-1], np.diff(edges), values[:-1], values[1:]
    peaks, calls, pieces = abs(values).max(0), 0, []
    before = np.zeros_like(first)
    for _ in range(_MAX_BISECTIONS):
        middle = at(lefts + widths / 2)
        own, peaks = abs(middle - (first + last) / 2), np.maximum(peaks, abs(middle).max(0))
        # A midpoint can lie on the chord by chance. Bisection divides the deviation of a smooth
        # function by 4, so at least a quarter of the parent interval's deviation is assumed.
        bend = np.maximum(own, before / 4)
        bent, calls = (bend > _LINEARITY_TOL * peaks).any(1), calls + len(lefts)
        if calls + 2 * bent.sum() > _MAX_FUNCTION_CALLS + len(times):
            if (widths @ bend > _MAX_MEAN_DEVIATION * peaks * (times[-1] - times[0])).any():
                raise ConvergenceError("the function `inputs` is too rough to bound; give samples")
            bent[:] = False
        slack = _DEVIATION_SAFETY_FACTOR * bend[~bent]
        pieces.append(Envelope(widths[~bent], first[~bent], last[~bent], slack))
        if not bent.any():
            return pieces
        lefts, half, middle = lefts[bent], widths[bent] / 2, middle[bent]
        lefts, widths = np.append(lefts, lefts + half), np.append(half, half)
        before = np.vstack([own[bent], own[bent]])
        first, last = np.vstack([first[bent], middle]), np.vstack([middle, last[bent]])
    return [*pieces, Envelope(widths, first, last, np.zeros_like(first))]
