"""The caller's own signals: reading them, and making runs from them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arguments.signals import Function, by_name, read_inputs, scattered_times
from ..._linalg.matrices import TINY, Array
from ...errors import warn
from ...input_range import InputRange
from . import shapes

#: Of this many recordings or more, one in so many is kept for the test alone.
_HELD_OUT = 5
#: A function is read at about this many times: four for each step of the longest run.
_READINGS = 8192
#: Fewer readings do if straight lines between them miss by at most this share of its range.
_STRAIGHT = 1e-3
#: It is not resolved if they miss by this share in the root mean square; a few jumps stay below.
_UNRESOLVED = 0.05


@dataclass(frozen=True)
class Recordings:
    """Times from 0, and the signals as (count, times, inputs). There may be none."""

    times: Array
    samples: Array

    @property
    def count(self) -> int:
        """The number of recordings."""
        return len(self.samples)

    def rates(self) -> Array:
        """Each input's mean frequency, from its slope; 0 if it is constant in every recording."""
        steps = np.diff(self.times)[:, None]
        slopes = (np.diff(self.samples, axis=1) ** 2 / steps).sum((0, 1)) / self.times[-1]
        return np.sqrt(slopes / (self.samples.var(1).sum(0) + TINY))

    def nearest(self, runs: int) -> int:
        """How many of the runs are the recordings, or those shifted and stretched."""
        return int(np.clip(self.count, runs // 4, runs // 2))

    def draw(
        self, rng: np.random.Generator, role: int, runs: int, t: Array, horizon: float, pieces: int
    ) -> Array:
        """Three quarters of the runs, as (times, runs, inputs), at the fractions t of the horizon.

        The role is 0 for training, 1 for validation, and more for a test. A recording that is
        longer than the horizon is cut into so many pieces.
        """
        is_test = (np.arange(self.count) % _HELD_OUT == _HELD_OUT - 1) & (self.count >= _HELD_OUT)
        own = np.flatnonzero(is_test if role > 1 and is_test.any() else ~is_test)
        v, times = np.empty((len(t), 3 * runs // 4, self.samples.shape[2])), self.times / horizon
        for run, k in enumerate(np.resize(rng.permutation(own), v.shape[1])):
            is_near = run < self.nearest(runs)
            if is_near and (role == 0 or is_test[k]):
                for j, signal in enumerate(self.samples[k].T):
                    v[:, run, j] = shapes.replayed(t + run // len(own) % pieces, times, signal)
            else:
                v[:, run] = shapes.like(rng, t, times, self.samples[k], is_near)
        return v


def read_recordings(inputs: Any, times: Array, sys: Any) -> tuple[Recordings, InputRange]:
    """The signals in the plant's units, and their range."""
    signals = read_inputs(inputs, times, sys)[0]
    seen = np.vstack([signal.extremes for signal in signals])
    samples = np.array([signal.samples for signal in signals])
    if isinstance(signals[0], Function):
        times, readings, extremes = _resolved(by_name(inputs, sys.input_labels), times, sys.ninputs)
        samples, seen = readings[None], np.vstack([seen, extremes])
    return Recordings(times - times[0], samples), InputRange(seen.min(0), seen.max(0))


def _resolved(function: Any, times: Array, ninputs: int) -> tuple[Array, Array, Array]:
    """A grid within `times` that shows a function, its values there, and all values read."""
    stride = 2 ** max(math.ceil(math.log2(_READINGS / len(times))), 0)
    places = np.arange((len(times) - 1) * stride + 1) / stride
    fine = np.interp(places, np.arange(len(times)), times)
    probes = np.append(fine, scattered_times(times, _READINGS // 8))
    values = Function(probes, function, ninputs).samples
    # An input that is constant but for rounding needs no finer grid.
    spans = np.ptp(values, axis=0) + _STRAIGHT * abs(values).max(0) + TINY
    while True:
        grid, samples = fine[::stride], values[: len(fine) : stride]
        misses = abs(np.transpose([np.interp(probes, grid, u) for u in samples.T]) - values) / spans
        if stride == 1 or misses.max() <= _STRAIGHT:
            break
        stride //= 2
    if (misses[len(fine) :] ** 2).mean(0).max() > _UNRESOLVED**2:
        warn(
            f"the function `inputs` changes too fast for the {len(grid)} times at which it was "
            "read, so the model is made for another signal. Give finer or shorter timepts."
        )
    return grid, samples, values


def check_window(times: Array, start: float, stop: float) -> None:
    """A window counts from the first sample. Say so if it looks like one on the logger's clock."""
    duration, first = times[-1] - times[0], times[0]
    counted = (
        f"the recording lasts {duration:g} s, and the window [{start:g}, {stop:g}] is counted from "
        f"its first sample, at t = {first:g}"
    )
    remedy = f". For all of it, write TimeWindow(0, {duration:g})."
    if start >= duration and (first or math.isinf(stop)):
        raise ValueError(f"{counted}; so the recording ends before the window starts{remedy}")
    if start >= duration or 0 < first <= start or duration < stop * (1 - 1e-9) <= times[-1]:
        warn(counted + remedy)
