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
from ...stepping.model import Model
from ...stepping.runs import HeldRuns
from .nonlinear_data import NonlinearData
from .reference import Reference

#: The given starts weigh this much more in the field than all other states together.
_START_WEIGHT = 1e4
#: Directions of the states below this share of the largest play no part in a projection.
_FAINT = 1e-4


def state_maps(known: Reference | NonlinearData, model: Model) -> dict[str, Any]:
    """The report's fields behind `project` and `reconstruct`."""
    from_rest = known.scenario.from_rest
    if isinstance(known, NonlinearData):  # the model may have more states than the plant
        runs = known.plans[0].held, known.states, known.scenario.starts
        V, W, origin, _ = _regressions(model, *runs, from_rest)
        maps = {"V": V, "W": W, "origin": origin, "model_starts": model.starts.T.copy()}
    else:  # W' V = I, and W sees nothing of what the field misses of a start
        runs = known.probes.plan.held, known.probes.states, known.starts
        V, W, origin, lost = _regressions(model, *runs, from_rest)
        if lost.shape[1] + model.order <= len(V):
            W -= lost @ (lost.T @ W)
        seen, sys = known.projector(biorthogonal(W, V, exactly=False)), known.sys
        origin = known.scenario.starts[0] + known.field(origin[:, None])[:, 0]
        maps = {"V": known.field(V), "W": sys._mass.solve(seen, adjoint=True), "origin": origin}
        if sys.E is not None:
            maps["projector"] = seen.T.copy()
    return {name: freeze(M) for name, M in maps.items() if name != "origin" or M.any()}


def _regressions(
    model: Model, held: HeldRuns, states: Array, starts: Array, from_rest: bool
) -> tuple[Array, Array, Array, Array]:
    """V, W and the origin; and a basis of what the field misses of the starts."""
    # From rest, the two zero states stand for each other, so the field has no constant part.
    one = not from_rest
    centre = one * states.mean((0, 1))
    X, starts = states.reshape(-1, len(centre)) - centre, starts - centre
    Z = held.respond(model)[0].reshape(len(X), -1)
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
