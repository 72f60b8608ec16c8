"""The map between a system's inputs u and the inputs w = (v, 1) of a `Model`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg.matrices import Array
from .._runtime.lazy import cached_property


@dataclass(frozen=True)
class InputScaling:
    """u = middle + half * v, for the inputs that move; v has the bilinear ones first."""

    middle: Array
    half: Array
    #: The index in u of each of v, and the number of bilinear ones among them.
    moving: Array
    bilinear: int

    @classmethod
    def of(cls, low: Array, high: Array, bilinear: Sequence[int]) -> InputScaling:
        """The scaling for a range, where the N_k of these inputs may be nonzero."""
        moving = np.flatnonzero(high > low)
        is_bilinear = np.isin(moving, bilinear)
        ordered = np.append(moving[is_bilinear], moving[~is_bilinear])
        return cls((low + high) / 2, (high - low) / 2, ordered, int(is_bilinear.sum()))

    @cached_property
    def to_u(self) -> Array:
        """The matrix with u = to_u @ w."""
        return np.column_stack([np.diag(self.half)[:, self.moving], self.middle])

    @cached_property
    def to_w(self) -> Array:
        """The matrix with w = to_w @ (u, 1)."""
        rows = np.column_stack([np.eye(len(self.half)), -self.middle])[self.moving]
        return np.vstack([rows / self.half[self.moving, None], np.eye(len(self.half) + 1)[-1]])

    @property
    def supplies(self) -> Array:
        """The inputs that are fixed, and not at zero."""
        return np.flatnonzero((self.half == 0) & (self.middle != 0))

    def fixing(self, values: dict[int, float]) -> InputScaling:
        """The same with these inputs held at these values."""
        middle, half, kept = self.middle.copy(), self.half.copy(), ~np.isin(self.moving, [*values])
        middle[[*values]], half[[*values]] = [*values.values()], 0
        return InputScaling(middle, half, self.moving[kept], int(kept[: self.bilinear].sum()))

    def scaled(self, u: Array) -> Array:
        """v for rows of u."""
        return (u - self.middle)[..., self.moving] / self.half[self.moving]

    def unscaled(self, v: Array) -> Array:
        """u for rows of v, or of its first columns with the other inputs in their middle."""
        return self.middle + v @ self.to_u[:, : v.shape[-1]].T
