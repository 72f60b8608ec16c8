"""Between models in scaled inputs and the caller's systems, which are in the plant's units."""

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
    """The terms D u + offset of a plant's outputs, which its models take over."""

    D: Array
    offset: Array
    #: Whether the runs start from zero and the plant has no drift, so that a model gets none.
    is_homogeneous: bool = False

    def gains(self, scaling: InputScaling) -> Array:
        """The matrix that gives these terms from the inputs w."""
        H = self.D @ scaling.to_u
        H[:, -1] += self.offset
        return H


def as_model(dynamics: Dynamics, scaling: InputScaling, starts: Array) -> Model:
    """A small system in the scaled inputs, with E folded in, and without its D and offset."""
    small, owners = Realization.of(dynamics.drift_as_input()), list(dynamics.inputs)
    A = state_matrix(small.A, small.N.stack, scaling.middle[owners])
    N = np.tensordot(scaling.to_u[owners, : scaling.bilinear].T, small.N.stack, 1)
    G = small.B @ np.vstack([scaling.to_u, np.eye(len(scaling.to_w))[-1]])
    return Model(np.array([A, *N]), G, small.C, np.zeros((len(small.C), G.shape[1])), starts)


def whole_model(sys: System, scaling: InputScaling, starts: Array) -> Model:
    """`as_model` for a system, with its D and offset."""
    H = Feedthrough(sys._bilinear.D, sys._bilinear.offset).gains(scaling)
    return replace(as_model(Dynamics.of(sys._bilinear), scaling, starts), H=H)


def guess_model(scenario: Scenario, guess: System) -> Model:
    """`whole_model` for the caller's model of the plant, from the starts that its report gives."""
    report, starts = guess.reduction, np.zeros((len(scenario.starts), guess.nstates))
    if report and np.shape(report.V)[:1] == scenario.starts.shape[1:]:
        starts = report.project(scenario.starts.T).T
    return whole_model(guess, scenario.derived, starts)


def in_plant_units(model: Model, scaling: InputScaling, plant: Feedthrough) -> Matrices:
    """A model in the plant's inputs. What it has of the plant's D and offset stays exact."""
    own = replace(model, H=model.H - plant.gains(scaling))
    A, N, B, C, D, _, drift, offset = to_matrices(own, scaling)
    if plant.is_homogeneous:  # what is left of the drift belongs to a fixed input, or is rounding
        for k in scaling.supplies[:1]:
            B[:, k] += drift / scaling.middle[k]
        drift, offset = 0 * drift, 0 * offset
    return Matrices(A, N, B, C, plant.D + D, None, drift, plant.offset + offset)


def to_matrices(model: Model, scaling: InputScaling) -> Matrices:
    """A model in the inputs u."""
    gains = scaling.to_w[: len(model.F) - 1]
    A, N = frozen(model.F, gains[:, -1]), np.tensordot(gains[:, :-1].T, model.F[1:], 1)
    (B, drift), (D, offset) = (np.hsplit(M @ scaling.to_w, [-1]) for M in (model.G, model.H))
    return Matrices(A, tuple(N), B, model.C, D, None, drift[:, 0], offset[:, 0])


def at_rest(scaling: InputScaling, model: Model) -> Iterator[Model]:
    """Models near this one that start at zero, and stay there while the plant's inputs are zero.

    The first keeps its start, and hands the constant terms to the inputs, which is exact in the
    middle of the range. The second starts from its own steady state under zero inputs.
    """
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
