"""The search for a model's peak errors against a nonlinear plant.

Worst-case inputs are computed against larger bilinear models that are fitted to the plant
(surrogates, or stand-ins). Those inputs, constant inputs and pulse trains are then simulated on the
plant itself, and the worst of them are improved by a local search there.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array
from ..._runtime.lazy import cached_property
from ..._runtime.pool import serial
from ..._runtime.progress import Progress
from ..._runtime.threads import one_blas_thread
from ...errors import UnstableSystemError, breakdowns
from ...fitting.fit import Problem, begin_fit
from ...fitting.growth import grown
from ...formulas.landmarks import find_landmarks
from ...simulation.responses import RTOL, forced_response
from ...stability.points import distinct
from ...stepping.model import Model
from ...system.bilinear import BilinearSS
from ...system.mapped import System
from ...system.nonlinear import NonlinearPlant
from ...worst_input import trials
from ...worst_input.edits import worsened
from ...worst_input.runs import Run, ramped, resampled, subdivide
from ...worst_input.search import worst_inputs
from .formula_region import derived_scaling
from .nonlinear_data import NonlinearData
from .pair import fingerprint, model_starts, with_common_formulas
from .peaks import Peaks, worst_run
from .scenario import Scenario
from .translate import guess_model, in_plant_units, whole_model

#: Numbers of states that the surrogates add to a model that was itself fitted to the plant.
_EXTRA_STAND_IN_STATES = (2, 4)
#: Orders through which the surrogates are grown for a model that was not fitted to the plant.
_STAND_IN_ORDERS = (2, 4, 6, 8)
#: Iteration budget for fitting each surrogate. A surrogate only has to be more accurate than the
#: model where the model is worst.
_STAND_IN_ITERATIONS = 50
#: A run with a constant input is sampled at 20 evenly and 20 logarithmically spaced times.
_CONSTANT_RUN_SAMPLES = 20
#: Number of outputs, those with the largest relative errors, whose worst constant input is refined.
_REFINED_OUTPUTS = 2
#: Number of times that the grid spacing is halved around a worst constant input.
_GRID_HALVINGS = 5
#: Number of the worst runs, beyond one for each output, that are measured again on a finer time
#: grid. A run has samples mainly at its jumps, and the error may peak between those.
_RESAMPLED_RUNS = 4
#: Number of outputs, those with the largest relative errors, whose worst run is the start of a
#: local search on the plant. It finds peaks that the surrogates do not reproduce.
_WORSENED_OUTPUTS = 4


class NonlinearSearch:
    """The counterpart of `PeakSearch` for a nonlinear plant.

    `source` holds the runs that the surrogates are fitted to. If it is None, they are simulated
    when first needed.
    """

    def __init__(
        self,
        plant: NonlinearPlant,
        scenario: Scenario,
        progress: Progress,
        source: NonlinearData | None = None,
    ) -> None:
        self._plant, self._scenario, self._progress, self._given = plant, scenario, progress, source
        self._found: dict[bytes, Peaks] = {}
        self._responses: dict[bytes, Array] = {}

    @cached_property
    def _source(self) -> NonlinearData:
        return self._given or NonlinearData(self._plant, self._scenario, self._progress, serial)

    def estimate(self, rom: System) -> Array:
        """The peak errors (p,). There is no cheaper estimate than `measure`."""
        return self.measure(rom).errors

    @np.errstate(all="ignore")
    @one_blas_thread()
    def measure(self, rom: System) -> Peaks:
        """The candidates for the worst input, and the errors of `rom` under each on the plant."""
        if (key := fingerprint(rom)) not in self._found:
            runs = [run for model in self._stand_ins(rom) for run in self._search(model, rom)]
            runs += [*self._constants(rom), *self._pulses]
            table = [self._errors(rom, run) for run in runs]
            for run in self._worse_in_fit(rom, np.max(table, 0)):
                runs.append(run)
                table.append(self._errors(rom, run))
            closeness = np.nan_to_num(table / np.max(table, 0)).max(1)
            for k in np.argsort(-closeness, kind="stable")[: _RESAMPLED_RUNS + rom.noutputs]:
                runs[k] = resampled(runs[k], subdivide(runs[k].times))
                table[k] = self._errors(rom, runs[k])
            worst = np.argmax(table, 0)
            for output in np.argsort(-np.max(table, 0) / self.variations())[:_WORSENED_OUTPUTS]:
                runs.append(self._worsened(rom, runs[worst[output]], output))
                table.append(self._errors(rom, runs[-1]))
            unscaled = [worst_run(self._scenario, run) for run in runs]
            self._found[key] = Peaks(unscaled, np.array(table), [RTOL] * len(runs))
        return self._found[key]

    def steady_errors(self, rom: System) -> Array | None:
        """The largest errors (p,) in a steady state; None if the plant never settles."""
        starts = model_starts(self._scenario.starts, self._plant, rom)
        suspects = np.array([run.s[0] for run in self._constants(rom)])
        model = whole_model(rom, self._scenario.derived, starts)
        return self._source.at_rest.steady_errors(model, suspects)

    def variations(self) -> Array:
        """The RMS variation of each output; infinite for a constant output."""
        return np.where(self._source.spread > 0, self._source.spread, np.inf)

    @cached_property
    def _pulses(self) -> list[Run]:
        signals = trials.moving(self._scenario.rates, self._scenario.horizon)
        return [Run(*pair, k % len(self._scenario.starts)) for k, pair in enumerate(signals)]

    def _constants(self, rom: System) -> list[Run]:
        """Runs with the constant inputs that maximize each output's error, from a refined grid."""
        scenario = self._scenario
        times = scenario.horizon * np.append(0, np.geomspace(1e-4, 1, _CONSTANT_RUN_SAMPLES))
        even = np.linspace(scenario.counts_from, times[-1], _CONSTANT_RUN_SAMPLES)
        times = np.union1d(times, even)

        def run_at(point: Array) -> Run:
            return Run(times, np.tile(point, (len(times), 1)), 0)

        def errors_at(points: Array) -> Array:
            return np.array([self._errors(rom, run_at(point)) for point in points])

        (points, spacing), found = trials.constants(len(scenario.rates)), []
        errors = errors_at(points)
        for output in np.argsort(-errors.max(0) / self.variations())[:_REFINED_OUTPUTS]:
            point, axes = points[errors[:, output].argmax()], np.eye(points.shape[1])
            for step in spacing / 2.0 ** np.arange(1, 1 + _GRID_HALVINGS):
                near = np.vstack([point, point + step * axes, point - step * axes]).clip(-1, 1)
                point = near[errors_at(near)[:, output].argmax()]
            found.append(point)
        return [run_at(point) for point in distinct(np.vstack([*found, points[errors.argmax(0)]]))]

    def _stand_ins(self, rom: System) -> list[Model]:
        """Up to two bilinear surrogates of the plant, each grown from the model before it."""
        source, models, orders = self._source, [], np.array(_STAND_IN_ORDERS)
        problem = Problem(source.data, source.at_rest.limits)
        if _is_fitted(rom):
            models = [source.mixed(guess_model(self._scenario, rom))]
            orders = rom.nstates + np.array(_EXTRA_STAND_IN_STATES)
        for order in orders:
            self._progress.step(f"order {order}: a stand-in for the plant")
            try:
                guess = grown(source.data, models[-1] if models else None, order)
                fit = begin_fit(problem, [guess]).run(problem, most=_STAND_IN_ITERATIONS + 1)
                models.append(fit.model)
            except breakdowns():  # The data leave nothing for further states to fit.
                if not models:
                    raise
        return models[-len(_EXTRA_STAND_IN_STATES) :]

    def _search(self, stand_in: Model, rom: System) -> list[Run]:
        """The inputs under which `rom` differs most from a surrogate."""
        scenario, starts = self._scenario, model_starts(self._scenario.starts, self._plant, rom)
        source = self._source
        matrices = in_plant_units(source.unmixed(stand_in), scenario.derived, source.feedthrough)
        plant, model = with_common_formulas(BilinearSS._of(matrices), rom)
        if formulas := plant._input_map:
            bilinear = [*plant._bilinear._bilinear_inputs, *model._bilinear._bilinear_inputs]
            marks = find_landmarks(formulas, *scenario.limits)
            derived = derived_scaling(formulas, *scenario.limits, bilinear, marks)
            scenario = replace(scenario, formulas=formulas, derived=derived, marks=marks)
        larger = whole_model(plant, scenario.derived, stand_in.starts)
        pair = larger, whole_model(model, scenario.derived, starts)
        region, window = scenario.search_region, (scenario.counts_from, scenario.horizon)
        report = functools.partial(self._progress.step, "searching for the worst input")
        return worst_inputs(*pair, region, window, report, scenario.for_all_time).runs

    def _worse_in_fit(self, rom: System, peaks: Array) -> Iterator[Run]:
        """The training and validation runs in which the model's error exceeds `peaks`.

        The search misses such errors if the surrogates have the same defect as the model.
        """
        source, window = self._source, (self._scenario.counts_from, self._scenario.horizon)
        if not _is_fitted(rom) or (np.nan_to_num(self._scenario.rates, posinf=0) > 0).any():
            return  # The jumps of those runs' inputs would violate a finite bandwidth.
        model = source.mixed(guess_model(self._scenario, rom))
        for runs in (source.data.training, source.data.validation):
            held, misses = runs.held, abs(runs.misses(model) @ source.unmix.T)
            misses[~runs.weights.any(2) | (held.lengths == 0)] = 0
            places = misses.reshape(-1, len(peaks)).argmax(0)[misses.max((0, 1)) > peaks]
            for step, k in zip(*np.divmod(np.unique(places), len(held.starts)), strict=True):
                s, h = held.w[1 : step + 1, k, :-1], held.lengths[1 : step + 1, k]
                yield Run(*ramped(s, h, np.zeros(0, int), window), int(held.starts[k]))

    def _worsened(self, rom: System, run: Run, output: int) -> Run:
        """The run after a local search, on the plant itself, for a larger error of this output."""
        scenario, n = self._scenario, self._plant.nstates

        def simulate(run: Run, x0: Array) -> tuple[Array, Array]:
            (signal,) = scenario.signals(run.s[:, None], run.times)
            exact = self._source.integrator.run((signal, x0[:n]), self._progress)
            task = rom, run.times, signal.samples.T, x0[n:]
            try:
                ours = forced_response(*task, return_states=True, progress=False)
            except UnstableSystemError:
                return np.full((len(run.times), len(x0)), np.inf), np.full(len(run.times), np.inf)
            assert exact.states is not None
            errors = abs(exact.outputs[:, output] - ours.y[output])
            return np.hstack([exact.states, ours.x.T]), errors * (run.times >= scenario.counts_from)

        start = scenario.starts[run.start]
        x0 = np.append(start, model_starts(start[None], self._plant, rom))
        return worsened(run, x0, simulate, scenario.rates, scenario.horizon, scenario.stop)

    def _errors(self, rom: System, run: Run) -> Array:
        """Each output's largest error in the run."""
        scenario, start = self._scenario, self._scenario.starts[run.start]
        (signal,) = scenario.signals(run.s[:, None], run.times)
        if (key := run.times.tobytes() + run.s.tobytes() + start.tobytes()) not in self._responses:
            integrator = self._source.integrator
            self._responses[key] = integrator.run((signal, start), self._progress).outputs.T
        exact = self._responses[key]
        own = model_starts(start[None], self._plant, rom)
        try:
            ours = forced_response(rom, run.times, signal.samples.T, own[0], progress=False).y
        except UnstableSystemError:
            ours = np.inf
        return abs(exact - ours)[:, run.times >= scenario.counts_from].max(1)


def _is_fitted(rom: System) -> bool:
    """Whether the model was made from the runs of a nonlinear plant."""
    return rom.reduction is not None and rom.reduction.model_starts is not None
