"""Quasi-Newton descent on log J from one initial guess, for any error J.

An `Objective` supplies preconditioned coordinates, and in them log J plus a barrier for its
constraint. This module restarts L-BFGS in fresh coordinates, and sets the barrier's weight.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize

from .._linalg.matrices import Array
from .._runtime.progress import Progress
from ..errors import breakdowns

#: The barrier's weight falls from the first value to the second. On the central path, each active
#: constraint costs about that fraction of J.
_FIRST_WEIGHT, _LAST_WEIGHT = 1e-2, 1e-5
#: The divisor of the weight per stage; a larger one begins each stage far off the central path.
_WEIGHT_RATIO = 10
#: Two descents to one optimum at the margin end within this fraction of J.
BARRIER_COST = _WEIGHT_RATIO * _LAST_WEIGHT
#: The number of weights from `_FIRST_WEIGHT` to `_LAST_WEIGHT`.
_WEIGHT_COUNT = 4
#: The barrier has order² terms. Above this order, the first weight times their number exceeds 1:
#: the barrier would outweigh log J and lead far uphill, so the second weight comes first.
_HIGH_ORDER = 10
#: An active pole's distance from the margin is proportional to the weight. If it keeps this
#: fraction of that distance while the weight falls a hundredfold, the constraint is inactive.
_INACTIVE = 0.3
#: So many infeasible trials switch the barrier on; fewer are overshoots of the line search.
_MOST_INFEASIBLE = 4
#: A stage has stalled if it takes at most so many steps and lowers J by at most this fraction.
_FEW_STEPS, _SMALL_FALL = 2, 1e-3
#: Fresh coordinates may cure one stall; so many in a row mean that nothing is left to gain.
_MOST_STALLS = 2
#: A descent that stalls within this factor of its tolerance has converged as far as rounding lets.
_STALL_SLACK = 10
#: The longest first step. At a curvature of 2, a step of length 1 changes the model by its error.
_FIRST_STEP = 0.3
#: The curvature pairs that L-BFGS keeps, which cost little beside J; and the trials of one line
#: search, which by thirds shorten a step a hundred-thousandfold.
_MEMORY, _TRIALS = 40, 12
#: An estimate of a rounding error is trusted only within this factor.
ROUNDING_SLACK = 10


class Evaluation(NamedTuple):
    """An objective at one model. `slope` is None if the model is infeasible or J is infinite."""

    model: Any
    #: The distance of the poles from the stability margin; positive if the model is feasible.
    clearance: float
    squared: float = math.inf
    #: log J plus the barrier, and its gradient in the chart's coordinates.
    value: float = math.inf
    slope: Array | None = None
    #: The rounding error in `value`.
    rounding: float = 0.0


class Chart(Protocol):
    """Preconditioned coordinates around a model, in which log J has a Hessian near 2 I."""

    origin: Evaluation

    def evaluate(self, position: Array) -> Evaluation:
        """The objective at these coordinates. A long step may raise one of `breakdowns`."""

    def is_stationary(self, point: Evaluation, slack: float) -> bool:
        """Whether the point is stationary, to within `slack` times the tolerance."""


class Objective(Protocol):
    """An error to minimize."""

    #: The coordinates are made anew after this many iterations.
    restart: int
    progress: Progress

    def chart(self, model: Any, weight: float) -> Chart:
        """The coordinates around a model, with this weight on the barrier; 0 for none."""


class Descent:
    """A descent that can be paused, sent to another process and resumed.

    It is unconstrained until it meets the stability margin, and then follows the central path of a
    barrier. If the constraint proves inactive as the weight falls, the barrier is dropped.
    """

    def __init__(self, model: Any, squared: float) -> None:
        self.origin = self.model = model
        self.history = [squared]
        self.converged = self.finished = False
        self._weight, self._stalls = 0.0, 0
        self._clearances: list[float] = []
        self._skipped = int(model.order > _HIGH_ORDER)

    @property
    def at_margin(self) -> bool:
        """Whether the constraint is active."""
        return self._weight > 0

    def run(self, objective: Objective, until: int) -> Descent:
        """Go on to convergence, or to `until` iterations in all."""
        while not self.finished:
            stage = _Stage(objective, self.model, self._weight)
            if stage.is_stationary() or self._stalls == _MOST_STALLS:
                self._advance(stage)
                continue
            if (budget := until + 1 - len(self.history)) <= 0:
                break
            stage.minimize(min(objective.restart, budget))
            self.model = stage.accepted.at.model
            self.history += stage.history
            self._stalls = 0 if stage.has_progressed() else self._stalls + 1
            if stage.is_blocked():
                # A descent that has followed the central path before resumes near its end.
                first = _FIRST_WEIGHT / _WEIGHT_RATIO**self._skipped
                self._weight = _WEIGHT_RATIO * _LAST_WEIGHT if self._clearances else first
                self._stalls = 0
            if len(self.history) > until and not stage.is_stationary():
                break  # the budget is spent, so do not build another chart
        return self

    def _advance(self, stage: _Stage) -> None:
        """After a converged stage: lower the barrier's weight, drop the barrier, or finish."""
        clearances, self._stalls = self._clearances, 0
        if self._weight:
            clearances.append(stage.accepted.at.clearance)
            if round(self._weight / _LAST_WEIGHT) > 1:
                self._weight /= _WEIGHT_RATIO
                return
            is_first_time = len(clearances) == _WEIGHT_COUNT - self._skipped
            if is_first_time and clearances[-1] > _INACTIVE * clearances[-3]:
                self._weight = 0.0  # only on the first pass, so this cannot cycle
                return
        self.finished, self.converged = True, stage.is_stationary(_STALL_SLACK)


