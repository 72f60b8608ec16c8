"""The best input of a limited rate, for a linear objective."""

import bisect

import numpy as np

from .._linalg.matrices import Array


def best_slewed(gains: Array, moves: Array) -> Array:
    """The s in [-1, 1] that maximizes gains · s, with |s[j + 1] - s[j]| <= moves[j].

    This is dynamic programming. The best sum up to step j is concave and piecewise linear in s[j],
    and is kept as the widths of its pieces, sorted by how steeply they fall.
    """
    falls, widths, total, tops = [0.0], [2.0], 0.0, []
    for gain, move in zip(gains.tolist(), [*np.minimum(moves, 2).tolist(), 0.0], strict=True):
        total += gain
        top = bisect.bisect(falls, total)
        tops.append(sum(widths[:top]) - 1)
        falls.insert(top, total)
        widths.insert(top, 2 * move)
        for end in (0, -1):  # what has moved out of [-1, 1]
            excess = move
            while widths[end] <= excess:
                excess -= widths.pop(end)
                falls.pop(end)
            widths[end] -= excess
    for j, move in reversed(list(enumerate(moves.tolist()))):
        tops[j] = min(max(tops[j], tops[j + 1] - move), tops[j + 1] + move)
    return np.clip(tops, -1, 1)


def slewed(s: Array, moves: Array) -> Array:
    """Signals (steps, ...) that follow s back from its end, as fast as `moves` allow."""
    s = s.copy()
    for j in reversed(range(len(moves))):
        s[j] = np.clip(s[j], s[j + 1] - moves[j], s[j + 1] + moves[j])
    return s
