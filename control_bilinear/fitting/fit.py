"""Minimize the simulation error from several initial guesses, with early stopping.

The descent lowers the training cost J of `Misfit` in rounds of `ROUND` iterations. After each
round, the error on the validation runs decides which model to keep and whether to go on.
"""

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
from .misfit import ERROR_FLOOR, Misfit
from .objective import ROUND, SimulatedObjective, whitened
from .penalty import PolePenalty, repaired

#: Maximum number of initial guesses that get a short trial descent.
_MAX_TRIALS = 3
#: Iterations of a trial descent, which shows which initial guess improves fastest.
_TRIAL_ITERATIONS = 10
#: An initial guess is dropped if its training error exceeds the best guess's by this factor, as it
#: would not catch up.
_MAX_GUESS_ERROR_RATIO = 3
#: Default iteration limit. A fit usually stops for lack of progress after about 100 iterations.
_MAX_ITERATIONS = 2000
#: The descent continues after round k only if the validation error falls, per round, by the
#: fraction ``k * _MIN_GAIN_PER_ROUND * DataSet.effort``. The caller's `tol` replaces that
#: threshold.
_MIN_GAIN_PER_ROUND = 0.01
#: The validation error of measured data is noisy, so a round's progress is also measured on the
#: training cost, as (J_new / J_old)^0.25. That credits half the relative fall in the training
#: error.
_TRAINING_GAIN_EXPONENT = 0.25
#: `DataSet.effort` from which a fit may stop for lack of progress one round earlier than others.
_COSTLY_EFFORT = 3
#: A fit gives up on a target error that it would not reach within three more rounds at its recent
#: rate of progress.
_LOOKAHEAD_ROUNDS = 3
#: Initial weight of the pole penalty: the amount added to the training cost J by a pole that lies 1
#: / horizon to the right of its target.
_INITIAL_STIFFNESS = 0.01
#: The descent continues from a stabilized model if stabilizing raised the training cost J by at
#: most this factor. Otherwise the weight of the pole penalty is increased.
_MAX_REPAIR_COST = 1.1
#: Factor on the weight of the pole penalty after a stabilization that cost too much accuracy.
_STIFFNESS_GROWTH = 4
#: An initial guess is stabilized before its first simulation if a pole exceeds its limit by more
#: than this distance, in units of 1 / horizon.
_MAX_GUESS_VIOLATION = 3


class Problem(NamedTuple):
    """The data, the limits on the poles if there are any, and the caller's settings."""

    data: DataSet
    limits: PoleLimits | None = None
    tol: float | None = None
    max_iter: int | None = None
    progress: Progress = SILENT


class FitResult(NamedTuple):
    """A model, its error on the validation runs, and the convergence record of its method."""

    model: Model
    error: float
    converged: bool | None
    #: The reason for not converging and a remedy, worded to follow "The method did not converge".
    shortfall: str
    iterations: int | None
    history: Array | None = None
    at_margin: bool | None = None


