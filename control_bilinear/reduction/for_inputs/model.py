"""A small dense model in the form that the fit works on, and the units that lead there and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._linalg.matrices import Array
from ..._runtime.lazy import cached_property
from ...equation.realization import Realization
from ...system.dynamics import Dynamics
from ...system.matrices import Matrices


@dataclass(frozen=True)
class Model:
    """x' = (F_0 + Σ v_k F_k) x + G w and y = C x + H w, with w = (v, 1).

    The inputs v are those that move, scaled to [-1, 1], and the bilinear ones come first. H holds
    the offset, and what a method adds to the plant's D.
    """

    F: Array
    G: Array
    C: Array
    H: Array
    #: The states (count, order) that runs start from.
    starts: Array

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.G)

    def about(self, origin: Array) -> Model:
        """The same model in the state x - origin."""
        G, H, moved = self.G.copy(), self.H.copy(), self.F @ origin
        G[:, : len(moved) - 1] += moved[1:].T
        G[:, -1] += moved[0]
        H[:, -1] += self.C @ origin
        return Model(self.F, G, self.C, H, self.starts - origin)

    def projected(self, V: Array, W: Array) -> Model:
        """The model in the coordinates x = V z, z = W' x, where W' V = I."""
        return Model(W.T @ self.F @ V, W.T @ self.G, self.C @ V, self.H, self.starts @ W)


@dataclass(frozen=True)
class Ports:
    """How the plant's inputs u map to a `Model`'s: u = middle + half * v."""

    middle: Array
    half: Array
    #: The plant's input for each of v, and the number of bilinear ones among them.
    moving: Array
    bilinear: int

    @classmethod
    def of(cls, low: Array, high: Array, bilinear: Sequence[int]) -> Ports:
        """The ports for a range, and a plant whose N_k are nonzero for these inputs."""
        moving = np.flatnonzero(high > low)
        is_bilinear = np.isin(moving, bilinear)
        ordered = np.append(moving[is_bilinear], moving[~is_bilinear])
        return cls((low + high) / 2, (high - low) / 2, ordered, int(is_bilinear.sum()))

    @cached_property
    def to_plant(self) -> Array:
        """The matrix with u = to_plant @ w."""
        return np.column_stack([np.diag(self.half)[:, self.moving], self.middle])

    @cached_property
    def from_plant(self) -> Array:
        """The matrix with w = from_plant @ (u, 1)."""
        rows = np.column_stack([np.eye(len(self.half)), -self.middle])[self.moving]
        return np.vstack([rows / self.half[self.moving, None], np.eye(len(self.half) + 1)[-1]])

    @property
    def supplies(self) -> Array:
        """The inputs that are fixed, and not at zero."""
        return np.flatnonzero((self.half == 0) & (self.middle != 0))

    def input_at(self, point: Array) -> Array:
        """The plant's input for a point (1, v) of the bilinear inputs."""
        return self.middle + self.to_plant[:, : self.bilinear] @ point[1:]

    def model(self, dynamics: Dynamics, starts: Array) -> Model:
        """A small system as a `Model`, with E folded in, and without its D and offset."""
        small = Realization.of(dynamics)
        gains = np.roll(self.to_plant[list(dynamics.inputs)], 1, axis=1)[:, : 1 + self.bilinear]
        F, G = np.tensordot(gains.T, small.N.stack, 1), small.B @ self.to_plant
        F[0] += small.A
        if dynamics.drift is not None:
            G[:, -1] += dynamics.mass.solve(dynamics.drift)
        return Model(F, G, small.C, np.zeros((len(small.C), G.shape[1])), starts)

    def matrices(self, model: Model) -> Matrices:
        """A `Model` in the plant's inputs."""
        gains = self.from_plant[: self.bilinear]
        N = np.tensordot(gains.T, model.F[1:], 1)
        B, D = model.G @ self.from_plant, model.H @ self.from_plant
        A = model.F[0] + N[-1]
        return Matrices(A, tuple(N[:-1]), B[:, :-1], model.C, D[:, :-1], None, B[:, -1], D[:, -1])
