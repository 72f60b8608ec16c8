"""What every integrator returns, and what its accuracy means."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arguments.signals import Signal
from .._linalg.matrices import EPS, TINY, Array

#: A state above this size has overflowed.
OVERFLOW = 1e300

#: The input signal and the initial state of one run.
Trace: TypeAlias = tuple[Signal, Array]
#: Is told, many times a second, the fraction of the time grid that a pass has covered.
Report: TypeAlias = Callable[[float], None]


class Trajectory(NamedTuple):
    """C x (times, outputs), the states if they were asked for, and whether `rtol` was met."""

    outputs: Array
    states: Array | None
    accurate: bool


def output_scales(C: Array, output_peaks: Array, state_peaks: Array, rtol: float) -> Array:
    """Each output's peak, or what rounding in the states leaves of it. Rows may hold traces."""
    rounding = 100 * EPS / rtol * (state_peaks @ abs(C).T)
    return np.maximum(output_peaks, rounding) + TINY
