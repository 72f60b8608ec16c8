"""Quasi-Newton descent on log J from one start, with the stability margin as a constraint."""

import math

import numpy as np
from scipy.optimize import minimize

from .._matrices import Array
from ..errors import BilinearError
from ..norms.mismatch import Candidate
from ..solvers.realization import Couplings, Realization
from .metric import Metric
from .task import Task

_TOL = 1e-6
#: The coordinates are balanced anew after this many iterations.
_RESTART = 60
#: The weights of the barrier in turn. The last is also the fraction of J that it may cost.
_WEIGHTS = (1e-2, 1e-3, 1e-4, 1e-5)


class Descent:
    """A descent that can be paused, sent to another process and resumed.

    It runs free until the margin gets in its way, and then follows the path of a barrier. If the
    poles do not approach the margin as the barrier fades, it finishes free again.
    """

    def __init__(self, model: Realization, squared: float) -> None:
        self.model = model
        self.history = [squared]
        self.converged = self.finished = self.at_margin = False
        self._level: int | None = None
        self._reach = 0.0
        self._clearance = math.inf
        self._stalls = self._returns = 0

    @property
    def iterations(self) -> int:
        """The steps taken so far."""
        return len(self.history) - 1

    def run(self, task: Task, until: int) -> "Descent":
        """Go on to convergence, or to `until` iterations in all."""
        while not self.finished:
            weight = 0.0 if self._level is None else _WEIGHTS[self._level]
            stage = _Stage(task, self.model, weight, self._reach, final=self._is_final)
            if stage.is_stationary():
                self._advance(task, stage)
                continue
            if self.iterations >= until:
                break
            stage.minimize(min(_RESTART, until - self.iterations))
            self.model = stage.accepted.model
            self.history += stage.history
            self._stalls = 0 if stage.has_progressed() else self._stalls + 1
            if stage.is_blocked():
                self._level, self._clearance, self._stalls = self._returns and 2, math.inf, 0
                self._reach = float(abs(stage.accepted.form.A.poles).max())
            elif self._stalls >= 2:
                self._advance(task, stage)
        return self

    @property
    def _is_final(self) -> bool:
        return self._level in (None, len(_WEIGHTS) - 1)

    def _advance(self, task: Task, stage: "_Stage") -> None:
        """Nothing more is to be gained at this weight of the barrier."""
        self._stalls = 0
        if self._level is not None and task.limit is not None:
            previous, self._clearance = self._clearance, task.limit - stage.accepted.abscissa
            self.at_margin = self._clearance < 0.7 * previous
            if not self._is_final:
                self._level += 1
                return
            if not self.at_margin and not self._returns:
                self._level, self._returns = None, 1
                return
        self.finished = True
        self.converged = stage.is_stationary(slack=10)


