"""Sample points in a range of inputs that is scaled to the box [-1, 1]^inputs."""

import itertools

import numpy as np

from .._linalg.matrices import Array

#: Default limit on the number of corners, which covers all corners of six inputs. Each corner costs
#: an eigenvalue problem, and each further input doubles their number.
_MAX_CORNERS = 64


def corners(inputs: int, most: int = _MAX_CORNERS) -> Array:
    """Rows for the centre of the box, the corners (-1, ..., -1) and (1, ..., 1), and the others.

    If the box has more than `most` corners, the others are a random sample of that size.
    """
    if 2**inputs <= most:
        others = np.array(list(itertools.product([-1.0, 1.0], repeat=inputs)))
    else:
        others = np.random.default_rng(0).choice([-1.0, 1.0], (most, inputs))
    return distinct(np.vstack([np.zeros(inputs), -np.ones(inputs), np.ones(inputs), others]))


def scattered(inputs: int, count: int) -> Array:
    """Reproducible random points in the box; later rows lie more often on its faces and corners."""
    v = np.random.default_rng(count).uniform(-1, 1, (count, inputs))
    return np.clip(v * np.geomspace(1, max(inputs, 1), count)[:, None], -1, 1)


def distinct(rows: Array) -> Array:
    """The rows without duplicates, in the order of their first occurrence."""
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def far_apart(points: Array, most: int) -> tuple[list[int], Array]:
    """Choose up to `most` well-separated points, by greedy farthest-point sampling.

    Return their indices, and for every point the position in that list of the nearest chosen point.
    """
    chosen: list[int] = []
    nearest = np.zeros(len(points), int)
    distances = np.full(len(points), np.inf)
    while len(chosen) < most and distances.max() > 1e-12:
        chosen.append(int(distances.argmax()))
        squares = ((points - points[chosen[-1]]) ** 2).sum(1)
        nearest[squares < distances] = len(chosen) - 1
        distances = np.minimum(distances, squares)
    return chosen, nearest
