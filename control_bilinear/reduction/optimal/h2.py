"""The squared H2 error J as an objective for `optimize.descent`.

Its gradient vanishes where the first-order optimality conditions for A, the N_k, B and C hold.
"""

from __future__ import annotations

import math

from ..._linalg.matrices import Array
from ...equation.error import Candidate
from ...equation.realization import Realization
from ...optimize.descent import Evaluation
from ..task import Task
from .margin import Barrier
from .preconditioner import Preconditioner, has_full_curvature

#: Default tolerance on the relative residuals of the optimality conditions. The relative error in J
#: is then about the square of this tolerance.
_DEFAULT_TOL = 1e-6
#: Iterations between rebuilds of the preconditioner, if it is the full Gauss-Newton matrix.
_FULL_REBUILD_PERIOD = 20
#: Iterations between rebuilds of a diagonal preconditioner, which stays valid for longer.
_DIAGONAL_REBUILD_PERIOD = 80
#: Threshold of the stationarity test: a Newton step must be predicted to lower log J by at most 0.1
#: times the tolerance, or 0.1 times the barrier's weight while the barrier is on.
_NEGLIGIBLE_GAIN_FACTOR = 0.1


class H2Objective:
    """The squared H2 error of models of the same size as `like`, within the task's pole limit."""

    def __init__(self, task: Task, like: Realization) -> None:
        self.task, self.progress = task, task.progress
        self.restart = (
            _FULL_REBUILD_PERIOD if has_full_curvature(like) else _DIAGONAL_REBUILD_PERIOD
        )

    def chart(self, model: Candidate, weight: float) -> _Chart:
        """Balance the model, and return preconditioned coordinates around it."""
        return _Chart(self.task, model, weight)


class _Chart:
    """log J plus the stability barrier, in preconditioned coordinates around one model."""

    def __init__(self, task: Task, given: Candidate, weight: float) -> None:
        self._task, self._weight, self._barrier = task, weight, None
        base = Candidate(task.plant, given.balanced())
        # Rounding in the balancing can push a model at the margin across it. Then do not balance.
        if self._clearance(base) <= 0 or math.isinf(base.squared):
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
        """Whether a Newton step would gain almost nothing, and the optimality conditions hold.

        The conditions are not tested while the barrier is on. `slack` multiplies the tolerances.
        """
        if point.squared <= self._noise:
            return True
        assert point.slope is not None
        gain, resolution = point.slope @ point.slope / 4 / slack, self._noise / point.squared
        if self._barrier is not None:
            return bool(gain <= max(_NEGLIGIBLE_GAIN_FACTOR * self._weight, resolution))
        tol = self._task.tol or _DEFAULT_TOL
        is_flat = gain <= max(_NEGLIGIBLE_GAIN_FACTOR * tol, resolution)
        return bool(is_flat and point.model.residuals().max() <= slack * tol)
