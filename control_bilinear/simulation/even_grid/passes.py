"""Error control on a uniform grid: integrate ever more accurately until two results agree.

A pass is one integration of the traces over the whole grid, by a `Table` or by `Sweeps`. Work is
counted in multiplications within matrix products. A grid may consist of a few uniform pieces, each
of which has its own integrator.
"""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._arguments.signals import Samples, Signal
from ..._linalg.matrices import EPS, TINY, Array
from ...system.dynamics import Dynamics
from ..steppers import step_work
from ..trajectory import OVERFLOW, Report, Trace, Trajectory, output_scales
from .batch import Batch, Blocks, NotWorthwhile
from .sweeps import Sweeps, column_work
from .table import Table

#: Largest order of a dense model for which `Table` and `Sweeps` are faster than adaptive steps.
_MAX_DENSE_STATES = 600
#: Largest order of a sparse model for which dense products are faster than sparse time steps.
_MAX_SPARSE_STATES = 200
#: Two passes agree if they differ by at most this multiple of `rtol`. It exceeds 1, because the
#: later pass is several times more accurate than the earlier one.
_AGREEMENT_SLACK = 2.0
#: Factor by which each pass must reduce the difference between passes. A trace that converges more
#: slowly goes to the next integrator.
_MIN_IMPROVEMENT = 3.0
#: Size of an output, relative to |C| max|x|, below which the tolerance is tightened in proportion.
_SMALL_OUTPUT_RATIO = 0.01
#: Smallest factor on the tolerance for such small outputs; it brings the tolerance near rounding.
_MIN_TOLERANCE_FACTOR = 1e-9
#: Typical number of sweeps per sample, summed over all steps and passes, for estimates of work.
_TYPICAL_SWEEPS = 50
#: The set-up work of `Sweeps` (an eigendecomposition and some inverses), in units of n³.
_SWEEPS_SETUP_WORK = 1200
#: Second difference of an input's samples, relative to its peak, above which it has a kink.
_KINK_THRESHOLD = 0.05
#: Estimated number of extra steps that the adaptive integrator takes after each kink.
_STEPS_PER_KINK = 8
#: Maximum number of state values that a pass stores only as a guess for the next pass (80 MB).
_MAX_GUESS_ENTRIES = 1e7
#: Work that a `Table` may always spend, however cheap the alternatives: a few milliseconds.
_FREE_WORK = 1e8
#: Maximum number of uniform pieces in a grid, as each piece repeats the integrator's set-up.
_MAX_PIECES = 8
#: Minimum average number of samples per piece, if there are several, to repay that set-up.
_MIN_SAMPLES_PER_PIECE = 16


def suits(dynamics: Dynamics, signals: Sequence[Signal]) -> bool:
    """Whether the model is small, and all signals are samples on a grid of a few uniform pieces."""
    most = _MAX_SPARSE_STATES if sp.issparse(dynamics.A) else _MAX_DENSE_STATES
    if len(dynamics.B) > most or {type(signal) for signal in signals} != {Samples}:
        return False
    return _even_edges(signals[0].times) is not None


