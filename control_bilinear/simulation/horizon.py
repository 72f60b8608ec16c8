"""Settling times of responses to constant inputs, and the default time grid that shows them."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._arguments.scalars import count, finite_number
from .._arguments.times import read_times, seconds
from .._linalg.matrices import EPS, Array
from .._runtime.threads import one_blas_thread
from ..solvers.fixed_nodes import slowed_in_range
from ..system.dynamics import Dynamics
from .transient import Sketcher, Transient

#: A model, with the constant inputs (runs, m) and the initial states (runs, n) of its runs.
ConstantInputCase: TypeAlias = tuple[Dynamics, Array, Array]

#: An output has settled once its distance from its final value stays below this tolerance, relative
#: to the largest such distance.
_SETTLING_TOL = 1e-3
#: Number of time constants in which a mode decays to `_SETTLING_TOL`, which is about e^-7.
_SETTLING_TIME_CONSTANTS = 7
#: Number of periods for which an undamped oscillation is shown.
_SHOWN_PERIODS = 10
#: Final time for a response that has no nonzero poles, and so no time scale.
_DEFAULT_FINAL_TIME = 10.0
#: Minimum number of intervals in a default time grid.
_MIN_INTERVALS = 200
#: Maximum number of intervals that the grid takes in order to resolve a fast rise.
_MAX_RISE_INTERVALS = 2000
#: Maximum number of intervals that the grid takes in order to resolve an oscillation.
_MAX_INTERVALS = 5000
#: Grid intervals per radian of an oscillation, or per time to half the rise, for a smooth plot.
_SMOOTH_DENSITY = 4
#: Minimum number of grid intervals per radian of an oscillation, which prevents aliasing.
_MIN_DENSITY = 2


def settling_time(dynamics: Dynamics, inputs: Array, starts: Array) -> float:
    """The time by which all outputs settle, under constant `inputs` (k, m) from `starts` (k, n).

    A response that never settles gets a time that shows its growth, its ramp or ten periods.
    """
    return _longest(list(_transients(dynamics, inputs, starts)))


def time_to_settle(dynamics: Dynamics, u: Array, starts: Array) -> float:
    """The settling time under the constant input u, as the maximum over the `starts` (k, n).

    Unlike `settling_time`, it is 0 if no output moves, and infinite if an output never settles.
    """
    transients = list(_transients(dynamics, np.tile(u, (len(starts), 1)), starts))
    # All poles are at 0, so the state is at rest only if x' = 0 from the start.
    if not len(transients[0].poles):
        loads = dynamics.B @ u + (0 if dynamics.drift is None else dynamics.drift)
        return math.inf if (dynamics.state_matrix(u) @ starts.T + loads[:, None]).any() else 0
    moving = [transient for transient in transients if transient.outputs.size]
    return max((_settled(each.times, each.outputs) or math.inf for each in moving), default=0)


def choose_times(runs: Sequence[ConstantInputCase], timepts: Any, timepts_num: Any) -> Array:
    """One time grid for all `runs`. `timepts` is the grid itself, a final time, or None."""
    samples = None if timepts_num is None else count(timepts_num, "timepts_num", 2)
    if np.iterable(timepts):
        return read_times(timepts)
    stop = None if timepts is None else finite_number(seconds(timepts, "timepts"), "timepts")
    if stop is not None and stop <= 0:
        raise ValueError(f"timepts, as a final time, must be positive, not {timepts}")
    if stop and samples:
        return np.linspace(0, stop, samples)
    transients = [transient for some in runs for transient in _transients(*some)]
    end = stop or _longest(transients)
    rise, turn = np.max([_speeds(transient, end) for transient in transients], 0)
    # End earlier if the grid would otherwise be too coarse for the oscillation.
    if not stop and _MIN_DENSITY * turn * end > _MAX_INTERVALS:
        end = _MAX_INTERVALS / (_MIN_DENSITY * turn)
    wanted = max(
        _MIN_INTERVALS,
        min(_SMOOTH_DENSITY * rise * end, _MAX_RISE_INTERVALS),
        min(_SMOOTH_DENSITY * turn * end, _MAX_INTERVALS),
    )
    return np.linspace(0, end, samples or int(wanted) + 1)


def _transients(dynamics: Dynamics, inputs: Array, starts: Array) -> Iterator[Transient]:
    dynamics = slowed_in_range(dynamics, inputs, 0)
    levels, which = np.unique(inputs[:, list(dynamics.inputs)], axis=0, return_inverse=True)
    drift = 0 if dynamics.drift is None else dynamics.drift
    # Runs with equal bilinear inputs have the same state matrix, and share its LU factors.
    for level in range(len(levels)):
        runs = np.flatnonzero(which == level)
        sketcher = Sketcher(dynamics, inputs[runs[0]])
        for k in runs:
            yield _sketch(sketcher, dynamics.B @ inputs[k] + drift, starts[k])


@one_blas_thread()
@np.errstate(all="ignore")
def _sketch(sketcher: Sketcher, forcing: Array, x0: Array) -> Transient:
    """The approximate transient of one run.

    If a Krylov model settles long before its slowest pole decays, it is rebuilt with a shift that
    matches the settling time.
    """
    transient = sketcher.sketch(forcing, x0)
    time = None if sketcher.is_exact else _settled(transient.times, transient.outputs)
    if time and 10 * time * abs(transient.poles).min() < 1:
        return sketcher.sketch(forcing, x0, _SETTLING_TIME_CONSTANTS / time)
    return transient


def _longest(transients: list[Transient]) -> float:
    """The final time that shows all transients whose outputs move: the longest `_span`.

    If any of them grow exponentially, it is the shortest `_span` of the growing ones.
    """
    moving = [transient for transient in transients if transient.outputs.size] or transients
    spans = [_span(transient) for transient in moving]
    blowups = [time for time, grows in spans if grows]
    return float(min(blowups) if blowups else max(time for time, _ in spans))


def _span(transient: Transient) -> tuple[float, bool]:
    """The final time that shows this response, and whether the response grows exponentially."""
    poles, times, outputs, slopes = transient
    rates = poles.real
    if time := _settled(times, outputs):
        return time, False
    if (rates > 0).any():
        return _SETTLING_TIME_CONSTANTS / rates.max(), True
    # The response ends in a ramp if its slope settles.
    if time := _settled(times, slopes):
        return time, False
    turns = 2 * math.pi * _SHOWN_PERIODS / abs(poles[rates == 0])
    decays = -_SETTLING_TIME_CONSTANTS / rates[rates < 0]
    return np.append(turns, decays).max(initial=0) or _DEFAULT_FINAL_TIME, False


def _settled(times: Array, values: Array) -> float | None:
    """The settling time of all columns of `values`; None if none moves, or one never settles."""
    time = time_to_rest(times, values)
    return time if times[0] < time <= 0.6 * times[-1] else None


def time_to_rest(times: Array, values: Array) -> float:
    """The time from which all columns stay near their last values; `times[0]` if none moves."""
    gaps = abs(values - values[-1])
    away = (gaps > _SETTLING_TOL * gaps.max(0) + 1e3 * EPS * abs(values[-1])).any(1)
    return float(times[np.flatnonzero(away).max(initial=-1) + 1])


def _speeds(transient: Transient, end: float) -> tuple[float, float]:
    """The rate of the rise and the angular frequency of the oscillation, up to the time `end`.

    The rate is 1 / (the first time at which an output has moved by half its range). The frequency
    is estimated as max |y'| / amplitude after the rise.
    """
    shown = transient.times <= end
    times, outputs = transient.times[shown], transient.outputs[shown]
    amplitudes = np.where(outputs.any(0), np.ptp(outputs, axis=0) / 2, math.inf)
    halfway = times[(abs(outputs) >= amplitudes).any(1)]
    slopes = abs(transient.slopes[shown][times > end / 50]) / amplitudes
    return 1 / halfway.min(initial=math.inf), slopes.max(initial=0)
