"""The search for a model's peak errors against a bilinear plant.

Worst-case inputs are computed against a small surrogate (stand-in), and their errors are then
measured on the plant.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import TINY, Array
from ..._runtime.lazy import cached_property
from ..._runtime.threads import one_blas_thread
from ...errors import ConvergenceWarning, warn
from ...simulation.held import held_outputs
from ...simulation.responses import RTOL
from ...stepping.model import Model
from ...stepping.runs import HeldRuns
from ...system.dynamics import Dynamics
from ...system.mapped import System
from ...worst_input.runs import Run
from ...worst_input.search import Worst, worst_inputs
from .pair import fingerprint, model_starts
from .reference import Reference
from .run_plan import replay_runs
from .scenario import Scenario
from .settled import SteadyErrors
from .translate import whole_model

#: Ratio of the integrator's tolerance, in a replay of a worst input, to the relative peak error
#: that the replay must resolve.
_RTOL_PER_ERROR = 1e-2
#: Limits on the integrator's relative tolerance in such a replay.
_MIN_RTOL, _MAX_RTOL = 1e-10, 1e-4
#: Largest relative difference between a peak error against the surrogate and against the reference.
#: Beyond it, the search is repeated on the reference itself.
_MAX_STAND_IN_MISMATCH = 0.15
#: Fraction of the outputs that may exceed `_MAX_STAND_IN_MISMATCH`. If the outputs are a whole
#: field, a few always do.
_MAX_MISMATCHED_OUTPUT_FRACTION = 0.05
#: Largest number of worst-case runs that are simulated on a large, unprojected plant.
_MAX_REPLAYS = 24
_ESTIMATED = (
    "the error has a resonance that rings for more turns than the search for the worst input can "
    "follow, so the peak error is an estimate from a linearization. Shorten the window, or give "
    "the inputs a bandwidth below that resonance."
)


class WorstRun(NamedTuple):
    """One run: its times, its inputs (m, times) in the plant's units, and the initial state."""

    times: Array
    inputs: Array
    start: Array


def worst_run(scenario: Scenario, run: Run) -> WorstRun:
    """A run of the search, with its inputs and its initial state in the plant's units."""
    (signal,) = scenario.signals(run.s[:, None], run.times)
    return WorstRun(run.times, signal.samples.T, scenario.starts[run.start])


class Peaks(NamedTuple):
    """Candidate worst-case runs, and in `table` (runs, p) each output's largest error in each."""

    runs: list[WorstRun]
    table: Array
    #: For each run, a relative tolerance of the integrator that is tight enough to reproduce its
    #: errors.
    rtols: list[float]

    @property
    def errors(self) -> Array:
        """The peak error of each output; infinite after an overflow."""
        return np.asarray(self.table.max(0))

    def run(self, output: int) -> WorstRun:
        """The run in which this output has its peak error."""
        return self.runs[self.table[:, output].argmax()]


