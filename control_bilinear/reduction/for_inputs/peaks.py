"""A model's largest errors: searched for on the reference, and measured on the plant."""

import itertools
from typing import NamedTuple

import numpy as np

from ..._arguments.signals import Signal
from ..._linalg.matrices import TINY, Array
from ..._runtime.cancel import checkpoint
from ..._runtime.lazy import cached_property
from ..._runtime.progress import Progress
from ..._runtime.threads import one_blas_thread
from ...errors import ConvergenceError, UnstableSystemError
from ...fitting.output_error import is_still
from ...simulation.integrator import integrate_all
from ...simulation.projected.compression import Projection
from ...simulation.projected.integration import integrate_projected
from ...stepping.model import Model
from ...stepping.runs import HeldRuns
from ...system.dynamics import Dynamics
from ...system.mapped import System
from ...worst_input.search import Run, Worst, worst_inputs
from .pair import fingerprint, model_starts, whole_model
from .reference import FINEST, first_tolerance, make_reference, thin
from .run_plan import compression_runs
from .scenario import Purpose, Scenario
from .settled import SteadyErrors

#: The integrator's tolerance, as a share of the error to expect, and its limits.
_RTOL_SHARE, _TIGHTEST, _LOOSEST = 1e-2, 1e-10, 1e-4
#: The runs that show how much the outputs vary, and their steps.
_RUNS, _STEPS = 16, 64
#: A compression that misjudges a peak by the first share of it is made anew, to the second share.
_MISJUDGED, _AIM = 0.1, 0.003
#: More runs than this, or than hold so many states, cost less on one compression made for them.
_MOST_RUNS, _MOST_STATES = 8, 25_000
#: That one has so many random runs beside the worst ones, or one for each start.
_RANDOM_RUNS = 8
#: In a field of outputs, this share of them may be misjudged, as some always are.
_STRAYS = 0.05


class WorstRun(NamedTuple):
    """Inputs (m, times) in the plant's units, and the plant's start."""

    times: Array
    inputs: Array
    start: Array


class Peaks(NamedTuple):
    """Some runs, and the largest errors (runs, p) that each has on the plant."""

    runs: list[WorstRun]
    table: Array
    #: A tolerance of the integrator with which each run shows those errors.
    rtols: list[float]

    @property
    def errors(self) -> Array:
        """The peak error of each output; infinite after an overflow."""
        return np.asarray(self.table.max(0))

    def run(self, output: int) -> WorstRun:
        """The run that has this output's peak."""
        return self.runs[self.table[:, output].argmax()]