class _Point(NamedTuple):
    """An evaluation, its coordinates, its value minus that at the origin, and its gradient."""

    at: Evaluation
    position: Array
    value: float
    slope: Array


class _Stage:
    """One run of L-BFGS, in one chart."""

    def __init__(self, objective: Objective, model: Any, weight: float) -> None:
        self._chart, self._is_unconstrained = objective.chart(model, weight), not weight
        self._progress, origin = objective.progress, self._chart.origin
        assert origin.slope is not None
        self.accepted = _Point(origin, 0 * origin.slope, 0.0, origin.slope)
        self._trial = self._lowest = self.accepted
        self.history: list[float] = []
        self._infeasible = 0
        # L-BFGS-B takes a first step of length 1: make that a cautious Newton step.
        self._unit = min(_FIRST_STEP, float(np.linalg.norm(origin.slope)) / 4)

    def is_stationary(self, slack: float = 1) -> bool:
        return self._chart.is_stationary(self.accepted.at, slack)

    def is_blocked(self) -> bool:
        return self._is_unconstrained and self._infeasible >= _MOST_INFEASIBLE

    def has_progressed(self) -> bool:
        return len(self.history) > _FEW_STEPS or self.accepted.value < -_SMALL_FALL

    def minimize(self, iterations: int) -> None:
        options = {"maxcor": _MEMORY, "maxls": _TRIALS, "ftol": 0, "gtol": 0}
        minimize(
            self._evaluate,
            self.accepted.position,
            jac=True,
            method="L-BFGS-B",
            callback=self._accept,
            options={"maxiter": iterations, **options},
        )
        # If J falls nearly up to an infeasible point, the line search accepts no trial.
        if not self.history and not self.is_blocked() and self._lowest.value < -_SMALL_FALL:
            self._record(self._lowest)

    def _evaluate(self, scaled: Array) -> tuple[float, Array]:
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
            # L-BFGS-B cannot take infinity, so answer as a parabola would whose minimum lies a
            # third of the way here. That value is above the last, so the line search only steps
            # back from it; and if it gives up here, `_accept` ends the stage. Invented values
            # thus reach neither the curvature pairs nor a result.
            return last.value + abs(float(last.slope @ step)) / 2, -2 * self._unit * last.slope
        value = at.value - self._chart.origin.value
        # Where a change in J is lost in rounding, the trapezoidal integral of the gradient still
        # resolves it. It replaces the value only if the two agree to within that rounding.
        integral = last.value + (last.slope + at.slope) @ step / 2
        if abs(value - integral) < ROUNDING_SLACK * at.rounding:
            value = integral
        self._trial = _Point(at, position, value, at.slope)
        self._lowest = min(self._lowest, self._trial, key=lambda point: point.value)
        return value, self._unit * at.slope

    def _accept(self, scaled: Array) -> None:
        if not np.array_equal(self._unit * scaled, self._trial.position):
            raise StopIteration  # the line search ended on an infeasible point
        self._record(self._trial)
        if self.is_stationary() or self.is_blocked():
            raise StopIteration

    def _record(self, point: _Point) -> None:
        self.accepted = point
        self.history.append(point.at.squared)
        self._progress.step(f"order {point.at.model.order}: descent")
