"""Conversion of a simulation's `inputs`, samples or a function of time, to `Signal` objects."""

from __future__ import annotations

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Set
from typing import Any

import control as ct
import numpy as np

from .._linalg.matrices import Array
from .._runtime.lazy import cached_property
from .arrays import real_array, refuse_ragged
from .labelled import check_same_rows, ordered, read_columns, samples_of

#: Number of extra times at which an input function is evaluated to estimate its range, since a
#: coarse time grid may miss its peaks.
_RANGE_SAMPLES = 1024


class Signal(ABC):
    """The input u(t) of one run. `samples` holds u on the grid `times`, as (times, inputs)."""

    times: Array
    samples: Array

    @abstractmethod
    def within(self, index: Array, fractions: Array) -> Array:
        """Evaluate u inside grid intervals, and return an array of shape (steps, nodes, inputs).

        Entry [i, j] is u at ``t[k] + fractions[i, j] * (t[k + 1] - t[k])``, where ``k = index[i]``.
        """

    @abstractmethod
    def with_one(self) -> Signal:
        """Return a copy of the signal with one more input at the end, which is constant at 1."""

    @cached_property
    def extremes(self) -> Array:
        """Values of u, of shape (count, inputs), from which each input's range is estimated."""
        return self.samples

    def peaks(self) -> Array:
        """The largest absolute value of each input."""
        return abs(self.extremes).max(0)


class Samples(Signal):
    """An input given by samples, and interpolated linearly between them."""

    def __init__(self, times: Array, samples: Array) -> None:
        self.times, self.samples = times, samples

    def within(self, index: Array, fractions: Array) -> Array:
        first, last = self.samples[index, None], self.samples[index + 1, None]
        return first + fractions[:, :, None] * (last - first)

    def with_one(self) -> Samples:
        return Samples(self.times, _append_ones(self.samples, 1))


class Function(Signal):
    """An input given by a function of time, which is called with one float at a time."""

    #: Sorted positions of narrow peaks of the input, at which the integrator ends a step so as not
    #: to miss them. The position 2.5 is the middle of the grid interval from times[2] to times[3].
    marks = np.zeros(0)

    def __init__(self, times: Array, function: Callable[[float], Any], ninputs: int) -> None:
        self.times, self._function, self._ninputs = times, function, ninputs
        self._ones = 0
        self.samples = self._at(times)

    def _at(self, times: Array) -> Array:
        results = [self._function(t) for t in times.ravel().tolist()]
        try:
            values = real_array(results, "the result of the function `inputs`")
        # The function may return numbers at some times and lists of one number at others. Flatten
        # each result and try again; any other fault is raised a second time.
        except ValueError:
            values = real_array(list(map(np.ravel, results)), "the result of the function `inputs`")
        if values.size != times.size * self._ninputs:
            raise ValueError(
                f"the function `inputs` returns the shape {values.shape[1:]}; "
                f"expected ({self._ninputs},), one value for each input"
            )
        return _append_ones(values.reshape(*times.shape, self._ninputs), self._ones)

    def with_one(self) -> Function:
        other = copy.copy(self)
        other._ones += 1
        other.samples, other.extremes = (_append_ones(u, 1) for u in (self.samples, self.extremes))
        return other

    def within(self, index: Array, fractions: Array) -> Array:
        first, last = self.times[index, None], self.times[index + 1, None]
        # Evaluate just inside each interval, so that a jump at a grid point needs no refinement.
        nudge = np.minimum(4 * np.spacing(np.maximum(abs(first), abs(last))), (last - first) / 4)
        return self._at(np.clip(first + fractions * (last - first), first + nudge, last - nudge))

    @cached_property
    def extremes(self) -> Array:
        return np.vstack([self.samples, self._at(scattered_times(self.times, _RANGE_SAMPLES))])


def scattered_times(times: Array, count: int) -> Array:
    """Return `count` times spread between the first and the last of `times`.

    They follow the golden-ratio sequence, so they do not alias with a periodic input as an even
    grid can.
    """
    return times[0] + np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2 % 1 * (times[-1] - times[0])


def _append_ones(values: Array, count: int) -> Array:
    return np.concatenate([values, np.ones((*values.shape[:-1], count))], axis=-1)


def by_name(function: Callable[[float], Any], labels: list[str]) -> Callable[[float], Any]:
    """Wrap an input function, so that a dict or table row that it returns follows `labels`."""
    return functools.partial(_ordered_result, function, labels)


def _ordered_result(function: Callable[[float], Any], labels: list[str], t: float) -> Any:
    result = function(t)
    is_plain = isinstance(result, float) or (type(result) is np.ndarray and result.dtype == float)
    return result if is_plain else ordered(result, labels, "the result of the function `inputs`")


def read_inputs(
    inputs: Any, times: Array, sys: Any, transpose: bool = False
) -> tuple[list[Signal], bool]:
    """Convert the argument `inputs` for the system `sys` into one `Signal` per trace, or run.

    Also return whether `inputs` is an ensemble, an array of shape (inputs, traces, times). With
    `transpose`, time is the first axis of an array instead of the last. A table always has one
    column per input.
    """
    ninputs, labels = sys.ninputs, sys.input_labels
    if isinstance(inputs, ct.InputOutputSystem):
        raise TypeError("inputs must be samples or a function of time, not a system")
    if callable(inputs):
        return [Function(times, by_name(inputs, labels), ninputs)], False
    if isinstance(inputs, Set):
        raise TypeError("inputs is a set; give a row of samples for each input, or a dict by name")
    table = read_columns(inputs)
    if table and (table.names or np.size(table.values[:1]) == len(times)):
        check_same_rows(columns := ordered(inputs, labels, "inputs"), "inputs")
        inputs, transpose = [samples_of(column, "inputs")[()] for column in columns], False
    elif not table:
        inputs = ordered(inputs, labels, "inputs")
    refuse_ragged(inputs, "inputs")
    count = len(times)
    # A list with one item per input may mix constants and rows of samples.
    is_per_input = isinstance(inputs, list | tuple) and len(inputs) == ninputs
    has_constants = is_per_input and any(map(np.isscalar, inputs))
    if has_constants:
        inputs = [np.full(count, row) if np.isscalar(row) else row for row in inputs]
    values = real_array(inputs, "inputs")
    if transpose and values.ndim > 1 and not has_constants:
        values = np.moveaxis(values, 0, -1)
    if values.ndim == 0 or values.shape in ((ninputs,), (ninputs, 1)):
        values = np.broadcast_to(values.reshape(-1, 1), (ninputs, count))
    elif values.ndim == 1 and ninputs == 1:
        values = values[None]
    if (
        values.ndim not in (2, 3)
        or values.shape[:: values.ndim - 1] != (ninputs, count)
        or not values.size
    ):
        raise ValueError(
            f"inputs{', transposed,' * transpose} has shape {values.shape}; "
            f"expected ({ninputs}, {count}) for {ninputs} inputs "
            f"and {count} times, or ({ninputs}, traces, {count}) for an ensemble"
        )
    traces = values.reshape(ninputs, -1, count).transpose(1, 2, 0)
    return [Samples(times, np.ascontiguousarray(trace)) for trace in traces], values.ndim == 3
