"""Recordings, the input signals that the caller gives: reading them, and deriving runs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arguments.signals import Function, by_name, read_inputs, scattered_times
from ..._linalg.matrices import TINY, Array
from ...errors import warn
from ...input_range import InputRange
from . import shapes

#: Every fifth recording is held out of training and validation, and used only in the final test.
_RECORDINGS_PER_TEST_RECORDING = 5
#: Approximate number of times at which an input function is evaluated: four for each step of the
#: longest training run.
_FUNCTION_SAMPLES = 8192
#: Largest error of linear interpolation, relative to an input function's range, at which a coarser
#: grid of samples is accepted.
_INTERPOLATION_TOL = 1e-3
#: RMS error of linear interpolation, relative to an input function's range, above which a warning
#: says that the function is undersampled. A few jumps stay below it.
_MAX_RMS_INTERPOLATION_ERROR = 0.05


@dataclass(frozen=True)
class Recordings:
    """Sample times from 0, and the input signals as (count, times, inputs); count may be 0."""

    times: Array
    samples: Array

    @property
    def count(self) -> int:
        """The number of recordings."""
        return len(self.samples)

    def rates(self) -> Array:
        """Each input's typical frequency in rad/s, as RMS slope / standard deviation.

        It is 0 for an input that is constant in every recording.
        """
        steps = np.diff(self.times)[:, None]
        slopes = (np.diff(self.samples, axis=1) ** 2 / steps).sum((0, 1)) / self.times[-1]
        return np.sqrt(slopes / (self.samples.var(1).sum(0) + TINY))

    def nearest(self, runs: int) -> int:
        """How many of the first `runs` are recordings, unchanged or only shifted and stretched."""
        return int(np.clip(self.count, runs // 4, runs // 2))

    def draw(
        self, rng: np.random.Generator, role: int, runs: int, t: Array, horizon: float, pieces: int
    ) -> Array:
        """Inputs (times, 3 * runs // 4, inputs) from the recordings, at the times t * horizon.

        `role` is 0 for training, 1 for validation, and 2 or more for a test. `pieces` is the number
        of sections, each one horizon long, into which a longer recording is cut.
        """
        is_test = np.arange(1, self.count + 1) % _RECORDINGS_PER_TEST_RECORDING == 0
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
    """The caller's signals in the plant's units, and the range that they cover."""
    signals = read_inputs(inputs, times, sys)[0]
    seen = np.vstack([signal.extremes for signal in signals])
    samples = np.array([signal.samples for signal in signals])
    if isinstance(signals[0], Function):
        times, readings, extremes = _resolved(by_name(inputs, sys.input_labels), times, sys.ninputs)
        samples, seen = readings[None], np.vstack([seen, extremes])
    return Recordings(times - times[0], samples), InputRange(seen.min(0), seen.max(0))


def _resolved(function: Any, times: Array, ninputs: int) -> tuple[Array, Array, Array]:
    """Sample an input function on a refinement of `times` fine enough to interpolate it.

    Returns that grid, the values on it, and all values that were computed.
    """
    stride = 2 ** max(math.ceil(math.log2(_FUNCTION_SAMPLES / len(times))), 0)
    places = np.arange((len(times) - 1) * stride + 1) / stride
    fine = np.interp(places, np.arange(len(times)), times)
    probes = np.append(fine, scattered_times(times, _FUNCTION_SAMPLES // 8))
    values = Function(probes, function, ninputs).samples
    # The second term keeps rounding noise on a constant input from forcing a finer grid.
    spans = np.ptp(values, axis=0) + _INTERPOLATION_TOL * abs(values).max(0) + TINY
    while True:
        grid, samples = fine[::stride], values[: len(fine) : stride]
        misses = abs(np.transpose([np.interp(probes, grid, u) for u in samples.T]) - values) / spans
        if stride == 1 or misses.max() <= _INTERPOLATION_TOL:
            break
        stride //= 2
    if (misses[len(fine) :] ** 2).mean(0).max() > _MAX_RMS_INTERPOLATION_ERROR**2:
        warn(
            f"the function `inputs` changes too fast for the {len(grid)} times at which it was "
            "read, so the model is made for another signal. Give finer or shorter timepts."
        )
    return grid, samples, values


def check_window(times: Array, start: float, stop: float) -> None:
    """Warn or raise if the window [start, stop] seems to be in the recording's absolute time.

    A window is measured from the first sample, whatever that sample's time stamp.
    """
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