class Fit:
    """A resumable descent, which keeps the best validated model that obeys the pole limits.

    Each method takes the `Problem` as an argument. If a `Fit` stored it, all the data would be
    pickled to a worker process and back with the `Fit`.
    """

    def __init__(self, problem: Problem, guess: Model) -> None:
        data, limits = problem.data, problem.limits
        self._stiffness = _INITIAL_STIFFNESS
        #: Constant inputs for the pole penalty; each input where a limit is violated is added.
        self._failed = limits.landmarks if limits else np.zeros(0)
        if limits and limits.worst(guess.F)[1] * data.horizon < -_MAX_GUESS_VIOLATION:
            guess = repaired(limits, guess)
        misfit = Misfit(data, guess)
        self._descent = Descent(misfit.model, misfit.squared)
        self._errors: list[float] = []
        #: Why the descent was cut off while still making progress, and a remedy; otherwise empty.
        self._shortfall = ""

    @property
    def history(self) -> list[float]:
        """The training cost J at the initial guess and after each iteration."""
        return self._descent.history

    @property
    def error(self) -> float:
        """The error of the best model on the validation runs."""
        return self._errors[-1]

    def judged(self, problem: Problem) -> Fit:
        """Stabilize the current iterate if needed, and keep it if its validation error is best."""
        descent, model, at_margin = self._descent, self._descent.model, False
        if limits := problem.limits:
            point, clearance = limits.worst(model.F)
            at_margin = clearance <= -2 * limits.strictest
            if clearance <= 0:
                self._failed = np.vstack([self._failed, point])
                misfit, metric = whitened(problem.data, model)
                stable = Misfit(problem.data, repaired(limits, misfit.model, metric))
                model = stable.model
                if stable.squared <= _MAX_REPAIR_COST * misfit.squared:
                    descent.model = model
                elif self._errors:
                    self._stiffness *= _STIFFNESS_GROWTH
                    descent.finished = False
        error = problem.data.validation.error(model)
        if not self._errors or error < self.error:
            self.model, self._at_margin, self._length = model, at_margin, len(self.history)
        self._errors.append(min([error, *self._errors[-1:]]))
        return self

    def step(self, problem: Problem, iterations: int) -> Fit:
        """Run one round of `iterations` descent steps, and validate the resulting model."""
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
        """Run rounds of the descent until progress is small, for at most `most` iterations.

        With a `goal`, also stop once the validation error has reached it or is unlikely to.
        """
        effort, until = problem.data.effort(self.model.order), len(self.history) + most
        while not self._descent.finished and len(self.history) + ROUND <= until:
            rounds = len(self._errors) - 2
            # The ratio of the validation errors per round is a geometric mean over two rounds, as a
            # single round may stall by chance.
            ratio = math.sqrt(self.error / (self._errors[-3] + ERROR_FLOOR)) if rounds > 0 else 0
            # Unknown initial states mean measured data, whose validation error is noisy.
            if problem.data.free_starts:
                cost_ratio = self.history[-1] / self.history[-ROUND:][0]
                ratio = min(ratio, cost_ratio**_TRAINING_GAIN_EXPONENT)
            min_gain = problem.tol or _MIN_GAIN_PER_ROUND * rounds * effort
            if rounds > (effort < _COSTLY_EFFORT) and not 1 - ratio >= min_gain:
                break
            if goal is not None and not self.error * ratio**_LOOKAHEAD_ROUNDS <= goal < self.error:
                break
            if (left := (problem.max_iter or _MAX_ITERATIONS) + 1 - len(self.history)) <= 0:
                self._shortfall = "and gave its best iterate. Raise max_iter or tol"
                break
            self.step(problem, min(left, ROUND))
        return self

    def result(self, problem: Problem) -> FitResult:
        """The best model, stabilized if a thorough search finds a pole beyond its limit."""
        model, error, at_margin, limits = self.model, self.error, self._at_margin, problem.limits
        if limits and limits.worst(model.F, thorough=True)[1] <= 0:
            misfit, metric = whitened(problem.data, model)
            model = Misfit(problem.data, repaired(limits, misfit.model, metric, True)).model
            error, at_margin = problem.data.validation.error(model), True
        history, converged = np.sqrt(self.history[: self._length]), not self._shortfall
        shortfall = f"in {len(self.history) - 1} iterations, {self._shortfall}"
        return FitResult(model, error, converged, shortfall, len(history) - 1, history, at_margin)


def begin_fit(problem: Problem, guesses: Sequence[Model], mapper: Mapper = serial) -> Fit:
    """Run short trial descents from the best initial guesses, and return the best `Fit`."""
    made: list[Fit] = []
    fits: list[Fit] = []
    for guess in guesses:
        with unless_it_breaks_down():  # a guess may overflow, or be impossible to stabilize
            made.append(Fit(problem, guess))
    most = math.ceil(_MAX_TRIALS / problem.data.effort(guesses[0].order))
    for fit in sorted(made, key=lambda fit: fit.history[0]):
        max_cost = _MAX_GUESS_ERROR_RATIO**2 * fits[0].history[0] if fits else math.inf
        if len(fits) == most or fit.history[0] > max_cost:
            break
        with unless_it_breaks_down():
            fits.append(fit.judged(problem))
    if not fits:
        raise ConvergenceError(
            f"no stable guess of order {guesses[0].order} has a finite error; try another order"
        )
    if most == 1:
        return fits[0]
    iterations = min(_TRIAL_ITERATIONS, problem.max_iter or _TRIAL_ITERATIONS)
    trial = functools.partial(Fit.step, problem=problem, iterations=iterations)
    return min(mapper(trial, fits), key=lambda fit: fit.error)
