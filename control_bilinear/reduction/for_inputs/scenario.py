"""The runs that a model must serve: their inputs, their starts and their length."""

import enum
import math
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from ..._arguments.signals import Samples, Signal, read_inputs, read_times
from ..._linalg.matrices import TINY, Array
from ...fitting.scaling import InputScaling
from ...input_range import InputRange, limits_of
from ...intervals import Interval, TimeWindow, bands_of
from ...simulation.horizon import settling_time
from ...stepping.region import Region
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from . import shapes

#: With a band, a run holds at least so many turns of its lowest edge above 0, or of its top.
_TURNS = 2
#: Of this many recordings or more, one in so many is kept for the test alone.
_HELD_OUT = 5
#: So many of the starts are tried for how long the plant takes to settle.
_SETTLING_STARTS = 6
#: The angle of the fastest input over one run that the steps resolve: about a hundred turns.
MOST_ANGLE = 600
#: At this many times as much, the samples of a wave show another frequency.
_ALIASED = 8


class Purpose(enum.IntEnum):
    """Each purpose has random runs of its own. A repeated test counts on from `TEST`."""

    TRAINING, VALIDATION, TEST = range(3)


@dataclass(frozen=True)
class Scenario:
    """The checked arguments `inputs`, `timepts`, `interval` and `initial_states`."""

    inputs: InputRange
    scaling: InputScaling
    #: How fast each of the inputs v changes, in rad/s.
    rates: Array
    #: The highest frequency of the recordings or the bands; 0 without them.
    fastest: float
    #: Runs last from 0 to `horizon`, and errors count from `counts_from` up to the window's `stop`.
    counts_from: float
    stop: float
    horizon: float
    #: Whether the horizon is the time that the plant takes to settle.
    until_settled: bool
    #: The (low, high) rows that the inputs' frequencies lie in; none for no such limit.
    bands: Array
    #: The plant's states (count, n) that runs start from, in turn.
    starts: Array
    #: Whether those are the zero state, which is then the model's zero state too.
    from_rest: bool
    #: The caller's own signals as v, (count, times, inputs), and their times from 0.
    recordings: Array
    times: Array

    @property
    def region(self) -> Region:
        """The inputs that may occur."""
        return Region(self.rates, self.scaling.bilinear)

    def draw(self, purpose: int, runs: int, t: Array) -> Array:
        """Random inputs v, as (times, runs, inputs), at evenly spaced fractions of the horizon."""
        rng, rates = np.random.default_rng(purpose), self.rates * self.horizon
        if len(self.bands):
            top = max(MOST_ANGLE / 2, 2 * self.fastest * self.horizon)  # of a band without one
            v = shapes.in_bands(rng, t, runs, rates, np.minimum(self.bands * self.horizon, top))
        else:
            kinds = shapes.MIXED if purpose == Purpose.TRAINING else shapes.HARSH
            v = shapes.in_range(rng, t, runs, rates, self.scaling.bilinear, kinds)
        if not (count := len(self.recordings)):
            return v
        is_test = (np.arange(count) % _HELD_OUT == _HELD_OUT - 1) & (count >= _HELD_OUT)
        own = np.flatnonzero(is_test if purpose >= Purpose.TEST and is_test.any() else ~is_test)
        is_shown = purpose == Purpose.TRAINING or is_test[own[0]]
        # The recordings themselves come first, then others like them; a quarter stays as drawn.
        plain = is_shown * int(np.clip(len(own), runs // 4, runs // 2))
        for run, k in enumerate(np.resize(rng.permutation(own), 3 * runs // 4)):
            if run < plain:
                pieces = max(round(min(self.times[-1], self.stop) / self.horizon), 1)
                clock = (t + run // len(own) % pieces) * self.horizon
                for j, signal in enumerate(self.recordings[k].T):
                    v[:, run, j] = shapes.replayed(clock, self.times, signal)
            else:
                v[:, run] = shapes.like(rng, t, self.times / self.horizon, self.recordings[k])
        return v

    def start_of(self, purpose: int, runs: int) -> Array:
        """Which of the starts each run has."""
        rng = np.random.default_rng(purpose)
        return rng.permutation(np.resize(rng.permutation(len(self.starts)), runs))

    def signals(self, v: Array, times: Array | None = None) -> list[Signal]:
        """Samples of v, by default evenly over the horizon, as signals in the plant's inputs."""
        times = np.linspace(0, self.horizon, len(v)) if times is None else times
        u = self.scaling.unscaled(v)
        return [Samples(times, np.ascontiguousarray(run)) for run in u.swapaxes(0, 1)]


def read_scenario(
    sys: BilinearSS, inputs: Any, timepts: Any, interval: Interval, starts: Array | None
) -> Scenario:
    """Check the caller's arguments, and find the horizon if they do not give it."""
    times = np.zeros(0) if timepts is None else read_times(timepts)
    recorded = np.zeros((0, len(times), sys.ninputs))
    if not isinstance(inputs, InputRange):
        if timepts is None:
            raise TypeError(
                "inputs needs timepts, the times of its samples; for limits alone, write "
                "inputs=InputRange(low, high)"
            )
        recorded = np.array([s.samples for s in read_inputs(inputs, times, sys.ninputs)[0]])
        inputs = InputRange(recorded.min((0, 1)), recorded.max((0, 1)))
    low, high, rates = limits_of(inputs, sys.ninputs)
    scaling, times = InputScaling.of(low, high, sys._bilinear_inputs), times - times[:1]
    recordings = scaling.scaled(recorded)
    rates = _rates_of(times, recordings) if len(recordings) else rates[scaling.moving]
    states = np.zeros((1, sys.nstates)) if starts is None else starts.T
    bands = np.array([[band.low, band.high] for band in bands_of(interval)]).reshape(-1, 2)
    edges = bands[(bands > 0) & np.isfinite(bands)]
    fastest = float(np.append(rates if len(recordings) else [], edges).max(initial=0))
    start, stop = astuple(interval) if isinstance(interval, TimeWindow) else (0.0, math.inf)
    resolved = MOST_ANGLE / fastest if fastest else math.inf

    def settled() -> float:
        # A third of the way, as inputs that cancel in the middle would show nothing.
        constants = np.unique([low, (2 * low + high) / 3, high], axis=0)
        some = np.arange(max(len(constants), min(len(states), _SETTLING_STARTS)))
        runs = constants[some % len(constants)], states[some % len(states)]
        return settling_time(Dynamics.of(sys), *runs)

    if math.isfinite(stop):
        horizon = stop
    elif not len(times):
        turns = _TURNS * 2 * math.pi / float(edges.min(initial=math.inf))
        horizon = start + min(max(settled(), turns), resolved)
    elif (horizon := float(times[-1])) <= start:
        raise ValueError(f"timepts lasts {horizon:g} s, and so ends before the window starts")
    elif horizon > resolved:  # shorter runs lose nothing if the plant settles within them
        horizon = min(horizon, start + max(resolved, 2 * settled()))
    if horizon * edges.max(initial=0) > _ALIASED * MOST_ANGLE:
        raise ValueError(
            f"runs of {horizon:.4g} s are too long to show inputs of {edges.max():.4g} rad/s; "
            "leave out timepts, or give shorter ones"
        )
    until_settled = math.isinf(stop) and not len(times)
    return Scenario(
        inputs,
        scaling,
        rates,
        fastest,
        start,
        stop,
        horizon,
        until_settled,
        bands,
        states,
        starts is None,
        recordings,
        times,
    )


def _rates_of(times: Array, recordings: Array) -> Array:
    """Each input's mean frequency, from its slope; 0 if it is constant in every recording."""
    steps = np.diff(times)[:, None]
    slopes = (np.diff(recordings, axis=1) ** 2 / steps).sum((0, 1)) / times[-1]
    return np.sqrt(slopes / (recordings.var(1).sum(0) + TINY))
