"""The choice of a fixed step: the cheapest that follows the exact one through its runs."""

import heapq
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._linalg.matrices import TINY, Array
from ..formulas.parse import quoted
from ..formulas.tree import VALUES
from ..system.facts import explicit, range_of
from ..system.hold import Hold
from ..system.mapped import System
from .exact_runs import FROM_STEADY, ExactRuns, draw, exact_changes, march
from .fixed_step import MOST_TERMS, Frame, Step, rationals, tables

#: At this size a trial takes some seconds, and a table can fill a megabyte.
_MOST_STATES = 64
#: The steps between two looks at the error. Most poor candidates fail at the first.
_STRETCH = 250
#: The largest error of an output, as a fraction of its span.
_LIMIT = 1e-4
#: The largest error of an output at rest, as a fraction of its span.
_REST_LIMIT = 1e-3
#: The search ends at this share of the span in each run, which leaves room for gentler runs.
_AIM = 2e-5
#: The limit for the Jacobians: a fifth of 1%, as they are tried at only some points.
_SLOPE_LIMIT = 2e-3
_RESCALE = "Shorten Ts if a mode hardly decays, and else lengthen it or rescale the model"
_RECENTRE_INPUTS = (
    "Count the inputs from the middle of their range, keep formulas away from where they are steep"
)
_CENTRE = (
    "The states are far from zero, so centre them with bilinear_reduce(sys, order, inputs=..., "
    "initial_states=...), which may keep the order, or lengthen Ts"
)


