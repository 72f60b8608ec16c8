"""The test of a finished model: fresh runs and the caller's own, under error control."""

import math
from typing import NamedTuple

import numpy as np

from ..._arguments.signals import Signal
from ..._linalg.matrices import Array
from ...errors import UnstableSystemError
from ...simulation.integrator import integrate_all
from ...system.dynamics import Dynamics
from ...system.mapped import System
from ..request import Request
from .plant_data import PlantData
from .reference import make_reference, thin
from .run_plan import count_runs, count_samples, count_steps
from .scenario import Purpose, Scenario

#: The most runs, and half as many for a plant with more states than this, whose runs cost more.
_RUNS, _LARGE = 48, 1000
#: The fewest samples of each span, which lie between those of the training runs; and the most.
_SAMPLES, _MOST_SAMPLES = 401, 10_001
#: The integrator's tolerance, as a share of the error to expect, and its limits.
_RTOL_SHARE, _TIGHTEST, _LOOSEST = 1e-2, 1e-10, 1e-5
#: The same for the compression, whose error is added to the result in squares. It is lower where
#: the test gives the peak errors too.
_COMPRESSION_SHARE, _PEAK_SHARE, _ROUGHEST = 0.1, 0.02, 0.01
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


def peak_runs(sys: System, scenario: Scenario) -> list[Batch]:
    """The runs that give the peak errors under recordings or a band."""
    return [fresh_runs(sys, scenario, 0, count_steps(scenario)), *recorded_runs(scenario)]


def fresh_runs(
    sys: System, scenario: Scenario, attempt: int, steps: int, suspects: Array | None = None
) -> Batch:
    """Runs that have played no part in anything; other ones for each attempt."""
    runs = min(count_runs(scenario, steps), _RUNS // (2 if sys.nstates > _LARGE else 1))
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
        self, sys: System, source: PlantData, batch: Batch, expected: float, request: Request
    ) -> None:
        self._source, self._batch, self._progress = source, batch, request.progress
        self._counts = batch.signals[0].times >= source.scenario.counts_from
        self._rtol = float(np.clip(_RTOL_SHARE * expected, _TIGHTEST, _LOOSEST))
        share = _COMPRESSION_SHARE if source.scenario.is_range else _PEAK_SHARE
        tol = float(np.clip(share * expected, _TIGHTEST / _RTOL_SHARE, _ROUGHEST))
        reference = make_reference(sys, *batch[:2], tol, request.solver, request.progress)
        self._uncertainty = reference.error
        self._exact = self._respond(sys, reference.dynamics, reference.starts)

    def _respond(self, sys: System, dynamics: Dynamics, starts: Array) -> tuple[Array, Array]:
        """The outputs that count, as the product of two factors."""
        assert dynamics.C is not None
        (mix, C), signals = thin(dynamics.C), sys._signals(self._batch.signals)
        runs = integrate_all(
            dynamics._replace(C=C), signals, starts, self._rtol, False, self._progress
        )
        u = np.array([signal.samples for signal in signals])
        parts = np.concatenate(
            [[run.outputs for run in runs], u, np.ones((*u.shape[:2], 1))], axis=2
        )
        return np.column_stack([mix, sys._bilinear.D, sys._bilinear.offset]), parts.T[
            :, self._counts
        ]

    def figures(self, rom: System) -> Figures:
        """The errors of a model with its report, over the outputs that move."""
        (signals, starts, cells), p = self._batch, rom.noutputs
        try:
            ours = self._respond(rom, Dynamics.of(rom._bilinear), rom.reduction.project(starts.T).T)
        except UnstableSystemError:
            return Figures(math.inf, signals[0], math.inf, np.full(p, math.inf))
        cells, spans = cells[self._counts], len(self._source.scenario.spans)
        peaks, errors, average = np.zeros(p), np.zeros(cells.max() + 1), 0.0
        for rows in np.array_split(np.arange(p), math.ceil(p / _BLOCK)):
            y, other = (np.tensordot(mix[rows], parts, 1) for mix, parts in (self._exact, ours))
            peaks[rows] = abs(y - other).max((1, 2))
            # In units of each output's variation over all training runs; a still one becomes 0.
            unit = np.where(self._source.is_still, np.inf, self._source.spread)[rows, None, None]
            y, squares = y / unit, ((y - other) / unit) ** 2
            floor = self._source.scenario.least_variation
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
