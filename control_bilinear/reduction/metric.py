"""The preconditioner of the descent: the curvature of J in each entry of a balanced model."""

import math

import numpy as np

from .._matrices import Array
from ..intervals import Interval, TimeWindow, bands_of
from ..norms.mismatch import Candidate


class Metric:
    def __init__(self, start: Candidate, squared: float) -> None:
        model, hsv = start.model, start.plant.balancing.hsv
        V = start.form.V
        P, Q = V @ start.own.P @ V.T, V @ start.own.Q @ V.T
        least = 0.1 * hsv[min(model.order, len(hsv) - 1)] + 1e-14 * hsv[0]
        p, q = np.maximum(P.diagonal(), least), np.maximum(Q.diagonal(), least)
        both = np.outer(q, p)
        s, w = _nodes(start.plant.problem.interval, start.form.A.poles)
        R = np.linalg.inv(s[:, None, None] * np.eye(model.order) - model.A)
        N = model.N
        G = model.B @ model.B.T + N.sandwich(P, N)
        H = model.C.T @ model.C + N.transposed().sandwich(Q, N.transposed())
        b = ((R @ G) * R.conj()).sum(2).real + 1e-300
        a = ((H @ R) * R.conj()).sum(1).real + 1e-300
        a, b = a / (w @ a), b / (w @ b)
        overlap = abs((a.T * w) @ b)
        overlap = np.maximum(overlap, 0.1*np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal())))
        parts = [
            both * overlap,
            np.broadcast_to(both, N.stack.shape),
            np.broadcast_to(q[:, None], model.B.shape),
            np.broadcast_to(p, model.C.shape),
        ]
        self.scales = np.sqrt(squared / np.concatenate([part.ravel() for part in parts]))

    def push(self, z: Array) -> Array:
        return self.scales * z

    def pull(self, g: Array) -> Array:
        return self.scales * g


def _nodes(interval: Interval, poles: Array) -> tuple[Array, Array]:
    """Points of the Laplace plane and weights, for a rough integral over the interval."""
    damping = 0.0
    if isinstance(interval, TimeWindow) and math.isfinite(interval.stop):
        damping = 1 / interval.stop + max(0, poles.real.max())
    widths, centres = damping - poles.real, abs(poles.imag)
    low, high = widths.min() / 10, 10 * abs(poles - damping).max()
    grid = np.concatenate(
        [np.geomspace(low, high, 40), (centres + np.outer([-3, -1, -0.3, 0.3, 1, 3], widths)).ravel()]
    )
    points, weights = [], []
    for first, last in [(b.low, b.high) for b in bands_of(interval)] or [(0, math.inf)]:
        last = last if math.isfinite(last) else max(high, 10 * first)
        edges = np.union1d(np.linspace(first, last, 12), grid[(first < grid) & (grid < last)])
        points.append((edges[1:] + edges[:-1]) / 2)
        weights.append(np.diff(edges) / np.pi)
    return damping + 1j * np.concatenate(points), np.concatenate(weights)
