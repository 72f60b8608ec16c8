"""Rate-limited inputs: maximizing a linear objective, and imposing the limit on a signal."""

import bisect

import numpy as np

from .._linalg.matrices import Array


def best_slewed(gains: Array, moves: Array) -> Array:
    """The s in [-1, 1] that maximizes gains · s, subject to |s[j + 1] - s[j]| <= moves[j].

    The method is dynamic programming. As a function of s[j], the best partial sum up to step j is
    concave and piecewise linear. It is stored as the `widths` of its linear pieces, whose slopes
    are ``total - falls``. `tops` holds each step's maximizer, and a backward pass clips these to
    the rate limit.
    """
    falls, widths, total, tops = [0.0], [2.0], 0.0, []
    for gain, move in zip(gains.tolist(), [*np.minimum(moves, 2).tolist(), 0.0], strict=True):
        total += gain
        top = bisect.bisect(falls, total)
        tops.append(sum(widths[:top]) - 1)
        falls.insert(top, total)
        widths.insert(top, 2 * move)
        for end in (0, -1):  # trim the pieces that now extend beyond [-1, 1]
            excess = move
            while widths[end] <= excess:
                excess -= widths.pop(end)
                falls.pop(end)
            widths[end] -= excess
    for j, move in reversed(list(enumerate(moves.tolist()))):
        tops[j] = min(max(tops[j], tops[j + 1] - move), tops[j + 1] + move)
    return np.clip(tops, -1, 1)


def slewed(s: Array, moves: Array) -> Array:
    """A copy of `s` (steps, ...) whose change after step j is at most `moves[j]`.

    The last value is kept, and the earlier ones follow `s` backwards in time as closely as the
    limit allows.
    """
    s = s.copy()
    for j in reversed(range(len(moves))):
        s[j] = np.clip(s[j], s[j + 1] - moves[j], s[j + 1] + moves[j])
    return s
