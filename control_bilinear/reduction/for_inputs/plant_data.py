"""A bilinear plant as a source of runs: the data set, and the limits on a model's poles."""

import math
from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array, dense, is_symmetric
from ...errors import UnstableSystemError
from ...fitting.data import DataSet, Rest, Runs
from ...fitting.output_error import is_still
from ...stability.poles import PoleLimits
from ...system.bilinear import BilinearSS
from .reference import PlantPoles, Reference, as_model, thin
from .run_plan import held_runs
from .scenario import Scenario

#: Growth by more than this factor within a run is no response to fit.
_BLOW_UP = 1e6


class PlantData:
    """All that the methods see of the plant. It can be sent to another process.

    Attributes
    ----------
    data, limits
        What the fit takes. The targets are the outputs over their variation, or fewer
        combinations of them if there are more outputs than states.
    plant, poles
        The reference about `origin`, with the targets as its outputs; and its rightmost poles.
    unmix, D, offset
        The true outputs are ``unmix @ targets + D @ u + offset``.
    states
        The plant's states in the training runs.
    energy
        The plant's mass matrix, if it is symmetric and the reference has kept it.
    is_homogeneous
        Whether the runs start from zero and the plant has no drift, so that the model gets none.
    """

    def __init__(self, sys: BilinearSS, scenario: Scenario, reference: Reference) -> None:
        self.scenario, self.is_homogeneous = scenario, scenario.from_rest and not sys.drift.any()
        scaling, E = scenario.scaling, reference.dynamics.E
        plant = as_model(reference.dynamics, scaling, reference.starts[: len(scenario.starts)])
        self.energy = dense(E) if E is not None and is_symmetric(E) else None
        self.poles = PlantPoles(plant.F, scenario, sys if reference.is_compressed else None)
        self.limits = PoleLimits(scaling.bilinear, scenario.horizon, self.poles.abscissa)
        self._refuse_growth()
        held = held_runs(scenario, plant)
        steps = len(held[0].w)
        first = min(int(steps * scenario.counts_from / scenario.horizon), steps - 2)
        X = [self._finite(part.respond(plant)[0]) for part in held]
        sizes = [
            _variations(plant.C, sys.D @ scaling.to_u, x[first:], part.w[first:])
            for x, part in zip(X, held, strict=True)
        ]
        self.is_still = sizes[0] == 0
        if self.is_still.all():
            raise ValueError(
                f"no output moves under the inputs {scenario.inputs}, so there is nothing to "
                "reduce. Check B, C and the range; a plant with B = 0 needs initial_states."
            )
        self.origin = X[0].mean((0, 1)) * (not self.is_homogeneous)
        self.D, self.offset = sys.D, sys.offset + plant.C @ self.origin
        mix, C = thin(plant.C / np.where(self.is_still, np.inf, sizes[0])[:, None])
        self.unmix = sizes[0][:, None] * mix
        self.plant = replace(plant.about(self.origin), C=C, H=np.zeros((len(C), plant.G.shape[1])))
        self.states, runs = X[0] - self.origin, []
        for part, x, size in zip(held, X, sizes, strict=True):
            weights = np.ones((*x.shape[:2], 1))
            weights[:first] = 0
            mix = self.unmix / np.where(size > 0, size, np.inf)[:, None]
            runs.append(Runs(part, (x - self.origin) @ C.T, weights, mix, part.w))
        rest = Rest(scaling.to_w[:, -1], C @ self.plant.starts[0]) if scenario.from_rest else None
        span = scaling.to_u if self.is_homogeneous else None
        self.data = DataSet(runs[0], runs[1], scenario.horizon, rest, span)

    def _refuse_growth(self) -> None:
        scenario, point = self.scenario, self.poles.weakest
        rate, u = self.poles.abscissa(point), scenario.scaling.unscaled(point)
        evidence = f"at u = {u} it has a pole at real part {rate:.3g}"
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
    return np.where(is_still(sizes, abs(gains) @ np.linalg.norm(both, axis=0)), 0, sizes)
