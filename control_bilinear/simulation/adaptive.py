"""Adaptive time stepping: each interval of the time grid is halved until its steps are accurate.

So no step crosses a sample and no input pulse is missed. Few distinct step lengths occur, which
lets the stepper reuse its LU factors.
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

#: Factor by which a step's estimated error in the states may exceed `rtol`. The estimate has the
#: order 5 and the step the order 7, so the true error is smaller than the estimate.
_STATE_SLACK = 30.0
#: Factor by which a step's estimated error in the outputs may exceed `rtol`, for the same reason.
_OUTPUT_SLACK = 2.0
#: Lower bound on an output's error scale, relative to its peak over all steps. The scale is
#: otherwise its peak at the samples, which may miss a much larger value between them.
_MIN_OUTPUT_SCALE = 1e-3
#: Step width, as a fraction of a grid interval, below which a step is accepted without further
#: halving. No step is short enough to resolve a jump in an input function.
_MIN_STEP_WIDTH = 2.0**-80
#: Minimum number of steps if the input is a function of time, whose features a coarse grid misses.
_MIN_FUNCTION_STEPS = 64


@dataclass
class _Steps:
    """A list of time steps, each of which lies within one interval of the time grid.

    `index` is that interval. `offset` and `width` are the step's start and length, as fractions of
    the interval. `closes` is True for the last step of an interval.
    """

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
        """Halve steps until none has a mark inside. `marks` are sorted times, in grid intervals."""
        starts = self.index + self.offset
        inside = marks.searchsorted(starts + self.width) > marks.searchsorted(starts, "right")
        return self.split(1 + inside).cut_at(marks) if inside.any() else self


def integrate_adaptively(
    dynamics: Dynamics, rtol: float, keep: bool, report: Report, trace: Trace
) -> Trajectory:
    """Simulate one trace, and repeat it if an output is far smaller than the error test assumed."""
    run = _Run(dynamics, trace, rtol, keep, None).march(report)
    if not run.is_accurate():
        run = _Run(dynamics, trace, rtol, keep, run.output_scales()).march(report)
    return Trajectory(run.outputs, run.states, run.is_accurate())


class _Run:
    """One adaptive integration over the whole time grid.

    `known` holds the outputs' error scales from an earlier integration, or None in the first.
    """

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
        """The scale (p,) of each output's error, from the peaks that this integration reached."""
        peaks = np.maximum(abs(self.outputs).max(0), _MIN_OUTPUT_SCALE * self._output_peaks)
        return output_scales(self._C, peaks, self._state_peaks, self._rtol)

    def is_accurate(self) -> bool:
        """Whether each step's output error meets the tolerance, relative to the final peaks."""
        return bool((self._worst <= 2 * _OUTPUT_SLACK * self._rtol * self.output_scales()).all())

    def _record(self, samples: Array, X: Array) -> None:
        self.outputs[samples] = X @ self._C.T
        if self.states is not None:
            self.states[samples] = X

    def march(self, report: Report) -> _Run:
        count = len(self._lengths)
        later = _Steps(np.arange(count), np.zeros(count), np.ones(count), np.ones(count, bool))
        if isinstance(self._signal, Function):
            excess = np.maximum(_MIN_FUNCTION_STEPS * self._lengths / self._duration, 1)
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
            # The steps after the first rejected one start from an inaccurate state, but their error
            # ratios still show which of them to split.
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
        """Try these steps, and accept those before the first that fails the error test.

        Returns each tried step's ratio of error to tolerance, and the number of accepted steps.
        """
        u = self._signal.within(steps.index, steps.offset[:, None] + steps.width[:, None] * NODES)
        h = steps.width * self._lengths[steps.index]
        X, errors = self._stepper.advance(self._x, h, u, self._scales.values)
        steps, sizes = steps[: len(X)], abs(X)
        output_errors = abs(errors @ self._C.T)
        output_peaks = np.maximum(np.maximum.accumulate(abs(X @ self._C.T)), self._output_peaks)
        ratios = self._ratios(steps, u[: len(X)], sizes, abs(errors), output_errors, output_peaks)
        finite = np.isfinite(ratios) & np.isfinite(output_peaks).all(1)
        # An exact step can jump straight to an overflow. It is rejected, so that halving finds the
        # time of the overflow.
        finite[0] &= sizes[0].max() < max(OVERFLOW, 1e3 * abs(self._x).max())
        finite[1:] &= sizes[1:].max(1) < OVERFLOW
        good = finite & ((ratios <= 1) | (steps.width < _MIN_STEP_WIDTH))
        accepted = len(good) if good.all() else int(np.argmin(good))
        if sizes[0].max() > OVERFLOW if accepted else steps.width[0] < _MIN_STEP_WIDTH:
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
        """Each step's ratio of error to tolerance: the larger of the states' and the outputs'."""
        scales, reached = self._scales, self._scales.reached
        typical = np.maximum(sizes, scales.values)
        # Errors are relative to the current size of the state, not to its peak, because a response
        # may decay and then grow again.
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
