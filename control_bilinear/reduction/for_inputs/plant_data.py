"""Training and validation data for a fit, from simulations of a bilinear plant."""

import math
from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array
from ...fitting.data import DataSet, Rest, Runs
from ...stepping.model import Model
from ...stepping.runs import HeldRuns
from ...worst_input.runs import Run
from .run_plan import fit_runs, on_steps
from .scenario import Scenario
from .source import Source
from .translate import Feedthrough

#: Worst-case runs that join the training data are weighted so that the current model's error in
#: them is twice its error in the earlier runs.
_WORST_RUN_ERROR_RATIO = 2


class PlantData(Source):
    """The simulated runs of a small surrogate of a bilinear plant, as the data of a fit.

    Attributes
    ----------
    plant
        The surrogate, with the fit's targets (see `Source`) as its outputs. Its origin is its mean
        state, or its initial state if `Feedthrough.is_homogeneous`.
    mean_state
        The mean state of `plant` in the training runs.
    """

    def __init__(
        self,
        plant: Model,
        scenario: Scenario,
        feedthrough: Feedthrough,
        tol: Array | None,
        tail_weight: float,
    ) -> None:
        super().__init__(scenario, fit_runs(scenario, plant, tail_weight), feedthrough)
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

    def with_runs(self, data: DataSet, runs: list[Run], model: Model) -> DataSet:
        """`data` with these runs added to its training runs, which then serve for validation too.

        Each new sample is weighted in proportion to the error that `model` has there. The outputs
        of `model` are the fit's targets.
        """
        old = data.training
        held = on_steps(self.scenario, runs, old.held.lengths[:, 0])
        new = Runs(held, held.respond(self.plant)[0] @ self.plant.C.T, np.ones(1), old.mix, held.w)
        misses = new.misses(model)
        weights = abs(misses @ old.mix.T).max(2, keepdims=True)
        error = math.sqrt(new.squares(weights * misses).max())
        weights *= _WORST_RUN_ERROR_RATIO * old.error(model) / error
        w, lengths, targets, weights = (
            np.concatenate([ours, np.broadcast_to(added, (*held.index.shape, *ours.shape[2:]))], 1)
            for ours, added in [
                (old.held.w, held.w),
                (old.held.lengths, held.lengths),
                (old.targets, new.targets),
                (old.weights, weights),
            ]
        )
        held = HeldRuns(w, np.append(old.held.starts, held.starts), lengths, held.bilinear)
        both = Runs(held, targets, weights, old.mix, w)
        return replace(data, training=both, validation=both)
