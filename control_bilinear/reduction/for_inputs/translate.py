"""Between the fit's models and the caller's: units, and the maps of the states."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import TINY, Array, biorthogonal
from ...errors import UnstableSystemError
from ...fitting.scaling import InputScaling
from ...stepping.model import Model, frozen
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from ...system.mapped import System
from ...system.matrices import Matrices
from ..request import Request, reduced_system
from .plant_data import PlantData
from .reference import as_model

#: The given starts weigh this much more in the field than all other states together.
_START_WEIGHT = 1e4
#: Directions of the states below this share of the largest play no part in a projection.
_FAINT = 1e-4


def to_model(source: PlantData, guess: System) -> Model:
    """The caller's model of the plant, in the form of the fit."""
    sys, report, scenario = guess._bilinear, guess.reduction, source.scenario
    starts = np.zeros((len(scenario.starts), sys.nstates))
    if report and np.shape(report.V)[:1] == scenario.starts.shape[1:]:
        starts = report.project(scenario.starts.T).T
    units = np.where(source.is_still, np.inf, source.spread)
    mix = np.linalg.pinv(source.unmix / units[:, None]) / units
    model = as_model(Dynamics.of(sys), scenario.derived, starts)
    H = (sys.D - source.D) @ scenario.derived.to_u
    H[:, -1] += sys.offset - source.offset
    model = replace(model, C=mix @ model.C, H=mix @ H)
    return next(at_rest(source, model)) if source.is_homogeneous else model


def to_system(sys: BilinearSS, source: PlantData, model: Model, request: Request) -> BilinearSS:
    """A model with the plant's inputs, outputs and units."""
    scaling = source.scenario.derived
    unmixed = replace(model, C=source.unmix @ model.C, H=source.unmix @ model.H)
    A, N, B, C, D, _, drift, offset = to_matrices(unmixed, scaling)
    if source.is_homogeneous:  # what is left of the drift belongs to a fixed input, or is rounding
        for k in scaling.supplies[:1]:
            B[:, k] += drift / scaling.middle[k]
        drift, offset = 0 * drift, 0 * offset
    D, offset = source.D + D, source.offset + offset
    return reduced_system(sys, Matrices(A, N, B, C, D, None, drift, offset), request)


def to_matrices(model: Model, scaling: InputScaling) -> Matrices:
    """A model in the inputs u."""
    gains = scaling.to_w[: len(model.F) - 1]
    A, N = frozen(model.F, gains[:, -1]), np.tensordot(gains[:, :-1].T, model.F[1:], 1)
    (B, drift), (D, offset) = (np.hsplit(M @ scaling.to_w, [-1]) for M in (model.G, model.H))
    return Matrices(A, tuple(N), B, model.C, D, None, drift[:, 0], offset[:, 0])


def state_maps(source: PlantData, model: Model) -> tuple[Array, Array, Array]:
    """V, W and the origin in the reference's states, from the two trajectories of the same runs.

    A fitted model is no projection. The field is the least-squares estimate of the plant's state
    from the model's. W is that of the model's from the plant's, and maps each start to its own.
    """
    # From rest, the two zero states stand for each other, so the field has no constant part.
    one = not source.scenario.from_rest
    centre = one * source.origin
    X = source.states.reshape(-1, source.plant.order) + (source.origin - centre)
    starts = source.plant.starts + (source.origin - centre)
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
    if lost.shape[1] + model.order <= len(V):
        W -= lost @ (lost.T @ W)
    return V, biorthogonal(W, V, exactly=False), centre + origin


def at_rest(source: PlantData, model: Model) -> Iterator[Model]:
    """Models near this one that start at zero, and stay there while the plant's inputs are zero.

    The first keeps its start, and hands the constant terms to the inputs, which is exact in the
    middle of the range. The second starts from its own steady state under zero inputs.
    """
    scaling = source.scenario.derived
    zero, middle = scaling.to_w[:, -1], scaling.to_u[:, -1]
    A = frozen(model.F, zero)
    sizes = np.where(scaling.to_u.any(1), np.linalg.norm(scaling.to_u, axis=1), 1)
    shares = middle / sizes**2 / ((middle / sizes) @ (middle / sizes) or 1)
    idle = np.eye(len(zero))[-1] - shares @ scaling.to_u  # 1 at zero, and 0 in the middle
    origins = [model.starts[0], -np.linalg.lstsq(A, model.G @ zero)[0]]
    if len(scaling.supplies):  # a fixed input carries any constant
        origins, idle = origins[:1], 0 * idle
    for origin in origins:
        moved = model.about(origin)
        G, H = moved.G - np.outer(moved.G @ zero, idle), moved.H.copy()
        H[:, -1] -= H @ zero
        yield replace(moved, G=G, H=H, starts=0 * moved.starts)
