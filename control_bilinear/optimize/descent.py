"""The driver: quasi-Newton descent on log J from one start, for any error J.

An `Objective` supplies the coordinates, J and its gradient, and adds its constraint's barrier.
The driver restarts L-BFGS in fresh coordinates, and decides on the barrier's weight.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize

from .._linalg.matrices import Array
from .._runtime.progress import Progress
from ..errors import BREAKDOWNS

#: The barrier starts at the first weight and fades to the second, which is also the
#: fraction of J that each active pole may cost.
_FIRST_WEIGHT, _LAST_WEIGHT = 1e-2, 1e-5
#: Each fade divides the weight by this; a larger one would start the next stage far off its path.
_FADE = 10
#: Two descents to one optimum at the margin end within this fraction of J.
BARRIER_COST = _FADE * _LAST_WEIGHT
#: The weights on that path.
_PATH = 4
#: The barrier has a term for each pair of poles. Above this order the first weight would outweigh
#: log J and lead far uphill, so the path begins at the second.
_CROWDED = 10
#: Active poles near the margin in proportion to the weight. Those that keep this share of their
#: distance while it falls a hundredfold are not held by it.
_UNPRESSED = 0.3
#: A free stage is blocked after so many trials beyond the margin; fewer are mere overshoots.
_BLOCKED = 4
#: A stage has stalled with so few steps and so small a fall in log J.
_FEW_STEPS, _SMALL_FALL = 2, 1e-3
#: Fresh coordinates may cure one stall; so many in a row mean that nothing is left to gain.
_MOST_STALLS = 2
#: A descent that stalls within this factor of its tolerance has converged as far as rounding lets.
_SLACK = 10
#: The longest first step, in coordinates where the curvature is near 2.
_FIRST_STEP = 0.3
#: The curvature pairs kept, which cost little beside J; and the trials of one line search, which
#: shorten a step a hundred-thousandfold.
_MEMORY, _TRIALS = 40, 12
#: The rounding in a value is an estimate, and is trusted only within this factor.
_ROUNDING_SLACK = 10


class Evaluation(NamedTuple):
    """An objective at one model. Without a `slope`, the model is refused."""

    model: Any
    #: How far the poles are inside the margin; not above 0 if they are beyond it.
    clearance: float
    squared: float = math.inf
    #: log J plus the barrier, and its gradient in the chart's coordinates.
    value: float = math.inf
    slope: Array | None = None
    #: The rounding error in `value`.
    rounding: float = 0.0


class Chart(Protocol):
    """Coordinates around a model, in which log J has a curvature near 2."""

    origin: Evaluation

    def evaluate(self, position: Array) -> Evaluation:
        """The objective there. A trial far out may raise one of `BREAKDOWNS`."""

    def is_stationary(self, point: Evaluation, slack: float) -> bool:
        """Whether nothing is left to gain, within `slack` times the tolerance."""


class Objective(Protocol):
    """An error to minimize."""

    #: The coordinates are made anew after this many iterations.
    restart: int
    progress: Progress

    def chart(self, model: Any, weight: float) -> Chart:
        """The coordinates around a model, with this weight on the barrier; 0 for none."""


class Descent:
    """A descent that can be paused, sent to another process and resumed.

    It runs free until the margin gets in its way, and then follows the path of a barrier. If the
    poles do not approach the margin as the barrier fades, it finishes free again.
    """

    def __init__(self, model: Any, squared: float) -> None:
        self.origin = self.model = model
        self.history = [squared]
        self.converged = self.finished = False
        self._weight, self._stalls = 0.0, 0
        self._clearances: list[float] = []
        self._skipped = int(model.order > _CROWDED)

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
                # A descent that has been down the path before is already near its end.
                first = _FIRST_WEIGHT / _FADE**self._skipped
                self._weight = _FADE * _LAST_WEIGHT if self._clearances else first
                self._stalls = 0
            if len(self.history) > until and not stage.is_stationary():
                break  # new coordinates would go unused
        return self

    def _advance(self, stage: _Stage) -> None:
        """Nothing more is to be gained with the present barrier, or with none."""
        clearances, self._stalls = self._clearances, 0
        if self._weight:
            clearances.append(stage.accepted.at.clearance)
            if round(self._weight / _LAST_WEIGHT) > 1:
                self._weight /= _FADE
                return
            is_first_time = len(clearances) == _PATH - self._skipped
            if is_first_time and clearances[-1] > _UNPRESSED * clearances[-3]:
                self._weight = 0.0  # only the first time down the path, so this cannot cycle
                return
        self.finished, self.converged = True, stage.is_stationary(_SLACK)


class _Point(NamedTuple):
    """An evaluation, its coordinates, the objective less that at the origin, and its slope."""

    at: Evaluation
    position: Array
    value: float
    slope: Array


class _Stage:
    """One run of L-BFGS, in one chart."""

    def __init__(self, objective: Objective, model: Any, weight: float) -> None:
        self._chart, self._is_free = objective.chart(model, weight), not weight
        self._progress, origin = objective.progress, self._chart.origin
        assert origin.slope is not None
        self.accepted = _Point(origin, 0 * origin.slope, 0.0, origin.slope)
        self._trial = self._lowest = self.accepted
        self.history: list[float] = []
        self._refusals = 0
        # L-BFGS-B takes a first step of length 1: make that a cautious Newton step.
        self._unit = min(_FIRST_STEP, float(np.linalg.norm(origin.slope)) / 4)

    def is_stationary(self, slack: float = 1) -> bool:
        return self._chart.is_stationary(self.accepted.at, slack)

    def is_blocked(self) -> bool:
        return self._is_free and self._refusals >= _BLOCKED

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
        # Where J falls nearly all the way to a refusal, the line search accepts no trial.
        if not self.history and not self.is_blocked() and self._lowest.value < -_SMALL_FALL:
            self._record(self._lowest)

    def _evaluate(self, scaled: Array) -> tuple[float, Array]:
        last, position = self.accepted, self._unit * scaled
        step = position - last.position
        if not step.any():
            return last.value, self._unit * last.slope
        try:
            at = self._chart.evaluate(position)
        except BREAKDOWNS:
            at = Evaluation(None, math.inf)
        self._refusals += at.clearance <= 0
        if at.slope is None or not (math.isfinite(at.value) and np.isfinite(at.slope).all()):
            # L-BFGS-B cannot take infinity, so answer as a parabola would whose minimum lies a
            # third of the way here. That value is above the last, so the line search only steps
            # back from it; and if it gives up here, `_accept` ends the stage. Invented values
            # thus reach neither the curvature pairs nor a result.
            return last.value + abs(float(last.slope @ step)) / 2, -2 * self._unit * last.slope
        value = at.value - self._chart.origin.value
        # Where a change in J is lost in rounding, the gradients still resolve it. Their integral
        # stands in only within that rounding, so it is as true as the value that it replaces.
        integral = last.value + (last.slope + at.slope) @ step / 2
        if abs(value - integral) < _ROUNDING_SLACK * at.rounding:
            value = integral
        self._trial = _Point(at, position, value, at.slope)
        self._lowest = min(self._lowest, self._trial, key=lambda point: point.value)
        return value, self._unit * at.slope

    def _accept(self, scaled: Array) -> None:
        if not np.array_equal(self._unit * scaled, self._trial.position):
            raise StopIteration  # the line search gave up on a refused point
        self._record(self._trial)
        if self.is_stationary() or self.is_blocked():
            raise StopIteration

    def _record(self, point: _Point) -> None:
        self.accepted = point
        self.history.append(point.at.squared)
        self._progress.step(f"order {point.at.model.order}: descent")
