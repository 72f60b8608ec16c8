"""References in the plant's own coordinates, which keep each state's digits however small it is.

They share no code with the package, and invert no Lyapunov operator on a window or a band.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import control_bilinear as cb

NODES, WEIGHTS = np.polynomial.legendre.leggauss(14)


def matrices(*systems):
    """Dense A, N, B and C of a system with a diagonal E, or of the first less the second."""
    parts = []
    for sys in systems:
        mass = 1 if sys.E is None else sys.E.diagonal()[:, None]
        parts.append([sp.csr_array(M).toarray() / mass for M in (sys.A, sys.N[0], sys.B)])
    A, N, B = zip(*parts, strict=True)
    C = np.hstack([sign * sys.C for sign, sys in zip((1, -1), systems, strict=False)])
    return sp.block_diag(A).toarray(), sp.block_diag(N).toarray(), np.vstack(B), C


def flow(A, t):
    """exp(A t), by a Taylor series and squaring."""
    halvings = max(0, math.ceil(math.log2(abs(A).sum(1).max() * t + 1e-9)))
    small, F = A * (t / 2**halvings), np.eye(len(A))
    for k in range(25, 0, -1):
        F = np.eye(len(A)) + small @ F / k
    return np.linalg.matrix_power(F, 2**halvings)


def _mean_square(factors, weights):
    """The weighted sum of kron(F, conj(F))."""
    n, flat = factors.shape[1], factors.reshape(len(factors), -1)
    products = ((flat.T * weights) @ flat.conj()).real.reshape(n, n, n, n)
    return products.transpose(0, 2, 1, 3).reshape(n * n, n * n)


def _step(A, interval):
    """The matrix that takes a raveled source to its integral over a window or a band."""
    if isinstance(interval, cb.TimeWindow):
        span = interval.stop - interval.start
        halvings = max(0, math.ceil(math.log2(abs(A).sum(1).max() * span)))
        h = span / 2**halvings
        S = _mean_square(np.array([flow(A, h * (x + 1) / 2) for x in NODES]), h * WEIGHTS / 2)
        F = flow(A, h)
        for _ in range(halvings):
            S, F = S + np.kron(F, F) @ S, F @ F
        return np.kron(*[flow(A, interval.start)] * 2) @ S
    poles = np.linalg.eigvals(A)
    peaks = poles.imag + np.outer(np.outer([-1, 1], 2.0 ** np.arange(-1, 30)), poles.real)
    edges = np.append(np.geomspace(interval.low, interval.high, 8), peaks[:, poles.imag > 0])
    edges = np.unique(edges.clip(interval.low, interval.high))
    widths = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + widths * (NODES + 1)).ravel()
    resolvents = np.linalg.inv(1j * points[:, None, None] * np.eye(len(A)) - A)
    return _mean_square(resolvents, (widths * WEIGHTS).ravel() / np.pi)


def gramians(A, N, B, C, interval, terms):
    """P and Q: by sparse Kronecker matrices on the whole range, and else by dense ones."""
    n = len(A)
    coupling = sp.kron(sp.csr_array(N), sp.csr_array(N), "csc")
    if interval is None:
        operator, step = -sp.kronsum(sp.csr_array(A), sp.csr_array(A), "csc"), sp.eye_array(n * n)
    else:
        operator, step = sp.eye_array(n * n, format="csc"), _step(A, interval)
    system = sp.csc_array(operator if terms else operator - step @ coupling)
    lu = splu(system, "MMD_AT_PLUS_A", 1e-8, relax=1, options={"SymmetricMode": True})

    def solve(rhs, trans):
        x = lu.solve(rhs, trans)
        for _ in range(2):
            x += lu.solve(rhs - (system.T if trans == "T" else system) @ x, trans)
        return x

    P = Q = 0
    G, H = (B @ B.T).ravel(), (C.T @ C).ravel()
    for _ in range(terms or 1):
        X, Y = solve(step @ G, "N"), step.T @ solve(H, "T")
        P, Q, G, H = P + X, Q + Y, coupling @ X, coupling.T @ Y
    return P.reshape(n, n), Q.reshape(n, n)


def radius(A, N, interval):
    """The spectral radius of the series of a small system."""
    eye = np.eye(len(A))
    step = _step(A, interval) if interval else -np.linalg.inv(np.kron(A, eye) + np.kron(eye, A))
    return abs(np.linalg.eigvals(step @ np.kron(N, N))).max()


def step_response(A, N, B, C, level, stop, count):
    """The outputs at `count` even steps up to `stop`, from rest under a constant input."""
    one = flow(np.block([[A + level * N, B], [np.zeros(len(A) + 1)]]), stop / count)
    states = [np.append(np.zeros(len(A)), level)]
    for _ in range(count):
        states.append(one @ states[-1])
    return np.array(states)[:, :-1] @ C.T
