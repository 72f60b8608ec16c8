"""The preconditioner of the descent: coordinates in which log J has a curvature near 2."""

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import Array
from ...equation.error import Candidate
from ...equation.realization import Couplings, Realization
from ...equation.series import Gradient
from .curvature import Curvature
from .margin import Barrier

#: The most parameters in the Gauss-Newton matrix. Factoring it costs their cube, 1e8 flops here.
_MOST_ENTRIES = 700
#: The barrier's Hessian has order² rows and costs order⁶ to factor, so it is left out above this.
_MOST_BARRIER_ORDER = 40
#: Levenberg's damping, relative to the diagonal: with less, steps leave a curved valley.
_RIDGE = 1e-2


def has_full_curvature(model: Realization) -> bool:
    """Whether a model is small enough for more than the diagonal of the Gauss-Newton matrix."""
    return model.A.size + model.B.size + model.C.size <= _MOST_ENTRIES


class Preconditioner:
    """Coordinates around a balanced model.

    Each parameter is scaled by the diagonal of the Gauss-Newton matrix. If they are few enough,
    they are then transformed by the Cholesky factor of that matrix plus the barrier's Hessian.
    """

    def __init__(self, candidate: Candidate, squared: float, barrier: Barrier | None) -> None:
        self._model, curvature = candidate.model, Curvature(candidate)
        self._scales = np.sqrt(squared / _ravel(curvature.diagonal()))
        entries, M = candidate.model.A.size, None
        if has_full_curvature(candidate.model):
            # With `terms`, the full series may diverge, and then has no sum to differentiate.
            coupled = len(self._scales) <= _MOST_ENTRIES and candidate.plant.spec.terms is None
            whole = self._scaled(curvature.matrix(coupled)) / squared
            M = whole if np.isfinite(whole).all() else None
        if barrier is not None and candidate.order <= _MOST_BARRIER_ORDER:
            H = self._scaled(barrier.hessian(candidate.model.A))
            values, vectors = np.linalg.eigh((H + H.T) / 4)
            M = np.eye(entries) if M is None else M
            M[:entries, :entries] += vectors * abs(values) @ vectors.T
        self._factor = None if M is None else _damped_factor(M)

    def _scaled(self, hessian: Array) -> Array:
        scales = self._scales[: len(hessian)]
        return scales[:, None] * hessian * scales

    def _solve_factor(self, vector: Array, transposed: bool) -> Array:
        if self._factor is None:
            return vector
        head, tail = np.split(vector, [len(self._factor)])
        return np.append(la.lapack.dtrtrs(self._factor, head, trans=transposed)[0], tail)

    def model_at(self, point: Array) -> Realization:
        """The model at these coordinates."""
        blocks = self._model.A, self._model.B, self._model.C, self._model.N.stack
        ends = np.cumsum([M.size for M in blocks[:-1]])
        steps = np.split(self._scales * self._solve_factor(point, False), ends)
        A, B, C, N = (M + step.reshape(M.shape) for M, step in zip(blocks, steps, strict=True))
        return Realization(A, Couplings(N), B, C)

    def slope(self, gradient: Gradient) -> Array:
        """A gradient in these coordinates."""
        return self._solve_factor(self._scales * _ravel(gradient), True)


def _ravel(blocks: Gradient) -> Array:
    return np.concatenate([block.ravel() for block in (blocks.A, blocks.B, blocks.C, blocks.N)])


def _damped_factor(M: Array) -> Array:
    """The upper Cholesky factor of M plus the ridge, which grows if rounding left M indefinite."""
    ridge = _RIDGE
    while True:
        factor, failed = la.lapack.dpotrf(M + ridge * np.eye(len(M)))
        if not failed:
            return factor
        ridge *= 10
