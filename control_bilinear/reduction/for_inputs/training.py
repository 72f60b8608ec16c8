"""The plant's responses that a model is fitted to and chosen by."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._linalg.matrices import Array, dense, is_symmetric
from ...errors import UnstableSystemError
from ...simulation.projected.compression import Projection
from ...system.bilinear import BilinearSS
from .held import HeldRuns
from .model import Model
from .reference import is_stable_at, thin
from .scenario import Scenario
from .schedule import held_runs
from .stability import RangeMargin

#: Growth by more than this factor within a run is no response to fit.
_BLOW_UP = 1e6
#: An output is still if it varies by less than this share of the terms that make it up.
_STILL = 1e-9
#: The products in one response of a fit whose iterations take about a twentieth of a second.
_SMALL_FIT = 8e6


@dataclass(frozen=True)
class Runs:
    """Held runs, and the plant's outputs in them from the first step that counts."""

    held: HeldRuns
    targets: Array
    #: Takes an error in the targets to each output's, in units of that output's variation.
    mix: Array

    @property
    def first(self) -> int:
        """The first step that counts."""
        return len(self.held.w) - len(self.targets)

    def squares(self, misses: Array) -> Array:
        """Each output's squared simulated error, for these errors (samples, targets)."""
        return abs(((self.mix @ (misses.T @ misses)) * self.mix).sum(1))

    def error(self, model: Model) -> float:
        """The simulated error of a model as it is; infinite if it overflows."""
        try:
            X = self.held.respond(model)[0][self.first :]
        except np.linalg.LinAlgError:
            return math.inf
        misses = X @ model.C.T + self.held.w[self.first :] @ model.H.T - self.targets
        worst = self.squares(misses.reshape(-1, misses.shape[2])).max()
        return math.sqrt(worst) if np.isfinite(worst) else math.inf


class Training:
    """All that the methods see of the plant. It can be sent to another process.

    Attributes
    ----------
    plant
        The reference about `origin`, with the targets as its outputs. These are the outputs over
        their variation, or fewer combinations of them if there are more outputs than states.
    unmix, D, offset
        The true outputs are ``unmix @ targets + D @ u + offset``.
    states
        The plant's states in the training runs.
    energy
        The plant's mass matrix, if it is symmetric and the reference has kept it.
    is_homogeneous
        Whether the runs start from zero and the plant has no drift, so that the model gets none.
    """

    def __init__(self, sys: BilinearSS, scenario: Scenario, reference: Projection) -> None:
        self.scenario, self.is_homogeneous = scenario, scenario.from_rest and not sys.drift.any()
        plant = scenario.ports.model(reference.dynamics, reference.starts[: len(scenario.starts)])
        E = reference.dynamics.E
        self.energy = dense(E) if E is not None and is_symmetric(E) else None

        def is_stable(point: Array) -> bool:
            return is_stable_at(sys, scenario.ports.input_at(point), scenario.horizon)

        is_whole = reference.dynamics.A is sys.A
        self.margin = RangeMargin(plant.F, scenario.horizon, None if is_whole else is_stable)
        self._refuse_growth()
        held = held_runs(scenario, plant)
        self.steps = len(held[0].w)
        first = min(int(self.steps * scenario.start / scenario.horizon), self.steps - 2)
        X = [self._finite(part.respond(plant)[0]) for part in held]
        feedthrough = sys.D @ scenario.ports.to_plant
        sizes = [
            _variations(plant.C, feedthrough, x[first:], h.w[first:])
            for x, h in zip(X, held, strict=True)
        ]
        self.is_still = sizes[0] == 0
        if self.is_still.all():
            raise ValueError(
                f"no output moves under the inputs {scenario.inputs}, so there is nothing to "
                "reduce. Check B, C and the range; a plant with B = 0 needs initial_states."
            )
        self.origin = X[0].mean((0, 1)) * (not self.is_homogeneous)
        self.D, self.offset = sys.D, sys.offset + plant.C @ self.origin
        C = plant.C / np.where(self.is_still, np.inf, sizes[0])[:, None]
        mix, C = thin(C)
        self.unmix = sizes[0][:, None] * mix
        self.plant = replace(plant.about(self.origin), C=C, H=np.zeros((len(C), plant.G.shape[1])))
        self.states = X[0] - self.origin
        self.runs, self.choosing = (
            Runs(
                part,
                (x[first:] - self.origin) @ C.T,
                self.unmix / np.where(size > 0, size, np.inf)[:, None],
            )
            for part, x, size in zip(held, X, sizes, strict=True)
        )

    def effort(self, order: int) -> float:
        """1 for a small fit, and else how many times as long as such a one its iterations take."""
        held = self.runs.held
        products = held.w[:, :, 0].size + len(held.levels) * order
        return max(order * (order + held.w.shape[2]) * products / _SMALL_FIT, 1)

    def _refuse_growth(self) -> None:
        scenario, point = self.scenario, self.margin.weakest
        rate = self.margin.plant_abscissa(point)
        evidence = f"at u = {scenario.ports.input_at(point)} it has a pole at real part {rate:.3g}"
        if scenario.until_settled and rate * scenario.horizon > 1:
            raise UnstableSystemError(
                f"the plant itself blows up in the range {scenario.inputs}, so it never settles: "
                f"{evidence}. Narrow the range, or give a finite TimeWindow."
            )
        if rate * scenario.horizon > math.log(_BLOW_UP):
            raise self._blow_up(evidence)

    def _finite(self, X: Array) -> Array:
        peaks = abs(X).max((0, 2))
        if not peaks.max() <= _BLOW_UP * np.median(peaks[peaks != 0] if peaks.any() else 0):
            raise self._blow_up("its response to some of these inputs grows a millionfold")
        return X

    def _blow_up(self, evidence: str) -> UnstableSystemError:
        return UnstableSystemError(
            f"the plant itself blows up within {self.scenario.horizon:.4g} s in the range "
            f"{self.scenario.inputs}: {evidence}. Narrow the range, or shorten the window."
        )


def _variations(C: Array, D: Array, X: Array, w: Array) -> Array:
    """The norm of y - mean(y) for each output of y = C x + D w; 0 if that is only rounding."""
    gains = np.hstack([C, D])
    both = np.concatenate([X, w], axis=2).reshape(-1, gains.shape[1])
    centred = both - both.mean(0)
    if len(C) > both.shape[1]:
        centred = np.linalg.qr(centred, mode="r")
    sizes = np.linalg.norm(centred @ gains.T, axis=0)
    return np.where(sizes > _STILL * abs(gains) @ np.linalg.norm(both, axis=0), sizes, 0)
