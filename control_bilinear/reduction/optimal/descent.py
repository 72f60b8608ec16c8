"""Quasi-Newton descent on log J from one start, with the stability margin as a constraint."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..._linalg.matrices import Array
from ...equation.error import Candidate
from ...equation.realization import Realization
from ...errors import BilinearError
from ..task import Task
from .margin import Barrier
from .preconditioner import Preconditioner

_TOL = 1e-6
#: The coordinates are balanced anew after this many iterations.
_RESTART = 80
#: The barrier starts at the first weight and fades by tenths to the second, which is also the
#: fraction of J that each active pole may cost.
_FIRST_WEIGHT, _LAST_WEIGHT = 1e-2, 1e-5


class Descent:
    """A descent that can be paused, sent to another process and resumed.

    It runs free until the margin gets in its way, and then follows the path of a barrier. If the
    poles do not approach the margin as the barrier fades, it finishes free again.
    """

    def __init__(self, start: Candidate) -> None:
        self.origin = self.model = start.model
        self.history = [start.squared]
        self.converged = self._finished = False
        self._barrier: Barrier | None = None
        self._clearances: list[float] = []
        self._stalls = 0

    @property
    def at_margin(self) -> bool:
        """Whether the constraint is active."""
        return self._barrier is not None

    def run(self, task: Task, until: int) -> Descent:
        """Go on to convergence, or to `until` iterations in all."""
        while not self._finished:
            stage = _Stage(task, self.model, self._barrier)
            if stage.is_stationary() or self._stalls == 2:
                self._advance(stage)
                continue
            if (budget := until + 1 - len(self.history)) <= 0:
                break
            stage.minimize(min(_RESTART, budget))
            current = stage.accepted.candidate
            self.model = current.model
            self.history += stage.history
            self._stalls = 0 if stage.has_progressed() else self._stalls + 1
            if stage.is_blocked() and task.limit is not None:
                weight = 10 * _LAST_WEIGHT if self._clearances else _FIRST_WEIGHT
                self._barrier = Barrier(task.limit, weight, abs(current.form.A.poles).max())
                self._stalls = 0
        return self

    def _advance(self, stage: _Stage) -> None:
        """Nothing more is to be gained with the present barrier, or with none."""
        barrier, clearances, self._stalls = self._barrier, self._clearances, 0
        if barrier is not None:
            clearances.append(barrier.limit - stage.accepted.candidate.abscissa)
            if barrier.weight > 2 * _LAST_WEIGHT:
                self._barrier = replace(barrier, weight=barrier.weight / 10)
                return
            if len(clearances) == 4 and clearances[-1] > 0.3 * clearances[1]:
                self._barrier = None  # only the first time down the path, so this cannot cycle
                return
        self._finished, self.converged = True, stage.is_stationary(slack=10)


class _Point(NamedTuple):
    """A model, its coordinates, the objective there less that at the origin, and its gradient."""

    candidate: Candidate
    position: Array
    value: float
    slope: Array


class _Stage:
    """One run of L-BFGS, in coordinates around a freshly balanced model."""

    def __init__(self, task: Task, model: Realization, barrier: Barrier | None) -> None:
        self._task, self._barrier = task, barrier
        given = Candidate(task.plant, model)
        start = Candidate(task.plant, given.balanced())
        if not self._is_feasible(start):  # by rounding, at the margin
            start = given
        self._floor = start.noise
        self._preconditioner = Preconditioner(start, self._floored(start), barrier)
        self._offset, slope = self._objective(start)
        self.accepted = self._trial = _Point(start, np.zeros_like(slope), 0.0, slope)
        self.history: list[float] = []
        self._refusals = 0
        # L-BFGS-B takes a first step of length 1: make that a cautious Newton step.
        self._unit = min(0.3, float(np.linalg.norm(slope)) / 4)

    def _is_feasible(self, candidate: Candidate) -> bool:
        return not self._is_outside(candidate) and candidate.squared < math.inf

    def _is_outside(self, candidate: Candidate) -> bool:
        return self._task.limit is not None and candidate.abscissa >= self._task.limit

    def _floored(self, candidate: Candidate) -> float:
        return max(candidate.squared, 0) + self._floor

    def _objective(self, candidate: Candidate) -> tuple[float, Array]:
        J, gradient, poles = self._floored(candidate), candidate.gradient, candidate.form.A.poles
        value = math.log(J)
        if self._barrier is not None:
            value += self._barrier.value(poles)
            force = self._barrier.gradient(candidate.model.A, poles)
            gradient = gradient._replace(A=gradient.A + J * force)
        return value, self._preconditioner.slope(gradient) / J

    def is_stationary(self, slack: float = 1) -> bool:
        """Whether the conditions hold, and a Newton step would gain next to nothing."""
        current, _, _, slope = self.accepted
        if current.squared <= self._floor:
            return True
        gain, resolution = slope @ slope / 4 / slack, self._floor / current.squared
        if self._barrier is not None:
            return bool(gain <= max(self._barrier.weight / 10, resolution))
        tol = self._task.tol or _TOL
        return bool(gain <= max(tol / 10, resolution) and current.residuals().max() <= slack * tol)

    def is_blocked(self) -> bool:
        """Whether a free descent keeps running into the margin."""
        return self._barrier is None and self._refusals >= 4

    def has_progressed(self) -> bool:
        """Whether the stage got anywhere."""
        return len(self.history) > 2 or self.accepted.value < -1e-3

    def minimize(self, iterations: int) -> None:
        """Take up to this many steps."""
        minimize(
            self._evaluate,
            self.accepted.position,
            jac=True,
            method="L-BFGS-B",
            callback=self._accept,
            options={"maxiter": iterations, "maxcor": 40, "maxls": 12, "ftol": 0, "gtol": 0},
        )

    def _evaluate(self, scaled: Array) -> tuple[float, Array]:
        last, position = self.accepted, self._unit * scaled
        step = position - last.position
        if not step.any():
            return last.value, self._unit * last.slope
        value, slope = math.inf, last.slope
        try:
            candidate = Candidate(self._task.plant, self._preconditioner.model_at(position))
            self._refusals += self._is_outside(candidate)
            if self._is_feasible(candidate):
                value, slope = self._objective(candidate)
        except (BilinearError, ValueError):  # a trial far out may overflow or be singular
            pass
        if not (math.isfinite(value) and np.isfinite(slope).all()):
            # Answer as a parabola would whose minimum lies a third of the way here.
            return last.value + abs(float(last.slope @ step)) / 2, -2 * self._unit * last.slope
        value -= self._offset
        # Where a change in J is lost in rounding, the gradients still resolve it.
        integral = last.value + (last.slope + slope) @ step / 2
        if abs(value - integral) < 10 * self._floor / self._floored(candidate):
            value = integral
        self._trial = _Point(candidate, position, value, slope)
        return value, self._unit * slope

    def _accept(self, scaled: Array) -> None:
        if not np.array_equal(self._unit * scaled, self._trial.position):
            raise StopIteration  # the line search gave up on a refused point
        self.accepted = self._trial
        self.history.append(self._trial.candidate.squared)
        self._task.progress.step(f"order {self._trial.candidate.model.order}: descent")
        if self.is_stationary() or self.is_blocked():
            raise StopIteration
