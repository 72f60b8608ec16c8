"""A small dense bilinear model with scaled inputs, in the form that time stepping uses."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import Array
from .._linalg.terms import input_matrix, state_matrix


@dataclass(frozen=True)
class Model:
    """x' = (F_0 + Σ v_k F_k) x + G w and y = C x + H w, with w = (v, 1).

    The inputs v are scaled to [-1, 1], and those that have an F_k come first. The last columns of
    G and H are the drift and the offset.
    """

    F: Array
    G: Array
    C: Array
    H: Array
    #: The initial states of the runs, with the shape (count, order).
    starts: Array

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.G)

    def about(self, origin: Array) -> Model:
        """The same model in the state x - origin."""
        G = input_matrix(self.G, self.F, origin, range(-1, len(self.F) - 1))
        H = input_matrix(self.H, [self.C], origin, [-1])
        return Model(self.F, G, self.C, H, self.starts - origin)

    def balanced(self) -> Model:
        """The same model, with its states rescaled as the function `balanced` does."""
        F, scales = balanced(self.F)
        return Model(F, self.G / scales[:, None], self.C * scales, self.H, self.starts / scales)

    def damped(self, rate: float) -> Model:
        """The model with F_0 - rate I for F_0, so that every free response decays faster."""
        return replace(self, F=np.array([self.F[0] - rate * np.eye(self.order), *self.F[1:]]))

    def projected(self, V: Array, W: Array) -> Model:
        """The model in the coordinates x = V z, z = W' x, where W' V = I."""
        return Model(W.T @ self.F @ V, W.T @ self.G, self.C @ V, self.H, self.starts @ W)


def balanced(F: Array) -> tuple[Array, Array]:
    """The F_k after diagonal balancing, and the state scales, which are powers of two.

    The balanced matrices hardly depend on the units of the states.
    """
    scales = la.matrix_balance(abs(F).sum(0), permute=False, separate=True)[1][0]
    return F * scales / scales[:, None], scales


def frozen(F: Array, v: Array) -> Array:
    """The state matrix F_0 + Σ v_k F_k at the constant input v; a stack if v has several rows."""
    return state_matrix(F[0], F[1:], v[..., : len(F) - 1])


def poles_at(F: Array, points: Array) -> Array:
    """The poles, with the shape (points, order), at each constant input in the rows of `points`."""
    return np.linalg.eigvals(frozen(F, points))
