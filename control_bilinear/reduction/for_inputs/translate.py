"""Conversions between a `Model`, whose inputs are scaled, and systems in the plant's units."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import Array
from ..._linalg.terms import state_matrix
from ...equation.realization import Realization
from ...fitting.scaling import InputScaling
from ...stepping.model import Model, frozen
from ...system.dynamics import Dynamics
from ...system.mapped import System
from ...system.matrices import Matrices
from .scenario import Scenario


class Feedthrough(NamedTuple):
    """The terms D u + offset of a plant's outputs, which its reduced models inherit."""

    D: Array
    offset: Array
    #: Whether the plant has no drift and starts from x = 0. The reduced model then gets no drift
    #: either.
    is_homogeneous: bool = False

    def gains(self, scaling: InputScaling) -> Array:
        """The matrix H with H w = D u + offset, for the scaled inputs w = (v, 1)."""
        H = self.D @ scaling.to_u
        H[:, -1] += self.offset
        return H


def as_model(dynamics: Dynamics, scaling: InputScaling, starts: Array) -> Model:
    """A small system as a `Model`: with scaled inputs and E = I, and without D and the offset."""
    small, owners = Realization.of(dynamics.drift_as_input()), list(dynamics.inputs)
    A = state_matrix(small.A, small.N.stack, scaling.middle[owners])
    N = np.tensordot(scaling.to_u[owners, : scaling.bilinear].T, small.N.stack, 1)
    G = small.B @ np.vstack([scaling.to_u, np.eye(len(scaling.to_w))[-1]])
    return Model(np.array([A, *N]), G, small.C, np.zeros((len(small.C), G.shape[1])), starts)


def whole_model(sys: System, scaling: InputScaling, starts: Array) -> Model:
    """A small system as a `Model`, including its D and offset."""
    H = Feedthrough(sys._bilinear.D, sys._bilinear.offset).gains(scaling)
    return replace(as_model(Dynamics.of(sys._bilinear), scaling, starts), H=H)


def guess_model(scenario: Scenario, guess: System) -> Model:
    """A reduced system as a `Model`, with the initial states that its report projects, or 0."""
    report, starts = guess.reduction, np.zeros((len(scenario.starts), guess.nstates))
    if report and np.shape(report.V)[:1] == scenario.starts.shape[1:]:
        starts = report.project(scenario.starts.T).T
    return whole_model(guess, scenario.derived, starts)


def in_plant_units(model: Model, scaling: InputScaling, plant: Feedthrough) -> Matrices:
    """The matrices of a model in the plant's unscaled inputs.

    The plant's D and offset are subtracted before the conversion and added after it, so that they
    suffer no rounding.
    """
    own = replace(model, H=model.H - plant.gains(scaling))
    A, N, B, C, D, _, drift, offset = to_matrices(own, scaling)
    # Any remaining drift comes from an input that is fixed at a nonzero value, or from rounding.
    if plant.is_homogeneous:
        for k in scaling.supplies[:1]:
            B[:, k] += drift / scaling.middle[k]
        drift, offset = 0 * drift, 0 * offset
    return Matrices(A, N, B, C, plant.D + D, None, drift, plant.offset + offset)


def to_matrices(model: Model, scaling: InputScaling) -> Matrices:
    """The matrices of a `Model` in the unscaled inputs u."""
    gains = scaling.to_w[: len(model.F) - 1]
    A, N = frozen(model.F, gains[:, -1]), np.tensordot(gains[:, :-1].T, model.F[1:], 1)
    (B, drift), (D, offset) = (np.hsplit(M @ scaling.to_w, [-1]) for M in (model.G, model.H))
    return Matrices(A, tuple(N), B, model.C, D, None, drift[:, 0], offset[:, 0])


def at_rest(scaling: InputScaling, model: Model) -> Iterator[Model]:
    """Yield approximations of `model` that start at x = 0 and stay there while u = 0.

    The first takes the model's initial state as its origin, and moves the constant terms into the
    input terms, which is exact for inputs in the middle of the range. The second takes the model's
    steady state for u = 0 as its origin.
    """
    zero, middle = scaling.to_w[:, -1], scaling.to_u[:, -1]
    A = frozen(model.F, zero)
    sizes = np.where(scaling.to_u.any(1), np.linalg.norm(scaling.to_u, axis=1), 1)
    shares = middle / sizes**2 / ((middle / sizes) @ (middle / sizes) or 1)
    # idle @ w is 1 for u = 0, and 0 in the middle of the range.
    idle = np.eye(len(zero))[-1] - shares @ scaling.to_u
    origins = [model.starts[0], -np.linalg.lstsq(A, model.G @ zero)[0]]
    # An input that is fixed at a nonzero value can absorb any constant term.
    if len(scaling.supplies):
        origins, idle = origins[:1], 0 * idle
    for origin in origins:
        moved = model.about(origin)
        G, H = moved.G - np.outer(moved.G @ zero, idle), moved.H.copy()
        H[:, -1] -= H @ zero
        yield replace(moved, G=G, H=H, starts=0 * moved.starts)
