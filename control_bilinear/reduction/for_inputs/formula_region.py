"""The values that formulas can take together, as the inputs of the bilinear system behind them."""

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

#: The points that show how far each formula moves.
_PROBES = 512
#: A curved part of an enclosure has about so many vertices, each of which a certificate checks.
_VERTICES = 64


@dataclass(frozen=True)
class FormulaRegion(Region):
    """The coordinates are the new inputs, by `scaling`; v are the formulas, by `derived`."""

    formulas: InputMap
    scaling: InputScaling
    derived: InputScaling
    #: The limits of the new inputs, which rounding must not cross: a root may end there.
    limits: tuple[Array, Array]
    #: The `find_landmarks` of the formulas, in the new inputs.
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
        """One part for each set of formulas that share coordinates, and all their values.

        An affine set has a segment for each coordinate. A curved one is cut into cells, and has
        the corners of each cell's interval bounds, so that a peak inside is covered too.
        """
        moving, terms = self.scaling.moving, self.derived.moving[: self.derived.bilinear]
        uses = self.formulas.uses[np.ix_(terms, moving[: len(low)])]
        is_affine = self.formulas.affine(self.scaling.half > 0)[terms]
        count, sets = connected_components(uses @ uses.T, directed=False)
        parts = []
        for own in (sets == k for k in range(count)):
            axes = np.flatnonzero(uses[own].any(0))
            if is_affine[own].all():  # and 0 in the middle
                ends = np.stack([np.diag(low)[axes], np.diag(high)[axes]], axis=1)
                parts += list(self.inputs(ends)[:, :, : len(terms)] * own)
            else:
                parts += self._curved(low, high, axes, own)
        return parts

    def _curved(self, low: Array, high: Array, axes: Array, own: Array) -> list[Array]:
        cuts = max(int((_VERTICES / 2 ** own.sum()) ** (1 / len(axes))), 1)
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
    """The scaling of the formulas' values, about those in the middle of the range."""
    s = np.vstack([corners(len(low)), scattered(len(low), _PROBES)])
    u = np.clip((low + high) / 2 + s * (high - low) / 2, low, high)
    values = formulas.values(np.vstack([u, np.where(np.isnan(marks), high, marks)]))
    half, bounds = abs(values - values[0]).max(0), np.subtract(*formulas.bounds(low, high))
    half = np.where(half > 0, half, np.nan_to_num(abs(bounds), posinf=1, nan=1))
    ordered = InputScaling.of(-half, half, bilinear)
    return InputScaling(values[0], half, ordered.moving, ordered.bilinear)
