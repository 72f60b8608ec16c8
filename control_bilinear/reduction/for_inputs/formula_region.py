"""The set of values that the input formulas of a `MappedSS` can take together.

Those values are the inputs of the bilinear system behind the formulas.
"""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._linalg.matrices import Array
from ...fitting.scaling import InputScaling
from ...formulas.input_map import InputMap
from ...stability.points import corners, distinct, scattered
from ...stepping.region import Region

#: Number of random input points from which the range of each formula's values is estimated.
_RANGE_SAMPLES = 512
#: Approximate number of vertices of the polytope that encloses a set of nonlinear formulas. A
#: stability certificate must be checked at every vertex.
_VERTICES_PER_CURVED_PART = 64


@dataclass(frozen=True)
class FormulaRegion(Region):
    """A `Region` whose model inputs v are formulas of the caller's inputs.

    The coordinates s are the caller's inputs, scaled by `scaling`. The inputs v are the values of
    the formulas, scaled by `derived`.
    """

    formulas: InputMap
    scaling: InputScaling
    derived: InputScaling
    #: The lower and upper limits of the caller's inputs. Unscaled values are clipped to them,
    #: because a formula such as a square root may be undefined a rounding error beyond a limit.
    limits: tuple[Array, Array]
    #: Rows of the caller's inputs at which a formula has a narrow feature; see `find_landmarks`.
    marks: Array
    is_plain: ClassVar[bool] = False

    @property
    def landmarks(self) -> Array:
        return self.scaling.scaled(self.marks)

    def inputs(self, s: Array) -> Array:
        """The inputs v of a `Model`, for rows of coordinates."""
        return self.derived.scaled(self.formulas.values(self._unscaled(s)))

    def _unscaled(self, s: Array) -> Array:
        return np.clip(self.scaling.unscaled(s), *self.limits)

    def enclosure(self, low: Array, high: Array) -> list[Array]:
        """A polytope that contains the bilinear inputs v, as a Minkowski sum of sets of vertices.

        Formulas that share coordinates are enclosed together. Affine formulas contribute one line
        segment for each coordinate. For nonlinear formulas, the box of coordinates is cut into
        cells, and the vertices are the corners of each cell's interval bounds. That also covers an
        extremum inside a cell.
        """
        moving, terms = self.scaling.moving, self.derived.moving[: self.derived.bilinear]
        uses = self.formulas.uses[np.ix_(terms, moving[: len(low)])]
        is_affine = self.formulas.affine(self.scaling.half > 0)[terms]
        count, sets = connected_components(uses @ uses.T, directed=False)
        parts = []
        for own in (sets == k for k in range(count)):
            axes = np.flatnonzero(uses[own].any(0))
            # Affine formulas are scaled to 0 in the middle of the range, so their segments add up.
            if is_affine[own].all():
                ends = np.stack([np.diag(low)[axes], np.diag(high)[axes]], axis=1)
                parts += list(self.inputs(ends)[:, :, : len(terms)] * own)
            else:
                parts += self._curved(low, high, axes, own)
        return parts

    def _curved(self, low: Array, high: Array, axes: Array, own: Array) -> list[Array]:
        """The `enclosure` of the nonlinear formulas `own`, which use the coordinates `axes`."""
        cuts = max(int((_VERTICES_PER_CURVED_PART / 2 ** own.sum()) ** (1 / len(axes))), 1)
        cells = np.zeros((cuts ** len(axes), len(low)))
        cells[:, axes] = list(np.ndindex(*[cuts] * len(axes)))
        boxes = (self._unscaled(low + (high - low) * (cells + end) / cuts) for end in (0, 1))
        lows, highs = (self.derived.scaled(u)[:, : len(own)] for u in self.formulas.bounds(*boxes))
        lows, highs = np.where(own, lows, 0), np.where(own, highs, 0)
        if cuts == 1:
            return list(np.stack([np.diag(lows[0]), np.diag(highs[0])], axis=1)[own])
        picks = np.zeros((2 ** own.sum(), len(own)), bool)
        picks[:, own] = list(itertools.product([False, True], repeat=own.sum()))
        return [distinct(np.where(picks[:, None], highs, lows).reshape(-1, len(own)))]


def derived_scaling(
    formulas: InputMap, low: Array, high: Array, bilinear: list[int], marks: Array
) -> InputScaling:
    """The scaling of the formulas' values to about [-1, 1], with 0 in the middle of the range."""
    s = np.vstack([corners(len(low)), scattered(len(low), _RANGE_SAMPLES)])
    u = np.clip((low + high) / 2 + s * (high - low) / 2, low, high)
    values = formulas.values(np.vstack([u, np.where(np.isnan(marks), high, marks)]))
    half, bounds = abs(values - values[0]).max(0), np.subtract(*formulas.bounds(low, high))
    half = np.where(half > 0, half, np.nan_to_num(abs(bounds), posinf=1, nan=1))
    ordered = InputScaling.of(-half, half, bilinear)
    return InputScaling(values[0], half, ordered.moving, ordered.bilinear)
