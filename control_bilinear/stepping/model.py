"""A small dense model in the form that steps under held inputs."""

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
    #: The states (count, order) that runs start from.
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
        """The model in the states of `balanced`."""
        F, scales = balanced(self.F)
        return Model(F, self.G / scales[:, None], self.C * scales, self.H, self.starts / scales)

    def damped(self, rate: float) -> Model:
        """The model whose free motions, under any input, decay faster by this rate."""
        return replace(self, F=np.array([self.F[0] - rate * np.eye(self.order), *self.F[1:]]))

    def projected(self, V: Array, W: Array) -> Model:
        """The model in the coordinates x = V z, z = W' x, where W' V = I."""
        return Model(W.T @ self.F @ V, W.T @ self.G, self.C @ V, self.H, self.starts @ W)


def balanced(F: Array) -> tuple[Array, Array]:
    """F in states that are scaled by powers of two, so that units do not matter; and the scales."""
    scales = la.matrix_balance(abs(F).sum(0), permute=False, separate=True)[1][0]
    return F * scales / scales[:, None], scales


def frozen(F: Array, v: Array) -> Array:
    """The state matrix F_0 + Σ v_k F_k at a constant input, or a stack for rows of them."""
    return state_matrix(F[0], F[1:], v[..., : len(F) - 1])


def poles_at(F: Array, points: Array) -> Array:
    """The poles (points, order) at constant inputs."""
    return np.linalg.eigvals(frozen(F, points))
