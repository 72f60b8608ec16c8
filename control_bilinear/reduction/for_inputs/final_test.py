"""The test of a finished model: fresh runs and the caller's own, under error control."""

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

#: The most runs, and half as many with several spans, or for a plant that is nonlinear or has more
#: states than this.
_RUNS, _LARGE = 48, 1000
#: The fewest samples of each span, which lie between those of the training runs; and the most.
_SAMPLES, _MOST_SAMPLES = 401, 10_001
#: The integrator's tolerance, as a share of the error to expect, and its limits.
_RTOL_SHARE, _TIGHTEST, _LOOSEST = 0.03, 1e-10, 3e-4
#: The error to expect of a model that reports none.
_USUAL = 0.005
#: The outputs are formed in blocks of this many, as a field has too many to hold.
_BLOCK = 200


class Batch(NamedTuple):
    """Runs on one time grid, which of the starts each has, and their `Scenario.cells`."""

    signals: list[Signal]
    starts: Array
    cells: Array


class Figures(NamedTuple):
    """What a test shows of a model."""

    #: The simulated error of the worst group and span, and a run of that group.
    error: float
    run: Signal
    #: The largest miss of each output.
    peaks: Array


#: The outputs (p, times, runs) that count, as the product of two factors.
Outputs = tuple[Array, Array]


def fresh_runs(
    sys: Plant, scenario: Scenario, attempt: int, suspects: Array | None = None
) -> Batch:
    """Runs that have played no part in anything; other ones for each attempt."""
    steps = count_steps(scenario)
    is_costly = sys.nstates > _LARGE or isinstance(sys, NonlinearPlant)
    is_costly |= len(scenario.spans) > 1 and not scenario.has_designs
    runs = min(count_runs(scenario, steps), _RUNS // (1 + is_costly))
    wanted = max(scenario.fastest * scenario.horizon, count_samples(scenario), _SAMPLES, steps)
    purpose, t = Purpose.TEST + attempt, np.linspace(0, 1, int(min(wanted, _MOST_SAMPLES)))
    v = scenario.with_landmarks(scenario.draw(purpose, runs, t, suspects))
    starts = scenario.start_of(purpose, runs)
    return Batch(scenario.signals(v), starts, scenario.cells(purpose, len(v), runs))


def recorded_runs(scenario: Scenario) -> list[Batch]:
    """All of the caller's signals; each from every start, unless those are many runs."""
    recordings, starts = scenario.recordings, len(scenario.starts)
    samples = max(int(np.searchsorted(recordings.times, scenario.stop, "right")), 2)
    if not recordings.count or recordings.times[samples - 1] <= scenario.counts_from:
        return []
    pairs = np.array(list(np.ndindex(recordings.count, starts)))
    if len(pairs) > _RUNS:
        pairs = np.arange(max(recordings.count, starts))[:, None] % [recordings.count, starts]
    batches = []
    for some in np.array_split(pairs, math.ceil(len(pairs) / _RUNS)):
        v = recordings.samples[some[:, 0], :samples].swapaxes(0, 1)
        signals = scenario.signals(v, recordings.times[:samples])
        batches.append(Batch(signals, some[:, 1], np.zeros(v.shape[:2], int)))
    return batches


class FinalTest:
    """Compares models with the plant: a nonlinear one itself, and else a stand-in for it."""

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
        """The errors of a model with its report, over the outputs whose `spread` is not 0."""
        (signals, _, cells), p, scenario = batch, rom.noutputs, self._scenario
        rtol = _rtol(expected)
        if (ours := self._of_model(batch, rom, rtol)) is None:
            return Figures(math.inf, signals[0], np.full(p, math.inf))
        exact, uncertainty = self._of_plant(batch, rom, rtol)
        cells, spans = cells[signals[0].times >= scenario.counts_from], len(scenario.spans)
        peaks, errors = np.zeros(p), np.zeros(cells.max() + 1)
        for rows in np.array_split(np.arange(p), math.ceil(p / _BLOCK)):
            y, other = (np.tensordot(mix[rows], parts, 1) for mix, parts in (exact, ours))
            peaks[rows] = abs(y - other).max((1, 2))
            # In units of each output's variation over all earlier runs; a still one becomes 0.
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
        """The errors in the runs that give the report its peaks under recordings or a band."""
        scenario, runs, table = self._scenario, [], []
        rtol = _rtol((rom.reduction and rom.reduction.simulated_error) or _USUAL)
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
        """The plant's outputs, accurate enough to judge this model; and their simulated error."""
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
        if (
            key := np.array([signal.samples for signal in signals]).tobytes()
        ) not in self._responses:
            traces = list(zip(signals, scenario.starts[starts], strict=True))
            integrator = Integrator(sys).tuned(traces, rtol / 10)
            runs = integrator.run_all(traces, self._progress, self._mapper)
            counts = signals[0].times >= scenario.counts_from
            self._responses[key] = (
                np.eye(sys.noutputs),
                np.transpose([r.outputs[counts] for r in runs]),
            )
        return self._responses[key], 0.0

    def _of_model(self, batch: Batch, rom: System, rtol: float) -> Outputs | None:
        """A model's outputs; None if it overflows."""
        starts = model_starts(self._scenario.starts, self._sys, rom)[batch.starts]
        try:
            return self._respond(rom._bilinear, rom._signals(batch.signals), starts, rtol)
        except UnstableSystemError:
            return None

    def _respond(
        self, sys: BilinearSS, signals: Sequence[Signal], starts: Array, rtol: float
    ) -> Outputs:
        mix, C = thin(sys.C)
        if self._scenario.is_range:  # formulas may then be linear between samples, which is faster
            signals = [Samples(signal.times, signal.samples) for signal in signals]
        task = signals, starts, rtol, False, self._progress
        y = [run.outputs for run in integrate_all(Dynamics.of(sys)._replace(C=C), *task)]
        u = np.array([signal.samples for signal in signals])
        parts = np.concatenate([y, u, np.ones((*u.shape[:2], 1))], axis=2)
        counts = signals[0].times >= self._scenario.counts_from
        return np.column_stack([mix, sys.D, sys.offset]), parts[:, counts].T


def _rtol(expected: float) -> float:
    """The integrator's tolerance for a model of about this simulated error."""
    return float(np.clip(_RTOL_SHARE * expected, _TIGHTEST, _LOOSEST))
