"""Coordinate search for the maxima of several functions on the box [-1, 1]^k."""

from collections.abc import Callable

import numpy as np

from .._linalg.matrices import Array
from ..stability.points import corners, distinct, scattered

#: The values of artanh(s) at the positive `_SCAN_POINTS`.
_ARTANH_GRID = np.array([0.26, 0.55, 0.97, 1.5, 2.1, 2.8, 3.6, 4.6, 6, 7.5, np.inf])
#: The values s that a scan along one coordinate tries. They are evenly spaced near 0 and cluster
#: geometrically at ±1, because a range that spans decades has most of them near one end.
_SCAN_POINTS = np.tanh(np.concatenate([-_ARTANH_GRID[::-1], [0], _ARTANH_GRID]))
#: The values s that a rough scan tries, which only has to find the basin of the right maximum.
_ROUGH_SCAN_POINTS = np.array([-1, -0.9, -0.4, 0.3, 1])
#: The values s that are sampled along an edge of the box. Their spacing is about the width of a
#: local maximum of the error in reduced models of the steel-profile benchmark.
_EDGE_POINTS = np.linspace(-0.7, 0.7, 5)
#: Step sizes in artanh(s) of the local refinement that follows the scans. Near an end of the range,
#: the last step changes the distance to that end by 10%.
_REFINEMENT_STEPS = (0.3, 0.12, 0.05)
#: Maximum number of points from which one coordinate is searched. If the functions have more
#: distinct maximizers, the other functions only take their best value among the points evaluated.
_MAX_BASE_POINTS = 12


def spread(count: int, most: int) -> Array:
    """Starting points for `climb` in `count` dimensions.

    They are the centre and about `most` corners of the box, `most` random points, and points on the
    box's diagonal.
    """
    if not count:
        return np.zeros((1, 0))
    diagonal = np.outer(_SCAN_POINTS[1::2], np.ones(count))
    return distinct(np.vstack([corners(count, most), diagonal, scattered(count, most)]))


def on_edges(count: int, most: int) -> Array:
    """Points on the edges that meet at about `most` corners of the box in `count` dimensions.

    An edge can hold a narrow maximum that the values at its corners do not reveal.
    """
    ends, along = corners(count, most)[1:, None], np.eye(count, dtype=bool)
    return distinct(np.vstack([np.where(along, s, ends).reshape(-1, count) for s in _EDGE_POINTS]))


def climb(
    values: Callable[[Array], Array], points: Array, scans: int = 1, rough: bool = False
) -> tuple[Array, Array]:
    """Maximize each column of `values` by coordinate search, from the best of the given `points`.

    `values` maps points (count, k) to values (count, functions). The search scans every coordinate
    `scans` times, and then refines locally; if `rough`, the scans are coarse and there is no
    refinement. Returns the maxima (functions,) and their locations (functions, k).
    """
    found = values(points)
    best, where = found.max(0), points[found.argmax(0)]
    seen = {point.tobytes() for point in points}
    for move in (0,) * scans + _REFINEMENT_STEPS * (not rough):  # 0 stands for a scan
        for k in range(points.shape[1]):
            bases = distinct(where)
            bases = bases[:: -(-len(bases) // _MAX_BASE_POINTS)]
            lines = np.tile(_ROUGH_SCAN_POINTS if rough else _SCAN_POINTS, (len(bases), 1))
            if move:
                inside = np.clip(bases[:, [k]], _SCAN_POINTS[1], _SCAN_POINTS[-2])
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
