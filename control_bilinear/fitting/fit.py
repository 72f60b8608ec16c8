"""The fit: descents on the simulated error from several guesses, judged on the validation runs."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array
from .._runtime.pool import Mapper, serial
from .._runtime.progress import SILENT, Progress
from ..errors import ConvergenceError, breakdowns, unless_it_breaks_down
from ..optimize.descent import Descent
from ..stability.poles import PoleLimits
from ..stepping.model import Model
from .data import DataSet
from .misfit import FLOOR, Misfit
from .objective import ROUND, SimulatedObjective, whitened
from .penalty import PolePenalty, repaired

#: Up to so many of the best guesses get so many iterations, which show who gains fastest.
_TRIALS, _TRIAL_ITER = 3, 10
#: A guess whose error is this many times the best one's does not catch up.
_BEHIND = 3
#: Far above the hundred or so iterations after which the gains become too small.
_MAX_ITER = 2000
#: Round k must lower the validation error by k times this share to be worth a further one.
_GAIN = 0.01
#: With measurements, a fall in J counts as this power of it: half the fall in the training error.
_TRUST = 0.25
#: A fit that is this many times as costly as a small one may end after its first round already.
_COSTLY = 3
#: A goal is given up if so many more rounds like the last ones would not reach it.
_HOPE = 3
#: A pole beyond its aim by 1 / horizon first costs as much as a squared error of this size.
_STIFFNESS = 0.01
#: A repair that raises J by more than the first factor makes the penalty stiffer by the second.
_HARMFUL, _STIFFER = 1.1, 4
#: A guess that grows faster than this many times 1 / horizon is repaired before it is simulated.
_MILD = 3


class Problem(NamedTuple):
    """The data, the limits on the poles if there are any, and the caller's settings."""

    data: DataSet
    limits: PoleLimits | None = None
    tol: float | None = None
    max_iter: int | None = None
    progress: Progress = SILENT


class FitResult(NamedTuple):
    """A model, its error on the validation runs, and the record of the method that made it."""

    model: Model
    error: float
    converged: bool | None
    #: Why it did not converge, and what helps. It continues "The method did not converge".
    shortfall: str
    iterations: int | None
    history: Array | None = None
    at_margin: bool | None = None


class Fit:
    """A descent that keeps the model that is best on the validation runs and within the limits.

    It does not hold its `Problem`, which would then travel to an executor and back with it.
    """

    def __init__(self, problem: Problem, guess: Model) -> None:
        data, limits = problem.data, problem.limits
        self._stiffness, self._failed = _STIFFNESS, limits.landmarks if limits else np.zeros(0)
        if limits and limits.worst(guess.F)[1] * data.horizon < -_MILD:
            guess = repaired(limits, guess)
        misfit = Misfit(data, guess)
        self._descent = Descent(misfit.model, misfit.squared)
        self._errors: list[float] = []
        #: Why the descent ended before its gains were small, and what helps; empty if it did not.
        self._shortfall = ""

    @property
    def history(self) -> list[float]:
        """J at the guess and after each iteration."""
        return self._descent.history

    @property
    def error(self) -> float:
        """The error of the best model on the validation runs."""
        return self._errors[-1]

    def judged(self, problem: Problem) -> Fit:
        """Keep the present model, made stable, if it is the best so far."""
        descent, model, at_margin = self._descent, self._descent.model, False
        if limits := problem.limits:
            point, clearance = limits.worst(model.F)
            at_margin = clearance <= -2 * limits.strictest
            if clearance <= 0:
                self._failed = np.vstack([self._failed, point])
                misfit, metric = whitened(problem.data, model)
                stable = Misfit(problem.data, repaired(limits, misfit.model, metric))
                model = stable.model
                if stable.squared <= _HARMFUL * misfit.squared:
                    descent.model = model
                elif self._errors:
                    self._stiffness *= _STIFFER
                    descent.finished = False
        error = problem.data.validation.error(model)
        if not self._errors or error < self.error:
            self.model, self._at_margin, self._length = model, at_margin, len(self.history)
        self._errors.append(min([error, *self._errors[-1:]]))
        return self

    def step(self, problem: Problem, iterations: int) -> Fit:
        """One round of the descent."""
        descent, limits = self._descent, problem.limits
        penalty = PolePenalty(limits, descent.model.F, self._failed) if limits else None
        objective = SimulatedObjective(problem.data, penalty, self._stiffness, problem.progress)
        try:
            descent.run(objective, len(self.history) - 1 + iterations)
            self.judged(problem)
        except breakdowns():
            descent.finished = True
            self._shortfall = (
                "as its states degenerated, and gave its best iterate. Lower the order"
            )
        return self

    def run(self, problem: Problem, goal: float | None = None, most: float = math.inf) -> Fit:
        """Go on for up to `most` iterations, until the gains are small or a goal is decided."""
        effort, until = problem.data.effort(self.model.order), len(self.history) + most
        while not self._descent.finished and len(self.history) + ROUND <= until:
            rounds = len(self._errors) - 2
            # Two rounds are looked at together, as a single one may stall by chance.
            ratio = math.sqrt(self.error / (self._errors[-3] + FLOOR)) if rounds > 0 else 0
            if problem.data.free_starts:  # few measurements, whose validation error is erratic
                ratio = min(ratio, (self.history[-1] / self.history[-ROUND:][0]) ** _TRUST)
            if rounds > (effort < _COSTLY) and not 1 - ratio >= (
                problem.tol or _GAIN * rounds * effort
            ):
                break
            if goal is not None and not self.error * ratio**_HOPE <= goal < self.error:
                break
            if (left := (problem.max_iter or _MAX_ITER) + 1 - len(self.history)) <= 0:
                self._shortfall = "and gave its best iterate. Raise max_iter or tol"
                break
            self.step(problem, min(left, ROUND))
        return self

    def result(self, problem: Problem) -> FitResult:
        """The best model, which a thorough search finds within the limits, and its record."""
        model, error, at_margin, limits = self.model, self.error, self._at_margin, problem.limits
        if limits and limits.worst(model.F, thorough=True)[1] <= 0:
            misfit, metric = whitened(problem.data, model)
            model = Misfit(problem.data, repaired(limits, misfit.model, metric, True)).model
            error, at_margin = problem.data.validation.error(model), True
        history, converged = np.sqrt(self.history[: self._length]), not self._shortfall
        shortfall = f"in {len(self.history) - 1} iterations, {self._shortfall}"
        return FitResult(model, error, converged, shortfall, len(history) - 1, history, at_margin)


def begin_fit(problem: Problem, guesses: Sequence[Model], mapper: Mapper = serial) -> Fit:
    """Short descents from the most promising guesses, and the best of them."""
    made: list[Fit] = []
    fits: list[Fit] = []
    for guess in guesses:
        with unless_it_breaks_down():  # a guess may overflow, or be beyond repair
            made.append(Fit(problem, guess))
    most = math.ceil(_TRIALS / problem.data.effort(guesses[0].order))
    for fit in sorted(made, key=lambda fit: fit.history[0]):
        if fits and (len(fits) == most or fit.history[0] > _BEHIND**2 * fits[0].history[0]):
            break
        with unless_it_breaks_down():
            fits.append(fit.judged(problem))
    if not fits:
        raise ConvergenceError(
            f"no stable guess of order {guesses[0].order} has a finite error; try another order"
        )
    if most == 1:
        return fits[0]
    iterations = min(_TRIAL_ITER, problem.max_iter or _TRIAL_ITER)
    trial = functools.partial(Fit.step, problem=problem, iterations=iterations)
    return min(mapper(trial, fits), key=lambda fit: fit.error)
