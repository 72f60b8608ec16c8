"""How a fit keeps the margin: a penalty during the descent, and a repair of what that leaves.

Unlike a barrier, a penalty admits the unstable starts, which are often the best ones.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from ..._linalg.matrices import Array
from ...errors import ConvergenceError
from .model import Model
from .stability import RangeMargin, distinct, poles_at

#: So many of the sampled points are watched, beside those at which a model has failed.
_SUSPECTS = 12
#: A repair looks for further points so many times, and takes so many Newton steps for each.
_SEARCHES, _PUSHES = 40, 6
#: After this many searches it also shrinks the bilinear terms by the factor, which always ends it.
_GENTLE_SEARCHES, _SHRINK = 12, 0.8
#: Damps the step where two demands nearly contradict each other.
_SOFT = 1e-4


class Watch:
    """Some points of the range, each with an aim: its limit, and as much again to spare."""

    def __init__(self, margin: RangeMargin, F: Array, failed: Array) -> None:
        self.points = distinct(np.vstack([failed, margin.suspects(F, _SUSPECTS)]))
        limits = np.array([margin.limit(point) for point in self.points])
        self._aims = limits - np.minimum(abs(limits), -margin.strictest)

    def excesses(self, F: Array, reach: float = 0) -> tuple[Array, Array]:
        """How far the poles within `reach` of their aim are right of it, and the gradients."""
        near = poles_at(F, self.points).real.max(1) > self._aims - reach
        poles, V = np.linalg.eig(np.tensordot(self.points[near], F, 1))
        excess = poles.real - self._aims[near, None]
        k, j = np.nonzero((excess > -reach) & (poles.imag >= 0))
        gradients = (np.linalg.inv(V)[k, j, :, None] * V[k, :, j][:, None]).real
        return excess[k, j], self.points[near][k, :, None, None] * gradients[:, None]


def repaired(margin: RangeMargin, model: Model, ease: Array | None = None) -> Model:
    """A model within the margin, by a small change ``ease @ X`` of each of its F."""
    F, failed = model.F, margin.corners[:0]
    ease = np.eye(model.order) if ease is None else ease
    for search in range(_SEARCHES):
        point, clearance = margin.worst(F)
        if clearance > 0:
            return replace(model, F=F)
        if search >= _GENTLE_SEARCHES:
            F = np.concatenate([F[:1], _SHRINK * F[1:]])
        watch = Watch(margin, F, np.vstack([failed, point]))
        failed = watch.points
        for _ in range(_PUSHES):
            excess, gradients = watch.excesses(F, -margin.strictest)
            if not (excess > -margin.strictest / 100).any():
                break
            F = F - ease @ _least_step(ease.T @ gradients, excess)
    raise ConvergenceError(f"no model of order {model.order} could be made stable in the range")


def _least_step(gradients: Array, excess: Array) -> Array:
    """The shortest X whose product with each gradient is at least its excess, or nearly so."""
    rows = gradients.reshape(len(excess), -1)
    sizes = np.linalg.norm(rows, axis=1)
    rows, excess = rows / sizes[:, None], excess / sizes
    R = np.linalg.cholesky(rows @ rows.T + _SOFT * np.eye(len(rows))).T
    forces = nnls(R, np.linalg.solve(R.T, excess), maxiter=30 * len(R))[0]
    return (forces @ rows).reshape(gradients.shape[1:])
