"""The values that a model's inputs can take together, and how fast they can change."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._linalg.matrices import Array


@dataclass(frozen=True)
class Region:
    """A box of independent coordinates s in [-1, 1], from which the inputs v follow."""

    #: How fast each coordinate can change, in rad/s: 0 for a parameter, and infinite for steps.
    rates: Array
    #: The first so many coordinates change the state matrix. The others enter only through G.
    bilinear: int

    #: Whether v is s itself, and no other function of it.
    is_plain: ClassVar[bool] = True

    @classmethod
    def of_steps(cls, count: int) -> "Region":
        """The region of `count` bilinear inputs, which may all jump."""
        return cls(np.full(count, np.inf), count)

    def inputs(self, s: Array) -> Array:
        """The inputs v of a `Model`, for rows of coordinates."""
        return s

    def inputs_at(self, points: Array) -> Array:
        """The same for bilinear coordinates in the last axis, with the others in their middle."""
        rows = points.reshape(math.prod(points.shape[:-1]), -1 if points.size else 0)
        v = self.inputs(np.pad(rows, ((0, 0), (0, len(self.rates) - self.bilinear))))
        return v.reshape(*points.shape[:-1], v.shape[1])

    @property
    def landmarks(self) -> Array:
        """Rows of coordinates where v takes values that an even grid would miss.

        A coordinate that does not matter to one is NaN.
        """
        return np.zeros((0, len(self.rates)))

    def at_landmarks(self, points: Array) -> Array:
        """Each of these rows of the first coordinates, moved to each landmark."""
        marks = self.landmarks[:, None, : points.shape[1]]
        moved = np.where(np.isnan(marks), points, marks)[~np.isnan(marks).all((1, 2))]
        return np.unique(moved.reshape(len(moved) * len(points), points.shape[1]), axis=0)

    def enclosure(self, low: Array, high: Array) -> list[Array]:
        """A polytope that holds the bilinear inputs v while their coordinates are in these limits.

        It is the sum of its parts, each given by rows of vertices, so that independent inputs do
        not multiply the vertices.
        """
        return list(np.stack([np.diag(low), np.diag(high)], axis=1))
