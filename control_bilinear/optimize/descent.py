"""Quasi-Newton minimization of log J from one initial guess, where J is a model's squared error.

An `Objective` supplies a `Chart`: preconditioned coordinates around the current model, in which it
evaluates log J plus a barrier for the stability constraint. This module runs L-BFGS in stages, each
in a new chart, and lowers the barrier's weight as an interior-point method does.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize

from .._linalg.matrices import Array
from .._runtime.progress import Progress
from ..errors import breakdowns

#: Initial weight of the barrier. On the central path, each active constraint raises J by a relative
#: amount of about the weight.
_FIRST_BARRIER_WEIGHT = 1e-2
#: Final weight of the barrier.
_LAST_BARRIER_WEIGHT = 1e-5
#: Factor by which the barrier's weight is lowered at a time. With a larger factor, each stage would
#: begin far from the central path.
_WEIGHT_RATIO = 10
#: Relative difference in J that the barrier may leave between two descents to the same optimum on
#: the stability margin.
BARRIER_COST = _WEIGHT_RATIO * _LAST_BARRIER_WEIGHT
#: The number of weights from `_FIRST_BARRIER_WEIGHT` to `_LAST_BARRIER_WEIGHT`, both included.
_WEIGHT_COUNT = 4
#: Largest model order for which the barrier starts at its first weight rather than the second. The
#: barrier has order² terms, so at higher orders their total weight would exceed 1, outweigh log J,
#: and drive the error far up.
_MAX_ORDER_FOR_FIRST_WEIGHT = 10
#: Test for an inactive stability constraint: the poles keep more than 30% of their distance from
#: the margin while the barrier's weight falls a hundredfold. If the constraint were active, that
#: distance would shrink in proportion to the weight.
_INACTIVE_CLEARANCE_RATIO = 0.3
#: Number of infeasible trial points in one stage at which the barrier is switched on. Fewer are
#: taken for overshoots of the line search.
_INFEASIBLE_TRIALS_FOR_BARRIER = 4
#: A stage counts as stalled if it takes at most two steps and lowers log J by at most
#: `_MIN_DECREASE`.
_MAX_STALLED_STEPS = 2
#: Decrease in log J, or relative decrease in J, above which a stage has made progress.
_MIN_DECREASE = 1e-3
#: Number of consecutive stalled stages that are taken to mean that J cannot be lowered further. A
#: single stall may be cured by rebuilding the preconditioner.
_MAX_STALLS = 2
#: Factor by which the tolerance is loosened for a descent that has stalled. Within the looser
#: tolerance, the descent counts as converged as far as rounding allows.
_STALLED_TOL_FACTOR = 10
#: Largest length of a stage's first step, in chart coordinates. There a step of length 1 changes
#: the model's response by about as much as its present error.
_MAX_FIRST_STEP = 0.3
#: Number of curvature pairs that L-BFGS stores. They cost little compared with evaluating J.
_LBFGS_MEMORY = 40
#: Limit on the trial points of one line search. An infeasible trial cuts the step to a third, so
#: twelve trials can shorten it by a factor of about 1e5.
_MAX_LINE_SEARCH_TRIALS = 12
#: Safety factor on estimates of rounding errors, which give only an order of magnitude.
ROUNDING_SAFETY_FACTOR = 10


class Evaluation(NamedTuple):
    """The objective at one model. `slope` is None if the model is infeasible or J is infinite."""

    model: Any
    #: The distance of the poles from the stability margin; positive if the model is feasible.
    clearance: float
    #: The squared error J.
    squared: float = math.inf
    #: log J plus the barrier.
    value: float = math.inf
    #: The gradient of `value` in the chart's coordinates.
    slope: Array | None = None
    #: The rounding error in `value`.
    rounding: float = 0.0


class Chart(Protocol):
    """Preconditioned coordinates around a model, in which log J has a Hessian near 2 I."""

    origin: Evaluation

    def evaluate(self, position: Array) -> Evaluation:
        """Evaluate the objective at `position`. Far from 0 it may raise one of `breakdowns()`."""

    def is_stationary(self, point: Evaluation, slack: float) -> bool:
        """Whether the point is stationary, to within `slack` times the tolerance."""


class Objective(Protocol):
    """A squared error J to minimize over models."""

    #: Number of L-BFGS iterations after which a new chart is built.
    restart: int
    progress: Progress

    def chart(self, model: Any, weight: float) -> Chart:
        """Build preconditioned coordinates around `model`. A `weight` of 0 means no barrier."""


class Descent:
    """The state of a minimization, which can be paused, sent to another process and resumed.

    The descent is unconstrained until it runs into the stability margin, and then follows the
    central path of a barrier. If the constraint proves inactive as the barrier's weight falls, the
    barrier is dropped. `history` holds J at the initial guess and after each iteration.
    """

    def __init__(self, model: Any, squared: float) -> None:
        self.origin = self.model = model
        self.history = [squared]
        self.converged = self.finished = False
        self._weight, self._stalls = 0.0, 0
        self._clearances: list[float] = []
        self._skipped = int(model.order > _MAX_ORDER_FOR_FIRST_WEIGHT)

    @property
    def at_margin(self) -> bool:
        """Whether the stability constraint is active."""
        return self._weight > 0

    def run(self, objective: Objective, until: int) -> Descent:
        """Iterate until convergence, or until `until` iterations, earlier calls included."""
        while not self.finished:
            stage = _Stage(objective, self.model, self._weight)
            if stage.is_stationary() or self._stalls == _MAX_STALLS:
                self._advance(stage)
                continue
            if (budget := until + 1 - len(self.history)) <= 0:
                break
            stage.minimize(min(objective.restart, budget))
            self.model = stage.accepted.at.model
            self.history += stage.history
            self._stalls = 0 if stage.has_progressed() else self._stalls + 1
            if stage.is_blocked():
                # Switch the barrier on. If it was on before and was dropped, resume with a small
                # weight, near the end of the central path.
                first = _FIRST_BARRIER_WEIGHT / _WEIGHT_RATIO**self._skipped
                self._weight = _WEIGHT_RATIO * _LAST_BARRIER_WEIGHT if self._clearances else first
                self._stalls = 0
            if len(self.history) > until and not stage.is_stationary():
                break  # the budget is spent, so do not build another chart
        return self

    def _advance(self, stage: _Stage) -> None:
        """After a converged stage: lower the barrier's weight, drop the barrier, or finish."""
        clearances, self._stalls = self._clearances, 0
        if self._weight:
            clearances.append(stage.accepted.at.clearance)
            if round(self._weight / _LAST_BARRIER_WEIGHT) > 1:
                self._weight /= _WEIGHT_RATIO
                return
            is_first_time = len(clearances) == _WEIGHT_COUNT - self._skipped
            if is_first_time and clearances[-1] > _INACTIVE_CLEARANCE_RATIO * clearances[-3]:
                # The constraint is inactive, so drop the barrier. That is allowed only once, so the
                # descent cannot cycle between having and not having it.
                self._weight = 0.0
                return
        self.finished, self.converged = True, stage.is_stationary(_STALLED_TOL_FACTOR)


