"""Selection of the cheapest step of `fixed_step` that reproduces the exact step in test runs.

Errors are measured relative to an output's *span*: its largest minus its smallest value.
"""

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
from .exact_runs import RUNS_FROM_STEADY, ExactRuns, draw, exact_changes, march
from .fixed_step import MAX_TERMS, Frame, Step, rationals, tables

#: Largest order of a model. At this order the selection takes some seconds, and the table of
#: coefficients can fill a megabyte.
_MAX_STATES = 64
#: Number of time steps simulated between two checks of a candidate's error. Most poor candidates
#: are rejected at the first check.
_STEPS_PER_CHECK = 250
#: Largest accepted error of an output during a run, relative to the output's span.
_MAX_ERROR = 1e-4
#: Largest accepted error of an output in a steady state, relative to the output's span.
_MAX_STEADY_ERROR = 1e-3
#: Error at which the search for a better step stops, relative to the output's span in each single
#: run. It is below `_MAX_ERROR` to leave room for runs in which the output moves less.
_TARGET_ERROR = 2e-5
#: Largest accepted relative error of the Jacobians. It is a fifth of the promised 1%, because they
#: are checked at only some points.
_MAX_JACOBIAN_ERROR = 2e-3
_ADVICE_RESCALE = "Shorten Ts if a mode hardly decays, and else lengthen it or rescale the model"
_ADVICE_CENTRE_INPUTS = (
    "Count the inputs from the middle of their range, keep formulas away from where they are steep"
)
_ADVICE_CENTRE_STATES = (
    "The states are far from zero, so centre them with bilinear_reduce(sys, order, inputs=..., "
    "initial_states=...), which may keep the order, or lengthen Ts"
)


