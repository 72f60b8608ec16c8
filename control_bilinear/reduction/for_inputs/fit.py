"""The fit: descents on the simulated error from several starts, watched by held-out runs."""

from __future__ import annotations

import contextlib
import functools
import math

import numpy as np

from ..._runtime.pool import Mapper
from ..._runtime.progress import Progress
from ...errors import BREAKDOWNS, ConvergenceError
from ...optimize.descent import Descent
from ..request import Request
from .constraint import Watch, repaired
from .model import Model
from .objective import ROUND, SimulatedObjective, whitened
from .response import FLOOR, Response
from .training import Training
from .translate import Found

#: Up to so many of the best starts get so many iterations, before one of them goes on.
_TRIALS, _TRIAL_ITER = 3, 10
#: A start whose error is this many times the best one's does not catch up.
_BEHIND = 3
#: Far above the hundred or so iterations after which the gains become too small.
_MAX_ITER = 2000
#: Round k must lower the held-out error by k times this share to be worth a further one.
_GAIN = 0.01
#: A goal is given up if so many more rounds like the last ones would not reach it.
_HOPE = 3
#: A pole beyond its aim by 1 / horizon first costs as much as a squared error of this size.
_STIFFNESS = 0.01
#: A repair that raises J by more than the first factor makes the penalty stiffer by the second.
_HARMFUL, _STIFFER = 1.1, 4
#: A start that grows faster than this many times 1 / horizon is repaired before it is simulated.
_MILD = 3


class Fit:
    """A descent that keeps the model that is best on the held-out runs and stable in the range."""

    def __init__(self, training: Training, start: Model, keep_stable: bool) -> None:
        margin, self._stiffness = training.margin, _STIFFNESS * keep_stable
        self._failed = margin.corners[:3]
        if keep_stable and margin.worst(start.F)[1] * training.scenario.horizon < -_MILD:
            start = repaired(margin, start)
        response = Response(training, start)
        self._descent = Descent(response.model, response.squared)
        self._errors: list[float] = []
        #: Why the descent ended before its gains were small, and what helps; empty if it did not.
        self._shortfall = ""

    @property
    def history(self) -> list[float]:
        """J at the start and after each iteration."""
        return self._descent.history

    @property
    def error(self) -> float:
        """The error of the best model on the held-out runs."""
        return self._errors[-1]

    def judged(self, training: Training) -> Fit:
        """Keep the present model, made stable, if it is the best so far."""
        descent, model, at_margin = self._descent, self._descent.model, False
        if self._stiffness:
            point, clearance = training.margin.worst(model.F)
            at_margin = clearance <= -2 * training.margin.strictest
            if clearance <= 0:
                self._failed = np.vstack([self._failed, point])
                response, ease = whitened(training, model)
                stable = Response(training, repaired(training.margin, response.model, ease))
                model = stable.model
                if stable.squared <= _HARMFUL * response.squared:
                    descent.model = model
                elif self._errors:
                    self._stiffness *= _STIFFER
                    descent.finished = False
        error = training.choosing.error(model)
        if not self._errors or error < self.error:
            self._best = model, at_margin, len(self.history)
        self._errors.append(min([error, *self._errors[-1:]]))
        return self

    def step(self, training: Training, progress: Progress, iterations: int) -> Fit:
        """One round of the descent."""
        descent = self._descent
        watch = Watch(training.margin, descent.model.F, self._failed) if self._stiffness else None
        objective = SimulatedObjective(training, watch, self._stiffness, progress)
        try:
            descent.run(objective, len(self.history) - 1 + iterations)
            self.judged(training)
        except BREAKDOWNS:
            descent.finished = True
            self._shortfall = (
                "as its states degenerated, and gave its best iterate. Lower the order"
            )
        return self

    def run(
        self,
        training: Training,
        request: Request,
        goal: float | None = None,
        most: float = math.inf,
    ) -> Fit:
        """Go on for up to `most` iterations, until the gains are small or a goal is decided."""
        effort, until = training.effort(self._best[0].order), len(self.history) + most
        while not self._descent.finished and len(self.history) + ROUND <= until:
            rounds = len(self._errors) - 2
            # Two rounds are looked at together, as a single one may stall by chance.
            ratio = math.sqrt(self.error / (self._errors[-3] + FLOOR)) if rounds > 0 else 0
            if rounds > 1 and not 1 - ratio >= (request.tol or _GAIN * rounds * effort):
                break
            if goal is not None and not self.error * ratio**_HOPE <= goal < self.error:
                break
            if (left := (request.max_iter or _MAX_ITER) + 1 - len(self.history)) <= 0:
                self._shortfall = "and gave its best iterate. Raise max_iter or tol"
                break
            self.step(training, request.progress, min(left, ROUND))
        return self

    def result(self, training: Training) -> Found:
        """The best model, after a thorough search of the range, with the record up to it."""
        (model, at_margin, length), error = self._best, self.error
        if (
            self._stiffness
            and (margin := training.margin.thorough(model.order)).worst(model.F)[1] <= 0
        ):
            response, ease = whitened(training, model)
            model = Response(training, repaired(margin, response.model, ease)).model
            error, at_margin = training.choosing.error(model), True
        history, converged = np.sqrt(self.history[:length]), not self._shortfall
        shortfall = f"in {len(self.history) - 1} iterations, {self._shortfall}"
        return Found(model, error, converged, shortfall, length - 1, history, at_margin)


def begin_fit(training: Training, starts: list[Model], request: Request, mapper: Mapper) -> Fit:
    """Short descents from the most promising starts, and the best of them."""
    made: list[Fit] = []
    fits: list[Fit] = []
    for start in starts:
        with contextlib.suppress(*BREAKDOWNS):  # a start may overflow, or be beyond repair
            made.append(Fit(training, start, request.keep_stable))
    most = math.ceil(_TRIALS / training.effort(starts[0].order))
    for fit in sorted(made, key=lambda fit: fit.history[0]):
        if fits and (len(fits) == most or fit.history[0] > _BEHIND**2 * fits[0].history[0]):
            break
        with contextlib.suppress(*BREAKDOWNS):
            fits.append(fit.judged(training))
    if not fits:
        raise ConvergenceError(
            f"no stable start of order {starts[0].order} has a finite error; try another order"
        )
    iterations = min(_TRIAL_ITER, request.max_iter or _TRIAL_ITER)
    trial = functools.partial(
        Fit.step, training=training, progress=request.progress, iterations=iterations
    )
    return min(mapper(trial, fits), key=lambda fit: fit.error)
