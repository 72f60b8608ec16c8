"""Inputs to try on a plant that has no matrices: constants, pulses and chirps.

They find what no bilinear model of the plant shows, such as a dead zone or a limit on a rate.
"""

from collections.abc import Iterator

import numpy as np

from .._linalg.matrices import Array
from ..stability.points import corners, distinct

#: The constants along all axes together, and the fewest along each. No level is a round number.
_CONSTANTS, _LEAST_CONSTANTS = 96, 24
#: The periods of the pulses in a run, and the fractions of a period that they are high for.
_PERIODS, _DUTIES = (3, 12, 50, 200), (0.1, 0.3, 0.7, 0.9)
#: A jump takes this fraction of a period.
_EDGE = 0.004
#: The turns of a chirp, the samples in its last turn, and its amplitudes.
_TURNS, _SAMPLES_PER_TURN, _AMPLITUDES = 40, 12, (1, 0.2)


def constants(count: int) -> tuple[Array, float]:
    """Points along each axis and at some corners; and their spacing on an axis."""
    levels = max(_CONSTANTS // max(count, 1), _LEAST_CONSTANTS)
    along = (np.arange(levels) + 0.382) * 2 / levels - 1
    lines = (np.eye(count)[:, None] * along[:, None]).reshape(count * levels, count)
    return distinct(np.vstack([corners(count, 8), lines])), 2 / levels


def moving(rates: Array, horizon: float) -> Iterator[tuple[Array, Array]]:
    """The times and coordinates of pulses and chirps that keep to these rates.

    In turn all inputs move as one, or a single one does while the others rest at a limit.
    """
    free, rng, turn = np.flatnonzero(rates > 0), np.random.default_rng(0), 0

    def signal(times: Array, waves: Array) -> tuple[Array, Array]:
        nonlocal turn
        s = np.tile(rng.choice([-1.0, 1.0], len(rates)), (len(times), 1))
        own = [free, *free[:, None]][(turn := turn + 1) % (len(free) + 1)]
        s[:, own] = waves[:, own]
        return times, s

    for periods in _PERIODS if len(free) else ():
        slopes = np.minimum(rates * horizon / periods, 2 / _EDGE)  # per period
        for duty in _DUTIES:
            halves = 1 / slopes[free]
            knots = np.concatenate([halves, -halves, duty + halves, duty - halves, [duty / 2]]) % 1
            phases = np.unique([0, *knots, (1 + duty) / 2]) + np.arange(periods)[:, None]
            phases = np.append(phases, periods)
            # How far each phase lies inside the pulse, which is negative outside it.
            depths = duty / 2 - abs((phases - duty / 2 + 0.5) % 1 - 0.5)
            yield signal(phases * horizon / periods, np.outer(depths, slopes).clip(-1, 1))
    shares = np.linspace(0, 1, 2 * _TURNS * _SAMPLES_PER_TURN)
    for amplitude in _AMPLITUDES if len(free) else ():
        sizes = np.minimum(amplitude, rates * horizon / (4 * np.pi * _TURNS))
        yield signal(shares * horizon, np.outer(np.sin(2 * np.pi * _TURNS * shares**2), sizes))