class PeakSearch:
    """The worst errors of any models of one plant. Without a `reference`, it makes its own."""

    def __init__(
        self,
        sys: System,
        scenario: Scenario,
        progress: Progress,
        solver: str,
        reference: Projection | None,
    ) -> None:
        self._sys, self._scenario, self._progress, self._solver = sys, scenario, progress, solver
        tol = first_tolerance(scenario)
        self._reference = reference or self._reference_for(*compression_runs(scenario), tol)
        self._plant = self._as_model(self._reference)
        self._found: dict[bytes, Worst] = {}

    def estimate(self, rom: System) -> Array:
        """The peak errors (p,) on the reference, under held inputs."""
        return np.asarray(self._worst(rom).errors.max(0))

    def measure(self, rom: System) -> Peaks:
        """The worst runs, and their errors on the plant itself."""
        worst, is_compressed = self._worst(rom), self._reference.is_compressed
        seen, stand_in = worst.errors.max(0), None
        has_designs = self._scenario.has_designs  # whose runs need few factors of the plant
        most = (
            _MOST_RUNS if has_designs else np.clip(_MOST_STATES / self._sys.nstates, 1, _MOST_RUNS)
        )
        if is_compressed and len(worst.runs) > most:
            stand_in = self._compression_for(worst.runs, seen)
        peaks, ends = self._measured(rom, worst, stand_in)
        if not (is_compressed and np.isfinite(peaks.errors).all()):
            return peaks
        misses = np.maximum(abs(ends - worst.errors).max(0), peaks.errors - seen)
        if (is_off := misses > _MISJUDGED * peaks.errors).mean() < _STRAYS:
            return peaks
        if not (better := stand_in or self._compression_for(worst.runs, is_off * peaks.errors)):
            return peaks
        worst = self._search(self._as_model(better), rom)
        if (worst.errors.max(0) <= peaks.errors).all():
            return peaks
        stand_in = None if has_designs else stand_in  # it serves only those of the first runs
        more = self._measured(rom, worst, stand_in)[0]
        table = np.vstack([peaks.table, more.table])
        return Peaks(peaks.runs + more.runs, table, peaks.rtols + more.rtols)

    def steady_errors(self, rom: System) -> Array | None:
        """The largest errors (p,) in a steady state; None if the plant never settles."""
        with np.errstate(all="ignore"), one_blas_thread():
            return self._steady.of(self._model_of(rom))

    def variations(self) -> Array:
        """How much each output moves in a few random runs, roughly; infinite if it does not."""
        scenario, plant = self._scenario, self._plant
        v = scenario.draw(Purpose.TRAINING, _RUNS, np.linspace(0, 1, _STEPS))
        v = v[:_STEPS]  # without the bursts
        v = scenario.region.inputs(np.round(2 * v) / 2)  # few levels, and so few maps
        w = np.insert(v, v.shape[2], 1, axis=2)
        starts = scenario.start_of(Purpose.TRAINING, _RUNS)
        runs = HeldRuns(w, starts, scenario.horizon / _STEPS, len(plant.F) - 1)
        y = runs.respond(plant)[0] @ plant.C.T + w @ plant.H.T
        return np.where(is_still(y.std((0, 1)), abs(y).max((0, 1))), np.inf, y.std((0, 1)))

    @cached_property
    def _steady(self) -> SteadyErrors:
        compression = self._plant if self._reference.is_compressed else None
        return SteadyErrors(self._sys._bilinear, self._scenario, compression, self._report)

    def _report(self) -> None:
        checkpoint()
        self._progress.step("searching for the worst input")

    def _as_model(self, reference: Projection) -> Model:
        starts = reference.starts[: len(self._scenario.starts)]
        return whole_model(self._sys, self._scenario.derived, starts, reference.dynamics)

    def _model_of(self, rom: System) -> Model:
        starts = model_starts(self._scenario.starts, self._sys, rom)
        return whole_model(rom, self._scenario.derived, starts)

    def _worst(self, rom: System) -> Worst:
        if (key := fingerprint(rom)) not in self._found:
            self._found[key] = self._search(self._plant, rom)
        return self._found[key]

    @one_blas_thread()
    def _search(self, plant: Model, rom: System) -> Worst:
        scenario = self._scenario
        window = scenario.counts_from, scenario.horizon
        return worst_inputs(
            plant, self._model_of(rom), scenario.search_region, window, self._report
        )

    def _reference_for(self, signals: list[Signal], starts: Array, tol: float) -> Projection:
        return make_reference(self._sys, signals, starts, tol, self._solver, self._progress)

    def _compression_for(self, runs: list[Run], errors: Array) -> Projection | None:
        """One that resolves these errors in these runs; None if there is none, or no error."""
        shares = errors / self.variations()
        if not len(shares := shares[shares > FINEST]):
            return None
        tol = max(min(_AIM * shares.min(), self._reference.error), FINEST)
        try:
            reference = self._reference_for(*self._with_random_runs(runs), tol)
        except (ConvergenceError, UnstableSystemError):
            return None
        return reference if reference.settled else None

    def _with_random_runs(self, runs: list[Run]) -> tuple[list[Signal], Array]:
        """Signals on one grid and their starts: those of the first compression, and these."""
        scenario = self._scenario
        drawn, starts = compression_runs(scenario)
        starts = starts[: max(_RANDOM_RUNS, len(scenario.starts))]
        signals = [(u.times, scenario.scaling.scaled(u.samples)) for u in drawn[: len(starts)]]
        if len(columns := scenario.designs.columns):  # all designs would take a huge basis
            for (_, s), run in zip(signals, itertools.cycle(runs)):
                s[:, columns] = run.s[0, columns]
        # The runs end together, and so share their short steps. Until then each holds its input.
        for run in runs:
            later = run.times + (scenario.horizon - run.times[-1])
            signals.append((later, run.s))
        times = np.unique(np.concatenate([t for t, _ in signals]))
        times = times[np.append(True, np.diff(times) > _TIGHTEST * scenario.horizon)]
        v = np.zeros((len(times), len(signals), signals[0][1].shape[1]))
        for k, column in np.ndindex(v.shape[1:]):
            v[:, k, column] = np.interp(times, signals[k][0], signals[k][1][:, column])
        starts = np.vstack([starts, scenario.starts[[run.start for run in runs]]])
        return scenario.signals(v, times), starts

    @np.errstate(all="ignore")
    def _measured(
        self, rom: System, worst: Worst, stand_in: Projection | None
    ) -> tuple[Peaks, Array]:
        """The errors on the plant or on its stand-in; and those at the runs' ends."""
        scenario, expected = self._scenario, worst.errors.max(0)
        model, starts = Dynamics.of(rom._bilinear), model_starts(scenario.starts, self._sys, rom)
        plant, own = (
            stand_in[:2] if stand_in else (Dynamics.of(self._sys._bilinear), scenario.starts)
        )
        runs, table, ends, rtols = [], [], [], []
        for run in worst.runs:
            (signal,) = scenario.signals(run.s[:, None], run.times)
            start, rtol = scenario.starts[run.start], _LOOSEST
            try:
                ours = self._outputs(rom, model, signal, starts[run.start], rtol)
                sizes = np.max(
                    [abs(ours - each._bilinear.offset).max(0) for each in (rom, self._sys)], 0
                )
                rtol = max((_RTOL_SHARE * expected / (sizes + TINY)).min(initial=rtol), _TIGHTEST)
                if rtol < _LOOSEST:
                    ours = self._outputs(rom, model, signal, starts[run.start], rtol)
                exact = self._outputs(self._sys, plant, signal, own[run.start], rtol)
                errors = abs(exact - ours)
            except UnstableSystemError:
                errors = np.full((len(run.times), len(expected)), np.inf)
            table.append(errors[run.times >= scenario.counts_from].max(0))
            ends.append(errors[-1])
            runs.append(WorstRun(run.times, signal.samples.T, start))
            rtols.append(float(rtol))
        return Peaks(runs, np.array(table), rtols), np.array(ends)

    def _outputs(
        self, sys: System, dynamics: Dynamics, signal: Signal, start: Array, rtol: float
    ) -> Array:
        """A run's outputs (times, p), as `forced_response` finds them."""
        assert dynamics.C is not None
        mix, C = thin(dynamics.C) if len(dynamics.B) < sys.nstates else (None, dynamics.C)
        given = sys._signals([signal])
        task = dynamics._replace(C=C), given, start[None], rtol, False, self._progress
        (run,) = integrate_projected(*task) or integrate_all(*task)
        y = run.outputs if mix is None else run.outputs @ mix.T
        return y + given[0].samples @ sys._bilinear.D.T + sys._bilinear.offset
