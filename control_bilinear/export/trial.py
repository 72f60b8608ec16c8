"""The choice of a fixed step: the cheapest that follows the exact one through a set of runs."""

import heapq
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._linalg.matrices import TINY, Array
from ..formulas.tree import VALUES, Table
from ..system.hold import Hold
from ..system.mapped import System
from .facts import explicit, range_of, starts_of
from .fixed_step import MOST_TERMS, Frame, Step, rationals, tables

#: At this size a trial takes some seconds, and a table can fill a megabyte.
_MOST_STATES = 64
#: The runs, their steps, the steps between two looks at the error, and the values of their inputs.
_RUNS, _STEPS, _STRETCH, _LEVELS = 16, 20_000, 250, 256
#: No error may exceed this share of an output's span over all runs.
_LIMIT = 1e-4
#: But rounding alone may take a centred state so far: half of its last digit in each step.
_MOST_DRIFT = 2**-24 * _STEPS
#: The search ends at this share of its span in each run, which leaves room for gentler runs.
_AIM = 2e-5
#: The limit for the Jacobians: a fifth of 1%, as they are tried at only some points.
_SLOPE_LIMIT = 2e-3
#: A pole that decays by less than this in a step may be an integrator's, but for rounding.
_NO_DECAY = 1e-12
_CENTRE = (
    "The states are far from zero, so centre them with bilinear_reduce(sys, order, inputs=..., "
    "initial_states=...), which may keep the order"
)


