"""Between the fit's models and the caller's: units, and the maps of the states."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import TINY, Array, biorthogonal
from ...equation.spec import NormSpec
from ...errors import UnstableSystemError
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from ..request import Request, reduced_system
from .model import Model
from .training import Training

#: The given starts weigh this much more in the field than all other states together.
_START_WEIGHT = 1e4
#: Directions of the states below this share of the largest play no part in a projection.
_FAINT = 1e-4


class Found(NamedTuple):
    """A model, its error on the held-out runs, and the record of the method that made it."""

    model: Model
    error: float
    converged: bool | None
    shortfall: str
    iterations: int | None
    history: Array | None = None
    at_margin: bool | None = None
    #: The H2 problem, if the method solved one.
    spec: NormSpec | None = None


def to_model(training: Training, sys: BilinearSS) -> Model:
    """The caller's model of the plant, in the form of the fit."""
    scenario, starts = training.scenario, np.zeros((len(training.scenario.starts), sys.nstates))
    if sys.reduction is not None and len(sys.reduction.V) == scenario.starts.shape[1]:
        starts = sys.reduction.project(scenario.starts.T).T
    model, mix = scenario.ports.model(Dynamics.of(sys), starts), np.linalg.pinv(training.unmix)
    H = (sys.D - training.D) @ scenario.ports.to_plant
    H[:, -1] += sys.offset - training.offset
    model = replace(model, C=mix @ model.C, H=mix @ H)
    return next(at_rest(training, model)) if training.is_homogeneous else model


def to_system(sys: BilinearSS, training: Training, model: Model, request: Request) -> BilinearSS:
    """A model with the plant's inputs, outputs and units."""
    ports = training.scenario.ports
    matrices = ports.matrices(
        replace(model, C=training.unmix @ model.C, H=training.unmix @ model.H)
    )
    _, _, B, _, D, _, drift, offset = matrices
    if (
        training.is_homogeneous
    ):  # what is left of the drift belongs to a fixed input, or is rounding
        for k in ports.supplies[:1]:
            B[:, k] += drift / ports.middle[k]
        drift, offset = 0 * drift, 0 * offset
    matrices = matrices._replace(D=training.D + D, drift=drift, offset=training.offset + offset)
    return reduced_system(sys, matrices, request)


def state_maps(training: Training, model: Model) -> tuple[Array, Array, Array]:
    """V, W and the origin in the reference's states, from the two trajectories of the same runs.

    A fitted model is no projection. The field is the least-squares estimate of the plant's state
    from the model's. W is that of the model's from the plant's, and maps each start to its own.
    """
    # From rest, the two zero states stand for each other, so the field has no constant part.
    one = not training.scenario.from_rest
    centre = one * training.origin
    X = training.states.reshape(-1, training.plant.order) + (training.origin - centre)
    starts = training.plant.starts + (training.origin - centre)
    Z = training.runs.held.respond(model)[0].reshape(len(X), -1)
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
    if lost.shape[1] + model.order <= len(V):
        W -= lost @ (lost.T @ W)
    return V, biorthogonal(W, V, exactly=False), centre + origin


def at_rest(training: Training, model: Model) -> Iterator[Model]:
    """Models near this one that start at zero, and stay there while the plant's inputs are zero.

    The first keeps its start, and hands the constant terms to the inputs, which is exact in the
    middle of the range. The second starts from its own steady state under zero inputs.
    """
    ports = training.scenario.ports
    zero, middle = ports.from_plant[:, -1], ports.to_plant[:, -1]
    A = np.tensordot(np.roll(zero, 1)[: len(model.F)], model.F, 1)
    sizes = np.linalg.norm(ports.to_plant, axis=1) + TINY
    shares = middle / sizes**2 / ((middle / sizes) @ (middle / sizes) or 1)
    idle = np.eye(len(zero))[-1] - shares @ ports.to_plant  # 1 at zero, and 0 in the middle
    origins = [model.starts[0], -np.linalg.lstsq(A, model.G @ zero)[0]]
    if len(ports.supplies):  # a fixed input carries any constant
        origins, idle = origins[:1], 0 * idle
    for origin in origins:
        moved = model.about(origin)
        G, H = moved.G - np.outer(moved.G @ zero, idle), moved.H.copy()
        H[:, -1] -= H @ zero
        yield replace(moved, G=G, H=H, starts=0 * moved.starts)