class PeakSearch:
    """Finds the peak and steady errors of reduced models of one bilinear plant."""

    def __init__(self, sys: System, reference: Reference) -> None:
        self._sys, self._reference, self._scenario = sys, reference, reference.scenario
        self._found: dict[bytes, Worst] = {}
        self._report = functools.partial(reference.progress.step, "searching for the worst input")

    def estimate(self, rom: System) -> Array:
        """The peak errors (p,) against a surrogate of the plant."""
        return np.asarray(self.worst(rom).errors.max(0))

    @np.errstate(all="ignore")
    @one_blas_thread()
    def measure(self, rom: System) -> Peaks:
        """The worst-case runs of `rom`, and its errors in them against the plant itself."""
        scenario, plant, model = self._scenario, self._reference.model, self._model_of(rom)
        worst, respond = self.worst(rom), functools.cache(functools.partial(_outputs, plant))
        is_exact = self._reference.stand_in_for(model, True)[0] is plant
        if not is_exact and (worst.held is None or _misjudged(worst, respond(worst.held), model)):
            worst = self._search(plant, model)
        if worst.is_estimate:
            warn(_ESTIMATED, ConvergenceWarning)
        table, rtols = worst.errors, np.full(len(worst.runs), RTOL)
        if (held := worst.held) is not None:
            exact, counts = respond(held), held.lengths.cumsum(0) >= scenario.counts_from
            counts[-1], counts[held.lengths == 0] = True, False
            misses = np.nan_to_num(abs(exact - _outputs(model, held)), nan=np.inf, posinf=np.inf)
            table = np.where(counts[:, :, None], misses, 0).max(0)
            sizes = abs(exact - self._sys._bilinear.offset).max(0) + TINY
            rtols = (_RTOL_PER_ERROR * table.max(0) / sizes).min(1).clip(_MIN_RTOL, _MAX_RTOL)
        if self._reference.is_projected:
            some = worst.runs[:: math.ceil(len(worst.runs) / _MAX_REPLAYS)]
            table = table + abs(self._projection_errors(some)).max(0)
        runs = [worst_run(scenario, run) for run in worst.runs]
        return Peaks(runs, table, np.nan_to_num(rtols, nan=_MAX_RTOL).tolist())

    def _projection_errors(self, runs: list[Run]) -> Array:
        """The plant's outputs minus those of its projection at the end of each run, as (runs, p).

        The runs are coarsened to a few time steps. Both systems take the same steps, so that the
        discretization error cancels.
        """
        scenario, reference, plant = self._scenario, self._reference, self._sys._bilinear
        held = replay_runs(scenario, runs, reference.fastest_rate)
        u, starts = scenario.derived.unscaled(held.w[:, :, :-1]), scenario.starts[held.starts]
        exact = held_outputs(Dynamics.of(plant), u, held.lengths, starts, self._report)
        return exact + u[-1] @ plant.D.T + plant.offset - _outputs(reference.model, held)[-1]

    def steady_errors(self, rom: System) -> Array | None:
        """The largest errors (p,) in a steady state; None if the plant never settles."""
        with np.errstate(all="ignore"), one_blas_thread():
            return self._steady.of(self._model_of(rom))

    def variations(self) -> Array:
        """The RMS variation of each output in the probe runs; infinite for a constant output."""
        return np.asarray(self._reference.probes.units.max(0))

    @cached_property
    def _steady(self) -> SteadyErrors:
        return SteadyErrors(self._reference, self._report)

    def _model_of(self, rom: System) -> Model:
        starts = model_starts(self._scenario.starts, self._sys, rom)
        return whole_model(rom, self._scenario.derived, starts)

    @np.errstate(all="ignore")
    @one_blas_thread()
    def worst(self, rom: System) -> Worst:
        """The worst-case runs of `rom` against a surrogate of the plant. They are cached."""
        if (key := fingerprint(rom)) not in self._found:
            model = self._model_of(rom)
            self._found[key] = self._search(self._reference.stand_in_for(model, True)[0], model)
        return self._found[key]

    def _search(self, plant: Model, model: Model) -> Worst:
        scenario = self._scenario
        region, window = scenario.search_region, (scenario.counts_from, scenario.horizon)
        return worst_inputs(plant, model, region, window, self._report, scenario.for_all_time)


def _misjudged(worst: Worst, exact: Array, model: Model) -> bool:
    """Whether the errors against the reference's outputs `exact` contradict those in `worst`."""
    assert worst.held is not None
    seen, true = worst.errors.max(0), abs(exact - _outputs(model, worst.held))[-1].max(0)
    is_off = abs(true - seen) > _MAX_STAND_IN_MISMATCH * true + _MIN_RTOL * abs(exact).max((0, 1))
    return bool(is_off.mean() > _MAX_MISMATCHED_OUTPUT_FRACTION)


def _outputs(model: Model, held: HeldRuns) -> Array:
    """The outputs (steps, runs, p) after each step."""
    return held.respond(model)[0] @ model.C.T + held.w @ model.H.T
