"""The largest values of several functions on the box [-1, 1]^k, one coordinate at a time."""

from collections.abc import Callable

import numpy as np

from .._linalg.matrices import Array
from ..stability.points import corners, distinct, scattered

#: The values along a coordinate are the tanh of these. So they are even in the middle, and
#: geometric towards the ends, where a range that spans decades has most of them.
_RUNGS = np.array([0.26, 0.55, 0.97, 1.5, 2.1, 2.8, 3.6, 4.6, 6, 7.5, np.inf])
LADDER = np.tanh(np.concatenate([-_RUNGS[::-1], [0], _RUNGS]))
#: A rough climb, which only has to find the right hill, tries these.
_ROUGH = np.array([-1, -0.9, -0.4, 0.3, 1])
#: The values along an edge. A hill of the steel profile's models is about one gap wide.
_EDGE = np.linspace(-0.7, 0.7, 5)
#: The moves that follow the ladder, in the same measure. They end within 10% of a decade's end.
_MOVES = (0.3, 0.12, 0.05)
#: The most points that climb. Further functions take the best that they see on the way.
_CLIMBERS = 12


def spread(count: int, most: int) -> Array:
    """Points to begin with: up to `most` corners, as many others, and the box's diagonal."""
    if not count:
        return np.zeros((1, 0))
    diagonal = np.outer(LADDER[1::2], np.ones(count))
    return distinct(np.vstack([corners(count, most), diagonal, scattered(count, most)]))


def on_edges(count: int, most: int) -> Array:
    """Points on the edges at up to `most` corners, where narrow hills lie that no corner shows."""
    ends, along = corners(count, most)[1:, None], np.eye(count, dtype=bool)
    return distinct(np.vstack([np.where(along, s, ends).reshape(-1, count) for s in _EDGE]))


def climb(
    values: Callable[[Array], Array], points: Array, ladders: int = 1, rough: bool = False
) -> tuple[Array, Array]:
    """The largest of each column of `values(points)`, and the point (columns, k) that has it."""
    found = values(points)
    best, where = found.max(0), points[found.argmax(0)]
    seen = {point.tobytes() for point in points}
    for move in (0,) * ladders + _MOVES * (not rough):
        for k in range(points.shape[1]):
            bases = distinct(where)
            bases = bases[:: -(-len(bases) // _CLIMBERS)]
            lines = np.tile(_ROUGH if rough else LADDER, (len(bases), 1))
            if move:
                inside = np.clip(bases[:, [k]], LADDER[1], LADDER[-2])
                lines = np.tanh(np.arctanh(inside) + np.array([-move, move]))
            trials = np.repeat(bases, lines.shape[1], axis=0)
            trials[:, k] = lines.ravel()
            trials = trials[[point.tobytes() not in seen for point in trials]]
            if len(trials):
                seen.update(point.tobytes() for point in trials)
                found = values(trials)
                better = found.max(0) > best
                best[better], where[better] = found.max(0)[better], trials[found.argmax(0)[better]]
    return best, where
