"""The time grid on which the error at the final time of a run is maximized.

The steps shrink towards the final time, because a fast mode depends only on the most recent input.
A shorter run uses the same grid, and begins at a later step.
"""

import math

import numpy as np

from .._linalg.matrices import Array

#: Maximum step length, as a fraction of the horizon.
_MAX_STEP = 2.0**-7
#: Maximum step length, as a fraction of the time that remains after the step.
_MAX_STEP_PER_TIME_LEFT = 0.125
#: Length of the last steps of a run, as a fraction of the fastest time constant.
_FINAL_STEP = 0.1
#: Minimum step length, as a fraction of the horizon.
_MIN_STEP = 2.0**-28
#: Phase φ = ω h, in radians, by which a resonance advances in one step. A square wave that switches
#: only on the grid keeps sin(φ/2) / (φ/2) of its effect on the resonance, here 98.5%.
_PHASE_PER_STEP = 0.6
#: Largest phase per step, in radians, at which a square wave keeps 78% of its effect. To meet the
#: step budget, the grid is first coarsened up to this phase, and only then covers less of a
#: resonance's decay.
_MAX_PHASE_PER_STEP = 2.4
#: Time before the end of a run during which a resonance is resolved, in time constants of its
#: decay. A bilinear input can pump the mode and prolong its memory: with 4 time constants, the
#: boost converter's peak error is underestimated by a fifth.
_MEMORY_TIME_CONSTANTS = 10
#: Step length times rate limit, for a rate-limited input: its largest change in one step.
_SLEW_PER_STEP = 0.25
#: Time before the end of a run during which a rate-limited input is resolved, in units of 1 / rate.
_SLEW_DURATION = 12
#: Number of steps that may be spent on resolving resonances. The grid is built backwards from the
#: end, so the resonances that decay fastest are covered first.
_STEP_BUDGET = 3000


def step_lengths(
    poles: Array, rates: Array, horizon: float, counts_from: float
) -> tuple[Array, bool]:
    """The step lengths from time 0 to `horizon`, and whether they resolve all resonances.

    `poles` are those of both models, and `rates` are the inputs' rate limits. Nearly all lengths
    are horizon / 2^k. One grid point lies `counts_from` before the end, so that a run can have
    exactly that duration. The flag is False if the step budget forced a coarser grid than
    `_PHASE_PER_STEP` asks for.
    """
    limited = rates[(rates > 0) & np.isfinite(rates)]
    ringing = poles[poles.imag > abs(poles.real)]
    memories = _MEMORY_TIME_CONSTANTS / np.maximum(-ringing.real, _MEMORY_TIME_CONSTANTS / horizon)
    memories = np.append(memories, _SLEW_DURATION / limited)
    last = max(_FINAL_STEP / abs(poles).max(initial=1 / (_MAX_STEP * horizon)), _MIN_STEP * horizon)
    for phase in (_PHASE_PER_STEP, 2 * _PHASE_PER_STEP, _MAX_PHASE_PER_STEP):
        wanted = np.append(phase / ringing.imag, _SLEW_PER_STEP / limited)
        steps = _backwards(wanted / horizon, memories / horizon, last / horizon)
        if len(steps) < _STEP_BUDGET:
            break
    ends = np.cumsum([0, *steps])
    ends = np.append(ends[ends < 1], 1)
    if abs(ends - counts_from / horizon).min() > _MIN_STEP / 2:
        ends = np.union1d(ends, counts_from / horizon)
    return horizon * np.diff(ends)[::-1], phase == _PHASE_PER_STEP


def _backwards(wanted: Array, memories: Array, last: float) -> list[float]:
    """The step lengths of a run of duration 1, as powers of two, listed backwards from its end.

    Mode i needs steps of at most `wanted[i]` during the final `memories[i]` of the run. Apart from
    that, the steps grow geometrically from the length `last`.
    """
    steps: list[float] = []
    rest = 0.0
    while rest < 1:
        step = min(max(_MAX_STEP_PER_TIME_LEFT * rest, last), _MAX_STEP)
        if len(steps) < _STEP_BUDGET:
            step = wanted[memories > rest].min(initial=step)
        steps.append(2.0 ** math.floor(math.log2(max(step, _MIN_STEP))))
        rest += steps[-1]
    return steps
