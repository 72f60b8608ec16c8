"""Limited balanced truncation by the paper's procedure, in plain SciPy.

Each term of each Gramian is one call of `solve_continuous_lyapunov`, and the weight comes from a
dense `expm` or `logm`.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import control_bilinear as cb


def _weight(A, interval):
    """The weight for a matrix and for its transpose, from one matrix function."""
    if interval is None:
        return lambda M, dual: M
    if isinstance(interval, cb.TimeWindow):
        first = la.expm(A * interval.start) if interval.start else None
        last = la.expm(A * interval.stop)

        def moved(F, M, dual):
            return M if F is None else F.T @ M @ F if dual else F @ M @ F.T

        return lambda M, dual: moved(first, M, dual) - moved(last, M, dual)
    eye = np.eye(len(A))
    ratio = la.solve(1j * interval.low * eye + A, 1j * interval.high * eye + A)
    F = (1j / np.pi * la.logm(ratio)).real
    return lambda M, dual: F.T @ M + M @ F if dual else F @ M + M @ F.T


def _gramian(A, N, B, weight, dual, terms):
    total, source = 0, B @ B.T
    for _ in range(terms or 1000):
        term = la.solve_continuous_lyapunov(A, -weight(source, dual))
        total = total + term
        if la.norm(term) < 1e-10 * la.norm(total):
            break
        source = sum(Nk @ term @ Nk.T for Nk in N)
    return total


def _factor(gramian):
    values, vectors = la.eigh(gramian)
    return vectors * np.sqrt(np.maximum(values, 0))


def truncate(sys, order, interval=None, terms=None):
    """The reduced model and the Hankel values, for a plant with no E."""
    A, *N = (M.toarray() if sp.issparse(M) else M for M in (sys.A, *sys.N))
    weight = _weight(A, interval)
    L = _factor(_gramian(A, N, sys.B, weight, False, terms))
    R = _factor(_gramian(A.T, [Nk.T for Nk in N], sys.C.T, weight, True, terms))
    U, hsv, Vt = la.svd(R.T @ L)
    V, W = (M / np.sqrt(hsv[:order]) for M in (L @ Vt[:order].T, R @ U[:, :order]))
    return cb.BilinearSS(W.T @ A @ V, [W.T @ Nk @ V for Nk in N], W.T @ sys.B, sys.C @ V), hsv
