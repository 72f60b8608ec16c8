"""The result that every integrator returns, and the scale of its output errors."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arguments.signals import Signal
from .._linalg.matrices import EPS, TINY, Array

#: A state above this size counts as overflowed; the largest float is 1.8e308.
OVERFLOW = 1e300

#: The input signal and the initial state of one run.
Trace: TypeAlias = tuple[Signal, Array]
#: A progress callback. It is called many times a second with the fraction of the time grid that the
#: current integration has covered.
Report: TypeAlias = Callable[[float], None]


class Trajectory(NamedTuple):
    """C x (times, outputs), the states if they were asked for, and whether `rtol` was met."""

    outputs: Array
    states: Array | None
    accurate: bool


def output_scales(C: Array, output_peaks: Array, state_peaks: Array, rtol: float) -> Array:
    """The scale of each output's error: max(peak of y, 100 eps |C| (peak of x) / rtol).

    The second term keeps `rtol` attainable for an output that is small by cancellation in C x.
    """
    rounding = 100 * EPS / rtol * (state_peaks @ abs(C).T)
    return np.maximum(output_peaks, rounding) + TINY
