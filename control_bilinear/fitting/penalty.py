"""Keep a fitted model's poles within their `PoleLimits`, at all constant inputs in the range.

A penalty acts during the descent, and `repaired` removes any violation that is left. Unlike a
barrier, a penalty admits unstable initial guesses, which are often the best ones.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from .._linalg.matrices import Array
from ..errors import ConvergenceError
from ..stability.points import distinct
from ..stability.poles import PoleLimits
from ..stepping.model import Model, frozen, poles_at

#: Number of sampled constant inputs, those with the rightmost poles, at which the penalty is
#: evaluated besides the inputs of earlier violations. Each costs an eigenvalue problem per
#: iteration.
_PENALTY_POINTS = 12
#: Maximum number of searches for a constant input with a violation, in one call of `repaired`.
_MAX_REPAIR_SEARCHES = 40
#: Maximum number of Newton steps that move the poles after each search for a violation.
_MAX_NEWTON_STEPS = 6
#: Number of searches after which `repaired` also shrinks the bilinear terms. The poles then depend
#: less and less on the input, so the repair comes to an end.
_SEARCHES_BEFORE_SHRINKING = 12
#: Factor on the bilinear terms F_k in each of the later searches of `repaired`.
_SHRINK_FACTOR = 0.8
#: Regularization of the Gram matrix of the poles' unit gradients. It limits the Newton step where
#: the constraints on two poles nearly contradict each other.
_NEWTON_DAMPING = 1e-4


class PolePenalty:
    """A few constant inputs (`points`), each with a target for the real parts of the poles.

    The target, or "aim", is the limit at that input minus a safety margin. The margin is the
    distance of the limit from zero, but at most that of the strictest limit.
    """

    def __init__(self, limits: PoleLimits, F: Array, failed: Array) -> None:
        self.points = distinct(np.vstack([failed, limits.suspects(F, _PENALTY_POINTS)]))
        self._inputs = limits.inputs_at(self.points)[:, : len(F) - 1]
        bounds = np.array([limits.limit(point) for point in self.points])
        self._margin = -limits.strictest
        self._aims = bounds - np.minimum(abs(bounds), self._margin)

    def excesses(self, F: Array, reach: float = 0) -> tuple[Array, Array]:
        """The excess Re(pole) - target of each pole where that is above -`reach`; and gradients.

        The gradients are with respect to F, as (poles, *F.shape). A conjugate pair counts once.
        """
        near = poles_at(F, self._inputs).real.max(1) > self._aims - reach
        poles, V = np.linalg.eig(frozen(F, self._inputs[near]))
        excess = poles.real - self._aims[near, None]
        k, j = np.nonzero((excess > -reach) & (poles.imag >= 0))
        gradients = (np.linalg.inv(V)[k, j, :, None] * V[k, :, j][:, None]).real
        factors = np.insert(self._inputs[near], 0, 1, axis=1)
        return excess[k, j], factors[k, :, None, None] * gradients[:, None]

    def pushed(self, F: Array, metric: Array) -> Array:
        """F after Newton steps that move the poles left to their targets.

        Each step changes F by ``metric @ X``, with the X of least Frobenius norm.
        """
        for _ in range(_MAX_NEWTON_STEPS):
            excess, gradients = self.excesses(F, self._margin)
            if not (excess > self._margin / 100).any():
                break
            F = F - metric @ _least_step(metric.T @ gradients, excess)
        return F


def repaired(
    limits: PoleLimits, model: Model, metric: Array | None = None, thorough: bool = False
) -> Model:
    """The model with its poles moved within the limits, by small changes ``metric @ X`` of F."""
    F, failed = model.F, limits.landmarks[:0]
    metric = np.eye(model.order) if metric is None else metric
    for search in range(_MAX_REPAIR_SEARCHES):
        point, clearance = limits.worst(F, thorough)
        if clearance > 0:
            return replace(model, F=F)
        if search >= _SEARCHES_BEFORE_SHRINKING:
            F = np.concatenate([F[:1], _SHRINK_FACTOR * F[1:]])
        penalty = PolePenalty(limits, F, np.vstack([failed, point]))
        failed, F = penalty.points, penalty.pushed(F, metric)
    raise ConvergenceError(f"no model of order {model.order} could be made stable in the range")


def _least_step(gradients: Array, excess: Array) -> Array:
    """The X of least norm with <gradients[k], X> >= excess[k] for all k, up to regularization."""
    rows = gradients.reshape(len(excess), -1)
    sizes = np.linalg.norm(rows, axis=1)
    rows, excess = rows / sizes[:, None], excess / sizes
    R = np.linalg.cholesky(rows @ rows.T + _NEWTON_DAMPING * np.eye(len(rows))).T
    forces = nnls(R, np.linalg.solve(R.T, excess), maxiter=30 * len(R))[0]
    return (forces @ rows).reshape(gradients.shape[1:])
