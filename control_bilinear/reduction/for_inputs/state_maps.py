"""The maps between a plant's states and a model's, from their trajectories in the same runs.

A fitted model is no projection. The field is the least-squares estimate of the plant's state from
the model's, and W that of the model's from the plant's.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import TINY, Array, biorthogonal, freeze
from ...errors import UnstableSystemError
from ...simulation.projected.compression import Projection
from ...stepping.model import Model
from ...system.mapped import System
from ...system.nonlinear import Plant
from .source import Source

#: The given starts weigh this much more in the field than all other states together.
_START_WEIGHT = 1e4
#: Directions of the states below this share of the largest play no part in a projection.
_FAINT = 1e-4


def state_maps(
    sys: Plant, source: Source, reference: Projection | None, model: Model
) -> dict[str, Any]:
    """The report's fields behind `project` and `reconstruct`."""
    V, W, origin, lost = _regressions(source, model)
    if reference is None or not isinstance(sys, System):  # the model may have more states
        maps = {"V": V, "W": W, "origin": origin, "model_starts": model.starts.T.copy()}
    else:  # W' V = I, and W sees nothing of what the field misses of a start
        if lost.shape[1] + model.order <= len(V):
            W -= lost @ (lost.T @ W)
        W = reference.lift(biorthogonal(W, V, exactly=False), adjoint=True)
        maps = {"V": reference.lift(V), "W": W, "origin": reference.lift(origin[:, None])[:, 0]}
        if sys._bilinear.E is not None:
            maps["projector"] = sys._bilinear._mass.times(W, adjoint=True).T.copy()
    return {name: freeze(M) for name, M in maps.items() if name != "origin" or origin.any()}


def _regressions(source: Source, model: Model) -> tuple[Array, Array, Array, Array]:
    """V, W and the origin; and a basis of what the field misses of the starts."""
    # From rest, the two zero states stand for each other, so the field has no constant part.
    one = not source.scenario.from_rest
    centre = one * source.origin
    X = source.states.reshape(-1, source.starts.shape[1]) + (source.origin - centre)
    starts = source.starts + (source.origin - centre)
    Z = source.data.training.held.respond(model)[0].reshape(len(X), -1)
    if not np.isfinite(Z).all():
        raise UnstableSystemError(
            f"the model of order {model.order} overflows in the range; "
            "use method='optimal', or another order"
        )
    weight = math.sqrt(_START_WEIGHT * len(X))
    regressors = np.vstack([np.insert(Z, 0, one, 1), weight * np.insert(model.starts, 0, one, 1)])
    sizes = np.linalg.norm(regressors, axis=0) + TINY
    fitted = np.linalg.lstsq(regressors / sizes, np.vstack([X, weight * starts]))[0].T / sizes
    origin, V = one * fitted[:, 0], fitted[:, 1:]
    P = X.T @ X
    ridge = _FAINT**2 * np.diag(P.diagonal() + _FAINT**4 * P.max())
    W = np.linalg.solve(P + ridge, (X - origin).T @ Z)
    lost = la.orth(one * (starts - origin - model.starts @ V.T).T, _FAINT**2)
    return V, W, centre + origin, lost
