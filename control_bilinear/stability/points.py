"""Points at which to look at a range of inputs that is scaled to [-1, 1]."""

import itertools

import numpy as np

from .._linalg.matrices import Array

#: All corners of six inputs. Each costs an eigenvalue problem, and further inputs double them.
_MOST_CORNERS = 64


def corners(inputs: int, most: int = _MOST_CORNERS) -> Array:
    """The middle, the lowest and the highest corner, and then the others or `most` of them."""
    if 2**inputs <= most:
        others = np.array(list(itertools.product([-1.0, 1.0], repeat=inputs)))
    else:
        others = np.random.default_rng(0).choice([-1.0, 1.0], (most, inputs))
    return distinct(np.vstack([np.zeros(inputs), -np.ones(inputs), np.ones(inputs), others]))


def scattered(inputs: int, count: int) -> Array:
    """Random points, from those inside the range to those on its edges and corners."""
    v = np.random.default_rng(count).uniform(-1, 1, (count, inputs))
    return np.clip(v * np.geomspace(1, max(inputs, 1), count)[:, None], -1, 1)


def distinct(rows: Array) -> Array:
    """The rows without repeats, in their order."""
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def far_apart(points: Array, most: int) -> tuple[list[int], Array]:
    """Points that lie far apart, and for every point the place of its nearest among them."""
    chosen: list[int] = []
    nearest = np.zeros(len(points), int)
    distances = np.full(len(points), np.inf)
    while len(chosen) < most and distances.max() > 1e-12:
        chosen.append(int(distances.argmax()))
        squares = ((points - points[chosen[-1]]) ** 2).sum(1)
        nearest[squares < distances] = len(chosen) - 1
        distances = np.minimum(distances, squares)
    return chosen, nearest
