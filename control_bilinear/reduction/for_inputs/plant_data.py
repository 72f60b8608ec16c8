"""A bilinear plant as a source of runs."""

from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array
from ...fitting.data import Rest
from ...stepping.model import Model
from .run_plan import fit_runs
from .scenario import Scenario
from .source import Source
from .translate import Feedthrough


class PlantData(Source):
    """The runs of a small model that stands in for the plant.

    Attributes
    ----------
    plant
        That model with the targets as its outputs. Unless it is homogeneous, its zero state is its
        mean state.
    mean_state
        Its mean state in the training runs.
    """

    def __init__(
        self, plant: Model, scenario: Scenario, feedthrough: Feedthrough, tol: Array | None = None
    ) -> None:
        super().__init__(scenario, fit_runs(scenario, plant), feedthrough)
        scaling, X = scenario.derived, [plan.held.respond(plant)[0] for plan in self.plans]
        mean = X[0].mean((0, 1))
        origin = plant.starts[0] if feedthrough.is_homogeneous else mean
        plant, self.mean_state = plant.about(origin), mean - origin
        level = (plant.H - feedthrough.gains(scaling))[:, -1]
        C = self._take([x - origin for x in X], plant.C, level, tol)
        self.plant = replace(plant, C=C, H=np.zeros((len(C), plant.G.shape[1])))
        rest = Rest(scaling.to_w[:, -1], C @ plant.starts[0]) if scenario.from_rest else None
        span = scaling.to_u if feedthrough.is_homogeneous else None
        self.data = replace(self.data, rest=rest, input_span=span)
