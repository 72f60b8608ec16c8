"""How long a response takes to settle, and a time grid that shows it, for callers who give none."""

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

#: A model, with the constant inputs (k, m) and the starts (k, n) of its runs.
ConstantInputCase: TypeAlias = tuple[Dynamics, Array, Array]

#: An output has settled once it stays within this fraction of its swing, which is e^-7.
_SETTLED, _TIME_CONSTANTS = 1e-3, 7
#: A response that never settles is shown for ten periods, or for this time if it has no poles.
_TURNS, _NO_POLES = 10, 10.0
#: The intervals of a grid: the fewest, the most for a fast rise, and the most for an oscillation.
_FEWEST, _MOST_FOR_RISE, _MOST = 200, 2000, 5000
#: Intervals per half rise or per radian, for a smooth plot; and per radian, against aliasing.
_FINE_DENSITY, _LEAST_DENSITY = 4, 2


def settling_time(dynamics: Dynamics, inputs: Array, starts: Array) -> float:
    """When all outputs have settled, in runs under constant `inputs` (k, m) from `starts` (k, n).

    A response that never settles gets a time that shows its growth, its ramp or ten turns.
    """
    return _longest(list(_transients(dynamics, inputs, starts)))


def time_to_settle(dynamics: Dynamics, u: Array, starts: Array) -> float:
    """The same under one input: 0 if no output moves, and infinite if one never settles."""
    transients = list(_transients(dynamics, np.tile(u, (len(starts), 1)), starts))
    if not len(transients[0].poles):  # there are only integrators, which nothing may drive
        loads = dynamics.B @ u + (0 if dynamics.drift is None else dynamics.drift)
        return math.inf if (dynamics.state_matrix(u) @ starts.T + loads[:, None]).any() else 0
    moving = [transient for transient in transients if transient.outputs.size]
    return max((_settled(each.times, each.outputs) or math.inf for each in moving), default=0)


def choose_times(runs: Sequence[ConstantInputCase], timepts: Any, timepts_num: Any) -> Array:
    """The grid for `timepts`, which may be a final time or None. It serves all of the runs."""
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
    if not stop and _LEAST_DENSITY * turn * end > _MOST:  # turns would be lost between the samples
        end = _MOST / (_LEAST_DENSITY * turn)
    wanted = max(
        _FEWEST,
        min(_FINE_DENSITY * rise * end, _MOST_FOR_RISE),
        min(_FINE_DENSITY * turn * end, _MOST),
    )
    return np.linspace(0, end, samples or int(wanted) + 1)


def _transients(dynamics: Dynamics, inputs: Array, starts: Array) -> Iterator[Transient]:
    dynamics = slowed_in_range(dynamics, inputs, 0)
    levels, which = np.unique(inputs[:, list(dynamics.inputs)], axis=0, return_inverse=True)
    drift = 0 if dynamics.drift is None else dynamics.drift
    for level in range(len(levels)):  # those with one state matrix share its factors
        runs = np.flatnonzero(which == level)
        sketcher = Sketcher(dynamics, inputs[runs[0]])
        for k in runs:
            yield _sketch(sketcher, dynamics.B @ inputs[k] + drift, starts[k])


@one_blas_thread()
@np.errstate(all="ignore")
def _sketch(sketcher: Sketcher, forcing: Array, x0: Array) -> Transient:
    """The transient. If it settles long before the slowest pole, Arnoldi needs a larger shift."""
    transient = sketcher.sketch(forcing, x0)
    time = None if sketcher.is_exact else _settled(transient.times, transient.outputs)
    if time and 10 * time * abs(transient.poles).min() < 1:
        return sketcher.sketch(forcing, x0, _TIME_CONSTANTS / time)
    return transient


def _longest(transients: list[Transient]) -> float:
    """The longest span of the runs whose outputs move; if any grow, the shortest of theirs."""
    moving = [transient for transient in transients if transient.outputs.size] or transients
    spans = [_span(transient) for transient in moving]
    blowups = [time for time, grows in spans if grows]
    return float(min(blowups) if blowups else max(time for time, _ in spans))


def _span(transient: Transient) -> tuple[float, bool]:
    """The time that shows this response, and whether it grows exponentially."""
    poles, times, outputs, slopes = transient
    rates = poles.real
    if time := _settled(times, outputs):
        return time, False
    if (rates > 0).any():
        return _TIME_CONSTANTS / rates.max(), True
    if time := _settled(times, slopes):  # a ramp
        return time, False
    turns = 2 * math.pi * _TURNS / abs(poles[rates == 0])
    return np.append(turns, -_TIME_CONSTANTS / rates[rates < 0]).max(initial=0) or _NO_POLES, False


def _settled(times: Array, values: Array) -> float | None:
    """When the last of the columns comes to rest; None if none moves, or one never rests."""
    time = time_to_rest(times, values)
    return time if times[0] < time <= 0.6 * times[-1] else None


def time_to_rest(times: Array, values: Array) -> float:
    """From when on the columns stay at their last values; the first time if they never move."""
    gaps = abs(values - values[-1])
    away = (gaps > _SETTLED * gaps.max(0) + 1e3 * EPS * abs(values[-1])).any(1)
    return float(times[np.flatnonzero(away).max(initial=-1) + 1])


def _speeds(transient: Transient, end: float) -> tuple[float, float]:
    """1 / (the time to half the swing), and the frequency max |y'| / amplitude after the rise."""
    shown = transient.times <= end
    times, outputs = transient.times[shown], transient.outputs[shown]
    amplitudes = np.where(outputs.any(0), np.ptp(outputs, axis=0) / 2, math.inf)
    halfway = times[(abs(outputs) >= amplitudes).any(1)]
    slopes = abs(transient.slopes[shown][times > end / 50]) / amplitudes
    return 1 / halfway.min(initial=math.inf), slopes.max(initial=0)
