"""Between the fit's models and the caller's systems, which are in the plant's units."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...fitting.scaling import InputScaling
from ...stepping.model import Model, frozen
from ...system.dynamics import Dynamics
from ...system.mapped import System
from ...system.matrices import Matrices
from .reference import as_model
from .source import Source


def to_model(source: Source, guess: System) -> Model:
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


def in_plant_units(source: Source, model: Model) -> Matrices:
    """A model with the plant's inputs, outputs and units."""
    scaling = source.scenario.derived
    unmixed = replace(model, C=source.unmix @ model.C, H=source.unmix @ model.H)
    A, N, B, C, D, _, drift, offset = to_matrices(unmixed, scaling)
    if source.is_homogeneous:  # what is left of the drift belongs to a fixed input, or is rounding
        for k in scaling.supplies[:1]:
            B[:, k] += drift / scaling.middle[k]
        drift, offset = 0 * drift, 0 * offset
    D, offset = source.D + D, source.offset + offset
    return Matrices(A, N, B, C, D, None, drift, offset)


def to_matrices(model: Model, scaling: InputScaling) -> Matrices:
    """A model in the inputs u."""
    gains = scaling.to_w[: len(model.F) - 1]
    A, N = frozen(model.F, gains[:, -1]), np.tensordot(gains[:, :-1].T, model.F[1:], 1)
    (B, drift), (D, offset) = (np.hsplit(M @ scaling.to_w, [-1]) for M in (model.G, model.H))
    return Matrices(A, tuple(N), B, model.C, D, None, drift[:, 0], offset[:, 0])


def at_rest(source: Source, model: Model) -> Iterator[Model]:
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
