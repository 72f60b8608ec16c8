"""Training and validation data for a fit, from simulations of a nonlinear plant."""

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

#: Local error tolerance of the integrator, relative to the range that each state covers. The global
#: error of a run is about as large.
_STEP_TOL = 1e-6
#: Number of squarings in the model's time-step matrices (scaling and squaring), which makes them
#: about as accurate as the integration of the plant.
_MATRIX_EXPONENTIAL_SQUARINGS = 6
#: Relative variance below which a direction gets only short steps in the descent; see
#: `DataSet.faint`. With the default, a fit to a three-tank plant stalls at two to three times the
#: error.
_FAINT_VARIANCE_RATIO = 1e-8
#: Number of random samples of the training runs over which the feedthrough D is averaged.
_FEEDTHROUGH_SAMPLES = 200


class NonlinearData(Source):
    """The simulated runs of a nonlinear plant, as the data of a fit.

    Attributes
    ----------
    states
        The plant's states in the training runs, as (steps, runs, n).
    integrator
        The integrator that was tuned for these runs.
    at_rest
        The plant's behaviour under constant inputs.
    """

    def __init__(
        self, plant: NonlinearPlant, scenario: Scenario, progress: Progress, mapper: Mapper
    ) -> None:
        self.plant, self.scenario, self.at_rest = plant, scenario, AtRest(plant, scenario, progress)
        plans = fit_runs(scenario, self.at_rest.linear, None)
        traces = [self._traces(plan.held) for plan in plans]
        self.integrator = Integrator(plant).tuned(traces[0], _STEP_TOL)
        runs = [self.integrator.run_all(some, progress, mapper) for some in traces]
        states = np.array([run.states for run in runs[0]]).swapaxes(0, 1)[1:]
        inputs = [np.stack([signal.samples[1:] for signal, _ in some], 1) for some in traces]
        outputs = [np.stack([run.outputs[1:] for run in some], 1) for some in runs]
        D, self.states = self._slopes(states, inputs[0]), states
        super().__init__(scenario, plans, Feedthrough(D, np.zeros(plant.noutputs)))
        self._outputs = [y - u @ D.T for y, u in zip(outputs, inputs, strict=True)]
        for plan in plans:
            plan.held.halvings = _MATRIX_EXPONENTIAL_SQUARINGS
        self._weigh(None)

    def emphasizing(self, tol: Array | None) -> Self:
        """A copy in which outputs with tighter peak tolerances `tol` get more weight."""
        other = copy.copy(self)
        other._weigh(tol)
        return other

    def _weigh(self, tol: Array | None) -> None:
        means = self._outputs[0].mean((0, 1))
        self._take([y - means for y in self._outputs], np.eye(len(means)), means, tol)
        free_starts = len(self.scenario.starts) > 1
        self.data = replace(self.data, free_starts=free_starts, faint=_FAINT_VARIANCE_RATIO)

    def _traces(self, held: HeldRuns) -> list[Trace]:
        traces: list[Trace] = []
        for k, start in enumerate(held.starts):
            times, v = np.append(0, held.lengths[:, k].cumsum()), held.w[:, [k], :-1]
            (signal,) = self.scenario.signals(np.vstack([v[:1], v]), times)
            traces.append((Held(times, signal.samples), self.scenario.starts[start]))
        return traces

    def _slopes(self, states: Array, inputs: Array) -> Array:
        """The feedthrough D, as the mean secant slope of the outputs across each input's range.

        An entry is exactly 0 if the output does not depend directly on the input.
        """
        D, (low, high) = np.zeros(self.plant.shape), self.scenario.limits
        rng = np.random.default_rng(0)
        for step, run in rng.integers(states.shape[:2], size=(_FEEDTHROUGH_SAMPLES, 2)):
            for k in self.scenario.scaling.moving:
                ends = np.tile(inputs[step, run], (2, 1))
                ends[:, k] = low[k], high[k]
                first, last = (self.plant.output(0, states[step, run], u) for u in ends)
                D[:, k] += (last - first) / (high[k] - low[k]) / _FEEDTHROUGH_SAMPLES
        return D
