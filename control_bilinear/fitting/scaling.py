"""The map between a system's inputs u and the inputs w = (v, 1) of a `Model`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg.matrices import Array
from .._runtime.lazy import cached_property


@dataclass(frozen=True)
class InputScaling:
    """The scaling u = middle + half * v, which maps each input's range to v in [-1, 1].

    v holds only the inputs whose range has a positive width, with the bilinear inputs first.
    """

    middle: Array
    half: Array
    #: For each entry of v, its index in u.
    moving: Array
    #: The number of leading entries of v that multiply the state.
    bilinear: int

    @classmethod
    def of(cls, low: Array, high: Array, bilinear: Sequence[int]) -> InputScaling:
        """The scaling of the range [low, high]. `bilinear` lists the inputs that have an N_k."""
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
        """The indices of the inputs that are fixed at a nonzero value."""
        return np.flatnonzero((self.half == 0) & (self.middle != 0))

    def fixing(self, values: dict[int, float]) -> InputScaling:
        """The scaling with each input k in `values` fixed at that value and dropped from v."""
        middle, half, kept = self.middle.copy(), self.half.copy(), ~np.isin(self.moving, [*values])
        middle[[*values]], half[[*values]] = [*values.values()], 0
        return InputScaling(middle, half, self.moving[kept], int(kept[: self.bilinear].sum()))

    def scaled(self, u: Array) -> Array:
        """The scaled inputs v for each row of physical inputs u."""
        return (u - self.middle)[..., self.moving] / self.half[self.moving]

    def unscaled(self, v: Array) -> Array:
        """The physical inputs u for each row of v. Missing last columns of v are taken as 0."""
        return self.middle + v @ self.to_u[:, : v.shape[-1]].T
