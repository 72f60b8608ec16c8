"""Error control. Each interval of the time grid is a step, and is halved until it is accurate.

So no step crosses a sample, no pulse is missed, and few step lengths occur, so that the
factors can be reused.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arguments.signals import Function
from .._linalg.matrices import TINY, Array
from ..errors import ConvergenceError, UnstableSystemError
from ..system.dynamics import Dynamics
from .radau import NODES, STAGES
from .scales import Scales
from .steppers import make_stepper
from .trajectory import OVERFLOW, Report, Trace, Trajectory, output_scales

#: The estimates have the order 5 and the steps the order 7, so they may exceed the tolerance.
_STATE_SLACK, _OUTPUT_SLACK = 30.0, 2.0
#: Errors are relative to an output's peak at the samples, but at least this share of its true peak.
_BETWEEN_SAMPLES = 1e-3
#: A step is halved no further, as at the jump of a function, which no step resolves.
_NARROWEST = 2.0**-80
#: The fewest steps under a function of time, whose features a coarse grid would miss.
_FEWEST_STEPS = 64


@dataclass
class _Steps:
    """Steps as parts of the grid's intervals; `closes` marks the last step of an interval."""

    index: Array
    offset: Array
    width: Array
    closes: Array

    def __iter__(self) -> Iterator[Array]:
        return iter((self.index, self.offset, self.width, self.closes))

    def __getitem__(self, which: slice) -> _Steps:
        return _Steps(*(column[which] for column in self))

    def joined(self, other: _Steps) -> _Steps:
        return _Steps(*map(np.concatenate, zip(self, other, strict=True)))

    def split(self, pieces: Array) -> _Steps:
        index, offset, width, closes, count = (np.repeat(c, pieces) for c in (*self, pieces))
        place = np.arange(len(index)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        width = width / count
        return _Steps(index, offset + place * width, width, closes & (place == count - 1))

    def cut_at(self, marks: Array) -> _Steps:
        """Halved until none has a mark inside."""
        starts = self.index + self.offset
        inside = marks.searchsorted(starts + self.width) > marks.searchsorted(starts, "right")
        return self.split(1 + inside).cut_at(marks) if inside.any() else self


def integrate_adaptively(
    dynamics: Dynamics, rtol: float, keep: bool, report: Report, trace: Trace
) -> Trajectory:
    """Simulate one trace. It runs again if an output turns out far smaller than was expected."""
    run = _Run(dynamics, trace, rtol, keep, None).march(report)
    if not run.is_accurate():
        run = _Run(dynamics, trace, rtol, keep, run.output_scales()).march(report)
    return Trajectory(run.outputs, run.states, run.is_accurate())


class _Run:
    """One pass over the time grid. `known` holds the outputs' scales from an earlier pass."""

    def __init__(
        self, dynamics: Dynamics, trace: Trace, rtol: float, keep: bool, known: Array | None
    ) -> None:
        assert dynamics.C is not None
        signal, x0 = trace
        self._C, self._signal, self._rtol, self._known = dynamics.C, signal, rtol, known
        times, self._input_peaks = signal.times, signal.peaks()
        self._lengths, self._duration = np.diff(times), times[-1] - times[0]
        self._scales = Scales(dynamics, x0, signal.extremes, self._duration, rtol)
        self._stepper = make_stepper(dynamics, signal, self._scales.values, rtol)
        self.outputs = np.empty((len(times), len(self._C)))
        self.states = np.empty((len(times), len(x0))) if keep else None
        self._x, self._state_peaks = x0, abs(x0)
        self._output_peaks, self._worst = abs(self._C @ x0), np.zeros(len(self._C))
        self._record(np.zeros(1, int), x0[None])

    def output_scales(self) -> Array:
        """The sizes that the outputs' errors are relative to, from the peaks of this pass."""
        peaks = np.maximum(abs(self.outputs).max(0), _BETWEEN_SAMPLES * self._output_peaks)
        return output_scales(self._C, peaks, self._state_peaks, self._rtol)

    def is_accurate(self) -> bool:
        """Whether every step's error was small beside the outputs' true peaks."""
        return bool((self._worst <= 2 * _OUTPUT_SLACK * self._rtol * self.output_scales()).all())

    def _record(self, samples: Array, X: Array) -> None:
        self.outputs[samples] = X @ self._C.T
        if self.states is not None:
            self.states[samples] = X

    def march(self, report: Report) -> _Run:
        count = len(self._lengths)
        later = _Steps(np.arange(count), np.zeros(count), np.ones(count), np.ones(count, bool))
        if isinstance(self._signal, Function):
            excess = np.maximum(_FEWEST_STEPS * self._lengths / self._duration, 1)
            later = later.split(2 ** np.ceil(np.log2(excess)).astype(int))
            later = later.cut_at(self._signal.marks)
        pending, block, budget = later[:0], 16, 10**6 + 1000 * count
        while len(pending.index) or len(later.index):
            block = min(block, self._stepper.capacity)
            if (short := block - len(pending.index)) > 0:
                pending, later = pending.joined(later[:short]), later[short:]
            report(pending.index[0] / count)
            ratios, accepted = self._attempt(pending[:block])
            tried, budget = len(ratios), budget - len(ratios)
            if accepted == tried:
                pending, block = pending[tried:], 2 * block
                continue
            first = pending[accepted:]
            if budget < 0:
                raise ConvergenceError(
                    "the simulation needs too many steps, and stopped at "
                    f"t = {self._time(first):.6g}. The response or the input oscillates far faster "
                    "than timepts; shorten the time or raise rtol."
                )
            # The steps after the first failure inherit its error, but still show where to refine.
            halvings = np.log2(np.nan_to_num(ratios[accepted:], nan=0) + TINY) / (STAGES + 1)
            pieces = 2 ** np.clip(np.ceil(halvings), 0, 2 if tried > 1 else 1).astype(int)
            pieces[0] = max(pieces[0], 2)
            pending = first[: len(pieces)].split(pieces).joined(pending[tried:])
            block = max(2 * accepted, self._stepper.capacity // 8, 1)
        return self

    def _time(self, steps: _Steps) -> float:
        index = steps.index[0]
        return float(self._signal.times[index] + steps.offset[0] * self._lengths[index])

    def _attempt(self, steps: _Steps) -> tuple[Array, int]:
        """Keep the steps before the first failure. Returns all error ratios and the number kept."""
        u = self._signal.within(steps.index, steps.offset[:, None] + steps.width[:, None] * NODES)
        h = steps.width * self._lengths[steps.index]
        X, errors = self._stepper.advance(self._x, h, u, self._scales.values)
        steps, sizes = steps[: len(X)], abs(X)
        output_errors = abs(errors @ self._C.T)
        output_peaks = np.maximum(np.maximum.accumulate(abs(X @ self._C.T)), self._output_peaks)
        ratios = self._ratios(steps, u[: len(X)], sizes, abs(errors), output_errors, output_peaks)
        finite = np.isfinite(ratios) & np.isfinite(output_peaks).all(1)
        # An exact step may leap to an overflow, whose time is then found by halving.
        finite[0] &= sizes[0].max() < max(OVERFLOW, 1e3 * abs(self._x).max())
        finite[1:] &= sizes[1:].max(1) < OVERFLOW
        good = finite & ((ratios <= 1) | (steps.width < _NARROWEST))
        accepted = len(good) if good.all() else int(np.argmin(good))
        if sizes[0].max() > OVERFLOW if accepted else steps.width[0] < _NARROWEST:
            time = self._time(steps)
            raise UnstableSystemError(
                f"the response overflows at t = {time:.6g}: the system is unstable under this "
                "input. Use a smaller input or a shorter time."
            )
        if accepted:
            closes = np.flatnonzero(steps.closes[:accepted])
            self._record(steps.index[closes] + 1, X[closes])
            self._x, self._output_peaks = X[accepted - 1], output_peaks[accepted - 1]
            self._worst = np.maximum(self._worst, output_errors[:accepted].max(0))
            self._state_peaks = np.maximum(self._state_peaks, sizes[:accepted].max(0))
            self._scales.update(self._state_peaks)
        return np.where(finite, ratios, np.nan), accepted

    def _ratios(
        self,
        steps: _Steps,
        u: Array,
        sizes: Array,
        errors: Array,
        output_errors: Array,
        output_peaks: Array,
    ) -> Array:
        """Each step's error over its tolerance: the larger of that for states and for outputs."""
        scales, reached = self._scales, self._scales.reached
        typical = np.maximum(sizes, scales.values)
        # Errors are relative to the state's present size, as a response may decay and grow again.
        levels = (np.vstack([abs(self._x) / scales.values, sizes / typical]))[:, reached].max(1)
        ends = abs(self._signal.samples[steps.index[:, None] + [0, 1]]).max(1)
        pushes = np.maximum(abs(u).max(1), ends) / (self._input_peaks + TINY)
        driven = np.minimum(pushes * scales.drive, 1).max(1)
        driven *= np.sqrt(self._lengths[steps.index] / self._duration)
        level = np.maximum(np.maximum(levels[1:], levels[:-1]), driven) + 1e-24
        relative = (errors / typical)[:, reached]
        if self.states is None:
            in_states = np.sqrt(np.einsum("kn,kn->k", relative, relative) / relative.shape[1])
        else:
            in_states = relative.max(1)
        expected = self._known
        if expected is None:
            expected = 1e-3 * level[:, None] * (abs(self._C) @ scales.values) + TINY
            expected = np.maximum(output_peaks, expected)
        in_outputs = (output_errors / expected).max(1)
        return np.maximum(in_states / level / _STATE_SLACK, in_outputs / _OUTPUT_SLACK) / self._rtol