class _Point(NamedTuple):
    """An evaluation with its chart coordinates and its gradient, as L-BFGS sees it.

    `value` is the objective minus its value at the chart's origin.
    """

    at: Evaluation
    position: Array
    value: float
    slope: Array


class _Stage:
    """One run of L-BFGS, with a fixed preconditioner and a fixed barrier weight."""

    def __init__(self, objective: Objective, model: Any, weight: float) -> None:
        self._chart, self._is_unconstrained = objective.chart(model, weight), not weight
        self._progress, origin = objective.progress, self._chart.origin
        assert origin.slope is not None
        self.accepted = _Point(origin, 0 * origin.slope, 0.0, origin.slope)
        self._trial = self._lowest = self.accepted
        self.history: list[float] = []
        self._infeasible = 0
        # The first step of L-BFGS-B has length 1, so scale its variables by `_unit`. With a Hessian
        # of 2 I, a length of |slope| / 4 is half of the Newton step.
        self._unit = min(_MAX_FIRST_STEP, float(np.linalg.norm(origin.slope)) / 4)

    def is_stationary(self, slack: float = 1) -> bool:
        return self._chart.is_stationary(self.accepted.at, slack)

    def is_blocked(self) -> bool:
        """Whether this stage has no barrier, and keeps running into the stability margin."""
        return self._is_unconstrained and self._infeasible >= _INFEASIBLE_TRIALS_FOR_BARRIER

    def has_progressed(self) -> bool:
        return len(self.history) > _MAX_STALLED_STEPS or self.accepted.value < -_MIN_DECREASE

    def minimize(self, iterations: int) -> None:
        options = {"maxcor": _LBFGS_MEMORY, "maxls": _MAX_LINE_SEARCH_TRIALS, "ftol": 0, "gtol": 0}
        minimize(
            self._evaluate,
            self.accepted.position,
            jac=True,
            method="L-BFGS-B",
            callback=self._accept,
            options={"maxiter": iterations, **options},
        )
        # If J keeps falling right up to the infeasible region, the line search accepts no trial
        # point. Take the best feasible trial instead.
        if not self.history and not self.is_blocked() and self._lowest.value < -_MIN_DECREASE:
            self._record(self._lowest)

    def _evaluate(self, scaled: Array) -> tuple[float, Array]:
        """Return the value and the gradient for L-BFGS-B, at the position `_unit * scaled`."""
        last, position = self.accepted, self._unit * scaled
        step = position - last.position
        if not step.any():
            return last.value, self._unit * last.slope
        try:
            at = self._chart.evaluate(position)
        except breakdowns():
            at = Evaluation(None, math.inf)
        self._infeasible += at.clearance <= 0
        if at.slope is None or not (math.isfinite(at.value) and np.isfinite(at.slope).all()):
            # L-BFGS-B cannot handle an infinite value. Return the value and slope of a parabola
            # whose minimum lies a third of the way from the last iterate to this point. That value
            # is above the last iterate's, so the line search backtracks; if it ends here anyway,
            # `_accept` stops the stage. The made-up values thus never enter the curvature pairs or
            # a result.
            return last.value + abs(float(last.slope @ step)) / 2, -2 * self._unit * last.slope
        value = at.value - self._chart.origin.value
        # Near the optimum, the change in J is lost in rounding, but integrating the gradient along
        # the step by the trapezoidal rule still resolves it. Use that integral in place of the
        # computed value if the two agree to within the rounding error.
        integral = last.value + (last.slope + at.slope) @ step / 2
        if abs(value - integral) < ROUNDING_SAFETY_FACTOR * at.rounding:
            value = integral
        self._trial = _Point(at, position, value, at.slope)
        self._lowest = min(self._lowest, self._trial, key=lambda point: point.value)
        return value, self._unit * at.slope

    def _accept(self, scaled: Array) -> None:
        """The callback of L-BFGS-B: record the new iterate, and end the stage if it is done."""
        if not np.array_equal(self._unit * scaled, self._trial.position):
            raise StopIteration  # the line search ended on an infeasible point
        self._record(self._trial)
        if self.is_stationary() or self.is_blocked():
            raise StopIteration

    def _record(self, point: _Point) -> None:
        self.accepted = point
        self.history.append(point.at.squared)
        self._progress.step(f"order {point.at.model.order}: descent")
