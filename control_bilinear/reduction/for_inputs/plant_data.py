"""A bilinear plant as a source of runs."""

import math
from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array, dense, is_symmetric
from ...errors import UnstableSystemError
from ...fitting.data import Rest
from ...fitting.switching import UNSEEN
from ...simulation.projected.compression import Projection
from ...stability.cycle_search import cycle_near
from ...stability.cycles import Cycle
from ...stepping.model import Model
from ...stepping.runs import HeldRuns
from ...system.bilinear import BilinearSS
from .reference import PlantPoles, as_model
from .run_plan import held_runs
from .scenario import Scenario
from .source import BLOW_UP, Source


class PlantData(Source):
    """A source with matrices, which give the fit its initial guesses.

    Attributes
    ----------
    plant
        The reference about `origin`, with the targets as its outputs.
    energy
        The plant's mass matrix, if it is symmetric and the reference has kept it.
    """

    def __init__(
        self, sys: BilinearSS, scenario: Scenario, reference: Projection, tol: Array | None = None
    ) -> None:
        scaling, E = scenario.derived, reference.dynamics.E
        plant = as_model(reference.dynamics, scaling, reference.starts[: len(scenario.starts)])
        poles = PlantPoles(plant.F, scenario, sys if reference.is_compressed else None)
        super().__init__(scenario, poles.abscissa, poles.weakest)
        self.is_homogeneous = scenario.from_rest and not sys.drift.any()
        self.energy = dense(E) if E is not None and is_symmetric(E) else None
        self._refuse_growth()
        plan = held_runs(scenario, plant)
        X = [self._finite(plant, part) for part in plan.held]
        self.origin = X[0].mean((0, 1)) * (not self.is_homogeneous)
        C = self._take(plan, X, self.origin, (plant.C, sys.D, sys.offset), tol)
        self.plant = replace(plant.about(self.origin), C=C, H=np.zeros((len(C), plant.G.shape[1])))
        self.states, self.starts = X[0] - self.origin, self.plant.starts
        rest = Rest(scaling.to_w[:, -1], C @ self.starts[0]) if scenario.from_rest else None
        span = scaling.to_u if self.is_homogeneous else None
        self.data = replace(self.data, rest=rest, input_span=span)

    def grows_under(self, cycle: Cycle) -> bool:
        found = cycle_near(self.plant.balanced().F, self.scenario.region, cycle)
        return found is not None and found.rate * self.data.horizon > UNSEEN

    def _refuse_growth(self) -> None:
        scenario, point = self.scenario, self.weakest
        rate, u = self.abscissa(point), scenario.scaling.unscaled(point)
        evidence = f"at u = {u} it has a pole at real part {rate:.3g}"
        if scenario.until_settled and rate * scenario.horizon > 1:
            raise UnstableSystemError(
                f"the plant itself blows up in the range {scenario.inputs}, so it never settles: "
                f"{evidence}. Narrow the range, or give a finite TimeWindow."
            )
        if rate * scenario.horizon > math.log(BLOW_UP):
            raise self._blow_up(evidence)

    def _finite(self, plant: Model, held: HeldRuns) -> Array:
        """The plant's states. One run may be far above the others because it insulates well."""
        X = held.respond(plant)[0]
        peaks = abs(X).max((0, 2))
        if not peaks.max() <= BLOW_UP * np.median(peaks[peaks != 0] if peaks.any() else 0):
            k = np.argmax(peaks, keepdims=True)
            starts = 0 * plant.starts + X[abs(X[:, k[0]]).max(1).argmax(), k] / peaks[k]
            free = held.some(k).respond(replace(plant, G=0 * plant.G, starts=starts))[0]
            if not abs(free).max() <= math.sqrt(BLOW_UP):
                raise self._blow_up("its response to some of these inputs grows a millionfold")
        return X

    def _blow_up(self, evidence: str) -> UnstableSystemError:
        return UnstableSystemError(
            f"the plant itself blows up within {self.scenario.horizon:.4g} s in the range "
            f"{self.scenario.inputs}: {evidence}. Narrow the range, or shorten the window."
        )
