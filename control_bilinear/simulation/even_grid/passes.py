"""Error control: ever more accurate passes over the whole grid, until two in a row agree."""

from __future__ import annotations

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._arguments.signals import Samples, Signal
from ..._linalg.matrices import TINY, Array
from ...system.dynamics import Dynamics
from ..steppers import step_work
from ..trajectory import OVERFLOW, Report, Trace, Trajectory, output_scales
from .batch import Batch, NotWorthwhile
from .pieces import Pieces, even_edges
from .sweeps import Sweeps, column_work
from .table import Table

#: The most states of a dense model, and of a sparse one, for which dense products are faster.
_DENSE_STATES, _SPARSE_STATES = 600, 200
#: Two passes may differ by so many times `rtol`, as the later one is several times better.
_SLACK = 2.0
#: A pass must shrink that difference by this factor, or the next integrator takes the trace.
_LEAST_GAIN = 3.0
#: An output below this share of |C| max|x| tightens the tolerance, at most to near rounding.
_FAINT, _STRICTEST = 0.01, 1e-9
#: The sweeps that one sample typically takes, over all its steps and passes.
_TYPICAL_SWEEPS = 50
#: The set-up cost of the sweeps (an eigendecomposition and some inverses), in units of n³.
_SWEEPS_SETUP = 1200
#: A second difference above this share of an input's peak is a kink; each costs these extra steps.
_KINK, _AFTER_KINK = 0.05, 8
#: The most numbers that a pass stores only as a guess for the next one (80 MB).
_MOST_GUESSED = 1e7
#: A table may always take so many multiplications, a few milliseconds.
_FREE_WORK = 1e8


def suits(dynamics: Dynamics, signals: Sequence[Signal]) -> bool:
    """Whether the model is small and the signals are samples on a grid of a few even pieces."""
    most = _SPARSE_STATES if sp.issparse(dynamics.A) else _DENSE_STATES
    if len(dynamics.B) > most or {type(signal) for signal in signals} != {Samples}:
        return False
    return even_edges(signals[0].times) is not None


def integrate_together(
    dynamics: Dynamics, rtol: float, keep: bool, report: Report, traces: Sequence[Trace]
) -> list[Trajectory | None]:
    """The traces, with None for those that need adaptive steps."""
    signals, starts = zip(*traces, strict=True)
    batch = Batch.of(dynamics, signals, np.array(starts), rtol)
    runs: dict[int, Trajectory | None] = {}

    def attempt(make: Callable[..., Table | Sweeps]) -> None:
        left = np.setdiff1d(np.arange(len(signals)), list(runs))
        if len(left):
            some = batch.select(left)
            for_piece = functools.partial(make, some, rtol, step_work(dynamics), report)
            with contextlib.suppress(NotWorthwhile, np.linalg.LinAlgError):
                method = Pieces(some, signals[0].times, for_piece)
                runs.update(_confirmed(method, batch, left, rtol, keep, report))

    attempt(_table)
    # A run with constant gains is linear, so its own table is one matrix, however stiff it is.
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
    if _SWEEPS_SETUP * len(batch.A) ** 3 > work:
        raise NotWorthwhile
    return Sweeps(piece, rtol, work / (len(piece.starts) * piece.steps))


def _refinement(piece: Batch, rtol: float) -> float:
    """Roughly how many times more Radau steps it takes to follow the fast modes after each sample.

    The constants are from timings of heat and convection models, of 36 to 144 states.
    """
    return max(min(abs(piece.A).sum(1).max() ** 0.5 / 3, rtol**-0.25 / 10), 1)


def _adaptive_steps(batch: Batch) -> float:
    """A low estimate: one for each sample, and more after each kink in an input."""
    bends = abs(np.diff(np.concatenate([batch.inputs, batch.gains], 2), 2, axis=1))
    return len(batch.starts) * batch.steps + _AFTER_KINK * (bends > _KINK).any(2).sum()


def _confirmed(
    method: Pieces, batch: Batch, left: Array, rtol: float, keep: bool, report: Report
) -> Iterator[tuple[int, Trajectory]]:
    """Each of the traces `left`, as soon as two passes agree on it."""
    earlier, gaps = None, np.full(len(left), np.inf)
    guesses = method.wants_guess and batch.starts.size * batch.steps <= _MOST_GUESSED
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
            agree = gaps <= _SLACK * rtol
            for k in np.flatnonzero(agree):
                states = latest.states[k] * batch.units if keep else None
                yield int(left[k]), Trajectory(latest.outputs[k], states, True)
            hopeful = ~agree & (_LEAST_GAIN * gaps < before)
            if not hopeful.any():
                return
            latest = _Pass(*(part[hopeful] for part in latest))
            left, gaps = left[hopeful], gaps[hopeful]
        earlier = latest


class _Pass(NamedTuple):
    """The outputs and the kept states (traces, times, ...), and the peaks of all states."""

    outputs: Array
    states: Array
    peaks: Array

    @classmethod
    def of(cls, method: Pieces, batch: Batch, keep: bool, report: Report) -> _Pass:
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
        """The factor, at most 1, on the tolerance, for outputs that are far below |C| max|x|."""
        shares = abs(self.outputs).max(1) / np.outer(self.peaks.max(1), abs(C).sum(1))
        return float(np.clip(shares[shares > 0].min(initial=1) / _FAINT, _STRICTEST, 1))

    def distances(self, other: _Pass, C: Array, rtol: float, keep: bool) -> Array:
        """Each trace's largest difference in an output or kept state, relative to its peak."""
        scales = output_scales(C, abs(self.outputs).max(1), self.peaks, rtol)
        in_outputs = (abs(self.outputs - other.outputs).max(1) / scales).max(1, initial=0)
        if not keep:
            return in_outputs
        # A state that stays small is measured against its expected size, scaled to this trace.
        typical = np.maximum(self.peaks, self.peaks.max(1, keepdims=True).clip(TINY, 1))
        return np.maximum(in_outputs, (abs(self.states - other.states).max(1) / typical).max(1))
