"""Runs that each raise one output's error at their end, and the moves that improve them.

The error at the end is affine in the state after any one step, with the adjoint as its gradient.
So a sweep goes back for the adjoints, and then forward, taking at each step the input that does
best. No sweep lowers the error.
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

#: The arrays of the runs that advance together, in bytes.
_RUN_BYTES = 4e7
#: The levels of each input that jumps, by their number: coarse ones, and fine ones. More inputs
#: than these try only the corner that the gradient points to.
_LEVELS = {1: (3, 9), 2: (3, 5), 3: (2, 3)}
#: A bilinear input of limited rate is rounded to this share of the largest move in a step, and of
#: its half range, so that steps can share their maps.
_OF_A_MOVE, _OF_THE_RANGE = 0.5, 2.0**-5
#: The difference that gives the slope of the inputs in a coordinate.
_NUDGE = 1e-6
#: After a failed move of the limited inputs, the next is so much shorter; else twice as long.
_RETREAT = 0.3


@dataclass
class Runs:
    """Held inputs on one grid, with the runs on the first axis of each field."""

    #: The coordinates (runs, steps, count).
    s: Array
    #: The step at which each begins, and the start that it has there.
    begin: Array
    start: Array
    #: The output whose error is raised, and in which direction.
    output: Array
    sign: Array
    #: That error at the end.
    value: Array
    #: The share of the way to their best guess that the inputs of limited rate try next.
    stride: Array

    def __len__(self) -> int:
        return len(self.s)

    def __getitem__(self, which: Array) -> Runs:
        return Runs(*(getattr(self, field.name)[which] for field in fields(self)))

    def __setitem__(self, which: Array, other: Runs) -> None:
        for field in fields(self):
            getattr(self, field.name)[which] = getattr(other, field.name)


class Sweeper:
    """Improves runs of `model`, whose outputs are the errors, on steps of these `lengths`."""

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
        self._take_steps(lengths)

    def _take_steps(self, lengths: Array) -> None:
        self.lengths, rates = lengths, self.region.rates
        #: How long a run lasts that begins at each step, and the last step where it may.
        self.durations = np.cumsum(lengths[::-1])[::-1]
        self.latest = int(abs(self.durations - self._counts_from).argmin())
        #: How far each limited coordinate can move from the middle of a step to that of the next.
        self.moves = np.outer(lengths[1:] + lengths[:-1], rates[self.limited]) / 2
        cells = np.minimum(_OF_A_MOVE * np.outer(lengths, rates[self._rounded]), _OF_THE_RANGE)
        self._cells = 2 ** np.floor(np.log2(cells))

    def halve(self, runs: Runs) -> Runs:
        """Cut each step in two, and give these runs on the new steps."""
        middles, s = self.lengths / 2 - self.durations, np.repeat(runs.s, 2, axis=1)
        self._take_steps(np.repeat(self.lengths / 2, 2))
        for run, k in itertools.product(range(len(runs)), self.limited):
            s[run, :, k] = np.interp(self.lengths / 2 - self.durations, middles, runs.s[run, :, k])
        return replace(runs, s=s, begin=2 * runs.begin)

    def _parts(self, count: int, choices: int = 1) -> list[Array]:
        """Groups of runs that fit in memory. Only few inputs that jump have few maps."""
        steps, width = len(self.lengths), sum(self.model.G.shape)
        most = _RUN_BYTES / (8 * steps * (choices + 2) * width)
        if self.region.bilinear > len(self._switched) or len(self._switched) not in (0, *_LEVELS):
            most = min(most, self._table.capacity / steps)
        return np.array_split(np.arange(count), -(-count // max(int(most), 1)))

    def _held(self, runs: Runs) -> Array:
        """The coordinates that are stepped, as (steps, runs, count)."""
        s, cells = runs.s.swapaxes(0, 1).copy(), self._cells[:, None]
        exact = s[:, :, self._rounded]
        is_landmark = np.isin(exact, self.region.landmarks)
        s[:, :, self._rounded] = np.where(is_landmark, exact, np.round(exact / cells) * cells)
        return s

    def _w(self, s: Array) -> Array:
        v = self.region.inputs(s.reshape(np.prod(s.shape[:-1]), -1))
        return np.column_stack([v, np.ones(len(v))]).reshape(*s.shape[:-1], -1)

    def held_runs(self, runs: Runs) -> HeldRuns:
        """The runs as they are stepped."""
        lengths = self.lengths[:, None] * (np.arange(len(self.lengths))[:, None] >= runs.begin)
        return HeldRuns(self._w(self._held(runs)), runs.start, lengths, len(self.model.F) - 1)

    def _forward(self, runs: Runs) -> Array:
        """(x, w) before each step, and at the end with the last w."""
        self._report()
        s = self._held(runs)
        index = self._table.index(s, self.lengths) * (np.arange(len(s))[:, None] >= runs.begin)
        Z = march(self._table.maps, index, self.model.starts[runs.start], self._w(s))
        Z[-1, :, self.model.order :] = Z[-2, :, self.model.order :]
        return Z

    def final_errors(self, runs: Runs) -> Array:
        """All errors (runs, p) at the end; infinite after an overflow."""
        ends = [self._forward(runs[part])[-1] @ self._outputs.T for part in self._parts(len(runs))]
        return _overflowed(np.vstack(ends))

    def largest_errors(self, runs: Runs) -> Array:
        """The size of all errors (runs, p) at the worst time that counts."""
        left, peaks = np.append(self.durations, 0), []
        for part in self._parts(len(runs)):
            Z = self._forward(runs[part])
            for k, begin in enumerate(runs.begin[part]):
                counts = left[begin] - left >= left[self.latest]
                peaks.append(abs(Z[counts, k] @ self._outputs.T).max(0))
        return _overflowed(np.array(peaks))

    def improve(self, runs: Runs, fine: bool, any_length: bool) -> None:
        """One move of each kind: of the start, the limited inputs, and those that jump."""
        lattice = None
        if levels := _LEVELS.get(len(self._switched)):
            values = np.linspace(-1, 1, levels[fine])
            lattice = np.array(list(itertools.product(values, repeat=len(self._switched))))
        choices = (4 if lattice is None else len(lattice)) + len(self._landmarks)
        for part in self._parts(len(runs), choices):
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
        """The runs, each begun at the step that gives it the largest error."""
        self._begin(runs, self._adjoints(runs), True)
        return runs

    def _adjoints(self, runs: Runs) -> Array:
        """The signed error is ``adjoints[j] @ (x, 1)``, for the state x before step j."""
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
        """Take the best start, and the best step to begin at."""
        adjoints, each = adjoints[: self.latest + 1], np.arange(len(runs))
        values = _overflowed(adjoints[..., :-1] @ self.model.starts.T + adjoints[..., -1:])
        if any_length:
            before, runs.begin = runs.begin, values.max(2).argmax(0)
            runs.stride[runs.begin != before] = 1
        runs.start, runs.value = values[runs.begin, each].argmax(1), values[runs.begin, each].max(1)

    def _gradient(self, runs: Runs, adjoints: Array, coordinates: Array) -> Array:
        """The error's slopes (steps, runs, coordinates), by the midpoint rule."""
        model, Z = self.model, self._forward(runs)[:, :, : self.model.order]
        X, L = (Z[1:] + Z[:-1]) / 2, (adjoints[1:, :, :-1] + adjoints[:-1, :, :-1]) / 2
        in_w = L @ model.G
        for k, F in enumerate(model.F[1:]):
            in_w[:, :, k] += np.vecdot(np.tensordot(L, F, 1), X)
        in_w *= (self.lengths[:, None] * (np.arange(len(X))[:, None] >= runs.begin))[:, :, None]
        in_w[-1] += runs.sign[:, None] * model.H[runs.output]
        s, slopes = runs.s.swapaxes(0, 1), []
        for k in coordinates:
            nudged, nudge = s.copy(), np.copysign(_NUDGE, -s[:, :, k])
            nudged[:, :, k] += nudge
            slopes.append(np.vecdot(in_w, self._w(nudged) - self._w(s)) / nudge)
        return np.nan_to_num(np.stack(slopes, axis=2), posinf=0, neginf=0)

    def _slew(self, runs: Runs, adjoints: Array) -> None:
        """A conditional gradient step in the inputs of limited rate, kept where it gains."""
        gradient = self._gradient(runs, adjoints, self.limited)
        trial = replace(runs, s=runs.s.copy())
        for run, (place, k) in itertools.product(range(len(runs)), enumerate(self.limited)):
            best = best_slewed(gradient[:, run, place], self.moves[:, place])
            trial.s[run, :, k] += runs.stride[run] * (best - runs.s[run, :, k])
        value = runs.sign * self.final_errors(trial)[np.arange(len(runs)), runs.output]
        gains = value > runs.value
        runs.s[gains], runs.value[gains] = trial.s[gains], value[gains]
        runs.stride = np.minimum(runs.stride * np.where(gains, 2, _RETREAT), 1)

    def _choices(self, runs: Runs, adjoints: Array, lattice: Array | None) -> Array:
        """The coordinates (steps, runs, choices, count) that a sweep may take."""
        s, switched = self._held(runs), self._switched
        s[:, :, self._signed] = 0
        if lattice is not None:
            options = np.broadcast_to(lattice, (*s.shape[:2], *lattice.shape))
        elif len(switched):  # also the neighbours' levels, which moves a jump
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
        """Choose the inputs that jump. One that is not bilinear follows the sign of its gain."""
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


_overflowed = functools.partial(np.nan_to_num, nan=np.inf, posinf=np.inf, neginf=np.inf)
