"""The reference: a bilinear plant, or a projection of it, small enough for dense methods."""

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

#: A smaller surrogate of the reference is sought only if the reference has over 20 states more than
#: the model to be judged.
_MIN_STATES_SAVED = 20


class Lift(NamedTuple):
    """The map Z -> outer @ hstack(blocks) @ Z, from the reference's states to the plant's."""

    outer: Matrix
    blocks: list[Array]

    def __call__(self, Z: Array) -> Array:
        parts = np.split(Z, np.cumsum([block.shape[1] for block in self.blocks])[:-1])
        return self.outer @ sum(M @ part for M, part in zip(self.blocks, parts, strict=True))


@dataclass
class Reference:
    """The plant `sys` or its projection, with E = I and the first initial state as its origin.

    If the plant has an energy inner product, the states are chosen so that the energy is |x|².
    """

    sys: BilinearSS
    scenario: Scenario
    #: The caller's peak tolerances, which weight the outputs in the Gramian Q.
    peak_tol: Array | None
    progress: Progress
    #: An approximate upper bound on the magnitude of the plant's poles over the range, in rad/s.
    fastest_rate: float
    dynamics: Dynamics
    starts: Array
    #: The plant's state is ``scenario.starts[0] + field(x)``, for the reference's state x.
    field: Lift
    #: The transpose of the map from (plant's state - first initial state) to the reference's state.
    projector: Lift
    is_projected: bool = False
    #: The estimated simulated error of the reference against the plant; 0 if it is not projected.
    error: float = 0
    #: Whether the projection converged to its target accuracy.
    settled: bool = True

    @property
    def feedthrough(self) -> Feedthrough:
        """The plant's D and offset."""
        sys = self.sys
        return Feedthrough(sys.D, sys.offset, self.scenario.from_rest and not sys.drift.any())

    @cached_property
    def model(self) -> Model:
        """The reference as a `Model`, with inputs scaled to [-1, 1] and the plant's outputs."""
        scaling = self.scenario.derived
        H = self.feedthrough.gains(scaling)
        H[:, -1] += self.sys.C @ self.scenario.starts[0]
        return replace(as_model(self.dynamics, scaling, self.starts), H=H)

    @cached_property
    def probes(self) -> Probes:
        """The reference's response to a few cheap runs, against which models are compared."""
        plan = probe_runs(self.scenario, self.fastest_rate)
        return Probes(self.scenario, plan, self.model, abs(self.sys.C @ self.scenario.starts[0]))

    @cached_property
    def family(self) -> Family:
        """The reference's projections of every order."""
        self.progress.step("solving for the Gramians")
        return Family(self.probes, self.peak_tol)

    def stand_in_for(self, model: Model, for_peaks: bool) -> tuple[Model, float]:
        """A small surrogate that is accurate enough to judge `model`, and its simulated error.

        With `for_peaks`, the surrogate must also be accurate in the fast steps at the end of the
        probe runs.
        """
        probes, spans = self.probes, None if for_peaks else len(self.scenario.spans)
        if self.model.order <= _MIN_STATES_SAVED + model.order or not probes.spread.any():
            return self.model, 0.0
        return self.family.stand_in(probes.errors(model)[:spans], model.order)

    @cached_property
    def poles(self) -> PlantPoles:
        """The plant's spectral abscissa over the input range."""
        return PlantPoles(self.model.F, self.scenario, self.sys if self.is_projected else None)
