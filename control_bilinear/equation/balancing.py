"""Square-root balancing of a pair of Gramians."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import EPS, TINY, Array

#: Hankel singular values whose ratio to the largest is below this tolerance, a few thousand eps,
#: count as zero.
_RANK_TOL = 1e-12
#: Matrix order above which the SVD tries divide and conquer first, as the QR iteration gets slow.
_MAX_QR_SVD_ORDER = 200


class Balancing(NamedTuple):
    """The n Hankel singular values `hsv`, and the (n, rank) balancing transformations V and W.

    They satisfy W' P W = V' Q V = diag(hsv[:rank]), where `rank` counts the values above the
    rounding level.
    """

    hsv: Array
    V: Array
    W: Array

    @property
    def rank(self) -> int:
        """The numerical order of a minimal model."""
        return self.V.shape[1]


def gramian_factor(P: Array) -> Array:
    """L with L L' = P and as few columns as rounding allows, by pivoted Cholesky."""
    top = P.diagonal().max()
    if not top > 0:
        return np.zeros((len(P), 1))
    factor, pivots, rank, _ = la.lapack.dpstrf(P, tol=4 * EPS * top, lower=True)
    L = np.empty((len(P), rank))
    L[pivots - 1] = np.tril(factor[:, :rank])
    # After each pivot, the diagonal of P - L L' would be nonnegative for an exact P, so its most
    # negative entry measures the error in P. The factor is cut where the pivots fall to that size.
    noise = (np.cumsum(L**2, axis=1) - P.diagonal()[:, None]).max(0)
    sound = np.logical_and.accumulate(factor.diagonal()[:rank] ** 2 > 2 * noise)
    return L[:, : max(1, sound.sum())]


def _equalizer(P: Array, Q: Array) -> Array:
    """State scales d, (n, 1), such that P / (d d') and Q * (d d') have nearly equal diagonals."""
    p, q = (np.maximum(M.diagonal(), EPS * M.diagonal().max()) + TINY for M in (P, Q))
    return np.exp2(np.round((np.log2(p) - np.log2(q)) / 4))[:, None]


def _svd(M: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, by the more reliable QR iteration unless the matrix is large."""
    if min(M.shape) > _MAX_QR_SVD_ORDER:
        with contextlib.suppress(la.LinAlgError):
            return np.linalg.svd(M, full_matrices=False)
    return la.svd(M, full_matrices=False, lapack_driver="gesvd")


def balance(P: Array, Q: Array) -> Balancing:
    """Balance the part of a model that is controllable and observable."""
    d = _equalizer(P, Q)
    L, R = gramian_factor(P / d / d.T), gramian_factor(Q * d * d.T)
    U, hsv, Vt = _svd(R.T @ L)
    floor = max(_RANK_TOL * hsv[0], 8 * EPS * np.linalg.norm(L) * np.linalg.norm(R))
    rank = int((hsv > floor).sum())
    root = np.sqrt(hsv[:rank])
    V, W = d * (L @ Vt[:rank].T) / root, (R @ U[:, :rank]) / d / root
    return Balancing(np.pad(hsv, (0, len(P) - len(hsv))), V, W)


def balance_all(P: Array, Q: Array) -> Balancing:
    """Balance all n states, after raising the Gramians' tiny eigenvalues to the rounding level."""
    d = _equalizer(P, Q)
    factors = []
    for M in (P / d / d.T, Q * d * d.T):
        values, vectors = np.linalg.eigh(M)
        factors.append(vectors * np.sqrt(np.maximum(values, 16 * EPS * values[-1]) + TINY**0.5))
    L, R = factors
    _, hsv, Vt = np.linalg.svd(R.T @ L)
    V = L @ Vt.T / np.sqrt(hsv)
    return Balancing(hsv, d * V, np.linalg.inv(V).T / d)
