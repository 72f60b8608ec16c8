"""Test inputs for a nonlinear black-box plant: constants, pulse trains and chirps.

They reveal effects that no bilinear surrogate of the plant shows, such as a dead zone or a rate
limit.
"""

from collections.abc import Iterator

import numpy as np

from .._linalg.matrices import Array
from ..stability.points import corners, distinct

#: Number of constant inputs to try, divided evenly among the coordinate axes.
_TOTAL_LEVELS = 96
#: Minimum number of constant inputs along each coordinate axis.
_MIN_LEVELS_PER_AXIS = 24
#: The numbers of periods that the pulse trains have within the horizon.
_PULSES_PER_RUN = (3, 12, 50, 200)
#: The fractions of a period for which a pulse is high.
_DUTY_CYCLES = (0.1, 0.3, 0.7, 0.9)
#: Duration of a pulse's edge, as a fraction of the period, unless a rate limit makes it longer.
_MIN_RISE_TIME = 0.004
#: Number of periods in a chirp, whose frequency rises linearly from zero.
_CHIRP_PERIODS = 40
#: Number of samples in the last, and shortest, period of a chirp.
_CHIRP_SAMPLES_PER_PERIOD = 12
#: The amplitudes of the chirps, relative to half the input's range.
_CHIRP_AMPLITUDES = (1, 0.2)


def constants(count: int) -> tuple[Array, float]:
    """Constant test inputs in `count` coordinates, and the spacing of their levels.

    The points (rows, count) lie along each coordinate axis and at some corners of the box.
    """
    levels = max(_TOTAL_LEVELS // max(count, 1), _MIN_LEVELS_PER_AXIS)
    along = (np.arange(levels) + 0.382) * 2 / levels - 1  # the offset avoids round numbers
    lines = (np.eye(count)[:, None] * along[:, None]).reshape(count * levels, count)
    return distinct(np.vstack([corners(count, 8), lines])), 2 / levels


def moving(rates: Array, horizon: float) -> Iterator[tuple[Array, Array]]:
    """Yield (times, coordinates) of pulse trains and chirps that obey the rate limits `rates`.

    Successive signals take turns: either all inputs move together, or one input moves while each of
    the others stays at -1 or 1.
    """
    free, rng, turn = np.flatnonzero(rates > 0), np.random.default_rng(0), 0
    if not len(free):
        return

    def signal(times: Array, waves: Array) -> tuple[Array, Array]:
        nonlocal turn
        s = np.tile(rng.choice([-1.0, 1.0], len(rates)), (len(times), 1))
        own = [free, *free[:, None]][(turn := turn + 1) % (len(free) + 1)]
        s[:, own] = waves[:, own]
        return times, s

    for periods in _PULSES_PER_RUN:
        slopes = np.minimum(
            rates * horizon / periods, 2 / _MIN_RISE_TIME
        )  # largest change of s per period
        for duty in _DUTY_CYCLES:
            halves = 1 / slopes[free]
            knots = np.concatenate([halves, -halves, duty + halves, duty - halves, [duty / 2]]) % 1
            phases = np.unique([0, *knots, (1 + duty) / 2]) + np.arange(periods)[:, None]
            phases = np.append(phases, periods)
            # The signed distance from each phase to the nearest edge of the pulse, in periods:
            # positive while the pulse is high, and negative while it is low.
            depths = duty / 2 - abs((phases - duty / 2 + 0.5) % 1 - 0.5)
            yield signal(phases * horizon / periods, np.outer(depths, slopes).clip(-1, 1))
    fractions = np.linspace(0, 1, 2 * _CHIRP_PERIODS * _CHIRP_SAMPLES_PER_PERIOD)
    chirp = np.sin(2 * np.pi * _CHIRP_PERIODS * fractions**2)
    for amplitude in _CHIRP_AMPLITUDES:
        sizes = np.minimum(amplitude, rates * horizon / (4 * np.pi * _CHIRP_PERIODS))
        yield signal(fractions * horizon, np.outer(chirp, sizes))
