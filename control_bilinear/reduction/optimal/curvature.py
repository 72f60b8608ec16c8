"""The Gauss-Newton matrix of the squared H2 error J with respect to a reduced model's matrices.

It serves only as a preconditioner, so a coarse quadrature over the frequency is accurate enough.
G = B B' + Σ N_k P N_k' and H = C' C + Σ N_k' Q N_k are the right-hand sides of the model's Lyapunov
equations. When the N_k are not among the parameters, the model is treated as a linear one whose
B B' is G and whose C' C is H.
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

#: Edges of the quadrature cells around each resonance, as offsets from its frequency in units of
#: its half-width |Re λ|.
_PEAK_EDGES = (-3, -1, -0.3, 0.3, 1, 3)
#: Number of logarithmically spaced quadrature cells over the range of the poles. Together with the
#: cells at the resonances, they give an accuracy of about 10%.
_CELL_COUNT = 40
#: On a time window of length T, the quadrature nodes have the real part 0.2 / T. That keeps them
#: away from the poles, while it weights the response only mildly, by exp(-0.2 t / T).
_WINDOW_DECAY = 0.2
#: Floor on the diagonals of the model's Gramians, relative to the plant's first discarded Hankel
#: singular value. Without it, the parameters of a weak state would take huge steps.
_NEXT_HSV_FLOOR = 0.1
#: Further floor on the diagonals of the model's Gramians, relative to the largest Hankel singular
#: value. Smaller entries are rounding errors.
_FIRST_HSV_FLOOR = 1e-14
#: Floor on the spectral overlap of two states, relative to the geometric mean of each state's
#: overlap with itself. It is needed because a step may move two separate spectra together.
_MIN_OVERLAP = 0.1


class _Quadrature(NamedTuple):
    """A quadrature rule for the Lyapunov solve: X -> Σ weight Φ(s) X Φ(s)*, over the points s."""

    points: Array
    weights: Array
    #: The pairs (c, t) that define Φ(s) = (s I - A)⁻¹ Σ c exp(A t).
    flows: list[tuple[float, float]]


class Curvature:
    """The Gauss-Newton matrix of J at a balanced model R0.

    It is half the Hessian of ‖R - R0‖² with respect to the matrices of R, at R = R0.
    """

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
        """Approximate the diagonal of the Gauss-Newton matrix, with floors that keep steps short.

        The value is Q_ii for row i of B, P_jj for column j of C, and Q_ii P_jj for entry (i, j) of
        an N_k. For entry (i, j) of A, it is Q_ii P_jj times the spectral overlap of states i and j.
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
        """Return the (r, r) spectral overlaps of the states.

        Entry (i, j) is the integral over frequency of the product of two power spectra, each
        normalized to the integral 1: from state i to the outputs, and from the inputs to state j.
        """
        damping = damping_of(self._interval, self._poles.real.max())
        points, weights = laplace_nodes(
            self._interval, damping, self._poles, _PEAK_EDGES, _CELL_COUNT
        )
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
        return np.maximum(overlap, _MIN_OVERLAP * np.outer(own, own))

    def matrix(self, coupled: bool) -> Array:
        """The full Gauss-Newton matrix for the raveled A, B, C and, if `coupled`, the N_k.

        Its entries are inner products of the derivatives of the Volterra kernels C Φ N Φ ... Φ B.
        With R = (s I - A)⁻¹, a perturbation E of A (not the mass matrix) changes Φ by
        R (E Φ + K(E)), where K is the Fréchet derivative of the matrix exponentials in Φ.
        """
        model, rule, G, H = self._candidate.model, self._quadrature(), self._G, self._H
        r, eye, N = model.order, np.eye(model.order), model.N.stack[: None if coupled else 0]
        flows = [_expm_and_derivative(model.A, *pair) for pair in rule.flows]
        F, K = (np.sum(parts, axis=0) for parts in zip(*flows, strict=True))
        R = self._resolvents(rule.points)
        Phi = R @ F
        Phi_H = Phi.conj().mT

        def sandwich(left: Array, right: Array) -> Array:
            """The matrix of the map X -> Σ weight left(s) X right(s), on the raveled X."""
            left, right = (np.broadcast_to(M, R.shape).reshape(len(R), -1) for M in (left, right))
            pairs = ((left.T * rule.weights) @ right).real.reshape(r, r, r, r)
            return pairs.transpose(0, 3, 1, 2).reshape(r * r, r * r)

        def perturbed(left: Array, right: Array) -> Array:
            """The matrix of E -> Σ weight left(s) (E Φ + K(E)) right(s), on the raveled E."""
            return sandwich(left, Phi @ right) + sandwich(left, right) @ K

        step, couple = sandwich(Phi, Phi_H), np.einsum("kac,kbd->abcd", N, N).reshape(r * r, -1)
        series = np.linalg.inv(np.eye(r * r) - couple @ step)
        # Recompute G and H with this quadrature rule, so that the result is positive semidefinite.
        if coupled:
            G = (series @ (model.B @ model.B.T).ravel()).reshape(r, r)
            dual_series = np.eye(r * r) + step @ series @ couple
            H = ((model.C.T @ model.C).ravel() @ dual_series).reshape(r, r)
        P, Q = (step @ G.ravel()).reshape(r, r), (H.ravel() @ step).reshape(r, r)

        # The terms in which both derivatives act on the same factor of a kernel.
        observed = R.conj().mT @ H @ R
        in_A = perturbed(observed, G @ Phi_H) + K.T @ perturbed(observed, G)
        in_B, in_C = np.kron(Q, np.eye(model.B.shape[1])), np.kron(np.eye(len(model.C)), P)
        same = la.block_diag(in_A, in_B, in_C, *[np.kron(Q, P)] * len(N))

        # The terms in which the derivatives act on different factors. The one nearer the input
        # changes G or P, and the term of the one nearer the output is linear in that change.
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
        """Return the quadrature rule for the norm's interval.

        On a finite window, the rule is Parseval's sum: the Φ(s) are the Fourier coefficients of
        exp(A t) over the window, at the frequencies (2 k + 1) π / (window length).
        """
        interval, poles = self._interval, self._poles
        window = interval if isinstance(interval, TimeWindow) else TimeWindow(0, math.inf)
        span = window.stop - window.start
        points, weights = laplace_nodes(
            interval, _WINDOW_DECAY / span, poles, _PEAK_EDGES, _CELL_COUNT
        )
        if math.isinf(span):
            return _Quadrature(points, weights, [(1, window.start)])
        # Take the first 2 r harmonics for r states, and beyond them one per quadrature cell,
        # weighted by the number of harmonics that it stands for.
        k = np.union1d(np.arange(2 * len(poles)), np.floor(points.imag * span / (2 * np.pi)))
        counts = np.diff(np.r_[-0.5, (k[1:] + k[:-1]) / 2, 2 * k[-1]])
        flows = [(1, window.start), (math.exp(-_WINDOW_DECAY), window.stop)]
        harmonics = (_WINDOW_DECAY + 1j * np.pi * (2 * k + 1)) / span
        return _Quadrature(harmonics, 2 * counts / span, flows)


def _expm_and_derivative(A: Array, factor: float, t: float) -> tuple[Array, Array]:
    """Return factor * exp(A t), and its (r², r²) Jacobian with respect to the raveled A."""
    r = len(A)
    if not t:
        return factor * np.eye(r), np.zeros((r * r, r * r))
    blocks = np.tile(np.kron(np.eye(2), A * t), (r * r, 1, 1))
    blocks[:, :r, r:] = np.eye(r * r).reshape(-1, r, r)
    flows = factor * la.expm(blocks)
    return flows[0, :r, :r], t * flows[:, :r, r:].reshape(r * r, -1).T
