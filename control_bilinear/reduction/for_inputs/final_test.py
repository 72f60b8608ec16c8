"""The final test of a reduced model, on fresh random runs and on the caller's recordings.

Unlike the runs of a fit, these are integrated with error control.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arguments.signals import Samples, Signal
from ..._linalg.matrices import Array
from ..._runtime.pool import Mapper, serial
from ..._runtime.progress import Progress
from ...errors import UnstableSystemError
from ...simulation.integrator import integrate_all
from ...simulation.nonlinear import Integrator
from ...simulation.responses import RTOL
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from ...system.mapped import System
from ...system.nonlinear import NonlinearPlant, Plant
from .pair import model_starts
from .peaks import Peaks, WorstRun
from .reference import Reference
from .run_plan import count_runs, count_samples, count_steps
from .scenario import Purpose, Scenario
from .source import thin
from .translate import Feedthrough, in_plant_units, whole_model

#: Largest number of runs in one batch of the test. Half as many are drawn if runs are expensive:
#: for a large or nonlinear plant, or if a run has several time scales.
_MAX_TEST_RUNS = 48
#: Number of states above which a plant is tested on half as many runs.
_LARGE_PLANT_STATES = 1000
#: Smallest number of samples on each time scale of a test run. With 401, the samples fall between
#: those of the training runs.
_MIN_SAMPLES = 401
#: Largest number of samples on each time scale of a test run.
_MAX_SAMPLES = 10_001
#: Ratio of the integrator's relative tolerance to the model's expected simulated error.
_RTOL_PER_ERROR = 0.03
#: Limits on the integrator's relative tolerance.
_MIN_RTOL, _MAX_RTOL = 1e-10, 3e-4
#: Simulated error that is assumed for a model whose report gives none.
_DEFAULT_EXPECTED_ERROR = 0.005
#: Number of outputs that are evaluated at a time. If the outputs are a whole field, their samples
#: do not fit in memory together.
_OUTPUTS_PER_BLOCK = 200


class Batch(NamedTuple):
    """Test runs on one time grid: their inputs, indices of initial states and `Scenario.cells`."""

    signals: list[Signal]
    starts: Array
    cells: Array


class Figures(NamedTuple):
    """The errors of a model in one batch of test runs."""

    #: The largest simulated error over the groups of runs and the time scales.
    error: float
    #: The input of one run in the group with the largest error.
    run: Signal
    #: The largest absolute error of each output.
    peaks: Array


#: The outputs (p, times, runs) within the time window, stored as two factors of the shapes (p, k)
#: and (k, times, runs).
Outputs = tuple[Array, Array]


def fresh_runs(
    sys: Plant, scenario: Scenario, attempt: int, suspects: Array | None = None
) -> Batch:
    """Random test runs that were not used to make or choose a model, new for each `attempt`.

    `suspects` are rows of parameter values to include.
    """
    steps = count_steps(scenario)
    is_costly = sys.nstates > _LARGE_PLANT_STATES or isinstance(sys, NonlinearPlant)
    is_costly |= len(scenario.spans) > 1 and not scenario.has_designs
    runs = min(count_runs(scenario, steps), _MAX_TEST_RUNS // (1 + is_costly))
    wanted = max(scenario.fastest * scenario.horizon, count_samples(scenario), _MIN_SAMPLES, steps)
    purpose, t = Purpose.TEST + attempt, np.linspace(0, 1, int(min(wanted, _MAX_SAMPLES)))
    v = scenario.with_landmarks(scenario.draw(purpose, runs, t, suspects))
    starts = scenario.start_of(purpose, runs)
    return Batch(scenario.signals(v), starts, scenario.cells(purpose, len(v), runs))


def recorded_runs(scenario: Scenario) -> list[Batch]:
    """The caller's recordings, as batches of test runs.

    Each recording is run from every initial state if that fits in one batch. Otherwise the two are
    paired in turn, so that each recording and each initial state occurs at least once.
    """
    recordings, starts = scenario.recordings, len(scenario.starts)
    samples = max(int(np.searchsorted(recordings.times, scenario.stop, "right")), 2)
    if not recordings.count or recordings.times[samples - 1] <= scenario.counts_from:
        return []
    pairs = np.array(list(np.ndindex(recordings.count, starts)))
    if len(pairs) > _MAX_TEST_RUNS:
        pairs = np.arange(max(recordings.count, starts))[:, None] % [recordings.count, starts]
    batches = []
    for some in np.array_split(pairs, math.ceil(len(pairs) / _MAX_TEST_RUNS)):
        v = recordings.samples[some[:, 0], :samples].swapaxes(0, 1)
        signals = scenario.signals(v, recordings.times[:samples])
        batches.append(Batch(signals, some[:, 1], np.zeros(v.shape[:2], int)))
    return batches


class FinalTest:
    """Compares models with a nonlinear plant itself, or with a surrogate of a bilinear plant."""

    def __init__(
        self,
        sys: Plant,
        scenario: Scenario,
        reference: Reference | None,
        progress: Progress,
        mapper: Mapper = serial,
    ) -> None:
        self._sys, self._scenario, self._reference = sys, scenario, reference
        self._progress, self._mapper = progress, mapper
        self._responses: dict[bytes, Outputs] = {}

    def figures(self, batch: Batch, rom: System, expected: float, spread: Array) -> Figures:
        """The errors of `rom` in a batch of runs.

        `expected` is its expected simulated error, which sets the integrator's tolerance. `spread`
        is each output's RMS variation; outputs where that is 0 do not count in the simulated error.
        """
        (signals, _, cells), p, scenario = batch, rom.noutputs, self._scenario
        rtol = _rtol(expected)
        if (ours := self._of_model(batch, rom, rtol)) is None:
            return Figures(math.inf, signals[0], np.full(p, math.inf))
        exact, uncertainty = self._of_plant(batch, rom, rtol)
        cells, spans = cells[signals[0].times >= scenario.counts_from], len(scenario.spans)
        peaks, errors = np.zeros(p), np.zeros(cells.max() + 1)
        for rows in np.array_split(np.arange(p), math.ceil(p / _OUTPUTS_PER_BLOCK)):
            y, other = (np.tensordot(mix[rows], parts, 1) for mix, parts in (exact, ours))
            peaks[rows] = abs(y - other).max((1, 2))
            # Divide by each output's variation in the earlier runs. A constant output becomes 0.
            unit = np.where(spread > 0, spread, np.inf)[rows, None, None]
            y, squares = y / unit, ((y - other) / unit) ** 2
            for cell in np.unique(cells):
                scale = y[:, cells // spans == cell // spans].std(1).clip(scenario.least_variation)
                error = np.sqrt(squares[:, cells == cell].mean(1)) / scale
                errors[cell] = max(error.max(), errors[cell])
        errors, peaks = (np.where(np.isnan(part), np.inf, part) for part in (errors, peaks))
        run = signals[(cells == errors.argmax()).any(0).argmax()]
        return Figures(math.hypot(errors.max(), uncertainty), run, peaks)

    @np.errstate(all="ignore")
    def peaks(self, rom: System) -> Peaks:
        """Each run's peak errors, in the test runs behind a report for recordings or a band."""
        scenario, runs, table = self._scenario, [], []
        rtol = _rtol((rom.reduction and rom.reduction.simulated_error) or _DEFAULT_EXPECTED_ERROR)
        for batch in (fresh_runs(self._sys, scenario, 0), *recorded_runs(scenario)):
            mix, parts = self._of_plant(batch, rom, rtol)[0]
            for k, signal in enumerate(batch.signals):
                ours = self._of_model(Batch([signal], batch.starts[[k]], batch.cells), rom, rtol)
                y = np.inf if ours is None else ours[0] @ ours[1][:, :, 0]
                table.append(abs(mix @ parts[:, :, k] - y).max(1))
                start = scenario.starts[batch.starts[k]]
                runs.append(WorstRun(signal.times, signal.samples.T, start))
        return Peaks(runs, np.array(table), [RTOL] * len(runs))

    def _of_plant(self, batch: Batch, rom: System, rtol: float) -> tuple[Outputs, float]:
        """The plant's outputs, accurate enough to judge `rom`, and their own simulated error."""
        sys, scenario, reference = self._sys, self._scenario, self._reference
        signals, starts, _ = batch
        if reference is not None:
            assert isinstance(sys, System)
            model = whole_model(rom, scenario.derived, model_starts(scenario.starts, sys, rom))
            stand_in, error = reference.stand_in_for(model, False)
            terms = Feedthrough(reference.sys.D, reference.sys.offset)
            small = BilinearSS._of(in_plant_units(stand_in, scenario.derived, terms))
            outputs = self._respond(small, sys._signals(signals), stand_in.starts[starts], rtol)
            return outputs, math.hypot(error, reference.error)
        key = np.array([signal.samples for signal in signals]).tobytes()
        if key not in self._responses:
            traces = list(zip(signals, scenario.starts[starts], strict=True))
            integrator = Integrator(sys).tuned(traces, rtol / 10)
            runs = integrator.run_all(traces, self._progress, self._mapper)
            counts = signals[0].times >= scenario.counts_from
            y = np.transpose([run.outputs[counts] for run in runs])
            self._responses[key] = np.eye(sys.noutputs), y
        return self._responses[key], 0.0

    def _of_model(self, batch: Batch, rom: System, rtol: float) -> Outputs | None:
        """The outputs of `rom` in a batch of runs, or None if its response overflows."""
        starts = model_starts(self._scenario.starts, self._sys, rom)[batch.starts]
        try:
            return self._respond(rom._bilinear, rom._signals(batch.signals), starts, rtol)
        except UnstableSystemError:
            return None

    def _respond(
        self, sys: BilinearSS, signals: Sequence[Signal], starts: Array, rtol: float
    ) -> Outputs:
        mix, C = thin(sys.C)
        # As plain samples, the formulas' values are interpolated linearly, which is faster.
        if self._scenario.is_range:
            signals = [Samples(signal.times, signal.samples) for signal in signals]
        task = signals, starts, rtol, False, self._progress
        y = [run.outputs for run in integrate_all(Dynamics.of(sys)._replace(C=C), *task)]
        u = np.array([signal.samples for signal in signals])
        parts = np.concatenate([y, u, np.ones((*u.shape[:2], 1))], axis=2)
        counts = signals[0].times >= self._scenario.counts_from
        return np.column_stack([mix, sys.D, sys.offset]), parts[:, counts].T


def _rtol(expected: float) -> float:
    """The integrator's relative tolerance for a model with this expected simulated error."""
    return float(np.clip(_RTOL_PER_ERROR * expected, _MIN_RTOL, _MAX_RTOL))
