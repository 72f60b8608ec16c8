"""The Gauss-Newton matrix of J, by a rough quadrature. It only preconditions, and needs few digits.

G = B B' + Σ N_k P N_k' and H = C' C + Σ N_k' Q N_k are the right-hand sides of the model's Lyapunov
equations. Where the N_k are left out, the model is taken as linear with this G and H.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import TINY, Array
from ...equation.error import Candidate
from ...equation.quadrature import damping_of, laplace_nodes
from ...equation.series import Gradient
from ...intervals import TimeWindow

#: Cell edges around each resonance, in its widths, and further cells: enough for 10% accuracy.
_AROUND_PEAKS, _CELLS = (-3, -1, -0.3, 0.3, 1, 3), 40
#: The nodes' real part times the window's length: off the poles, yet a mild weight on the norm.
_DECAY = 0.2
#: Floors on the Gramians' diagonals: a fraction of the first discarded Hankel value, without which
#: a weak state takes huge steps; and of the largest one, below which lies rounding.
_NEXT_HSV_FLOOR, _FIRST_HSV_FLOOR = 0.1, 1e-14
#: The floor on two states' spectral overlap, as a step may bring their spectra together.
_LEAST_OVERLAP = 0.1


class _Quadrature(NamedTuple):
    """A quadrature of the Lyapunov solve: X -> Σ weight Φ(s) X Φ(s)*, over the points s."""

    points: Array
    weights: Array
    #: Φ is (s I - A)⁻¹ times the sum of factor exp(A t) over these pairs (factor, t).
    flows: list[tuple[float, float]]


class Curvature:
    """Half the Hessian of the squared distance from a balanced model: J's Gauss-Newton matrix."""

    def __init__(self, candidate: Candidate) -> None:
        self._candidate, self._interval = candidate, candidate.plant.spec.interval
        self._poles, model = candidate.form.A.poles, candidate.model
        V = candidate.form.V
        self._P, self._Q = (V @ M @ V.T for M in (candidate.own.P, candidate.own.Q))
        self._G = model.B @ model.B.T + model.N.sandwich(self._P, model.N)
        self._H = model.C.T @ model.C + model.N.transposed.sandwich(self._Q, model.N.transposed)

    def _resolvents(self, points: Array) -> Array:
        A = self._candidate.model.A
        return np.linalg.inv(points[:, None, None] * np.eye(len(A)) - A)

    def diagonal(self) -> Gradient:
        """An approximate diagonal, with floors that keep the steps short.

        It is Q_ii in row i of B, P_jj in column j of C, and their product in entry (i, j) of an
        N_k. In A, that product is weighted by how much the spectra of the two states overlap.
        """
        model, hsv = self._candidate.model, self._candidate.plant.balancing.hsv
        least = _NEXT_HSV_FLOOR * hsv[min(model.order, len(hsv) - 1)] + _FIRST_HSV_FLOOR * hsv[0]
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
        observed, excited = (
            spectrum / (weights @ spectrum)
            for spectrum in (
                abs(((self._H @ R) * R.conj()).sum(1)) + TINY,
                abs(((R @ self._G) * R.conj()).sum(2)) + TINY,
            )
        )
        overlap = (observed.T * weights) @ excited
        own = np.sqrt(overlap.diagonal())
        return np.maximum(overlap, _LEAST_OVERLAP * np.outer(own, own))

    def matrix(self, coupled: bool) -> Array:
        """The whole matrix, in the raveled A, B and C, and then the N_k if they are `coupled` in.

        Its entries are the inner products of the changes in the Volterra kernels C Φ N Φ ... Φ B.
        With R = (s I - A)⁻¹, a change E in A moves Φ by R (E Φ + K(E)), where K is the derivative
        of the exponentials in Φ.
        """
        model, rule, G, H = self._candidate.model, self._quadrature(), self._G, self._H
        r, eye, N = model.order, np.eye(model.order), model.N.stack[: None if coupled else 0]
        flows = [_expm_and_derivative(model.A, *pair) for pair in rule.flows]
        F, K = (np.sum(parts, axis=0) for parts in zip(*flows, strict=True))
        R = self._resolvents(rule.points)
        Phi = R @ F
        Phi_H = Phi.conj().mT

        def sandwich(left: Array, right: Array) -> Array:
            """The matrix of X -> the weighted sum of left X right."""
            left, right = (np.broadcast_to(M, R.shape).reshape(len(R), -1) for M in (left, right))
            pairs = ((left.T * rule.weights) @ right).real.reshape(r, r, r, r)
            return pairs.transpose(0, 3, 1, 2).reshape(r * r, r * r)

        def perturbed(left: Array, right: Array) -> Array:
            """The matrix of E -> the weighted sum of left (E Φ + K(E)) right."""
            return sandwich(left, Phi @ right) + sandwich(left, right) @ K

        step, couple = sandwich(Phi, Phi_H), np.einsum("kac,kbd->abcd", N, N).reshape(r * r, -1)
        series = np.linalg.inv(np.eye(r * r) - couple @ step)
        if coupled:  # G and H by the same quadrature, so the result is positive semidefinite
            G = (series @ (model.B @ model.B.T).ravel()).reshape(r, r)
            dual_series = np.eye(r * r) + step @ series @ couple
            H = ((model.C.T @ model.C).ravel() @ dual_series).reshape(r, r)
        P, Q = (step @ G.ravel()).reshape(r, r), (H.ravel() @ step).reshape(r, r)

        # The two changes are in the same factor of a kernel.
        observed = R.conj().mT @ H @ R
        in_A = perturbed(observed, G @ Phi_H) + K.T @ perturbed(observed, G)
        in_B, in_C = np.kron(Q, np.eye(model.B.shape[1])), np.kron(np.eye(len(model.C)), P)
        same = la.block_diag(in_A, in_B, in_C, *[np.kron(Q, P)] * len(N))

        # They are in different factors: the earlier changes G or P, and the later is linear in it.
        on_P, by_G = perturbed(R, G @ Phi_H), perturbed(Phi_H @ H @ R, eye)
        no_A, no_B, no_C = (np.zeros((r * r, M.size)) for M in (model.A, model.B, model.C))
        on_G = [couple @ on_P, np.kron(eye, model.B), no_C, *(np.kron(eye, Nk @ P) for Nk in N)]
        by_P = np.hstack(
            [no_A, no_B, np.kron(model.C.T, eye), *(np.kron(Nk.T @ Q, eye) for Nk in N)]
        )
        weighs = step.T @ by_P
        weighs[:, : r * r] += by_G
        apart = weighs.T @ series @ np.hstack(on_G)
        apart[:, : r * r] += by_P.T @ on_P
        return same + apart + apart.T

    def _quadrature(self) -> _Quadrature:
        """On a finite window, the Φ are Fourier coefficients of exp(A t), at odd harmonics."""
        interval, poles = self._interval, self._poles
        window = interval if isinstance(interval, TimeWindow) else TimeWindow(0, math.inf)
        span = window.stop - window.start
        points, weights = laplace_nodes(interval, _DECAY / span, poles, _AROUND_PEAKS, _CELLS)
        if math.isinf(span):
            return _Quadrature(points, weights, [(1, window.start)])
        # Two harmonics for each state, and then one for each cell, which counts for all in it.
        k = np.union1d(np.arange(2 * len(poles)), np.floor(points.imag * span / (2 * np.pi)))
        counts = np.diff(np.r_[-0.5, (k[1:] + k[:-1]) / 2, 2 * k[-1]])
        flows = [(1, window.start), (math.exp(-_DECAY), window.stop)]
        return _Quadrature((_DECAY + 1j * np.pi * (2 * k + 1)) / span, 2 * counts / span, flows)


def _expm_and_derivative(A: Array, factor: float, t: float) -> tuple[Array, Array]:
    """factor exp(A t), and its derivative as a matrix that acts on a raveled change in A."""
    r = len(A)
    if not t:
        return factor * np.eye(r), np.zeros((r * r, r * r))
    blocks = np.tile(np.kron(np.eye(2), A * t), (r * r, 1, 1))
    blocks[:, :r, r:] = np.eye(r * r).reshape(-1, r, r)
    flows = factor * la.expm(blocks)
    return flows[0, :r, :r], t * flows[:, :r, r:].reshape(r * r, -1).T
