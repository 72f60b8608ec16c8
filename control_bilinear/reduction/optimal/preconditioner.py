"""The preconditioner of the descent: coordinates in which log J has a curvature near 2."""

import numpy as np

from ..._linalg.matrices import Array
from ...equation.error import Candidate
from ...equation.quadrature import damping_of, laplace_nodes
from ...equation.realization import Couplings, Realization
from ...equation.series import Gradient
from .margin import Barrier

#: The barrier's curvature costs order⁶, and is left out above this order.
_LARGEST_CURVED = 40


class Preconditioner:
    """Coordinates around a balanced model.

    The Gauss-Newton curvature of J is Q_ii in row i of B, P_jj in column j of C, and their
    product in entry (i, j) of an N_k. In A, that product is weighted by how much the spectra of
    the two states overlap. The barrier's own curvature is added in full, as it is far from
    diagonal.
    """

    def __init__(self, start: Candidate, squared: float, barrier: Barrier | None) -> None:
        self._model = model = start.model
        P, Q = (start.form.V @ M @ start.form.V.T for M in (start.own.P, start.own.Q))
        # A state far weaker than the plant's next one would otherwise be sent too far.
        hsv = start.plant.balancing.hsv
        least = 0.1 * hsv[min(model.order, len(hsv) - 1)] + 1e-14 * hsv[0]
        p, q = np.maximum(P.diagonal(), least), np.maximum(Q.diagonal(), least)[:, None]
        curvatures = Gradient(
            q * p * _overlap(start, P, Q),
            np.broadcast_to(q * p, model.N.stack.shape),
            np.broadcast_to(q, model.B.shape),
            np.broadcast_to(p, model.C.shape),
        )
        self._scales = np.sqrt(squared / _ravel(curvatures))
        self._entries, self._mix = model.A.size, None
        if barrier is not None and model.order <= _LARGEST_CURVED:
            on_A = self._scales[: self._entries]
            H = barrier.hessian(model.A) * np.outer(on_A, on_A)
            values, vectors = np.linalg.eigh((H + H.T) / 4)
            self._mix = vectors / np.sqrt(1 + abs(values))

    def model_at(self, point: Array) -> Realization:
        """The model at these coordinates."""
        if self._mix is not None:
            point = np.append(self._mix @ point[: self._entries], point[self._entries :])
        start = self._model.A, self._model.N.stack, self._model.B, self._model.C
        steps = np.split(self._scales * point, np.cumsum([M.size for M in start[:-1]]))
        A, N, B, C = (M + step.reshape(M.shape) for M, step in zip(start, steps, strict=True))
        return Realization(A, Couplings(N), B, C)

    def slope(self, gradient: Gradient) -> Array:
        """A gradient in these coordinates."""
        slope = self._scales * _ravel(gradient)
        if self._mix is not None:
            slope[: self._entries] = slope[: self._entries] @ self._mix
        return slope


def _ravel(blocks: Gradient) -> Array:
    return np.concatenate([block.ravel() for block in blocks])


def _overlap(start: Candidate, P: Array, Q: Array) -> Array:
    """The integrals of the product of state i's output spectrum and state j's input spectrum."""
    model, dual = start.model, start.model.N.transposed
    interval, poles = start.plant.spec.interval, start.form.A.poles
    damping = damping_of(interval, poles.real.max())
    points, weights = laplace_nodes(interval, damping, poles, (-3, -1, -0.3, 0.3, 1, 3), 40)
    R = np.linalg.inv(points[:, None, None] * np.eye(model.order) - model.A)
    G = model.B @ model.B.T + model.N.sandwich(P, model.N)
    H = model.C.T @ model.C + dual.sandwich(Q, dual)
    seen, reached = (
        spectrum / (weights @ spectrum)
        for spectrum in (
            abs(((H @ R) * R.conj()).sum(1)) + 1e-300,
            abs(((R @ G) * R.conj()).sum(2)) + 1e-300,
        )
    )
    overlap = (seen.T * weights) @ reached
    own = np.sqrt(overlap.diagonal())
    return np.maximum(overlap, 0.1 * np.outer(own, own))
