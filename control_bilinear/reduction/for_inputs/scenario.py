"""The runs that a model must serve: their inputs, their starts and their length."""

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

#: With a band, a run holds at least so many turns of its lowest edge above 0, or of its top.
_TURNS = 2
#: A fit needs many designs, and gives each one run. A test gives each so many, for a fair figure.
_TESTS_PER_DESIGN = 3
#: One run in this number dwells on a landmark of the formulas.
_RUNS_PER_LANDMARK_RUN = 3
#: A span shows a level well if it lasts up to this number of its settling times.
_SETTLINGS = 5
#: The angle of the fastest input over one run that the steps resolve: about a hundred turns.
MOST_ANGLE = 600
#: At this many times as much, the samples of a wave show another frequency.
_ALIASED = 8
#: The angle of the fastest input over the last span. Its steps then turn by 0.3 rad; held steps of
#: 1 rad hide the lag of faster modes from a fit. Up to half as much again needs no burst.
_SHAPE_ANGLE, _NEAR_ENOUGH = 90, 1.5
#: A burst is up to this many times shorter than the span before it: the shapes' range of speeds.
_BURST_RATIO = 30
#: Each burst costs as many steps as the run; so many reach 1e8 radians in a run without a gap.
_MOST_BURSTS = 4
#: An output that hardly moves in one design would else have a huge error there. Rare pulses move
#: it far less than the runs beside them do, and must still be judged by their own response.
_LEAST_VARIATION, _LEAST_RECORDED = 1e-2, 1e-4


class Purpose(enum.IntEnum):
    """Each purpose has random runs of its own. A repeated test counts on from `TEST`."""

    TRAINING, VALIDATION, TEST = range(3)


