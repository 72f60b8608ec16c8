"""The H2 error as an objective. Its gradient vanishes where the paper's four conditions hold."""

from __future__ import annotations

import math

from ..._linalg.matrices import Array
from ...equation.error import Candidate
from ...equation.realization import Realization
from ...optimize.descent import Evaluation
from ..task import Task
from .margin import Barrier
from .preconditioner import Preconditioner, has_full_curvature

#: The tolerance on the optimality conditions' residuals; J is then good to about its square.
_TOL = 1e-6
#: The iterations between rebuilds of the preconditioner: a full one goes stale before a diagonal.
_FULL_RESTART, _DIAGONAL_RESTART = 20, 80
#: A stage ends when a Newton step would lower log J by this fraction of the tolerance or weight.
_NEGLIGIBLE = 0.1


class H2Objective:
    """J for a task, over the models of one size whose poles keep its margin."""

    def __init__(self, task: Task, like: Realization) -> None:
        self.task, self.progress = task, task.progress
        self.restart = _FULL_RESTART if has_full_curvature(like) else _DIAGONAL_RESTART

    def chart(self, model: Candidate, weight: float) -> _Chart:
        """Coordinates around the freshly balanced model."""
        return _Chart(self.task, model, weight)


class _Chart:
    def __init__(self, task: Task, given: Candidate, weight: float) -> None:
        self._task, self._weight, self._barrier = task, weight, None
        base = Candidate(task.plant, given.balanced())
        if self._clearance(base) <= 0 or math.isinf(base.squared):  # by rounding, at the margin
            base = given
        if weight and task.limit is not None:
            self._barrier = Barrier(task.limit, weight, abs(base.form.A.poles).max())
        self._noise = base.noise
        self._coordinates = Preconditioner(base, max(base.squared, 0) + self._noise, self._barrier)
        self.origin = self._at(base)

    def _clearance(self, candidate: Candidate) -> float:
        return math.inf if self._task.limit is None else self._task.limit - candidate.abscissa

    def evaluate(self, position: Array) -> Evaluation:
        candidate = Candidate(self._task.plant, self._coordinates.model_at(position))
        if (clearance := self._clearance(candidate)) <= 0 or math.isinf(candidate.squared):
            return Evaluation(candidate, clearance)
        return self._at(candidate)

    def _at(self, candidate: Candidate) -> Evaluation:
        J, gradient = max(candidate.squared, 0) + self._noise, candidate.gradient
        value, poles = math.log(J), candidate.form.A.poles
        if self._barrier is not None:
            value += self._barrier.value(poles)
            barrier_gradient = self._barrier.gradient(candidate.model.A, poles)
            gradient = gradient._replace(A=gradient.A + J * barrier_gradient)
        slope, clearance = self._coordinates.slope(gradient) / J, self._clearance(candidate)
        return Evaluation(candidate, clearance, candidate.squared, value, slope, self._noise / J)

    def is_stationary(self, point: Evaluation, slack: float) -> bool:
        """Whether the optimality conditions hold, and a Newton step would gain next to nothing."""
        if point.squared <= self._noise:
            return True
        assert point.slope is not None
        gain, resolution = point.slope @ point.slope / 4 / slack, self._noise / point.squared
        if self._barrier is not None:
            return bool(gain <= max(_NEGLIGIBLE * self._weight, resolution))
        tol = self._task.tol or _TOL
        is_flat = gain <= max(_NEGLIGIBLE * tol, resolution)
        return bool(is_flat and point.model.residuals().max() <= slack * tol)
