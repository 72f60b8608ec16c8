"""The operating conditions of a reduced model, and random runs that are drawn from them.

The conditions are the admissible inputs, the initial states and the length of a run (the horizon).
"""

from __future__ import annotations

import enum
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from ..._arguments.signals import Samples, Signal
from ..._arguments.times import read_times
from ..._linalg.matrices import Array
from ...fitting.scaling import InputScaling
from ...formulas.input_map import InputMap
from ...formulas.landmarks import find_landmarks
from ...input_range import InputRange, in_order_of, limits_of
from ...intervals import Interval, TimeWindow, bands_of
from ...stepping.region import Region
from ...system.mapped import System
from ...system.nonlinear import Plant
from . import shapes
from .designs import Designs, find_designs
from .formula_region import FormulaRegion, derived_scaling
from .recordings import Recordings, check_window, read_recordings
from .settling_times import settling_times

#: With a frequency band, a run lasts at least 2 periods of the lowest band edge above 0.
_MIN_PERIODS = 2
#: Number of test runs for each set of parameter values (design), so that its error is estimated
#: fairly. A fit needs many designs, and gives each only one run.
_TEST_RUNS_PER_DESIGN = 3
#: Every third run holds an input at a landmark, a value at which an input formula has a narrow
#: feature.
_RUNS_PER_LANDMARK_RUN = 3
#: Longest duration of a run's fastest time scale, in settling times at the input for which the
#: plant settles fastest. A longer one would not resolve that response.
_MAX_SETTLING_TIMES_PER_SPAN = 5
#: Largest product of an input's frequency and the horizon that the time steps of a run resolve. It
#: corresponds to about 100 periods.
MAX_RUN_RADIANS = 600
#: Multiple of `MAX_RUN_RADIANS` beyond which a sampled sine wave is aliased.
_ALIASING_FACTOR = 8
#: Phase advance of the fastest input over the shortest time scale of a run. That is 0.3 rad per
#: step; with 1 rad per step, a fit cannot see the phase lag of faster modes.
_LAST_SPAN_RADIANS = 90
#: Factor by which `_LAST_SPAN_RADIANS` may be exceeded before a run gets a further time scale.
_LAST_SPAN_SLACK = 1.5
#: Largest ratio of the durations of successive time scales of a run. It is the range of speeds that
#: the random signals in `shapes` cover.
_MAX_SPAN_RATIO = 30
#: Largest number of bursts, the short and fast time scales at the end of a run. Each costs as many
#: steps as the slow part. Four cover every frequency up to 1e8 radians per horizon.
_MAX_BURSTS = 4
#: Lower limit on an output's variation within one group of runs, relative to its variation in all
#: runs. Without it, a design in which the output hardly moves would have a huge relative error.
_MIN_GROUP_VARIATION = 1e-2
#: The value of `_MIN_GROUP_VARIATION` for recordings. It is lower, as recorded rare pulses move an
#: output far less than the random runs do, and must still be judged relative to their own response.
_MIN_RECORDED_VARIATION = 1e-4


class Purpose(enum.IntEnum):
    """What a set of runs is for, and its random seed. Repeated tests use TEST + 1, TEST + 2, ..."""

    TRAINING, VALIDATION, TEST = range(3)