class Trial:
    """The `step` that follows the exact one in the type `real`; with `slopes`, its Jacobians too.

    `errors` has the largest of each output, `rests` those in steady states, and `carries` says
    whether the sums must be Kahan's.
    """

    step: Step
    carries = False

    @np.errstate(all="ignore")  # a model may grow, and a poor step may overflow
    def __init__(self, sys: System, Ts: Any, inputs: Any, real: type, slopes: bool, caller: str):
        self._sys, self._real, rng = sys, real, np.random.default_rng(0)
        self.hold = hold = Hold.of(core := sys._bilinear, Ts, caller, _MOST_STATES)
        if (limits := range_of(sys, inputs)) is None:
            raise ValueError(
                f"{caller} needs the range of the inputs, and {sys.name} has no report that gives "
                "one. Pass inputs=InputRange(low, high)."
            )
        if sys._input_map is not None:
            sys._input_map.check_finite(*limits)
        self.limits, self.runs = limits, ExactRuns(sys, hold, limits, rng)

        nodes, strength = sys._values(draw(sys, limits, 8 * MOST_TERMS, rng)), np.ones(core.ninputs)
        strength[hold.inputs] = abs(hold.N).sum(2).max(1, initial=0)
        # A fixed input has a slope too, so the table must hold a little to either side of it.
        uses = np.eye(sys.ninputs) if sys._input_map is None else sys._input_map.uses
        nudges = slopes * 1e-3 * (abs(nodes[0]) + 1 / strength) * (uses * np.equal(*limits)).T
        nodes = nodes + rng.uniform(-1, 1, nodes.shape) * nudges.max(0)
        self.frame = frame = Frame.around(self.runs.x, nodes, hold.inputs, real)
        self.sensors, self.offset = frame.sensors(core.C, core.D, core.offset)
        self._v = float_values(sys, real(self.runs.u))
        self._w = frame.vectors(self._v)
        self._pairs = self._near_pairs(nudges) if slopes else None

        changes, (rate, N) = frame.recast(exact_changes(hold, nodes), nodes), explicit(core)
        series = tables(frame.vectors(nodes), changes, self.runs.sizes, frame.slots[hold.inputs])
        moving = np.ptp(nodes, axis=0) > 0
        solves = rationals(frame, hold.period, rate, N, moving, may_square=real is np.float64)
        self._choose(heapq.merge(series, solves, key=lambda step: step.cost))

    def _choose(self, steps: Iterator[Step]) -> None:
        C, runs, real, best = self._sys._bilinear.C, self.runs, self._real, np.inf
        # Only the runs from steady states set the scale: a start at zero may be one at 0 K.
        spans, sizes = (np.ptp(part[:, FROM_STEADY], axis=(0, 1)) for part in (runs.y, runs.x))
        parts = abs(C) @ np.where(sizes > 1e-9 * runs.sizes, sizes, runs.sizes)
        self.spans = np.where(spans > 1e-6 * parts, spans, parts)  # an output may stand still
        own, last_digit = np.ptp(runs.y, axis=0), np.spacing(real(abs(runs.y).max((0, 1))))
        typical = np.clip(np.median(own, 0), self.spans / 20, self.spans)
        aim = _AIM * np.maximum(own, typical) + last_digit
        bar = _LIMIT * np.maximum(own, self.spans) + last_digit
        exact = real(self.frame.recast(runs.changes, runs.v))
        rounding = self._errors(exact, np.inf)
        is_centred = (abs(C) @ abs(self.frame.origin) <= 2 * parts).all()
        # States that are far from zero are better centred, which costs nothing in a step.
        is_lossy = (1.5 * rounding > bar).any() or not self._rests_near(exact)
        if real is np.float32 and (runs.integrates or (is_centred and is_lossy)):
            self.carries = True
            rounding = self._errors(exact, np.inf)
        aim *= max(2 * (rounding / aim).max(), 1)  # no step does better than the exact one
        any_is_near = False
        for step in steps if (rounding <= 2 * bar).all() else ():
            if best <= 1 or (best < np.inf and step.cost > 3 * self.step.cost):
                return
            errors = self._errors(changes := step.changes(self._w), bar)
            any_is_near |= (is_near := bool((errors <= bar).all()) and self._rests_near(changes))
            if is_near and self._has_slopes(step):
                self.step, self.errors, best = step, errors.max(0), (errors / aim).max()
                self.rests = self._rest_errors(changes)
                bar = np.minimum(bar, aim * max(best / 1.5, 1))  # more work must pay
        if best == np.inf and any_is_near:
            raise ValueError(
                f"no step with a fixed amount of work gives the Jacobians of {self._sys.name} "
                "within 1%. Shorten Ts, narrow the range, or export it to C in double precision."
            )
        if best == np.inf:
            self._refuse(exact, rounding, bar, is_centred)

    def _errors(self, changes: Array, bar: Any) -> Array:
        """The errors (runs, p) in the arithmetic of `changes`, until one passes the bar."""
        n, w, origin, runs = self._sys.nstates, self._w, self.frame.origin, self.runs
        flow, push = changes[..., :n].copy(), changes[..., n:] @ w[:, n : self.frame.width, None]
        x, errors = runs.x[:1], np.zeros(runs.y.shape[1:])
        rest = np.zeros((*x.shape[1:], 1), flow.dtype) if self.carries else None
        for first in range(0, len(runs.y), _STRETCH):
            index = runs.index[first : first + _STRETCH]
            x = march(flow, push, index, x[-1], origin, rest)
            y = (x[:-1] - origin) @ self.sensors[:, :n].T + (w @ self.sensors.T)[index]
            errors = np.maximum(
                errors, abs(y + self.offset - runs.y[first : first + _STRETCH]).max(0)
            )
            if not (errors <= bar).all():
                break
        return errors

    def _near_pairs(self, nudges: Array) -> tuple[Array, Array]:
        """Close values (points, inputs, 2, k) along each input, and their exact changes."""
        u, (low, high) = self.runs.u[::8, None, None], self.limits
        shifts = np.diag(1e-4 * (high - low))[:, None] * [[-1], [1]]
        v = self._sys._values(np.clip(u + shifts, low, high)) + nudges[:, None] * [[-0.1], [0.1]]
        rows = v.reshape(-1, v.shape[-1])
        return v, self.frame.recast(exact_changes(self.hold, rows), rows)

    def _has_slopes(self, step: Step) -> bool:
        """Whether A - I, and each column of B, are accurate at the ends of the runs."""
        if self._pairs is None:
            return True
        (v, exact), n, z = self._pairs, self._sys.nstates, self.runs.x[-1] - self.frame.origin
        w = self.frame.vectors(v.reshape(-1, v.shape[-1]))
        wrong = step.changes(w) - exact
        w[:, :n] = np.resize(z, (len(v), n)).repeat(len(w) // len(v), 0)
        both = np.array([wrong, exact]) @ w[:, : self.frame.width, None]
        miss, size = abs(np.diff(both.reshape(2, *v.shape[:3], n), axis=3)).max((3, 4))
        allowed = _SLOPE_LIMIT * np.maximum(size, np.median(size, 0)) + 1e-13 * abs(both).max()
        is_near = abs(wrong[..., :n]).max() <= _SLOPE_LIMIT * abs(exact[..., :n]).max()
        return is_near and (miss <= allowed).all()

    def _refuse(self, exact: Array, rounding: Array, bar: Array, is_centred: bool) -> None:
        what, remedy = "rounding alone", _RESCALE if is_centred else _CENTRE
        if (rounding <= bar / 2).all():
            v, what, remedy = self._v.astype(float), "rounding of the inputs", _RECENTRE_INPUTS
            rounding = self._errors(self.frame.recast(exact_changes(self.hold, v), v), np.inf)
        run, k = np.unravel_index(np.argmax(rounding / (bar + TINY)), bar.shape)
        cause = "the period is too long for this range. Shorten Ts, or narrow the range"
        if not rounding[run, k] <= bar[run, k] / 2:
            moves = f"by {rounding[run, k]:.2g}, in a span of {self.spans[k]:.2g}"
            cause = f"{what} moves output {k} {moves}. {remedy}"
        elif not self._rests_near(exact):
            cause = f"rounding stops a state short of its steady value. {_CENTRE}"
        other = ", or use precision='double'" * (self._real is np.float32)
        raise ValueError(
            f"no step with a fixed amount of work keeps {self._sys.name} within {_LIMIT:.0e} of "
            f"its outputs' spans: {cause}{other}."
        )

    def _rests_near(self, changes: Array) -> bool:
        """Whether each steady output is within the limit, of its span or of its own distance."""
        distances = abs((self.runs.steady - self.frame.origin) @ self._sys._bilinear.C.T)
        allowed = _REST_LIMIT * np.maximum(distances, self.spans) + TINY
        return bool((self._rest_errors(changes) <= allowed).all())

    def _rest_errors(self, changes: Array) -> Array:
        """(levels, p): how far from a steady output the changes fall below what a sum can hold."""
        n, runs, frame = self._sys.nstates, self.runs, self.frame
        w = self._w[runs.settles, : frame.width].astype(float)
        w[:, :n] = runs.steady - frame.origin
        change = changes[runs.settles] @ w[..., None]
        gain = self._sys._bilinear.C @ np.linalg.inv(runs.changes[runs.settles, :, :n])
        sums = runs.steady[..., None]
        if self.carries:  # then only the terms of the change itself are rounded
            sums = abs(changes[runs.settles]) @ abs(w[..., None])
        return (abs(gain @ change) + abs(gain) @ (np.spacing(self._real(abs(sums))) / 2))[..., 0]


def float_values(sys: System, u: Array) -> Array:
    """The bilinear inputs, computed in the precision of u."""
    if sys._input_map is None:
        return u
    real = u.dtype.type
    table: dict[str, Any] = {**VALUES, "number": real}
    table |= {"interp": lambda x, xs, ys: real(np.interp(x, real(xs), real(ys)))}
    v = np.empty((len(u), len(sys._input_map.formulas)), real)
    for k, formula in enumerate(sys._input_map.formulas):
        v[:, k] = formula.tree.evaluate(table, u.T)
        if not (finite := np.isfinite(v[:, k])).all():
            raise ValueError(
                f"the formula {quoted(formula.text)} is not finite in single precision at the "
                f"inputs {u[~finite][0]}. Keep its parts below 3e38, and the arguments of its "
                "roots and logarithms away from zero, or use precision='double'."
            )
    return v
