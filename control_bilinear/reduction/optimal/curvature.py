"""Estimates of the curvature of J, by a rough quadrature. They steer; they never give a result.

Both treat the model as a linear one, with the sources G = B B' + Σ N_k P N_k' and
H = C' C + Σ N_k' Q N_k held fixed but for their B and C.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import Array
from ...equation.error import Candidate
from ...equation.quadrature import damping_of, laplace_nodes
from ...equation.series import Gradient
from ...intervals import TimeWindow

#: Enough cells for a tenth in accuracy: edges around each resonance, in its widths, and the rest.
_AROUND_PEAKS, _CELLS = (-3, -1, -0.3, 0.3, 1, 3), 40
#: This decay over a window keeps the nodes off the poles, and hardly changes the norm.
_DECAY = 0.2
#: A state counts as at least this share of the plant's next one, or it would be sent too far;
#: and as the second share of the first one, which is where rounding starts.
_OF_NEXT, _OF_FIRST = 0.1, 1e-14
#: Two states overlap by at least this share, as a step may bring their spectra together.
_LEAST_OVERLAP = 0.1
#: It keeps a spectrum that is all zero from dividing by zero.
_TINY = 1e-300


class _Rule(NamedTuple):
    """The linear step of the series, as X -> the sum of weight Φ X Φ* over the points s."""

    points: Array
    weights: Array
    #: Φ is (s I - A)⁻¹ times the sum of factor exp(A t) over these pairs (factor, t).
    flows: list[tuple[float, float]]


class Curvature:
    """Half the Hessian of the squared distance from a balanced model: J's Gauss-Newton matrix."""

    def __init__(self, start: Candidate) -> None:
        self._start, self._interval = start, start.plant.spec.interval
        self._poles, model = start.form.A.poles, start.model
        self._P, self._Q = (start.form.V @ M @ start.form.V.T for M in (start.own.P, start.own.Q))
        self._G = model.B @ model.B.T + model.N.sandwich(self._P, model.N)
        self._H = model.C.T @ model.C + model.N.transposed.sandwich(self._Q, model.N.transposed)

    def _resolvents(self, points: Array) -> Array:
        A = self._start.model.A
        return np.linalg.inv(points[:, None, None] * np.eye(len(A)) - A)

    def diagonal(self) -> Gradient:
        """A cautious diagonal.

        It is Q_ii in row i of B, P_jj in column j of C, and their product in entry (i, j) of an
        N_k. In A, that product is weighted by how much the spectra of the two states overlap.
        """
        model, hsv = self._start.model, self._start.plant.balancing.hsv
        least = _OF_NEXT * hsv[min(model.order, len(hsv) - 1)] + _OF_FIRST * hsv[0]
        p, q = np.maximum(self._P.diagonal(), least), np.maximum(self._Q.diagonal(), least)[:, None]
        return Gradient(
            q * p * self._overlap(),
            np.broadcast_to(q * p, model.N.stack.shape),
            np.broadcast_to(q, model.B.shape),
            np.broadcast_to(p, model.C.shape),
        )

    def _overlap(self) -> Array:
        """The integrals of state i's output spectrum times state j's input spectrum."""
        damping = damping_of(self._interval, self._poles.real.max())
        points, weights = laplace_nodes(self._interval, damping, self._poles, _AROUND_PEAKS, _CELLS)
        R = self._resolvents(points)
        seen, reached = (
            spectrum / (weights @ spectrum)
            for spectrum in (
                abs(((self._H @ R) * R.conj()).sum(1)) + _TINY,
                abs(((R @ self._G) * R.conj()).sum(2)) + _TINY,
            )
        )
        overlap = (seen.T * weights) @ reached
        own = np.sqrt(overlap.diagonal())
        return np.maximum(overlap, _LEAST_OVERLAP * np.outer(own, own))

    def matrix(self) -> Array:
        """The whole matrix, in the raveled A, B and C.

        With R = (s I - A)⁻¹, a change E in A moves Φ by R (E Φ + K(E)), where K is the derivative
        of the rule's flows. The entries are the inner products of the moves of C Φ B.
        """
        model, rule, G, H = self._start.model, self._rule(), self._G, self._H
        r, eye = model.order, np.eye(model.order)
        flows = [_flow(model.A, *pair) for pair in rule.flows]
        F, K = (np.sum(parts, axis=0) for parts in zip(*flows, strict=True))
        R = self._resolvents(rule.points)
        Phi = R @ F
        Phi_H = Phi.conj().mT

        def between(left: Array, right: Array) -> Array:
            """The matrix of X -> the weighted sum of left X right."""
            left, right = (np.broadcast_to(M, R.shape).reshape(len(R), -1) for M in (left, right))
            pairs = ((left.T * rule.weights) @ right).real.reshape(r, r, r, r)
            return pairs.transpose(0, 3, 1, 2).reshape(r * r, r * r)

        step, reached = between(Phi, Phi_H), Phi @ G @ Phi_H
        seen, half_seen = R.conj().mT @ H @ R, Phi_H @ H @ R
        on_B, on_C = np.kron(eye, model.B), np.kron(model.C.T, eye)
        mixed = between(seen, G @ Phi_H) @ K
        AA = between(seen, reached) + mixed + mixed.T + K.T @ between(seen, G) @ K
        BA = on_B.T @ between(half_seen, Phi) + on_B.T @ between(half_seen, eye) @ K
        CA = on_C.T @ between(R, reached) + on_C.T @ between(R, G @ Phi_H) @ K
        BB = np.kron((H.ravel() @ step).reshape(r, r), np.eye(model.B.shape[1]))
        CC = np.kron(np.eye(len(model.C)), (step @ G.ravel()).reshape(r, r))
        CB = on_C.T @ step @ on_B
        return np.block([[AA, BA.T, CA.T], [BA, BB, CB.T], [CA, CB, CC]])

    def _rule(self) -> _Rule:
        """On a finite window, the Φ are Fourier coefficients of exp(A t), at odd harmonics."""
        interval, poles = self._interval, self._poles
        window = interval if isinstance(interval, TimeWindow) else TimeWindow(0, math.inf)
        span = window.stop - window.start
        points, weights = laplace_nodes(interval, _DECAY / span, poles, _AROUND_PEAKS, _CELLS)
        if math.isinf(span):
            return _Rule(points, weights, [(1, window.start)])
        # Two harmonics for each state, and then one for each cell, which counts for all in it.
        k = np.union1d(np.arange(2 * len(poles)), np.floor(points.imag * span / (2 * np.pi)))
        counts = np.diff(np.r_[-0.5, (k[1:] + k[:-1]) / 2, 2 * k[-1]])
        flows = [(1, window.start), (math.exp(-_DECAY), window.stop)]
        return _Rule((_DECAY + 1j * np.pi * (2 * k + 1)) / span, 2 * counts / span, flows)


def _flow(A: Array, factor: float, t: float) -> tuple[Array, Array]:
    """factor exp(A t), and its derivative as a matrix that acts on a raveled change in A."""
    r = len(A)
    if not t:
        return factor * np.eye(r), np.zeros((r * r, r * r))
    blocks = np.tile(np.kron(np.eye(2), A * t), (r * r, 1, 1))
    blocks[:, :r, r:] = np.eye(r * r).reshape(-1, r, r)
    flows = factor * la.expm(blocks)
    return flows[0, :r, :r], t * flows[:, :r, r:].reshape(r * r, -1).T
