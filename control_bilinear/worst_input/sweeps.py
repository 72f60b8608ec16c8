"""Local improvement of piecewise-constant inputs, to maximize an output error at the final time.

With the later inputs fixed, the final error is affine in the state after any step, and its gradient
is the adjoint state. A sweep computes the adjoints backwards in time, and then goes forward and
picks at each step the input that maximizes the final error. So a sweep never lowers that error.

Coordinates that may jump are called switched if they are bilinear, and signed if they are not,
since only a sign must then be chosen. Rate-limited coordinates are improved by gradient steps. A
landmark is a point where the inputs' formulas take values that an even grid would miss.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from .._linalg.matrices import Array
from ..stepping.model import Model
from ..stepping.region import Region
from ..stepping.runs import HeldRuns, march, march_back, row_products
from .maps import MapCache
from .slew import best_slewed

#: Memory limit, in bytes, of the arrays of the runs that are simulated together.
_MAX_BATCH_BYTES = 4e7
#: For 1, 2 or 3 bilinear inputs that may jump: the number of levels in [-1, 1] that a coarse and a
#: fine sweep try for each. With more such inputs, a step tries only its own levels, those of the
#: adjacent steps, and the corner that the gradient points to.
_LEVEL_COUNTS = {1: (3, 9), 2: (3, 5), 3: (2, 3)}
#: A rate-limited bilinear input is quantized, so that steps can share their cached maps. This is
#: the largest quantum, as a fraction of the change that the rate limit allows in one step.
_QUANTUM_PER_MOVE = 0.5
#: Largest quantum of a rate-limited bilinear input on any step, relative to half its range.
_MAX_QUANTUM = 2.0**-5
#: Finite-difference step for the derivative of the model's inputs v in a coordinate s.
_DIFFERENCE_STEP = 1e-6
#: Factor on the step size of the rate-limited inputs after a gradient step that fails to raise the
#: error. After a success the step size doubles.
_BACKTRACKING_FACTOR = 0.3


@dataclass
class Runs:
    """A batch of piecewise-constant inputs on one time grid. Axis 0 of each field is the run."""

    #: The input coordinates in [-1, 1], of shape (runs, steps, coordinates).
    s: Array
    #: The index of the step at which the run begins. Earlier steps are ignored.
    begin: Array
    #: The index of the run's initial state in `Model.starts`.
    start: Array
    #: The index of the output whose error the run maximizes.
    output: Array
    #: +1 or -1: the run maximizes sign * error.
    sign: Array
    #: The objective: sign * error of that output at the final time.
    value: Array
    #: The step size in (0, 1] of the next conditional gradient step of the rate-limited inputs.
    stride: Array

    def __len__(self) -> int:
        return len(self.s)

    def __getitem__(self, which: Array) -> Runs:
        return Runs(*(getattr(self, field.name)[which] for field in fields(self)))

    def __setitem__(self, which: Array, other: Runs) -> None:
        for field in fields(self):
            getattr(self, field.name)[which] = getattr(other, field.name)


class Sweeper:
    """Improves `Runs` of `model`, whose outputs are the errors, on a grid of step `lengths`.

    A run must last at least `counts_from`. `report` is called before every simulation.
    """

    def __init__(
        self,
        model: Model,
        region: Region,
        lengths: Array,
        counts_from: float,
        report: Callable[[], None],
    ) -> None:
        self.model, self.region, self._report = model, region, report
        self._table, self._counts_from, rates = MapCache(model, region), counts_from, region.rates
        is_bilinear = np.arange(len(rates)) < region.bilinear
        self._switched = np.flatnonzero(np.isinf(rates) & is_bilinear)
        self._signed = np.flatnonzero(np.isinf(rates) & ~is_bilinear)
        self.limited = np.flatnonzero((rates > 0) & np.isfinite(rates))
        self._rounded = self.limited[self.limited < region.bilinear]
        self.parameters, self._outputs = np.flatnonzero(rates == 0), np.hstack([model.C, model.H])
        marks = np.where(np.isinf(rates), region.landmarks, np.nan)
        self._landmarks = marks[~np.isnan(marks).all(1)]
        self._set_grid(lengths)

    def _set_grid(self, lengths: Array) -> None:
        self.lengths, rates = lengths, self.region.rates
        #: For each step, the duration of a run that begins at that step.
        self.durations = np.cumsum(lengths[::-1])[::-1]
        #: The last step at which a run may begin, and still last `counts_from`.
        self.latest = int(abs(self.durations - self._counts_from).argmin())
        #: The largest change of each rate-limited coordinate between the midpoints of consecutive
        #: steps, of shape (steps - 1, limited).
        self.moves = np.outer(lengths[1:] + lengths[:-1], rates[self.limited]) / 2
        quanta = np.minimum(
            _QUANTUM_PER_MOVE * np.outer(lengths, rates[self._rounded]), _MAX_QUANTUM
        )
        self._quanta = 2 ** np.floor(np.log2(quanta))

    def halve(self, runs: Runs) -> Runs:
        """Halve every step of this sweeper's grid, and return `runs` resampled on the new grid."""
        middles, s = self.lengths / 2 - self.durations, np.repeat(runs.s, 2, axis=1)
        self._set_grid(np.repeat(self.lengths / 2, 2))
        for run, k in itertools.product(range(len(runs)), self.limited):
            s[run, :, k] = np.interp(self.lengths / 2 - self.durations, middles, runs.s[run, :, k])
        return replace(runs, s=s, begin=2 * runs.begin)

    def _batches(self, count: int, choices: int = 1) -> list[Array]:
        """Split the indices of `count` runs into batches that fit in memory.

        If the bilinear inputs are not confined to a few levels, every step of every run may need
        its own map, so the capacity of the map cache limits a batch too.
        """
        steps, width = len(self.lengths), sum(self.model.G.shape)
        most = _MAX_BATCH_BYTES / (8 * steps * (choices + 2) * width)
        if self.region.bilinear > len(self._switched) or len(self._switched) not in (
            0,
            *_LEVEL_COUNTS,
        ):
            most = min(most, self._table.capacity / steps)
        return np.array_split(np.arange(count), -(-count // max(int(most), 1)))

    def _held(self, runs: Runs) -> Array:
        """The coordinates that are simulated, as (steps, runs, count).

        Rate-limited bilinear coordinates are quantized, except where they are at a landmark.
        """
        s, quanta = runs.s.swapaxes(0, 1).copy(), self._quanta[:, None]
        exact = s[:, :, self._rounded]
        is_landmark = np.isin(exact, self.region.landmarks)
        s[:, :, self._rounded] = np.where(is_landmark, exact, np.round(exact / quanta) * quanta)
        return s

    def _w(self, s: Array) -> Array:
        """The model's input vectors w = (v, 1) for the coordinates in the last axis of `s`."""
        v = self.region.inputs(s.reshape(np.prod(s.shape[:-1]), -1))
        return np.column_stack([v, np.ones(len(v))]).reshape(*s.shape[:-1], -1)

    def held_runs(self, runs: Runs) -> HeldRuns:
        """Convert `runs` to `HeldRuns`, in which the steps before a run begins have length 0."""
        lengths = self.lengths[:, None] * (np.arange(len(self.lengths))[:, None] >= runs.begin)
        return HeldRuns(self._w(self._held(runs)), runs.start, lengths, len(self.model.F) - 1)

    def _forward(self, runs: Runs) -> Array:
        """Simulate the runs, and return (x, w) at each grid point, as (steps + 1, runs, columns).

        The final point repeats the input w of the last step.
        """
        self._report()
        s = self._held(runs)
        index = self._table.index(s, self.lengths) * (np.arange(len(s))[:, None] >= runs.begin)
        Z = march(self._table.maps, index, self.model.starts[runs.start], self._w(s))
        Z[-1, :, self.model.order :] = Z[-2, :, self.model.order :]
        return Z

    def final_errors(self, runs: Runs) -> Array:
        """The signed errors (runs, p) of all outputs at the final time; +inf after an overflow."""
        ends = [
            self._forward(runs[part])[-1] @ self._outputs.T for part in self._batches(len(runs))
        ]
        return _overflowed(np.vstack(ends))

    def largest_errors(self, runs: Runs) -> Array:
        """The peak absolute errors (runs, p), from `counts_from` after each run's beginning on."""
        left, peaks = np.append(self.durations, 0), []
        for part in self._batches(len(runs)):
            Z = self._forward(runs[part])
            for k, begin in enumerate(runs.begin[part]):
                counts = left[begin] - left >= left[self.latest]
                peaks.append(abs(Z[counts, k] @ self._outputs.T).max(0))
        return _overflowed(np.array(peaks))

    def improve(self, runs: Runs, fine: bool, any_length: bool) -> None:
        """Improve `runs` in place by one iteration.

        It updates the initial state, then the rate-limited inputs, and then the inputs that may
        jump. `fine` selects the finer set of levels, and `any_length` lets the duration of a run
        change too.
        """
        lattice = None
        if levels := _LEVEL_COUNTS.get(len(self._switched)):
            values = np.linspace(-1, 1, levels[fine])
            lattice = np.array(list(itertools.product(values, repeat=len(self._switched))))
        choices = (4 if lattice is None else len(lattice)) + len(self._landmarks)
        for part in self._batches(len(runs), choices):
            some = runs[part]
            adjoints = self._adjoints(some)
            self._begin(some, adjoints, any_length)
            if len(self.limited):
                self._slew(some, adjoints)
            if len(self._switched) + len(self._signed):
                adjoints = self._adjoints(some) if len(self.limited) else adjoints
                self._sweep(some, adjoints, lattice)
            runs[part] = some

    def at_best_lengths(self, runs: Runs) -> Runs:
        """Give each run the first step and the initial state that maximize its error, in place."""
        self._begin(runs, self._adjoints(runs), True)
        return runs

    def _adjoints(self, runs: Runs) -> Array:
        """The adjoint states, extended by a constant term, as (steps + 1, runs, order + 1).

        If a run has the state x before step j, its final signed error is
        ``adjoints[j, run] @ (x, 1)``.
        """
        self._report()
        s, r = self._held(runs), self.model.order
        index, w = self._table.index(s, self.lengths), self._w(s)
        drive = np.zeros((len(s) + 1, len(runs), r))
        drive[-1] = runs.sign[:, None] * self.model.C[runs.output]
        L = march_back(self._table.maps, np.vstack([index[:1], index]), drive)
        pushes = np.zeros(L.shape[:2])
        for k in range(w.shape[2]):
            pushes[:-1] += np.vecdot(L[1:], self._table.maps[index, :, r + k]) * w[:, :, k]
        pushes[-1] = runs.sign * np.vecdot(self.model.H[runs.output], w[-1])
        return np.dstack([L, np.cumsum(pushes[::-1], axis=0)[::-1]])

    def _begin(self, runs: Runs, adjoints: Array, any_length: bool) -> None:
        """Give each run its best initial state and, if `any_length`, its best first step."""
        adjoints, each = adjoints[: self.latest + 1], np.arange(len(runs))
        values = _overflowed(adjoints[..., :-1] @ self.model.starts.T + adjoints[..., -1:])
        if any_length:
            before, runs.begin = runs.begin, values.max(2).argmax(0)
            runs.stride[runs.begin != before] = 1
        runs.start, runs.value = values[runs.begin, each].argmax(1), values[runs.begin, each].max(1)

    def _gradient(self, runs: Runs, adjoints: Array, coordinates: Array) -> Array:
        """The derivatives (steps, runs, coordinates) of the final signed error in `coordinates`.

        The integral over each step is approximated by the midpoint rule.
        """
        model, Z = self.model, self._forward(runs)[:, :, : self.model.order]
        X, L = (Z[1:] + Z[:-1]) / 2, (adjoints[1:, :, :-1] + adjoints[:-1, :, :-1]) / 2
        in_w = L @ model.G
        for k, F in enumerate(model.F[1:]):
            in_w[:, :, k] += np.vecdot(np.tensordot(L, F, 1), X)
        in_w *= (self.lengths[:, None] * (np.arange(len(X))[:, None] >= runs.begin))[:, :, None]
        in_w[-1] += runs.sign[:, None] * model.H[runs.output]
        s, slopes = runs.s.swapaxes(0, 1), []
        for k in coordinates:
            nudged, nudge = s.copy(), np.copysign(_DIFFERENCE_STEP, -s[:, :, k])
            nudged[:, :, k] += nudge
            slopes.append(np.vecdot(in_w, self._w(nudged) - self._w(s)) / nudge)
        return np.nan_to_num(np.stack(slopes, axis=2), posinf=0, neginf=0)

    def _slew(self, runs: Runs, adjoints: Array) -> None:
        """Take a conditional gradient (Frank-Wolfe) step in the rate-limited inputs.

        A run keeps the step only if its error grows.
        """
        gradient = self._gradient(runs, adjoints, self.limited)
        trial = replace(runs, s=runs.s.copy())
        for run, (place, k) in itertools.product(range(len(runs)), enumerate(self.limited)):
            best = best_slewed(gradient[:, run, place], self.moves[:, place])
            trial.s[run, :, k] += runs.stride[run] * (best - runs.s[run, :, k])
        value = runs.sign * self.final_errors(trial)[np.arange(len(runs)), runs.output]
        gains = value > runs.value
        runs.s[gains], runs.value[gains] = trial.s[gains], value[gains]
        runs.stride = np.minimum(runs.stride * np.where(gains, 2, _BACKTRACKING_FACTOR), 1)

    def _choices(self, runs: Runs, adjoints: Array, lattice: Array | None) -> Array:
        """The candidate coordinates (steps, runs, choices, count) among which a sweep chooses.

        `lattice` lists all combinations of levels of the bilinear inputs that may jump. It is None
        if there are no such inputs, or too many.
        """
        s, switched = self._held(runs), self._switched
        s[:, :, self._signed] = 0
        if lattice is not None:
            options = np.broadcast_to(lattice, (*s.shape[:2], *lattice.shape))
        elif len(switched):  # taking an adjacent step's levels shifts a jump by one step
            own, best = s[:, :, switched], self._gradient(runs, adjoints, switched)
            around = np.concatenate([own[:1], own, own[-1:]])
            options = np.stack([own, around[:-2], around[2:], np.where(best < 0, -1, 1)], axis=2)
        else:
            return s[:, :, None]
        choices = np.repeat(s[:, :, None], options.shape[2], axis=2)
        choices[..., switched] = options
        marked = np.where(np.isnan(self._landmarks), s[:, :, None], self._landmarks)
        return np.concatenate([choices, marked], axis=2)

    def _sweep(self, runs: Runs, adjoints: Array, lattice: Array | None) -> None:
        """Go forward in time, and give the inputs that may jump their best values at each step.

        The error is linear in an input that is not bilinear, so such an input is bang-bang: it
        takes the sign of its coefficient.
        """
        model, r, each = self.model, self.model.order, np.arange(len(runs))
        choices = self._choices(runs, adjoints, lattice)
        index = self._table.index(choices, self.lengths)
        rows = self._table.times(adjoints[1:, :, :-1], index)
        rows[-1, :, :, r:] += runs.sign[:, None, None] * model.H[runs.output, None]
        choices[..., self._signed] = np.where(rows[..., r + self._signed] < 0, -1, 1)
        w = self._w(choices)
        rows[..., r] = np.vecdot(rows[..., r:], w)
        index *= (np.arange(len(index))[:, None] >= runs.begin)[:, :, None]
        z, taken = np.ones((len(runs), rows.shape[3], 1)), np.empty(index.shape[:2], int)
        z[:, :r, 0], maps = model.starts[runs.start], self._table.maps.mT
        for j, row in enumerate(rows[..., : r + 1]):
            z[:, r] = 1
            best = taken[j] = (row @ z[:, : r + 1]).argmax(1)[:, 0]
            z[:, r:, 0] = w[j, each, best]
            z[:, :r, 0] = row_products(z[:, :, 0], maps, index[j, each, best])
        runs.value = _overflowed(runs.sign * np.vecdot(self._outputs[runs.output], z[:, :, 0]))
        chosen = np.take_along_axis(choices, taken[:, :, None, None], 2)[:, :, 0].swapaxes(0, 1)
        jumping = np.append(self._switched, self._signed)
        runs.s[:, :, jumping] = chosen[:, :, jumping]


#: Replaces NaN and ±inf by +inf, so that a run that overflows counts as the worst.
_overflowed = functools.partial(np.nan_to_num, nan=np.inf, posinf=np.inf, neginf=np.inf)
