"""The reference: a bilinear plant in a size that dense methods can take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import Array, Matrix
from ..._runtime.lazy import cached_property
from ..._runtime.progress import Progress
from ...stepping.model import Model
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from .family import Family
from .plant_poles import PlantPoles
from .probes import Probes
from .run_plan import probe_runs
from .scenario import Scenario
from .translate import Feedthrough, as_model

#: A stand-in is looked for only if it could save this number of states.
_LEAST_SAVING = 20


class Lift(NamedTuple):
    """The map Z -> outer @ [blocks] @ Z, from the reference's states to the plant's."""

    outer: Matrix
    blocks: list[Array]

    def __call__(self, Z: Array) -> Array:
        parts = np.split(Z, np.cumsum([block.shape[1] for block in self.blocks])[:-1])
        return self.outer @ sum(M @ part for M, part in zip(self.blocks, parts, strict=True))


@dataclass
class Reference:
    """The plant `sys` or its projection, with E = I and the first start as its zero state.

    If the plant has an energy, that is |x|² in the reference's states.
    """

    sys: BilinearSS
    scenario: Scenario
    #: The caller's tolerances, by which the outputs count in the Gramians.
    peak_tol: Array | None
    progress: Progress
    #: A bound on the size of the plant's poles.
    fastest_rate: float
    dynamics: Dynamics
    starts: Array
    #: The plant's state is the first start plus ``field(x)``.
    field: Lift
    #: The transpose of the map back from such a difference of the plant's states.
    projector: Lift
    is_projected: bool = False
    #: An estimate of its simulated error as a model of the plant, and whether that met its aim.
    error: float = 0
    settled: bool = True

    @property
    def feedthrough(self) -> Feedthrough:
        """The plant's D and offset."""
        sys = self.sys
        return Feedthrough(sys.D, sys.offset, self.scenario.from_rest and not sys.drift.any())

    @cached_property
    def model(self) -> Model:
        """It in the scaled inputs, with the plant's outputs."""
        scaling = self.scenario.derived
        H = self.feedthrough.gains(scaling)
        H[:, -1] += self.sys.C @ self.scenario.starts[0]
        return replace(as_model(self.dynamics, scaling, self.starts), H=H)

    @cached_property
    def probes(self) -> Probes:
        """Its response to a few runs."""
        levels = abs(self.sys.C @ self.scenario.starts[0])
        return Probes(
            self.scenario, probe_runs(self.scenario, self.fastest_rate), self.model, levels
        )

    @cached_property
    def family(self) -> Family:
        """Its nested models."""
        self.progress.step("solving for the Gramians")
        return Family(self.probes, self.peak_tol)

    def stand_in_for(self, model: Model, for_peaks: bool) -> tuple[Model, float]:
        """A model that is small, and yet accurate enough to judge this one; and its own error."""
        probes, spans = self.probes, None if for_peaks else len(self.scenario.spans)
        if self.model.order <= _LEAST_SAVING + model.order or not probes.spread.any():
            return self.model, 0.0
        return self.family.stand_in(probes.errors(model)[:spans], model.order)

    @cached_property
    def poles(self) -> PlantPoles:
        """Where in the range the plant is stable."""
        return PlantPoles(self.model.F, self.scenario, self.sys if self.is_projected else None)
