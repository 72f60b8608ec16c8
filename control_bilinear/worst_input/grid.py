"""The steps of a run whose error counts at its end.

They shrink towards the end, as a fast mode remembers only what happened last. A shorter run
begins later in the same steps.
"""

import math

import numpy as np

from .._linalg.matrices import Array

#: No step is longer than this share of the horizon, or of the time that is left after it.
_LONGEST, _OF_THE_REST = 2.0**-7, 0.125
#: The last steps, as a share of the shortest time constant; and the least, of the horizon.
_LAST, _SHORTEST = 0.1, 2.0**-28
#: The angle of a resonance per step. A square wave on such steps loses 1.5% of its effect.
_ANGLE = 0.6
#: The angle at which half of that effect is left. The search gives up finer steps before reach.
_WIDEST_ANGLE = 2.4
#: A mode remembers an input for this many time constants. A bilinear one can pump it, and so
#: prolongs that: with 4, the boost converter's peak was missed by a fifth.
_MEMORY = 10
#: An input of limited rate has steps of this angle, for this angle before the end.
_SLEW_ANGLE, _SLEW_MEMORY = 0.25, 12
#: The steps that may go to resonances. Those of the shortest memory are served first.
_MOST_STEPS = 3000


def step_lengths(
    poles: Array, rates: Array, horizon: float, counts_from: float
) -> tuple[Array, bool]:
    """Steps, nearly all the horizon over a power of two, of which the last span `counts_from`.

    With them comes whether they follow every resonance for as long as that remembers an input.
    """
    limited = rates[(rates > 0) & np.isfinite(rates)]
    ringing = poles[poles.imag > abs(poles.real)]
    memories = _MEMORY / np.maximum(-ringing.real, _MEMORY / horizon)
    memories = np.append(memories, _SLEW_MEMORY / limited)
    last = max(_LAST / abs(poles).max(initial=1 / (_LONGEST * horizon)), _SHORTEST * horizon)
    for angle in (_ANGLE, 2 * _ANGLE, _WIDEST_ANGLE):
        wanted = np.append(angle / ringing.imag, _SLEW_ANGLE / limited)
        shares = _backwards(wanted / horizon, memories / horizon, last / horizon)
        if len(shares) < _MOST_STEPS:
            break
    ends = np.cumsum([0, *shares])
    ends = np.append(ends[ends < 1], 1)
    if abs(ends - counts_from / horizon).min() > _SHORTEST / 2:
        ends = np.union1d(ends, counts_from / horizon)
    return horizon * np.diff(ends)[::-1], angle == _ANGLE


def _backwards(wanted: Array, memories: Array, last: float) -> list[float]:
    """The steps from the end of a run of length 1, each as short as the modes that last want."""
    steps: list[float] = []
    rest = 0.0
    while rest < 1:
        step = min(max(_OF_THE_REST * rest, last), _LONGEST)
        if len(steps) < _MOST_STEPS:
            step = wanted[memories > rest].min(initial=step)
        steps.append(2.0 ** math.floor(math.log2(max(step, _SHORTEST))))
        rest += steps[-1]
    return steps
