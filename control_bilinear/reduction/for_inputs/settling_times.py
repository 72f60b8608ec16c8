"""How long a plant takes to settle, in the slowest and the quickest part of its range."""

import math

import numpy as np

from ..._linalg.matrices import Array
from ...errors import UnstableSystemError
from ...fitting.scaling import InputScaling
from ...simulation.settling import plant_settling_time, plant_time_to_settle
from ...system.nonlinear import Plant

#: The most starts that are tried along the diagonal of the range. Elsewhere it is the first alone.
_MOST_STARTS = 3


def settling_times(
    sys: Plant,
    scaling: InputScaling,
    limits: tuple[Array, Array],
    marks: Array,
    starts: Array,
    must_settle: bool,
) -> list[float]:
    """The times at some constant inputs, which include the formulas' landmarks `marks`.

    From the slower end of the diagonal, one bilinear input after another goes to its other limit,
    and stays there if the plant is then slower still.
    """
    known: dict[bytes, float] = {}

    def time_at(u: Array, count: int = 1) -> float:
        if (key := u.tobytes()) not in known:
            known[key] = plant_time_to_settle(sys, u, starts[:count])
        if must_settle and math.isinf(known[key]):
            raise UnstableSystemError(
                f"{sys.name} never settles at u = {u}, so no error of a model holds for all time. "
                "Give interval=TimeWindow(0, T), or narrow the range."
            )
        return known[key]

    # A third of the way too, as inputs that cancel in the middle would show nothing.
    (low, high), bilinear = limits, scaling.moving[: scaling.bilinear]
    diagonal = np.array([low, (2 * low + high) / 3, high])
    for u in diagonal:
        time_at(u, _MOST_STARTS)
    slowest = max(high, np.where(np.isin(np.arange(len(low)), bilinear), low, high), key=time_at)
    for k in bilinear:
        other = slowest.copy()
        other[k] = low[k] if slowest[k] == high[k] else high[k]
        slowest = max(slowest, other, key=time_at)
    for mark in marks:
        time_at(np.where(np.isnan(mark), slowest, mark))
    times = [time for time in known.values() if time > 0]
    if times and math.isfinite(max(times)):
        return times
    return [plant_settling_time(sys, diagonal, np.resize(starts, (3, starts.shape[1])))]