@dataclass(frozen=True)
class Scenario:
    """The checked arguments `inputs`, `timepts`, `interval` and `initial_states`."""

    inputs: InputRange
    #: The map from the caller's inputs to the scaled inputs s in [-1, 1], the `region`'s
    #: coordinates.
    scaling: InputScaling
    #: The input formulas of a `MappedSS` plant, or None.
    formulas: InputMap | None
    #: The map from the formulas' values to the inputs v of a `Model`. Without formulas, it equals
    #: `scaling`, and v = s.
    derived: InputScaling
    #: The landmarks: rows of the caller's inputs at which a formula takes a value that a regular
    #: grid would miss.
    marks: Array
    #: The bandwidth of each scaled input in rad/s: 0 for a parameter, and infinite if it may jump.
    rates: Array
    #: Errors count from the time `counts_from` to `stop`, the ends of the caller's time window.
    counts_from: float
    stop: float
    #: The duration of each run, in seconds.
    horizon: float
    #: Whether the horizon is the time that the plant takes to settle.
    until_settled: bool
    #: The frequency bands of the inputs, as rows (low, high) in rad/s; empty if none was given.
    bands: Array
    #: The plant's initial states (count, n), which the runs take in turn.
    starts: Array
    #: Whether no initial states were given. The plant and the model then both start from x = 0.
    from_rest: bool
    #: The caller's input signals, scaled to [-1, 1].
    recordings: Recordings
    designs: Designs
    #: The durations of the consecutive parts (time scales) of a run, as fractions of the horizon. A
    #: slow part comes first, and then ever shorter bursts of ever faster inputs. All parts have the
    #: same number of steps.
    spans: tuple[float, ...] = (1.0,)

    @property
    def region(self) -> Region:
        """The set of admissible inputs."""
        box = self.rates, self.scaling.bilinear
        if self.formulas is None:
            return Region(*box)
        return FormulaRegion(
            *box, self.formulas, self.scaling, self.derived, self.limits, self.marks
        )

    @property
    def search_region(self) -> Region:
        """The `region` for a worst-input search, in which all inputs of formulas count as bilinear.

        The search sets any other input to a limit by the sign of its effect, which is valid only if
        the input enters linearly.
        """
        return replace(self.region, bilinear=len(self.rates)) if self.formulas else self.region

    @property
    def limits(self) -> tuple[Array, Array]:
        """The lowest and the highest value of each input."""
        return limits_of(self.inputs, len(self.scaling.middle))[:2]

    @property
    def derived_rates(self) -> Array:
        """The bandwidth of each model input v in rad/s: the highest among its formula's inputs."""
        if self.formulas is None:
            return self.rates
        uses = self.formulas.uses[np.ix_(self.derived.moving, self.scaling.moving)]
        return np.where(uses, self.rates, 0).max(1, initial=0)

    @property
    def is_range(self) -> bool:
        """Whether any signal within the limits may occur, not just recordings or sine waves."""
        return not (self.recordings.count or len(self.bands))

    @property
    def for_all_time(self) -> bool:
        """Whether the peak errors must hold beyond the horizon too."""
        return self.is_range and math.isinf(self.stop)

    @property
    def may_step(self) -> bool:
        """Whether some input may jump from any value in its range to any other."""
        return self.is_range and bool(np.isinf(self.rates).any())

    @property
    def has_designs(self) -> bool:
        """Whether some inputs are parameters, which are constant within a run."""
        return bool(len(self.designs.columns))

    @property
    def fastest(self) -> float:
        """The highest frequency of the recordings or the bands in rad/s; 0 without either."""
        return _fastest(self.rates, self.recordings, self.bands)

    @property
    def least_variation(self) -> float:
        """The floor on an output's variation in a group of runs, relative to that in all runs."""
        return _MIN_RECORDED_VARIATION if self.recordings.count else _MIN_GROUP_VARIATION

    def reaching(self, angle: float) -> Scenario:
        """A copy with enough `spans` to resolve an input whose frequency is angle / horizon."""
        if (ratio := angle / _LAST_SPAN_RADIANS) <= _LAST_SPAN_SLACK:
            return self
        bursts = min(math.ceil(math.log(ratio / _LAST_SPAN_SLACK, _MAX_SPAN_RATIO)), _MAX_BURSTS)
        spans = np.geomspace(1, 1 / ratio, bursts + 1)
        return replace(self, spans=tuple(spans / spans.sum()))

    def fixing(self, values: dict[int, float]) -> Scenario:
        """A copy in which the bilinear system's input k is held at ``values[k]``, for each k."""
        derived = self.derived.fixing(values)
        if self.formulas is not None:
            return replace(self, derived=derived)
        kept = np.isin(self.scaling.moving, derived.moving)
        columns, gaps = (part[kept[self.designs.columns]] for part in self.designs)
        return replace(
            self,
            scaling=derived,
            derived=derived,
            rates=self.rates[kept],
            recordings=replace(self.recordings, samples=self.recordings.samples[:, :, kept]),
            designs=Designs(np.cumsum(kept)[columns] - 1, gaps),
        )

    def draw(self, purpose: int, runs: int, t: Array, suspects: Array | None = None) -> Array:
        """Random scaled inputs (times, runs, count), for all time scales of a run in sequence.

        Each time scale is sampled at the evenly spaced fractions t of its duration. `suspects` are
        rows of parameter values that replace the first random designs.
        """
        rng, bilinear = np.random.default_rng(purpose), self.scaling.bilinear
        rates, *faster = (self.rates * self.horizon * span for span in self.spans)
        kinds = shapes.MIXED if purpose == Purpose.TRAINING else shapes.HARSH
        if len(self.bands):
            # The frequency at which a band without an upper edge is cut, in radians per horizon.
            top = max(MAX_RUN_RADIANS / 2, 2 * self.fastest * self.horizon)
            v = shapes.in_bands(rng, t, runs, rates, np.minimum(self.bands * self.horizon, top))
        else:
            v = shapes.in_range(rng, t, runs, rates, bilinear, kinds)
        if self.has_designs:
            groups = self.groups(purpose, runs)
            first, count = np.unique(groups, return_index=True)[1], groups[-1] + 1
            # A full-range step shows how much the outputs can vary in each design.
            if not len(self.bands):
                v[:, first] = shapes.with_steps(rng, t, v[:, first], rates)
            designs = self.designs.draw(rng, count, count // 3 if suspects is None else 0)
            if suspects is not None:
                designs[: len(suspects)] = suspects[:count]
            v[:, :, self.designs.columns] = designs[groups]
        if self.recordings.count:
            pieces = max(round(min(self.recordings.times[-1], self.stop) / self.horizon), 1)
            own = self.recordings.draw(rng, purpose, runs, t, self.horizon, pieces)
            v[:, : own.shape[1]] = own
        for k, rates in enumerate(faster, 1):
            kinds = shapes.FASTEST if k == len(faster) else kinds
            burst = shapes.in_range(rng, t[t > 0], runs, rates, bilinear, kinds)
            v = np.concatenate([v, shapes.continuing(v[-1], burst, t[t > 0], rates)])
        return v

    def with_landmarks(self, v: Array) -> Array:
        """A copy of the runs v (times, runs, count), of which some are moved to the `marks`.

        In such a run, an input with a finite bandwidth stays at the landmark throughout. An input
        that may jump is there whenever the landmark's first input was in the upper half of its
        range.
        """
        marks, v = self.region.landmarks, v.copy()
        runs = range(_RUNS_PER_LANDMARK_RUN - 1, v.shape[1], _RUNS_PER_LANDMARK_RUN)
        for run, mark in zip(runs if self.is_range else (), itertools.cycle(marks), strict=False):
            own = np.flatnonzero(~np.isnan(mark))
            is_there = (v[:, run, own[:1]] >= 0) | np.isfinite(self.rates[own])
            v[:, run, own] = np.where(is_there, mark[own], v[:, run, own])
        return v

    def groups(self, purpose: int, runs: int) -> Array:
        """The index of each run's group. A group's errors are relative to its own output variation.

        With parameters, the runs of one design form a group. With recordings, the runs that are
        closest to them form group 0, and the others group 1. Otherwise there is one group.
        """
        if self.recordings.count:
            return 1 * (np.arange(runs) >= self.recordings.nearest(runs))
        each = _TEST_RUNS_PER_DESIGN if purpose >= Purpose.TEST else 1
        return np.arange(runs) // each * self.has_designs

    def cells(self, purpose: int, samples: int, runs: int) -> Array:
        """An index (samples, runs) for each pair of a group and a time scale.

        The simulated error is computed separately for each index.
        """
        spans = np.arange(samples) * len(self.spans) // samples
        return self.groups(purpose, runs) * len(self.spans) + spans[:, None]

    def start_of(self, purpose: int, runs: int) -> Array:
        """For each run, the index of its initial state in `starts`."""
        rng = np.random.default_rng(purpose)
        return rng.permutation(np.resize(rng.permutation(len(self.starts)), runs))

    def signals(self, v: Array, times: Array | None = None) -> list[Signal]:
        """The scaled inputs v (times, runs, count) as one signal per run, in the caller's units.

        Without `times`, the samples are evenly spaced within each time scale.
        """
        if times is None:
            ends = self.horizon * np.cumsum([0, *self.spans])
            places = np.linspace(0, len(self.spans), len(v))
            times = np.interp(places, np.arange(len(ends)), ends)
        u = np.clip(self.scaling.unscaled(v), *self.limits)  # Rounding must not cross a limit.
        return [Samples(times, np.ascontiguousarray(run)) for run in u.swapaxes(0, 1)]


def read_scenario(
    sys: Plant,
    inputs: Any,
    timepts: Any,
    interval: Interval,
    starts: Array | None,
    also_bilinear: Sequence[int] = (),
) -> Scenario:
    """Check the caller's arguments, and find the horizon if they do not give it.

    `also_bilinear` are inputs that a model multiplies with its states, though the plant may not.
    """
    start, stop = astuple(interval) if isinstance(interval, TimeWindow) else (0.0, math.inf)
    times = np.zeros(0) if timepts is None else read_times(timepts)
    recorded = Recordings(times - times[:1], np.zeros((0, len(times), sys.ninputs)))
    if not isinstance(inputs, InputRange):
        if timepts is None:
            raise TypeError(
                "inputs needs timepts, the times of its samples; for limits alone, write "
                "inputs=InputRange(low, high)"
            )
        recorded, inputs = read_recordings(inputs, times, sys)
        check_window(times, start, stop)
    inputs = in_order_of(inputs, sys.input_labels)
    low, high, rates = limits_of(inputs, sys.ninputs)
    own = sys._bilinear._bilinear_inputs if isinstance(sys, System) else range(sys.ninputs)
    formulas, bilinear = sys._input_map, [*own, *also_bilinear]
    if formulas is None:
        scaling = derived = InputScaling.of(low, high, bilinear)
        marks = np.zeros((0, sys.ninputs))
    else:
        formulas.check_finite(low, high)
        in_bilinear_terms = np.flatnonzero(formulas.uses[bilinear].any(0)).tolist()
        scaling = InputScaling.of(low, high, in_bilinear_terms)
        marks = find_landmarks(formulas, low, high)
        derived = derived_scaling(formulas, low, high, bilinear, marks)
    recordings = replace(recorded, samples=scaling.scaled(recorded.samples))
    rates = recordings.rates() if recordings.count else rates[scaling.moving]
    states = np.zeros((1, sys.nstates)) if starts is None else starts.T
    bands = np.array([[band.low, band.high] for band in bands_of(interval)]).reshape(-1, 2)
    edges, fastest = _edges(bands), _fastest(rates, recordings, bands)
    resolved = MAX_RUN_RADIANS / fastest if fastest else math.inf

    designs = find_designs(sys, scaling, np.flatnonzero((rates == 0) & (not recordings.count)))
    for_all_time = math.isinf(stop) and not (recordings.count or len(bands))
    settling = functools.cache(
        lambda: settling_times(sys, scaling, (low, high), marks, states, for_all_time)
    )
    if for_all_time:
        settling()  # This raises if the plant does not settle.
    if math.isfinite(stop):
        horizon = stop
    elif not len(times):
        turns = _MIN_PERIODS * 2 * math.pi / float(edges.min(initial=math.inf))
        horizon = start + min(max(*settling(), turns), resolved)
    elif (horizon := float(recordings.times[-1])) <= start:
        raise ValueError(f"timepts lasts {horizon:g} s, and so ends before the window starts")
    # Runs this long cannot resolve the inputs. Shorter runs lose nothing if the plant settles
    # within them.
    elif horizon > resolved:
        horizon = min(horizon, start + max(resolved, 2 * max(settling())))
    if horizon * edges.max(initial=0) > _ALIASING_FACTOR * MAX_RUN_RADIANS:
        raise ValueError(
            f"runs of {horizon:.4g} s are too long to show inputs of {edges.max():.4g} rad/s; "
            "leave out timepts, or give shorter ones"
        )
    scenario = Scenario(
        inputs=inputs,
        scaling=scaling,
        formulas=formulas,
        derived=derived,
        marks=marks,
        rates=rates,
        counts_from=start,
        stop=stop,
        horizon=horizon,
        until_settled=math.isinf(stop) and not len(times),
        bands=bands,
        starts=states,
        from_rest=starts is None,
        recordings=recordings,
        designs=designs,
    )
    top = rates[rates < math.inf].max(initial=0)
    if scenario.until_settled and scenario.may_step:
        # Also resolve the response at the input for which the plant settles fastest.
        top = max(top, _LAST_SPAN_RADIANS / (_MAX_SETTLING_TIMES_PER_SPAN * min(settling())))
    return scenario.reaching(scenario.is_range * horizon * top)


def _edges(bands: Array) -> Array:
    return bands[(bands > 0) & np.isfinite(bands)]


def _fastest(rates: Array, recordings: Recordings, bands: Array) -> float:
    return float(np.append(rates if recordings.count else [], _edges(bands)).max(initial=0))
