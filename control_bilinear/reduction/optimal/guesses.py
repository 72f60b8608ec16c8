"""The optimal method: short descents from several initial guesses, of which the best continues."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._runtime.pool import Mapper, serial
from ...equation.error import Candidate
from ...errors import breakdowns
from ...optimize.descent import BARRIER_COST, Descent
from ..iteration import dominant_poles, initial_guess
from ..pseudo import pseudo_optimal, refit, repaired
from ..task import Outcome, Task
from ..truncation import keep_states, residualize, truncate
from .h2 import H2Objective

#: Far above the few hundred steps that the hardest problems of the benchmarks take.
_MAX_ITER = 2000
#: The iterations that each guess gets before the best is chosen; more multiply the method's cost.
_TRIAL_ITER = 6
#: A guess is tried if its J is within this factor of the best one's; a worse one hardly ever wins.
_MOST_RATIO = 2.5
#: A baseline that violates the margin gets this fraction of its own decay rate as its margin, so
#: that the barrier is finite there.
_RELAXED_MARGIN = 0.9


class _Recipe(NamedTuple):
    """A way to make an initial guess, and how much worse than the best it may be and be tried."""

    make: Callable[[Task, int], Outcome]
    most_ratio: float = _MOST_RATIO
    #: Whether the result must be as good as this model, even if it violates the margin.
    is_baseline: bool = False


class _Guess(NamedTuple):
    """A feasible initial guess, and the baselines: models that the result must be as good as."""

    model: Candidate
    most_ratio: float
    baselines: list[Candidate]


def optimize(task: Task, order: int, mapper: Mapper = serial) -> Outcome:
    """Descend on all of A, N, B and C, to a local optimum within the stability margin.

    The optimum is where all four of the paper's conditions hold. It is no worse than any guess, nor
    than a stable truncation or `initial_guess`, for which the margin is relaxed if need be.
    """
    until, noise = task.max_iter or _MAX_ITER, task.plant.noise
    made = mapper(functools.partial(_make_guess, task, order), _recipes(task))
    guesses = [guess for guess in made if guess is not None]
    least = max(min(guess.model.squared for guess in guesses), 0) + noise
    promising = [g.model for g in guesses if g.model.squared <= g.most_ratio * least]
    trials = mapper(functools.partial(_descend, task, min(until, _TRIAL_ITER)), promising)
    best = min(trials, key=_final)
    best.run(H2Objective(task, best.model.model), until)
    baseline = min((model for g in guesses for model in g.baselines), key=lambda m: m.squared)
    if baseline.squared < _final(best) - noise:
        if task.limit is not None and baseline.abscissa >= task.limit:
            task = replace(task, limit=_RELAXED_MARGIN * baseline.abscissa)
        if baseline.squared < best.history[0]:
            best = _descend(task, until, baseline)
    return _outcome(best, noise)


def _recipes(task: Task) -> list[_Recipe]:
    recipes = [_Recipe(make) for make in (pseudo_optimal, residualize, _swapped, dominant_poles)]
    if task.guess == "truncate":  # 'pseudo' has improved on it, so try it only if it is the best
        return [*recipes, _Recipe(truncate, 1, True)]
    return [*recipes, _Recipe(truncate, _MOST_RATIO, True), _Recipe(initial_guess, math.inf, True)]


def _swapped(task: Task, order: int) -> Outcome:
    """Truncation with the first discarded state in place of the last one kept."""
    spare = min(order, task.plant.balancing.rank - 1)
    return keep_states(task.plant, np.append(np.arange(order - 1), spare))


def _make_guess(task: Task, order: int, recipe: _Recipe) -> _Guess | None:
    """A feasible guess with B and C refitted; None if it breaks down, unless it is the first."""
    is_first = recipe.make is pseudo_optimal
    try:
        given = Candidate(task.plant, recipe.make(task, order).model)
        model = repaired(task, given, task.limit or 0)
        if model is not given or not is_first:
            model = Candidate(task.plant, refit(replace(task, max_iter=1), model).model)
    except breakdowns():
        if is_first:
            raise
        return None
    kept = [given] if recipe.is_baseline and task.admits(given) else []
    return _Guess(model, recipe.most_ratio, [model, *kept])


def _descend(task: Task, until: int, guess: Candidate) -> Descent:
    return Descent(guess, guess.squared).run(H2Objective(task, guess.model), until)


def _final(descent: Descent) -> float:
    return descent.history[-1]


def _outcome(descent: Descent, noise: float) -> Outcome:
    """The end of a descent, or its initial guess if the barrier has led it uphill."""
    first, steps = descent.history[0], len(descent.history) - 1
    if _final(descent) > first + noise:
        # From a constrained optimum, the descent returns to within the barrier's cost of it.
        converged = descent.converged and _final(descent) <= first * (1 + BARRIER_COST)
        shortfall = (
            f"to a model better than its initial guess in {steps} iterations, and gave that start. "
            "Raise max_iter, or lift the stability margin with keep_stable=False"
        )
        return Outcome(
            descent.origin.model, None, [first], converged, descent.at_margin, shortfall=shortfall
        )
    shortfall = f"in {steps} iterations, and gave its last iterate. " + (
        "Rounding hides any further gain: raise tol"
        if descent.finished
        else "Raise max_iter or tol"
    )
    model, history = descent.model.model, descent.history
    return Outcome(model, None, history, descent.converged, descent.at_margin, shortfall=shortfall)
