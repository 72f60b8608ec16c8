"""The settling times of a plant at constant inputs, from its slowest to its fastest."""

import math

import numpy as np

from ..._linalg.matrices import Array
from ...errors import UnstableSystemError
from ...fitting.scaling import InputScaling
from ...simulation.settling import plant_settling_time, plant_time_to_settle
from ...system.nonlinear import Plant

#: Number of initial states that are tried for inputs on the diagonal of the range, from all low to
#: all high. Other inputs are tried from the first initial state only.
_MAX_STARTS = 3


def settling_times(
    sys: Plant,
    scaling: InputScaling,
    limits: tuple[Array, Array],
    marks: Array,
    starts: Array,
    must_settle: bool,
) -> list[float]:
    """The plant's settling times at several constant inputs, including the landmarks `marks`.

    The slowest corner of the range is sought greedily. The search starts with the bilinear inputs
    all low or all high, whichever is slower. Each in turn is then moved to its other limit, and
    kept there if the plant settles more slowly.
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

    # The inner point is at a third of the range, because inputs may cancel in the middle.
    (low, high), bilinear = limits, scaling.moving[: scaling.bilinear]
    diagonal = np.array([low, (2 * low + high) / 3, high])
    for u in diagonal:
        time_at(u, _MAX_STARTS)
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