class Trial:
    """Runs of the exact step over a range, and the `step` that follows them in the type `real`.

    With `slopes`, its Jacobians must be accurate too. Each output has its largest error in
    `errors`, and `drifts` says whether rounding alone takes one past the limit.
    """

    step: Step

    @np.errstate(all="ignore")  # a model may grow, and a poor step may overflow
    def __init__(self, sys: System, Ts: Any, inputs: Any, real: type, slopes: bool, caller: str):
        self._sys, self._real, self._rng = sys, real, np.random.default_rng(0)
        self.hold = hold = Hold.of(sys._bilinear, Ts, caller, _MOST_STATES)
        if (limits := range_of(sys, inputs)) is None:
            raise ValueError(
                f"{caller} needs the range of the inputs, and {sys.name} has no report that gives "
                "one. Pass inputs=InputRange(low, high)."
            )
        if sys._input_map is not None:
            sys._input_map.check_finite(*limits)
        self.limits, self._u = limits, self._draw(limits, _LEVELS)
        self._v, nodes = sys._values(self._u), sys._values(self._draw(limits, 8 * MOST_TERMS))
        self._exact = self._changes(self._v)
        x = self._run_exactly()

        is_linear = ~np.isin(np.arange(nodes.shape[1]), hold.inputs)
        middle, strength = (nodes.max(0) + nodes.min(0)) / 2, np.ones(len(is_linear))
        strength[hold.inputs] = abs(hold.N).sum(2).max(1, initial=0)
        # A fixed input has a slope too, so the table must hold a little to either side of it.
        uses = np.eye(sys.ninputs) if sys._input_map is None else sys._input_map.uses
        nudges = slopes * 1e-3 * (abs(middle) + 1 / strength) * (uses * (limits[0] == limits[1])).T
        nodes = nodes + self._rng.uniform(-1, 1, nodes.shape) * nudges.max(0)
        half = np.maximum(np.ptp(nodes, axis=0) / 2, 1e-6 * abs(middle))
        origin, gain = np.median(x[::16], (0, 1)), 1 / np.where(half > 0, half, 1)
        self.frame = frame = Frame(real(origin), real(middle), real(gain), is_linear)
        self._pairs = self._near_pairs(nudges) if slopes else None

        core, n = sys._bilinear, sys.nstates
        #: y = sensors w + offset. The sensors hold what the offset loses in rounding.
        self.sensors = np.zeros((sys.noutputs, n + len(middle) + 1))
        level = core.C @ frame.origin + core.D @ frame.middle + core.offset
        self.offset = level.astype(real)
        self.sensors[:, :n], self.sensors[:, frame.slots] = core.C, core.D / frame.gain
        self.sensors[:, frame.width - 1] = level - self.offset

        weights = np.append(self._sizes, np.ones(frame.width - n)) / self._sizes[:, None]
        changes, (rate, N) = frame.recast(self._changes(nodes), nodes), explicit(core)
        if not (np.isfinite(changes).all() and np.isfinite(x).all()):
            raise ValueError(f"{sys.name} overflows in a step. Shorten Ts, or narrow the range.")
        N = {k: hold.period * Nk for k, Nk in N.items()}
        series = tables(frame.vectors(nodes), changes, weights, frame.slots[hold.inputs])
        solves = rationals(frame, hold.period * rate, N, np.ptp(nodes, axis=0) > 0)
        self._choose(heapq.merge(series, solves, key=lambda step: step.cost), x)

    def _draw(self, limits: Array, count: int) -> Array:
        """Inputs: corners, then the extremes of each formula, then Chebyshev's density."""
        s = np.cos(np.pi * self._rng.random((32 * count, limits.shape[1])))
        s[: count // 4] = np.sign(s[: count // 4])
        u = np.clip(limits.mean(0) + s * (limits[1] - limits[0]) / 2, *limits)
        v = self._sys._values(u)
        return np.vstack([u[: count // 4], u[v.argmin(0)], u[v.argmax(0)], u[-3 * count // 4 :]])

    def _changes(self, v: Array) -> Array:
        return np.array([self.hold.change(row) for row in v])

    def _run_exactly(self) -> Array:
        """Choose the runs, and return their states (steps, runs, n).

        They hold their inputs for one step up to a whole run, half of them at corners. They begin
        at the model's starts, at steady states, and in the directions that no input reaches.
        """
        n, rng, runs = self._sys.nstates, self._rng, np.arange(_RUNS)
        jumps = rng.random((_STEPS, _RUNS)) < np.geomspace(1, 0.02 / _STEPS, _RUNS)
        levels = rng.integers(0, np.where(runs % 2, len(self._u), _LEVELS // 4), jumps.shape)
        self._index = np.take_along_axis(levels, jumps.cumsum(0) % _STEPS, 0)
        flow, push = self._exact[..., :n], self._exact[..., -1:]
        push = push + self._exact[..., n:-1] @ self._v[..., None]
        decay = 1 - abs(1 + np.linalg.eigvals(np.nan_to_num(flow))).max(1)
        self._settles = settles = decay > _NO_DECAY
        self._steady = np.linalg.solve(flow[settles], -push[settles])[..., 0]
        starts = np.resize(starts_of(self._sys), (_RUNS, n))
        if len(reached := self._steady[decay[settles] > 1e-6]):  # within a million steps
            starts[1::3] = rng.choice(reached, len(starts[1::3]))

        def run(index: Array) -> Array:
            x = _march(flow, push, index, starts, np.zeros(n))
            while len(x) > 2 and not abs(x).max() <= 1e3 * abs(x[: len(x) // 8 + 2]).max() < np.inf:
                x = x[: len(x) // 2 + 1]  # it grows, and its end would hide the rest
            return x

        seen = run(self._index[: _STEPS // 10]).reshape(-1, n)
        sizes = np.ptp(seen, axis=0)
        self._sizes = np.where(sizes > 1e-9 * abs(seen[0]), sizes, 1)
        spreads, axes = np.linalg.eigh(np.atleast_2d(np.cov(seen / self._sizes, rowvar=False)))
        unseen = axes[:, spreads < 1e-15]
        starts[2::3] += rng.uniform(-0.5, 0.5, starts[2::3].shape) @ unseen @ unseen.T * self._sizes
        x = run(self._index)[:-1]
        self.steps, self._index = len(x), self._index[: len(x)]
        return x

    def _near_pairs(self, nudges: Array) -> tuple[Array, Array]:
        """Close values (points, inputs, 2, k) along each input, and their exact changes."""
        u, (low, high) = self._u[::8, None, None], self.limits
        shifts = np.diag(1e-4 * (high - low))[:, None] * [[-1], [1]]
        v = self._sys._values(np.clip(u + shifts, low, high)) + nudges[:, None] * [[-0.1], [0.1]]
        rows = v.reshape(-1, v.shape[-1])
        return v, self.frame.recast(self._changes(rows), rows)

    def _has_slopes(self, step: Step, x: Array) -> bool:
        """Whether A - I, and each column of B, are accurate at some of the states x."""
        if self._pairs is None:
            return True
        (v, exact), n = self._pairs, self._sys.nstates
        w = self.frame.vectors(v.reshape(-1, v.shape[-1]))
        ours = step.changes(w)
        w[:, :n] = np.resize(x[-1] - self.frame.origin, (len(v), n)).repeat(len(w) // len(v), 0)
        both = np.array([ours - exact, exact]) @ w[:, : self.frame.width, None]
        miss, size = abs(np.diff(both.reshape(2, *v.shape[:3], n), axis=3)).max((3, 4))
        allowed = _SLOPE_LIMIT * np.maximum(size, np.median(size, 0)) + 1e-13 * abs(both).max()
        is_near = abs(ours - exact)[..., :n].max() <= _SLOPE_LIMIT * abs(exact[..., :n]).max()
        return is_near and (miss <= allowed).all()

    def _choose(self, steps: Iterator[Step], x: Array) -> None:
        core, frame, real = self._sys._bilinear, self.frame, self._real
        y = x @ core.C.T + (self._v @ core.D.T + core.offset)[self._index]
        # Only the runs from steady states set the scale: a start at zero may be one at 0 K.
        spans, sizes = (np.ptp(signals[:, 1::3], axis=(0, 1)) for signals in (y, x))
        parts = abs(core.C) @ np.where(sizes > 1e-9 * self._sizes, sizes, self._sizes)
        self.spans = np.where(spans > 1e-6 * parts, spans, parts)  # an output may stand still
        own, last_digit = np.ptp(y, axis=0), np.spacing(abs(y).max((0, 1)).astype(real))
        typical = np.clip(np.median(own, 0), self.spans / 20, self.spans)
        aim = _AIM * np.maximum(own, typical) + last_digit
        bar = allowed = _LIMIT * np.maximum(own, self.spans) + last_digit
        self._w, best = frame.vectors(_values(self._sys, self._u.astype(real))), np.inf
        rounding = self._errors(frame.recast(self._exact, self._v).astype(real), x[0], y, np.inf)
        aim *= max(2 * (rounding / aim).max(), 1)  # no step does better than the exact one
        if is_centred := (abs(core.C) @ abs(frame.origin) <= 2 * parts).all():
            # An integrator rounds the same way in each step, and nothing would mend that.
            bar = np.clip(1.5 * rounding.max(0), bar, bar * _MOST_DRIFT / _LIMIT)
        for step in steps if (rounding <= 2 * bar).all() else ():
            if best < np.inf and step.cost > 3 * self.step.cost:
                break
            errors = self._errors(step.changes(self._w), x[0], y, bar)
            if (errors <= bar).all() and self._has_slopes(step, x):
                self.step, self.errors, best = step, errors.max(0), (errors / aim).max()
                self.drifts = bool((errors > allowed).any())
                if best <= 1:
                    break
                bar = np.minimum(bar, aim * max(best / 1.5, 1))  # more work must pay
        if best == np.inf:
            self._refuse(rounding, bar, is_centred)

    def _errors(self, changes: Array, starts: Array, y: Array, bar: Any) -> Array:
        """The errors (runs, p) in the arithmetic of `changes`, until one passes the bar."""
        n, w, origin = self._sys.nstates, self._w, self.frame.origin
        flow, push = changes[..., :n].copy(), changes[..., n:] @ w[:, n : self.frame.width, None]
        sensors, x, errors = self.sensors.astype(w.dtype), starts[None], np.zeros(y.shape[1:])
        for first in range(0, len(y), _STRETCH):
            index = self._index[first : first + _STRETCH]
            x = _march(flow, push, index, x[-1], origin)
            ours = (x[:-1] - origin) @ sensors[:, :n].T + (w @ sensors.T)[index] + self.offset
            errors = np.maximum(errors, abs(ours - y[first : first + _STRETCH]).max(0))
            if not (errors <= bar).all():
                break
        return errors

    def _refuse(self, rounding: Array, bar: Array, is_centred: bool) -> None:
        run, k = np.unravel_index(np.argmax(rounding / (bar + TINY)), bar.shape)
        cause = "the period is too long for this range. Shorten Ts, or narrow the range"
        if not rounding[run, k] <= bar[run, k] / 2:
            remedy = "Rescale the model" if is_centred else _CENTRE
            cause = (
                f"rounding alone moves output {k} by {rounding[run, k]:.2g}, in a span of "
                f"{self.spans[k]:.2g}. {remedy}, or lengthen Ts"
            )
        other = ", or use precision='double'" * (self._real is np.float32)
        raise ValueError(
            f"no step with a fixed amount of work keeps {self._sys.name} within {_LIMIT:.0e} of "
            f"its outputs' spans: {cause}{other}."
        )

    def rest_errors(self) -> Array:
        """(levels, p): how far from a steady output the step can rest.

        It rests once each change is below half of the state's last digit.
        """
        n, C, frame = self._sys.nstates, self._sys._bilinear.C, self.frame
        w = self._w[self._settles, : frame.width].astype(float)
        w[:, :n] = self._steady - frame.origin
        change = self.step.changes(self._w)[self._settles] @ w[..., None]
        gain = C @ np.linalg.inv(self._exact[self._settles, :, :n])
        lost = np.spacing(abs(self._steady).astype(self._real))[..., None] / 2
        return (abs(gain @ change) + abs(gain) @ lost)[..., 0]


def _values(sys: System, u: Array) -> Array:
    """The bilinear inputs, computed in the precision of u."""
    if sys._input_map is None:
        return u
    real = u.dtype.type
    table: Table = {**VALUES, "number": real, "interp": lambda *parts: real(np.interp(*parts))}
    values = (formula.tree.evaluate(table, u.T) for formula in sys._input_map.formulas)
    return np.transpose([np.broadcast_to(value, len(u)) for value in values])


def _march(flow: Array, push: Array, index: Array, starts: Array, origin: Array) -> Array:
    """The states (steps + 1, runs, n) of x += flow (x - origin) + push, for the levels `index`."""
    x, origin = np.empty((len(index) + 1, *starts.shape, 1), flow.dtype), origin[:, None]
    x[0], x[1:] = starts[..., None], push[index]
    for levels, before, after in zip(index, x, x[1:], strict=False):
        after += flow.take(levels, 0) @ (before - origin)
        after += before
    return x[..., 0]
