"""How a fit keeps its poles within their limits: a penalty, and a repair of what that leaves.

Unlike a barrier, a penalty admits unstable initial guesses, which are often the best ones.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from .._linalg.matrices import Array
from ..errors import ConvergenceError
from ..stability.points import distinct
from ..stability.poles import PoleLimits
from ..stepping.model import Model, frozen, poles_at

#: The penalty is taken at so many of the sampled points, and at those where a model has failed.
#: Each costs an eigenvalue problem in every iteration.
_SUSPECTS = 12
#: A repair looks for further points so many times, and takes so many Newton steps for each.
_SEARCHES, _PUSHES = 40, 6
#: After this many searches it also shrinks the bilinear terms by the factor, which always ends it.
_GENTLE_SEARCHES, _SHRINK = 12, 0.8
#: Damps the step where two demands nearly contradict each other.
_SOFT = 1e-4


class PolePenalty:
    """Some points of the range, each with an aim for the poles: its limit, and as much to spare."""

    def __init__(self, limits: PoleLimits, F: Array, failed: Array) -> None:
        self.points = distinct(np.vstack([failed, limits.suspects(F, _SUSPECTS)]))
        self._inputs = limits.inputs_at(self.points)[:, : len(F) - 1]
        bounds = np.array([limits.limit(point) for point in self.points])
        self._margin = -limits.strictest
        self._aims = bounds - np.minimum(abs(bounds), self._margin)

    def excesses(self, F: Array, reach: float = 0) -> tuple[Array, Array]:
        """How far the poles within `reach` of their aim are right of it, and the gradients in F."""
        near = poles_at(F, self._inputs).real.max(1) > self._aims - reach
        poles, V = np.linalg.eig(frozen(F, self._inputs[near]))
        excess = poles.real - self._aims[near, None]
        k, j = np.nonzero((excess > -reach) & (poles.imag >= 0))
        gradients = (np.linalg.inv(V)[k, j, :, None] * V[k, :, j][:, None]).real
        factors = np.insert(self._inputs[near], 0, 1, axis=1)
        return excess[k, j], factors[k, :, None, None] * gradients[:, None]

    def pushed(self, F: Array, metric: Array) -> Array:
        """F after Newton steps to the aims, each a change ``metric @ X`` with the smallest X."""
        for _ in range(_PUSHES):
            excess, gradients = self.excesses(F, self._margin)
            if not (excess > self._margin / 100).any():
                break
            F = F - metric @ _least_step(metric.T @ gradients, excess)
        return F


def repaired(
    limits: PoleLimits, model: Model, metric: Array | None = None, thorough: bool = False
) -> Model:
    """A model within the limits, by the least change of F in this metric."""
    F, failed = model.F, limits.landmarks[:0]
    metric = np.eye(model.order) if metric is None else metric
    for search in range(_SEARCHES):
        point, clearance = limits.worst(F, thorough)
        if clearance > 0:
            return replace(model, F=F)
        if search >= _GENTLE_SEARCHES:
            F = np.concatenate([F[:1], _SHRINK * F[1:]])
        penalty = PolePenalty(limits, F, np.vstack([failed, point]))
        failed, F = penalty.points, penalty.pushed(F, metric)
    raise ConvergenceError(f"no model of order {model.order} could be made stable in the range")


def _least_step(gradients: Array, excess: Array) -> Array:
    """The shortest X whose product with each gradient is at least its excess, or nearly so."""
    rows = gradients.reshape(len(excess), -1)
    sizes = np.linalg.norm(rows, axis=1)
    rows, excess = rows / sizes[:, None], excess / sizes
    R = np.linalg.cholesky(rows @ rows.T + _SOFT * np.eye(len(rows))).T
    forces = nnls(R, np.linalg.solve(R.T, excess), maxiter=30 * len(R))[0]
    return (forces @ rows).reshape(gradients.shape[1:])
