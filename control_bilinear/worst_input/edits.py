"""A derivative-free local search for the worst input, for a plant that can only be simulated.

Each trial holds one input at a random level over a random interval shortly before the error's peak.
The edit is kept if the peak grows. Only the part of the run from the edit on is simulated again.
"""

from collections.abc import Callable

import numpy as np

from .._linalg.matrices import Array
from .runs import Run, resampled, subdivide

#: Number of edits that are tried on a run.
_EDITS = 120
#: Range of the time from an edit's start to the peak, in horizons. It is drawn log-uniformly.
_LEAD_TIMES = (1e-3, 1)
#: Range of an edit's duration, relative to its lead time. Above 1, the edit goes on past the peak.
_DURATIONS = (0.1, 2)
#: Duration of an edit's edges, as a fraction of its duration, unless a rate limit makes it longer.
_MIN_RISE_TIME = 0.01
#: Relative growth of the peak for which an edit is kept. A smaller one may be integration error.
_MIN_GAIN = 1e-3

#: Simulates a run from a joint state of plant and model at the run's first time. It returns the
#: joint states (times, n) and the absolute error (times,), which is 0 where it does not count and
#: infinite if the model overflows.
Simulator = Callable[[Run, Array], tuple[Array, Array]]


def worsened(
    run: Run, x0: Array, simulate: Simulator, rates: Array, horizon: float, stop: float
) -> Run:
    """A run from the joint state `x0` whose peak error is at least that of `run`.

    Its inputs keep the rate limits `rates`, and it is not extended beyond the time `stop`.
    """
    rng = np.random.default_rng(0)
    states, errors = simulate(run, x0)
    for _ in range(_EDITS):
        if not len(rates) or not 0 < errors.max() < np.inf:
            break  # No input can change, or the run has no peak to start from.
        peak_time, lead = run.times[errors.argmax()], horizon * _log_uniform(rng, _LEAD_TIMES)
        begin = max(peak_time - lead, 0)
        end = min(begin + lead * _log_uniform(rng, _DURATIONS), stop)
        column, level = rng.integers(len(rates)), rng.choice([-1, 1, rng.uniform(-1, 1)])
        slope = min(rates[column], 2 / (_MIN_RISE_TIME * (end - begin)))
        rise = 2 / slope if slope else np.inf  # An edit of a parameter changes the whole run.

        first = max(np.searchsorted(run.times, begin - rise, "right") - 1, 0)
        last_time = min(max(peak_time, end) + lead / 2, stop)
        edges = np.clip([begin - rise, begin, end, end + rise, last_time], 0, last_time)
        kept = run.times[first:][run.times[first:] < last_time]
        tail = resampled(run, np.union1d(kept, subdivide(edges)))
        # Clipping to a funnel around the level keeps the rate limit, as both signals keep it.
        funnel = slope * np.maximum(begin - tail.times, tail.times - end).clip(0)
        tail.s[:, column] = tail.s[:, column].clip(level - funnel, level + funnel)

        tail_states, tail_errors = simulate(tail, states[first])
        if tail_errors.max() > (1 + _MIN_GAIN) * errors.max():
            times = np.append(run.times[:first], tail.times)
            run = Run(times, np.vstack([run.s[:first], tail.s]), run.start)
            states = np.vstack([states[:first], tail_states])
            errors = np.append(errors[:first], tail_errors)
    return run


def _log_uniform(rng: np.random.Generator, limits: tuple[float, float]) -> float:
    return float(np.exp(rng.uniform(*np.log(limits))))
