"""The maps between a plant's states and a model's, by regression on their trajectories.

A fitted model is not a projection, so it comes with no bases. Instead, V is the least-squares map
from the model's state to the plant's, and W' is the least-squares map back, both over the same
runs.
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

#: Weight of each initial state in the regression for V, relative to all other samples together.
_START_WEIGHT = 1e4
#: Relative size below which the ridge regularization suppresses a direction of the plant's states
#: in the regression for W.
_RIDGE_RTOL = 1e-4


def state_maps(known: Reference | NonlinearData, model: Model) -> dict[str, Any]:
    """The fields of a `ReductionReport` that its `project` and `reconstruct` use."""
    from_rest = known.scenario.from_rest
    # The model may have more states than the plant, so W' V = I is not enforced.
    if isinstance(known, NonlinearData):
        runs = known.plans[0].held, known.states, known.scenario.starts
        V, W, origin, _ = _regressions(model, *runs, from_rest)
        maps = {"V": V, "W": W, "origin": origin, "model_starts": model.starts.T.copy()}
    else:  # Enforce W' V = I, and W' d = 0 for the reconstruction error d of each initial state.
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
    """V, W and the origin in x ≈ origin + V z and z ≈ W' (x - origin), and a basis `lost`.

    x is the plant's state and z the model's. `lost` is an orthonormal basis of the errors with
    which origin + V z reconstructs the initial states.
    """
    # For runs from rest, z = 0 must map to x = 0, so the regression has no intercept.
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
    ridge = _RIDGE_RTOL**2 * np.diag(P.diagonal() + _RIDGE_RTOL**4 * P.max())
    W = np.linalg.solve(P + ridge, (X - origin).T @ Z)
    lost = la.orth(one * (starts - origin - model.starts @ V.T).T, _RIDGE_RTOL**2)
    return V, W, centre + origin, lost