class _Stage:
    """One run of L-BFGS, in balanced coordinates that are scaled to a curvature near 1."""

    def __init__(
        self, task: Task, model: Realization, weight: float, reach: float, final: bool
    ) -> None:
        self.task, self.weight, self.reach, self.final = task, weight, reach, final
        given = Candidate(task.plant, model)
        balanced = Candidate(task.plant, given.balanced())
        self.accepted = self.start = balanced if self._is_feasible(balanced) else given
        self.floor = self.start.noise
        self.metric = Metric(self.start, max(self.start.squared, 0) + self.floor)
        self.history: list[float] = []
        self._refusals = 0
        self._origin = _pack(model := self.start.model, model.N.stack)
        self._offset, self._slope = self._objective(self.start)
        self._point, self._value = np.zeros_like(self._origin), 0.0
        # L-BFGS-B takes a first step of length 1: make that a cautious Newton step.
        self._length = min(0.3, float(np.linalg.norm(self._slope)) / 4)
        self._trial = self.start, self._point, self._value, self._slope

    def _is_feasible(self, candidate: Candidate) -> bool:
        limit = self.task.limit
        return (limit is None or candidate.abscissa < limit) and candidate.squared < math.inf

    def _objective(self, candidate: Candidate) -> tuple[float, Array]:
        """log J plus the barrier, and its gradient in the scaled coordinates."""
        J = max(candidate.squared, 0) + self.floor
        gradient = candidate.gradient
        value, force = self._barrier(candidate)
        slope = _pack(gradient._replace(A=gradient.A + J * force), gradient.N) / J
        return math.log(J) + value, self.metric.pull(slope)

    def _barrier(self, candidate: Candidate) -> tuple[float, Array]:
        """The sum of log(1 + reach / s) over s = 2 limit - p - q for all pairs of poles p, q.

        It is a ratio of determinants of the Kronecker sum of A, so unlike the largest real part
        it stays smooth where poles meet, as they often do at the margin.
        """
        A, poles = candidate.model.A, candidate.form.A.poles
        if not self.weight or self.task.limit is None:
            return 0.0, np.zeros_like(A)
        shifts = 2 * self.task.limit - poles
        value = np.log(abs(1 + self.reach / (shifts[:, None] - poles))).sum()
        near, far = (
            np.linalg.inv(s[:, None, None] * np.eye(len(A)) - A).sum(0).real.T
            for s in (shifts, shifts + self.reach)
        )
        return self.weight * float(value), 2 * self.weight * (near - far)

    def is_stationary(self, slack: float = 1) -> bool:
        """Whether the conditions hold, and no step would gain more than rounding or `tol`."""
        current, tol = self.accepted, slack * (self.task.tol or _TOL)
        if current.squared <= self.floor:
            return True
        gain, resolution = self._slope @ self._slope / 4, slack * self.floor / current.squared
        if not self.final:
            return gain <= max(self.weight / 10, resolution)
        if gain > max(tol / 10, resolution):
            return False
        force = self._barrier(current)[1] * current.squared / 2
        return bool(current.residuals(force).max() <= tol)

    def is_blocked(self) -> bool:
        """Whether a free descent keeps running into the margin."""
        return not self.weight and self._refusals >= 4

    def has_progressed(self) -> bool:
        """Whether the stage got anywhere, in the objective or below its rounding."""
        return len(self.history) > 2 or self._value < -1e-3

    def minimize(self, iterations: int) -> None:
        """Take up to this many steps."""
        options = {"maxiter": iterations, "maxcor": 40, "maxls": 12, "ftol": 0, "gtol": 0}
        minimize(
            self._evaluate,
            self._point,
            jac=True,
            method="L-BFGS-B",
            callback=self._accept,
            options=options,
        )

    def _evaluate(self, point: Array) -> tuple[float, Array]:
        if np.array_equal(point, self._point):
            return self._value, self._length * self._slope
        try:
            candidate = Candidate(self.task.plant, self._model_at(point))
            if self.task.limit is not None and candidate.abscissa >= self.task.limit:
                self._refusals += 1
            value, slope = (
                self._objective(candidate) if self._is_feasible(candidate) else (math.inf, point)
            )
        except (BilinearError, ValueError):
            value, slope = math.inf, point
        forecast = self._length * self._slope @ (point - self._point)
        if not (math.isfinite(value) and np.isfinite(slope).all()):
            # Answer as a parabola would whose minimum lies a third of the way here.
            return self._value + abs(forecast) / 2, -2 * self._length * self._slope
        value -= self._offset
        # Where a change in J is lost in rounding, the gradients still resolve it.
        integral = self._value + (forecast + self._length * slope @ (point - self._point)) / 2
        if abs(value - integral) < 10 * self.floor / (max(candidate.squared, 0) + self.floor):
            value = integral
        self._trial = candidate, point.copy(), value, slope
        return value, self._length * slope

    def _accept(self, point: Array) -> None:
        if not np.array_equal(point, self._trial[1]):
            raise StopIteration
        self.accepted, self._point, self._value, self._slope = self._trial
        self.history.append(self.accepted.squared)
        self.task.progress.step(f"order {self.accepted.model.order}: descent")
        if self.is_stationary() or self.is_blocked():
            raise StopIteration

    def _model_at(self, point: Array) -> Realization:
        vector, start = self._origin + self.metric.push(self._length * point), self.start.model
        shapes = [M.shape for M in (start.A, start.N.stack, start.B, start.C)]
        parts = np.split(vector, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        A, N, B, C = (part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))
        return Realization(A, Couplings(N), B, C)


def _pack(model, N: Array) -> Array:
    return np.concatenate([M.ravel() for M in (model.A, N, model.B, model.C)])
