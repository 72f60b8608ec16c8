"""A nonlinear plant as a source of runs."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from ..._linalg.matrices import Array
from ..._runtime.pool import Mapper
from ..._runtime.progress import Progress
from ...simulation.nonlinear import Held, Integrator
from ...simulation.trajectory import Trace
from ...stepping.runs import HeldRuns
from ...system.nonlinear import NonlinearPlant
from .nonlinear_rest import AtRest
from .run_plan import fit_runs
from .scenario import Scenario
from .source import Source
from .translate import Feedthrough

#: The error of a step, as a share of a state's swing. That of a run is about as large.
_TOL = 1e-6
#: The model's maps are about as exact with so many squarings.
_HALVINGS = 6
#: `DataSet.faint`. At its default, a fit to three tanks stalls at two to three times the error.
_FAINT = 1e-8
#: The samples of the training runs at which the feedthrough is probed.
_PROBES = 200


class NonlinearData(Source):
    """The plant's runs, its `states` in those to train on, their `integrator`, and it `at_rest`."""

    def __init__(
        self, plant: NonlinearPlant, scenario: Scenario, progress: Progress, mapper: Mapper
    ) -> None:
        self.plant, self.at_rest = plant, AtRest(plant, scenario, progress)
        plans = fit_runs(scenario, self.at_rest.linear, None)
        super().__init__(
            scenario, plans, Feedthrough(np.zeros(plant.shape), np.zeros(plant.noutputs))
        )
        traces = [self._traces(plan.held) for plan in plans]
        self.integrator = Integrator(plant).tuned(traces[0], _TOL)
        runs = [self.integrator.run_all(some, progress, mapper) for some in traces]
        states = np.array([run.states for run in runs[0]]).swapaxes(0, 1)[1:]
        inputs = [np.stack([signal.samples[1:] for signal, _ in some], 1) for some in traces]
        outputs = [np.stack([run.outputs[1:] for run in some], 1) for some in runs]
        D = self._slopes(states, inputs[0])
        self.feedthrough, self.states = self.feedthrough._replace(D=D), states
        self._outputs = [y - u @ D.T for y, u in zip(outputs, inputs, strict=True)]
        for plan in plans:
            plan.held.halvings = _HALVINGS
        self._weigh(None)

    def emphasizing(self, tol: Array | None) -> Self:
        """The same runs, in which the outputs count by these tolerances."""
        other = copy.copy(self)
        other._weigh(tol)
        return other

    def _weigh(self, tol: Array | None) -> None:
        means = self._outputs[0].mean((0, 1))
        self._take([y - means for y in self._outputs], np.eye(len(means)), means, tol)
        self.data = replace(self.data, free_starts=len(self.scenario.starts) > 1, faint=_FAINT)

    def _traces(self, held: HeldRuns) -> list[Trace]:
        traces: list[Trace] = []
        for k, start in enumerate(held.starts):
            times, v = np.append(0, held.lengths[:, k].cumsum()), held.w[:, [k], :-1]
            (signal,) = self.scenario.signals(np.vstack([v[:1], v]), times)
            traces.append((Held(times, signal.samples), self.scenario.starts[start]))
        return traces

    def _slopes(self, states: Array, inputs: Array) -> Array:
        """The outputs' mean slope across each input's range; exactly 0 where they have none."""
        D, (low, high) = np.zeros(self.plant.shape), self.scenario.limits
        for step, run in np.random.default_rng(0).integers(states.shape[:2], size=(_PROBES, 2)):
            for k in self.scenario.scaling.moving:
                ends = np.tile(inputs[step, run], (2, 1))
                ends[:, k] = low[k], high[k]
                first, last = (self.plant.output(0, states[step, run], u) for u in ends)
                D[:, k] += (last - first) / (high[k] - low[k]) / _PROBES
        return D