@dataclass(frozen=True)
class Scenario:
    """The checked arguments `inputs`, `timepts`, `interval` and `initial_states`."""

    inputs: InputRange
    #: From the caller's inputs to the coordinates s of the `region`.
    scaling: InputScaling
    #: The plant's formulas, and the scaling from their values to the inputs v of a `Model`. Without
    #: formulas, that is `scaling`, and v is s.
    formulas: InputMap | None
    derived: InputScaling
    #: Rows of the caller's inputs, at which the formulas take values that a grid would miss.
    marks: Array
    #: How fast each coordinate changes, in rad/s.
    rates: Array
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
    #: The caller's own signals, as s.
    recordings: Recordings
    designs: Designs
    #: The time scales of a run, as shares of the horizon: a slow span, then ever shorter bursts of
    #: ever faster inputs. All have equally many steps.
    spans: tuple[float, ...] = (1.0,)

    @property
    def region(self) -> Region:
        """The inputs that may occur."""
        box = self.rates, self.scaling.bilinear
        if self.formulas is None:
            return Region(*box)
        return FormulaRegion(
            *box, self.formulas, self.scaling, self.derived, self.limits, self.marks
        )

    @property
    def search_region(self) -> Region:
        """The same for a search, which can choose only the plant's own inputs by their sign."""
        return replace(self.region, bilinear=len(self.rates)) if self.formulas else self.region

    @property
    def limits(self) -> tuple[Array, Array]:
        """The lowest and the highest value of each input."""
        return limits_of(self.inputs, len(self.scaling.middle))[:2]

    @property
    def derived_rates(self) -> Array:
        """How fast each of the inputs v changes."""
        if self.formulas is None:
            return self.rates
        uses = self.formulas.uses[np.ix_(self.derived.moving, self.scaling.moving)]
        return np.where(uses, self.rates, 0).max(1, initial=0)

    @property
    def is_range(self) -> bool:
        """Whether all inputs within the limits may occur, and not just recordings or waves."""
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
        """Whether some inputs are parameters."""
        return bool(len(self.designs.columns))

    @property
    def fastest(self) -> float:
        """The highest frequency of the recordings or the bands; 0 without them."""
        return _fastest(self.rates, self.recordings, self.bands)

    @property
    def least_variation(self) -> float:
        """The variation that a group is measured against at least, as a share of that of all."""
        return _LEAST_RECORDED if self.recordings.count else _LEAST_VARIATION

    def reaching(self, angle: float) -> Scenario:
        """The same with bursts, if inputs that turn by this angle in a run need them."""
        if (ratio := angle / _SHAPE_ANGLE) <= _NEAR_ENOUGH:
            return self
        bursts = min(math.ceil(math.log(ratio / _NEAR_ENOUGH, _BURST_RATIO)), _MOST_BURSTS)
        spans = np.geomspace(1, 1 / ratio, bursts + 1)
        return replace(self, spans=tuple(spans / spans.sum()))

    def fixing(self, values: dict[int, float]) -> Scenario:
        """The same with these inputs of the bilinear system held at these values."""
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
        """Random coordinates (times, runs, count), at the evenly spaced fractions t of each span.

        `suspects` are designs to put in the place of the first ones.
        """
        rng, bilinear = np.random.default_rng(purpose), self.scaling.bilinear
        rates, *faster = (self.rates * self.horizon * span for span in self.spans)
        kinds = shapes.MIXED if purpose == Purpose.TRAINING else shapes.HARSH
        if len(self.bands):
            top = max(MOST_ANGLE / 2, 2 * self.fastest * self.horizon)  # of a band without one
            v = shapes.in_bands(rng, t, runs, rates, np.minimum(self.bands * self.horizon, top))
        else:
            v = shapes.in_range(rng, t, runs, rates, bilinear, kinds)
        if self.has_designs:
            groups = self.groups(purpose, runs)
            first, count = np.unique(groups, return_index=True)[1], groups[-1] + 1
            if not len(self.bands):  # so that each design shows how much its outputs can vary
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
        """Runs (times, runs, count) of which some dwell on the region's landmarks.

        An input that cannot jump stays on one. Another does so for the upper half of its values.
        """
        marks, v = self.region.landmarks, v.copy()
        runs = range(_RUNS_PER_LANDMARK_RUN - 1, v.shape[1], _RUNS_PER_LANDMARK_RUN)
        for run, mark in zip(runs if self.is_range else (), itertools.cycle(marks), strict=False):
            own = np.flatnonzero(~np.isnan(mark))
            is_there = (v[:, run, own[:1]] >= 0) | np.isfinite(self.rates[own])
            v[:, run, own] = np.where(is_there, mark[own], v[:, run, own])
        return v

    def groups(self, purpose: int, runs: int) -> Array:
        """Each run's group, which is judged by its own variation: a design, or the recordings."""
        if self.recordings.count:
            return 1 * (np.arange(runs) >= self.recordings.nearest(runs))
        each = _TESTS_PER_DESIGN if purpose >= Purpose.TEST else 1
        return np.arange(runs) // each * self.has_designs

    def cells(self, purpose: int, samples: int, runs: int) -> Array:
        """A number for each group and span, as (samples, runs). Each has an error of its own."""
        spans = np.arange(samples) * len(self.spans) // samples
        return self.groups(purpose, runs) * len(self.spans) + spans[:, None]

    def start_of(self, purpose: int, runs: int) -> Array:
        """Which of the starts each run has."""
        rng = np.random.default_rng(purpose)
        return rng.permutation(np.resize(rng.permutation(len(self.starts)), runs))

    def signals(self, v: Array, times: Array | None = None) -> list[Signal]:
        """Samples of s, by default evenly over each span, as signals in the caller's inputs."""
        if times is None:
            ends = self.horizon * np.cumsum([0, *self.spans])
            places = np.linspace(0, len(self.spans), len(v))
            times = np.interp(places, np.arange(len(ends)), ends)
        u = np.clip(self.scaling.unscaled(v), *self.limits)  # against rounding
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
        scaling = InputScaling.of(
            low, high, np.flatnonzero(formulas.uses[bilinear].any(0)).tolist()
        )
        marks = find_landmarks(formulas, low, high)
        derived = derived_scaling(formulas, low, high, bilinear, marks)
    recordings = replace(recorded, samples=scaling.scaled(recorded.samples))
    rates = recordings.rates() if recordings.count else rates[scaling.moving]
    states = np.zeros((1, sys.nstates)) if starts is None else starts.T
    bands = np.array([[band.low, band.high] for band in bands_of(interval)]).reshape(-1, 2)
    edges, fastest = _edges(bands), _fastest(rates, recordings, bands)
    resolved = MOST_ANGLE / fastest if fastest else math.inf

    designs = find_designs(sys, scaling, np.flatnonzero((rates == 0) & (not recordings.count)))
    for_all_time = math.isinf(stop) and not (recordings.count or len(bands))
    settling = functools.cache(
        lambda: settling_times(sys, scaling, (low, high), marks, states, for_all_time)
    )
    if for_all_time:
        settling()  # which refuses a plant that does not settle
    if math.isfinite(stop):
        horizon = stop
    elif not len(times):
        turns = _TURNS * 2 * math.pi / float(edges.min(initial=math.inf))
        horizon = start + min(max(*settling(), turns), resolved)
    elif (horizon := float(recordings.times[-1])) <= start:
        raise ValueError(f"timepts lasts {horizon:g} s, and so ends before the window starts")
    elif horizon > resolved:  # shorter runs lose nothing if the plant settles within them
        horizon = min(horizon, start + max(resolved, 2 * max(settling())))
    if horizon * edges.max(initial=0) > _ALIASED * MOST_ANGLE:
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
        top = max(top, _SHAPE_ANGLE / (_SETTLINGS * min(settling())))  # for the quickest level
    return scenario.reaching(scenario.is_range * horizon * top)


def _edges(bands: Array) -> Array:
    return bands[(bands > 0) & np.isfinite(bands)]


def _fastest(rates: Array, recordings: Recordings, bands: Array) -> float:
    return float(np.append(rates if recordings.count else [], _edges(bands)).max(initial=0))