def _even_edges(times: Array) -> list[int] | None:
    """The indices that split `times` into a few pieces, each uniform to rounding; else None."""
    rounding = 8 * EPS * abs(times).max()
    edges = [0, *(1 + np.flatnonzero(abs(np.diff(times, 2)) > 4 * rounding)), len(times) - 1]
    if len(edges) - 1 > np.clip(len(times) // _MIN_SAMPLES_PER_PIECE, 1, _MAX_PIECES):
        return None
    for first, last in itertools.pairwise(edges):
        even, step = np.linspace(times[first], times[last], last - first + 1, retstep=True)
        if abs(times[first : last + 1] - even).max() > min(rounding, 1e-9 * step):
            return None
    return edges


def integrate_together(
    dynamics: Dynamics, rtol: float, keep: bool, report: Report, traces: Sequence[Trace]
) -> list[Trajectory | None]:
    """Simulate the traces by a `Table` or by `Sweeps`; None for any that need adaptive steps."""
    signals, starts = zip(*traces, strict=True)
    batch = Batch.of(dynamics, signals, np.array(starts), rtol)
    runs: dict[int, Trajectory | None] = {}

    def attempt(make: Callable[..., Table | Sweeps]) -> None:
        left = np.setdiff1d(np.arange(len(signals)), list(runs))
        if len(left):
            some = batch.select(left)
            for_piece = functools.partial(make, some, rtol, step_work(dynamics), report)
            with contextlib.suppress(NotWorthwhile, np.linalg.LinAlgError):
                method = _Pieces(some, signals[0].times, for_piece)
                runs.update(_confirmed(method, batch, left, rtol, keep, report))

    attempt(_table)
    # A trace with constant bilinear inputs is a linear problem. Simulated apart from the others, it
    # needs a table of just one matrix, however stiff the model is.
    linear = collections.defaultdict(list)
    for k, gains in enumerate(batch.gains):
        if k not in runs and gains.size and (gains == gains[0]).all():
            linear[signals[k].samples[0, list(dynamics.inputs)].tobytes()].append(k)
    for group in linear.values():
        alone = integrate_together(dynamics, rtol, keep, report, [traces[k] for k in group])
        runs.update(zip(group, alone, strict=True))
    attempt(_sweeps)
    return [runs.get(trace) for trace in range(len(signals))]


def _table(
    batch: Batch, rtol: float, step: float, report: Report, piece: Batch, share: float
) -> Table:
    others = step * _adaptive_steps(batch) / 2
    if len(batch.N):
        others = min(others, _TYPICAL_SWEEPS * column_work(batch) * len(batch.starts) * batch.steps)
    return Table(piece, rtol, _FREE_WORK + share * others * _refinement(piece, rtol), report)


def _sweeps(
    batch: Batch, rtol: float, step: float, report: Report, piece: Batch, share: float
) -> Sweeps:
    work = share * step * _adaptive_steps(batch)
    if _SWEEPS_SETUP_WORK * len(batch.A) ** 3 > work:
        raise NotWorthwhile
    return Sweeps(piece, rtol, work / (len(piece.starts) * piece.steps))


def _refinement(piece: Batch, rtol: float) -> float:
    """The rough factor by which fast modes, excited at each sample, multiply the Radau steps.

    The constants are from timings of heat and convection models, of 36 to 144 states.
    """
    return max(min(abs(piece.A).sum(1).max() ** 0.5 / 3, rtol**-0.25 / 10), 1)


def _adaptive_steps(batch: Batch) -> float:
    """A low estimate of the adaptive integrator's steps: one per sample, and more at each kink."""
    bends = abs(np.diff(np.concatenate([batch.inputs, batch.gains], 2), 2, axis=1))
    kinks = (bends > _KINK_THRESHOLD).any(2).sum()
    return len(batch.starts) * batch.steps + _STEPS_PER_KINK * kinks


class _Pieces:
    """Integrates over the uniform pieces of a grid in turn.

    `make` builds the integrator for a piece, given the piece and its fraction of the work budget.
    """

    def __init__(
        self, batch: Batch, times: Array, make: Callable[[Batch, float], Table | Sweeps]
    ) -> None:
        edges, mean = _even_edges(times), np.ptp(times) / batch.steps
        assert edges is not None
        self._spans = [
            (first, last, (times[last] - times[first]) / (last - first) / mean)
            for first, last in itertools.pairwise(edges)
        ]
        parts = [batch.piece(*span) for span in self._spans]
        self._methods = [
            make(part, max(part.steps / batch.steps, 1 / len(parts))) for part in parts
        ]
        self.most_passes = self._methods[0].most_passes
        self.wants_guess = self._methods[0].wants_guess

    def run(self, batch: Batch) -> Blocks:
        """Integrate the batch once over the whole grid, more accurately with each call."""
        starts = batch.starts
        for (first, last, length), method in zip(self._spans, self._methods, strict=True):
            part, starts = batch.piece(first, last, length)._replace(starts=starts), starts.copy()
            for traces, times, X in method.run(part):
                starts[traces] = X[:, -1]
                yield traces, slice(first + times.start, first + times.stop), X


def _confirmed(
    method: _Pieces, batch: Batch, left: Array, rtol: float, keep: bool, report: Report
) -> Iterator[tuple[int, Trajectory]]:
    """Run passes, and yield (index, trajectory) for each trace in `left` once two passes agree.

    Traces that converge too slowly are dropped, and an overflow ends the passes.
    """
    earlier, gaps = None, np.full(len(left), np.inf)
    guesses = method.wants_guess and batch.starts.size * batch.steps <= _MAX_GUESS_ENTRIES
    for _ in range(method.most_passes):
        some = batch.select(left)
        if earlier is not None:
            guess = earlier.states if guesses else None
            some = some._replace(guess=guess, strictness=earlier.strictness(batch.C))
        latest = _Pass.of(method, some, keep or guesses, report)
        if not (latest.peaks * batch.units < OVERFLOW).all():
            return
        if earlier is not None:
            before, gaps = gaps, latest.distances(earlier, batch.C, rtol, keep)
            agree = gaps <= _AGREEMENT_SLACK * rtol
            for k in np.flatnonzero(agree):
                states = latest.states[k] * batch.units if keep else None
                yield int(left[k]), Trajectory(latest.outputs[k], states, True)
            hopeful = ~agree & (_MIN_IMPROVEMENT * gaps < before)
            if not hopeful.any():
                return
            latest = _Pass(*(part[hopeful] for part in latest))
            left, gaps = left[hopeful], gaps[hopeful]
        earlier = latest


class _Pass(NamedTuple):
    """The result of one integration over the grid.

    `outputs` has the shape (traces, times, p), and `states` (traces, times, n), or no columns if
    they are not kept. `peaks` (traces, n) holds the largest magnitude of each state.
    """

    outputs: Array
    states: Array
    peaks: Array

    @classmethod
    def of(cls, method: _Pieces, batch: Batch, keep: bool, report: Report) -> _Pass:
        shape, kept = batch.inputs.shape[:2], len(batch.A) if keep else 0
        outputs, states = np.empty((*shape, len(batch.C))), np.empty((*shape, kept))
        outputs[:, 0], states[:, 0] = batch.starts @ batch.C.T, batch.starts[:, :kept]
        peaks = abs(batch.starts)
        for traces, times, X in method.run(batch):
            outputs[traces, times], states[traces, times] = X @ batch.C.T, X[:, :, :kept]
            peaks[traces] = np.maximum(peaks[traces], abs(X).max(1))
            report(times.stop / shape[1])
        return cls(outputs, states, peaks)

    def strictness(self, C: Array) -> float:
        """The factor on the next pass's tolerance: below 1 if an output is far below |C| max|x|."""
        shares = abs(self.outputs).max(1) / np.outer(self.peaks.max(1), abs(C).sum(1))
        smallest = shares[shares > 0].min(initial=1)
        return float(np.clip(smallest / _SMALL_OUTPUT_RATIO, _MIN_TOLERANCE_FACTOR, 1))

    def distances(self, other: _Pass, C: Array, rtol: float, keep: bool) -> Array:
        """For each trace, the largest difference from `other` in an output or a kept state.

        Each difference is relative to the peak of that output or state.
        """
        scales = output_scales(C, abs(self.outputs).max(1), self.peaks, rtol)
        in_outputs = (abs(self.outputs - other.outputs).max(1) / scales).max(1, initial=0)
        if not keep:
            return in_outputs
        # A state that stays small is measured against its expected size, which is 1 in these units,
        # or against the trace's largest state if that is smaller.
        typical = np.maximum(self.peaks, self.peaks.max(1, keepdims=True).clip(TINY, 1))
        return np.maximum(in_outputs, (abs(self.states - other.states).max(1) / typical).max(1))
