"""The values that a model's inputs can take together, and how fast they can change."""

import math
from dataclasses import dataclass

import numpy as np

from .._linalg.matrices import Array


@dataclass(frozen=True)
class Region:
    """A box of independent coordinates s in [-1, 1], from which the inputs v follow."""

    #: How fast each coordinate can change, in rad/s: 0 for a parameter, and infinite for steps.
    rates: Array
    #: The first so many coordinates change the state matrix. The others enter only through G.
    bilinear: int

    def inputs(self, s: Array) -> Array:
        """The inputs v of a `Model`, for rows of coordinates."""
        return s

    def inputs_at(self, points: Array) -> Array:
        """The same for bilinear coordinates in the last axis, with the others in their middle."""
        rows = points.reshape(math.prod(points.shape[:-1]), -1 if points.size else 0)
        v = self.inputs(np.pad(rows, ((0, 0), (0, len(self.rates) - self.bilinear))))
        return v.reshape(*points.shape[:-1], v.shape[1])

    def enclosure(self, low: Array, high: Array) -> list[Array]:
        """A polytope that holds the bilinear inputs v while their coordinates are in these limits.

        It is the sum of its parts, each given by rows of vertices, so that independent inputs do
        not multiply the vertices.
        """
        return list(np.stack([np.diag(low), np.diag(high)], axis=1))