class Trial:
    """Select a `step` of fixed cost that is accurate in the floating-point type `real`.

    With `slopes`, its Jacobians must be accurate too. If no candidate is accurate enough, the
    constructor raises a `ValueError`. `caller` names the public function in error messages.

    `errors` (p,) is the largest error of each output in the test runs, `steady_errors` (stable
    input levels, p) is its error in each steady state, and `spans` (p,) is its span. `carries` says
    whether the state must be accumulated by Kahan summation. The outputs are
    y = sensors @ w + offset, with the vector w of `frame`.
    """

    step: Step
    carries = False

    @np.errstate(all="ignore")  # an unstable model or a poor candidate may overflow
    def __init__(self, sys: System, Ts: Any, inputs: Any, real: type, slopes: bool, caller: str):
        self._sys, self._real, rng = sys, real, np.random.default_rng(0)
        self.hold = hold = Hold.of(core := sys._bilinear, Ts, caller, _MAX_STATES)
        if (limits := range_of(sys, inputs)) is None:
            raise ValueError(
                f"{caller} needs the range of the inputs, and {sys.name} has no report that gives "
                "one. Pass inputs=InputRange(low, high)."
            )
        if sys._input_map is not None:
            sys._input_map.check_finite(*limits)
        self.limits, self.runs = limits, ExactRuns(sys, hold, limits, rng)

        # The series is fitted at the rows of `nodes`, which are inputs v of the bilinear model
        # (after any formulas). `strength` is the infinity norm of Ts N_k, or 1 if N_k = 0.
        nodes, strength = sys._values(draw(sys, limits, 8 * MAX_TERMS, rng)), np.ones(core.ninputs)
        strength[hold.inputs] = abs(hold.N).sum(2).max(1, initial=0)
        # An input with equal limits still has a column in the Jacobian, so the series must be
        # accurate slightly to either side of it. nudges[i, k] is how far v[k] is perturbed for such
        # an input i.
        uses = np.eye(sys.ninputs) if sys._input_map is None else sys._input_map.uses
        nudges = slopes * 1e-3 * (abs(nodes[0]) + 1 / strength) * (uses * np.equal(*limits)).T
        nodes = nodes + rng.uniform(-1, 1, nodes.shape) * nudges.max(0)
        self.frame = frame = Frame.around(self.runs.x, nodes, hold.inputs, real)
        self.sensors, self.offset = frame.sensors(core.C, core.D, core.offset)
        self._v = float_values(sys, real(self.runs.u))
        self._w = frame.vectors(self._v)
        self._pairs = self._difference_pairs(nudges) if slopes else None

        changes, (rate, N) = frame.recast(exact_changes(hold, nodes), nodes), explicit(core)
        series = tables(frame.vectors(nodes), changes, self.runs.sizes, frame.slots[hold.inputs])
        moving = np.ptp(nodes, axis=0) > 0
        solves = rationals(frame, hold.period, rate, N, moving, may_square=real is np.float64)
        self._choose(heapq.merge(series, solves, key=lambda step: step.cost))

    def _choose(self, steps: Iterator[Step]) -> None:
        """Test the `steps` in order of cost, and keep the best; raise if none is accurate enough.

        The search stops once a step reaches the target error, or once the candidates cost over
        three times as much as an accepted step.
        """
        C, runs, real, best = self._sys._bilinear.C, self.runs, self._real, np.inf
        # The spans come only from the runs that start at steady states. A start at x = 0 may lie
        # far outside the operating range, such as at 0 K, and would inflate them.
        spans, sizes = (np.ptp(part[:, RUNS_FROM_STEADY], axis=(0, 1)) for part in (runs.y, runs.x))
        # |C| times the spans of the states is the span that an output would have without
        # cancellation. It replaces the span of an output that is nearly constant.
        uncancelled = abs(C) @ np.where(sizes > 1e-9 * runs.sizes, sizes, runs.sizes)
        self.spans = np.where(spans > 1e-6 * uncancelled, spans, uncancelled)
        run_spans, ulp = np.ptp(runs.y, axis=0), np.spacing(real(abs(runs.y).max((0, 1))))
        typical = np.clip(np.median(run_spans, 0), self.spans / 20, self.spans)
        # The target and the limit of the error have the shape (runs, p).
        target = _TARGET_ERROR * np.maximum(run_spans, typical) + ulp
        limit = _MAX_ERROR * np.maximum(run_spans, self.spans) + ulp
        # The exact step, run in the type `real`, shows the error due to rounding alone.
        exact = real(self.frame.recast(runs.changes, runs.v))
        rounding = self._errors(exact, np.inf)
        is_centred = (abs(C) @ abs(self.frame.origin) <= 2 * uncancelled).all()
        # Use Kahan summation for an integrator, or if rounding loses too much although the states
        # are centred. States far from zero get a refusal with the advice to centre them, because
        # that costs nothing per step.
        is_lossy = (1.5 * rounding > limit).any() or not self._settles_accurately(exact)
        if real is np.float32 and (runs.integrates or (is_centred and is_lossy)):
            self.carries = True
            rounding = self._errors(exact, np.inf)
        # Relax the target to twice the rounding error, as no candidate beats the exact step.
        target *= max(2 * (rounding / target).max(), 1)
        any_is_near = False
        for step in steps if (rounding <= 2 * limit).all() else ():
            if best <= 1 or (best < np.inf and step.cost > 3 * self.step.cost):
                return
            errors = self._errors(changes := step.changes(self._w), limit)
            is_near = bool((errors <= limit).all()) and self._settles_accurately(changes)
            any_is_near |= is_near
            if is_near and self._has_accurate_jacobians(step):
                self.step, self.errors, best = step, errors.max(0), (errors / target).max()
                self.steady_errors = self._steady_errors(changes)
                # A costlier step must reach the target, or divide the error by at least 1.5.
                limit = np.minimum(limit, target * max(best / 1.5, 1))
        if best == np.inf and any_is_near:
            raise ValueError(
                f"no step with a fixed amount of work gives the Jacobians of {self._sys.name} "
                "within 1%. Shorten Ts, narrow the range, or export it to C in double precision."
            )
        if best == np.inf:
            self._refuse(exact, rounding, limit, is_centred)

    def _errors(self, changes: Array, limit: Any) -> Array:
        """The largest output errors (runs, p) of the step with the matrices `changes`.

        `changes` has one matrix for each input level, and the runs are simulated in its precision.
        The simulation stops early once an error exceeds `limit`.
        """
        n, w, origin, runs = self._sys.nstates, self._w, self.frame.origin, self.runs
        flow, forcing = changes[..., :n].copy(), changes[..., n:] @ w[:, n : self.frame.width, None]
        x, errors = runs.x[:1], np.zeros(runs.y.shape[1:])
        remainder = np.zeros((*x.shape[1:], 1), flow.dtype) if self.carries else None
        for first in range(0, len(runs.y), _STEPS_PER_CHECK):
            block = slice(first, first + _STEPS_PER_CHECK)
            index = runs.index[block]
            x = march(flow, forcing, index, x[-1], origin, remainder)
            y = (x[:-1] - origin) @ self.sensors[:, :n].T + (w @ self.sensors.T)[index]
            errors = np.maximum(errors, abs(y + self.offset - runs.y[block]).max(0))
            if not (errors <= limit).all():
                break
        return errors

    def _difference_pairs(self, nudges: Array) -> tuple[Array, Array]:
        """Pairs of nearby inputs for central differences, and the exact change matrix at each.

        The pairs v have the shape (points, m, 2, entries of v): at each point, each of the m
        inputs is moved slightly down and up.
        """
        u, (low, high) = self.runs.u[::8, None, None], self.limits
        shifts = np.diag(1e-4 * (high - low))[:, None] * [[-1], [1]]
        v = self._sys._values(np.clip(u + shifts, low, high)) + nudges[:, None] * [[-0.1], [0.1]]
        rows = v.reshape(-1, v.shape[-1])
        return v, self.frame.recast(exact_changes(self.hold, rows), rows)

    def _has_accurate_jacobians(self, step: Step) -> bool:
        """Whether the step's Jacobians A - I and B are accurate; True if none were asked for.

        Each column of B is checked by central differences, at the final states of the runs.
        """
        if self._pairs is None:
            return True
        (v, exact), n, z = self._pairs, self._sys.nstates, self.runs.x[-1] - self.frame.origin
        w = self.frame.vectors(v.reshape(-1, v.shape[-1]))
        wrong = step.changes(w) - exact
        w[:, :n] = np.resize(z, (len(v), n)).repeat(len(w) // len(v), 0)
        both = np.array([wrong, exact]) @ w[:, : self.frame.width, None]
        miss, size = abs(np.diff(both.reshape(2, *v.shape[:3], n), axis=3)).max((3, 4))
        rounding = 1e-13 * abs(both).max()
        allowed = _MAX_JACOBIAN_ERROR * np.maximum(size, np.median(size, 0)) + rounding
        is_near = abs(wrong[..., :n]).max() <= _MAX_JACOBIAN_ERROR * abs(exact[..., :n]).max()
        return is_near and (miss <= allowed).all()

    def _refuse(self, exact: Array, rounding: Array, limit: Array, is_centred: bool) -> None:
        """Raise a `ValueError` that names the likeliest reason why no step was accurate enough."""
        what, remedy = "rounding alone", _ADVICE_RESCALE if is_centred else _ADVICE_CENTRE_STATES
        if (rounding <= limit / 2).all():
            v, what, remedy = self._v.astype(float), "rounding of the inputs", _ADVICE_CENTRE_INPUTS
            rounding = self._errors(self.frame.recast(exact_changes(self.hold, v), v), np.inf)
        run, k = np.unravel_index(np.argmax(rounding / (limit + TINY)), limit.shape)
        cause = "the period is too long for this range. Shorten Ts, or narrow the range"
        if not rounding[run, k] <= limit[run, k] / 2:
            moves = f"by {rounding[run, k]:.2g}, in a span of {self.spans[k]:.2g}"
            cause = f"{what} moves output {k} {moves}. {remedy}"
        elif not self._settles_accurately(exact):
            cause = f"rounding stops a state short of its steady value. {_ADVICE_CENTRE_STATES}"
        other = ", or use precision='double'" * (self._real is np.float32)
        raise ValueError(
            f"no step with a fixed amount of work keeps {self._sys.name} within {_MAX_ERROR:.0e} "
            f"of its outputs' spans: {cause}{other}."
        )

    def _settles_accurately(self, changes: Array) -> bool:
        """Whether all steady-state errors are within `_MAX_STEADY_ERROR`.

        An error is relative to the output's span or, if that is larger, to |C (x - origin)| at the
        steady state x.
        """
        distances = abs((self.runs.steady - self.frame.origin) @ self._sys._bilinear.C.T)
        allowed = _MAX_STEADY_ERROR * np.maximum(distances, self.spans) + TINY
        return bool((self._steady_errors(changes) <= allowed).all())

    def _steady_errors(self, changes: Array) -> Array:
        """The steady-state errors (stable input levels, p) of the step with the matrices `changes`.

        There are two sources: the step's change is not exactly zero at the true steady state, and a
        change below half a unit in the last place of a state is lost. The gain C (A_d - I)^-1,
        where A_d is the exact transition matrix, carries both to the outputs.
        """
        n, runs, frame = self._sys.nstates, self.runs, self.frame
        w = self._w[runs.settles, : frame.width].astype(float)
        w[:, :n] = runs.steady - frame.origin
        change = changes[runs.settles] @ w[..., None]
        gain = self._sys._bilinear.C @ np.linalg.inv(runs.changes[runs.settles, :, :n])
        sums = runs.steady[..., None]
        if self.carries:  # with Kahan summation, only the terms of the change are rounded
            sums = abs(changes[runs.settles]) @ abs(w[..., None])
        return (abs(gain @ change) + abs(gain) @ (np.spacing(self._real(abs(sums))) / 2))[..., 0]


def float_values(sys: System, u: Array) -> Array:
    """The bilinear model's inputs v(u) for each row of u, evaluated in the precision of u."""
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
