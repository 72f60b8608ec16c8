"""The test of a finished model: fresh runs and the caller's own, under error control."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._arguments.signals import Signal
from ..._linalg.matrices import Array
from ..._runtime.pool import Mapper, serial
from ..._runtime.progress import Progress
from ...errors import UnstableSystemError
from ...simulation.integrator import integrate_all
from ...simulation.nonlinear import Integrator
from ...simulation.responses import RTOL
from ...system.dynamics import Dynamics
from ...system.mapped import System
from ...system.nonlinear import NonlinearPlant, Plant
from .pair import model_starts
from .peaks import Peaks, WorstRun
from .reference import make_reference, thin
from .run_plan import count_runs, count_samples, count_steps
from .scenario import Purpose, Scenario
from .source import Source

#: The most runs, and half as many for a plant that is nonlinear or has more states than this.
_RUNS, _LARGE = 48, 1000
#: The fewest samples of each span, which lie between those of the training runs; and the most.
_SAMPLES, _MOST_SAMPLES = 401, 10_001
#: The integrator's tolerance, as a share of the error to expect, and its limits.
_RTOL_SHARE, _TIGHTEST, _LOOSEST = 1e-2, 1e-10, 1e-5
#: The same for the compression, whose error is added to the result in squares. It is lower where
#: the test gives the peak errors too.
_COMPRESSION_SHARE, _PEAK_SHARE, _ROUGHEST = 0.1, 0.02, 0.01
#: The error to expect of a model that reports none.
_USUAL = 0.005
#: The outputs are formed in blocks of this many, as a field has too many to hold.
_BLOCK = 200


class Batch(NamedTuple):
    """Runs on one time grid, their starts (runs, n), and their `Scenario.cells`."""

    signals: list[Signal]
    starts: Array
    cells: Array


class Figures(NamedTuple):
    """What a test shows of a model."""

    #: The simulated error of the worst group and span, and a run of that group.
    error: float
    run: Signal
    #: That of all runs taken together.
    average: float
    #: The largest miss of each output.
    peaks: Array


@np.errstate(all="ignore")
def peaks_in_runs(sys: Plant, rom: System, scenario: Scenario, progress: Progress) -> Peaks:
    """The errors in the runs that give the report its peaks under recordings or a band."""
    batches = [fresh_runs(sys, scenario, 0, count_steps(scenario)), *recorded_runs(scenario)]
    expected = (rom.reduction and rom.reduction.simulated_error) or _USUAL
    tests = (FinalTest(sys, scenario, batch, expected, "auto", progress) for batch in batches)
    runs, table = zip(*(pair for test in tests for pair in test.peaks(rom)), strict=True)
    return Peaks(list(runs), np.array(table), [RTOL] * len(runs))


def fresh_runs(
    sys: Plant, scenario: Scenario, attempt: int, steps: int, suspects: Array | None = None
) -> Batch:
    """Runs that have played no part in anything; other ones for each attempt."""
    is_costly = sys.nstates > _LARGE or isinstance(sys, NonlinearPlant)
    runs = min(count_runs(scenario, steps), _RUNS // (1 + is_costly))
    wanted = max(scenario.fastest * scenario.horizon, count_samples(scenario), _SAMPLES, steps)
    purpose, t = Purpose.TEST + attempt, np.linspace(0, 1, int(min(wanted, _MOST_SAMPLES)))
    v = scenario.draw(purpose, runs, t, suspects)
    starts = scenario.starts[scenario.start_of(purpose, runs)]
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
        batches.append(Batch(signals, scenario.starts[some[:, 1]], np.zeros(v.shape[:2], int)))
    return batches


class FinalTest:
    """The plant's response to some runs, from a compression of its own if it needs one."""

    def __init__(
        self,
        sys: Plant,
        scenario: Scenario,
        batch: Batch,
        expected: float,
        solver: str,
        progress: Progress,
        mapper: Mapper = serial,
    ) -> None:
        self._sys, self._batch, self._progress = sys, batch, progress
        signals, starts, _ = batch
        self._counts = signals[0].times >= scenario.counts_from
        self._rtol = float(np.clip(_RTOL_SHARE * expected, _TIGHTEST, _LOOSEST))
        if isinstance(sys, NonlinearPlant):
            traces = list(zip(signals, starts, strict=True))
            runs = Integrator(sys).tuned(traces, self._rtol / 10).run_all(traces, progress, mapper)
            outputs = np.transpose([run.outputs[self._counts] for run in runs])
            self._uncertainty, self._exact = 0.0, (np.eye(sys.noutputs), outputs)
            return
        share = _COMPRESSION_SHARE if scenario.is_range else _PEAK_SHARE
        tol = float(np.clip(share * expected, _TIGHTEST / _RTOL_SHARE, _ROUGHEST))
        reference = make_reference(sys, signals, starts, tol, solver, progress)
        self._uncertainty = reference.error
        self._exact = self._respond(sys, reference.dynamics, signals, reference.starts)

    def _respond(
        self, sys: System, dynamics: Dynamics, given: list[Signal], starts: Array
    ) -> tuple[Array, Array]:
        """The outputs (p, times, runs) that count, as the product of two factors."""
        assert dynamics.C is not None
        (mix, C), signals = thin(dynamics.C), sys._signals(given)
        task = signals, starts, self._rtol, False, self._progress
        y = [run.outputs for run in integrate_all(dynamics._replace(C=C), *task)]
        u = np.array([signal.samples for signal in signals])
        parts = np.concatenate([y, u, np.ones((*u.shape[:2], 1))], axis=2)[:, self._counts]
        return np.column_stack([mix, sys._bilinear.D, sys._bilinear.offset]), parts.T

    def _of_model(self, rom: System, some: slice) -> tuple[Array, Array] | None:
        """The same for a model in some of the runs; None if it overflows."""
        signals, starts = self._batch.signals[some], self._batch.starts[some]
        starts = model_starts(starts, self._sys, rom)
        try:
            return self._respond(rom, Dynamics.of(rom._bilinear), signals, starts)
        except UnstableSystemError:
            return None

    def peaks(self, rom: System) -> Iterator[tuple[WorstRun, Array]]:
        """Each run, with the largest miss of each output."""
        (signals, starts, _), (mix, parts) = self._batch, self._exact
        for k, signal in enumerate(signals):
            ours = self._of_model(rom, slice(k, k + 1))
            y = np.inf if ours is None else ours[0] @ ours[1][:, :, 0]
            misses = abs(mix @ parts[:, :, k] - y).max(1)
            yield WorstRun(signal.times, signal.samples.T, starts[k]), misses

    def figures(self, rom: System, source: Source) -> Figures:
        """The errors of a model with its report, over the outputs that move."""
        (signals, _, cells), p = self._batch, rom.noutputs
        if (ours := self._of_model(rom, slice(None))) is None:
            return Figures(math.inf, signals[0], math.inf, np.full(p, math.inf))
        cells, spans = cells[self._counts], len(source.scenario.spans)
        peaks, errors, average = np.zeros(p), np.zeros(cells.max() + 1), 0.0
        for rows in np.array_split(np.arange(p), math.ceil(p / _BLOCK)):
            y, other = (np.tensordot(mix[rows], parts, 1) for mix, parts in (self._exact, ours))
            peaks[rows] = abs(y - other).max((1, 2))
            # In units of each output's variation over all training runs; a still one becomes 0.
            unit = np.where(source.is_still, np.inf, source.spread)[rows, None, None]
            y, squares = y / unit, ((y - other) / unit) ** 2
            floor = source.scenario.least_variation
            for cell in np.unique(cells):
                scale = y[:, cells // spans == cell // spans].std(1).clip(floor)
                error = np.sqrt(squares[:, cells == cell].mean(1)) / scale
                errors[cell] = max(error.max(), errors[cell])
            overall = np.sqrt(squares.mean((1, 2))) / y.std((1, 2)).clip(floor)
            average = max(overall.max(), average)
        errors, peaks = (np.where(np.isnan(part), np.inf, part) for part in (errors, peaks))
        run = signals[(cells == errors.argmax()).any(0).argmax()]
        error, average = (math.hypot(e, self._uncertainty) for e in (errors.max(), average))
        return Figures(error, run, average, peaks)
