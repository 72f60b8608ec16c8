"""The values that a model's inputs can take together, and how fast they can change."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._linalg.matrices import Array


@dataclass(frozen=True)
class Region:
    """The admissible inputs, as a box of independent coordinates s in [-1, 1].

    A `Model`'s inputs v are a function of s: here s itself, and in a subclass formulas of s.
    """

    #: The bandwidth of each coordinate, in rad/s: 0 for a constant parameter, and infinite for an
    #: input that may jump.
    rates: Array
    #: Number of leading coordinates that change the state matrix. The others enter only through G.
    bilinear: int

    #: True if v = s; False in a subclass where v is another function of s.
    is_plain: ClassVar[bool] = True

    @classmethod
    def of_steps(cls, count: int) -> "Region":
        """The region of `count` bilinear inputs, which may all jump."""
        return cls(np.full(count, np.inf), count)

    def inputs(self, s: Array) -> Array:
        """The inputs v of a `Model`, for rows of coordinates."""
        return s

    def inputs_at(self, points: Array) -> Array:
        """The inputs v for `points` (..., bilinear), with all other coordinates of s set to 0."""
        rows = points.reshape(math.prod(points.shape[:-1]), -1 if points.size else 0)
        v = self.inputs(np.pad(rows, ((0, 0), (0, len(self.rates) - self.bilinear))))
        return v.reshape(*points.shape[:-1], v.shape[1])

    @property
    def landmarks(self) -> Array:
        """Special points s, as rows, at which v takes values that a uniform grid in s would miss.

        A coordinate is NaN where the landmark does not depend on it.
        """
        return np.zeros((0, len(self.rates)))

    def at_landmarks(self, points: Array) -> Array:
        """Copies of `points` with each landmark's coordinates (those not NaN) written into them.

        The rows of `points` hold leading coordinates of s. Duplicates are removed.
        """
        marks = self.landmarks[:, None, : points.shape[1]]
        moved = np.where(np.isnan(marks), points, marks)[~np.isnan(marks).all((1, 2))]
        return np.unique(moved.reshape(len(moved) * len(points), points.shape[1]), axis=0)

    def enclosure(self, low: Array, high: Array) -> list[Array]:
        """A polytope that contains the bilinear inputs v for all low <= s <= high.

        The polytope is the Minkowski sum of the returned parts, each given by rows of vertices.
        This form keeps the number of vertices from growing exponentially with independent inputs.
        """
        return list(np.stack([np.diag(low), np.diag(high)], axis=1))
