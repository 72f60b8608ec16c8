"""The descent's preconditioner: coordinates in which the Hessian of log J is about 2 I.

J is the squared H2 error of the reduced model.
"""

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import Array
from ...equation.error import Candidate
from ...equation.realization import Couplings, Realization
from ...equation.series import Gradient
from .curvature import Curvature
from .margin import Barrier

#: Largest number of parameters for which the full Gauss-Newton matrix is formed. The cost of its
#: Cholesky factorization is cubic in that number, and about 1e8 flops at this limit.
_MAX_PARAMETERS = 700
#: Largest reduced order r at which the barrier's Hessian enters the preconditioner. That Hessian
#: has r² rows, and costs O(r⁶) to factor.
_MAX_BARRIER_HESSIAN_ORDER = 40
#: Levenberg-Marquardt damping of the Gauss-Newton matrix, relative to its diagonal. With less
#: damping, the steps are too long to follow a curved valley of the error.
_LEVENBERG_DAMPING = 1e-2


def has_full_curvature(model: Realization) -> bool:
    """Whether A, B and C have few enough entries to form the full Gauss-Newton matrix."""
    return model.A.size + model.B.size + model.C.size <= _MAX_PARAMETERS


class Preconditioner:
    """A linear map from preconditioned coordinates to changes in a balanced model's matrices.

    Each parameter is scaled by the diagonal of the Gauss-Newton matrix. If there are few enough
    parameters, they are then transformed by the Cholesky factor of that matrix plus the barrier's
    Hessian.
    """

    def __init__(self, candidate: Candidate, squared: float, barrier: Barrier | None) -> None:
        self._model, curvature = candidate.model, Curvature(candidate)
        self._scales = np.sqrt(squared / _ravel(curvature.diagonal()))
        entries, M = candidate.model.A.size, None
        if has_full_curvature(candidate.model):
            # The block for the N_k sums the full Volterra series. If `terms` truncates the series,
            # the full one may diverge, so that block is then left out.
            coupled = len(self._scales) <= _MAX_PARAMETERS and candidate.plant.spec.terms is None
            whole = self._scaled(curvature.matrix(coupled)) / squared
            M = whole if np.isfinite(whole).all() else None
        if barrier is not None and candidate.order <= _MAX_BARRIER_HESSIAN_ORDER:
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
        """Transform a gradient with respect to A, N, B and C into these coordinates."""
        return self._solve_factor(self._scales * _ravel(gradient), True)


def _ravel(blocks: Gradient) -> Array:
    return np.concatenate([block.ravel() for block in (blocks.A, blocks.B, blocks.C, blocks.N)])


def _damped_factor(M: Array) -> Array:
    """The upper Cholesky factor of M + damping * I.

    If rounding has left M indefinite, the damping is raised until the factorization succeeds.
    """
    ridge = _LEVENBERG_DAMPING
    while True:
        factor, failed = la.lapack.dpotrf(M + ridge * np.eye(len(M)))
        if not failed:
            return factor
        ridge *= 10
