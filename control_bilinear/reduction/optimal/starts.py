"""The optimal method: descents from several starts, of which the best goes on."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._runtime.pool import Mapper, serial
from ...equation.error import Candidate
from ...errors import BREAKDOWNS
from ...optimize.descent import BARRIER_COST, Descent
from ..iteration import dominant_poles, initial_guess
from ..pseudo import pseudo_optimal, refit, repaired
from ..task import Outcome, Task
from ..truncation import keep_states, residualize, truncate
from .h2 import H2Objective

#: Far above the few hundred steps that the hardest problems of the benchmarks take.
_MAX_ITER = 2000
#: These iterations tell which of the starts that race leads to the best optimum.
_TRIAL_ITER = 6
#: A start races if its J is within this factor of the best one's; one further off hardly ever wins.
_REACH = 2.5
#: A model inside the margin gets a margin of its own, at this share of its slowest decay rate.
_OWN_MARGIN = 0.9


class _Recipe(NamedTuple):
    """A way to make a start."""

    make: Callable[[Task, int], Outcome]
    reach: float = _REACH
    #: Whether the result must be as good as this model even if that lies inside the margin.
    is_promised: bool = False


class _Start(NamedTuple):
    """A model that keeps the margin, to descend from; and the models that the result must match."""

    model: Candidate
    reach: float
    rivals: list[Candidate]


def optimize(task: Task, order: int, mapper: Mapper = serial) -> Outcome:
    """Descend on all of A, N, B and C, to a local optimum within the stability margin.

    The optimum is where all four of the paper's conditions hold. It is no worse than any start,
    nor than a stable truncation or guess, for which the margin gives way if it has to.
    """
    until, noise = task.max_iter or _MAX_ITER, task.plant.noise
    made = mapper(functools.partial(_start, task, order), _recipes(task))
    starts = [start for start in made if start is not None]
    least = max(min(start.model.squared for start in starts), 0) + noise
    racing = [start.model for start in starts if start.model.squared <= start.reach * least]
    trials = mapper(functools.partial(_descend, task, min(until, _TRIAL_ITER)), racing)
    best = min(trials, key=_final)
    best.run(H2Objective(task, best.model.model), until)
    rival = min((model for start in starts for model in start.rivals), key=lambda m: m.squared)
    if rival.squared < _final(best) - noise:
        if task.limit is not None and rival.abscissa >= task.limit:
            task = replace(task, limit=_OWN_MARGIN * rival.abscissa)
        if rival.squared < best.history[0]:
            best = _descend(task, until, rival)
    return _outcome(best, noise)


def _recipes(task: Task) -> list[_Recipe]:
    recipes = [_Recipe(make) for make in (pseudo_optimal, residualize, _swapped, dominant_poles)]
    if task.guess == "truncate":  # the first start has gone on from there, so this one must lead
        return [*recipes, _Recipe(truncate, 1, True)]
    return [*recipes, _Recipe(truncate, _REACH, True), _Recipe(initial_guess, math.inf, True)]


def _swapped(task: Task, order: int) -> Outcome:
    """Truncation with the first discarded state in place of the last one kept."""
    spare = min(order, task.plant.balancing.rank - 1)
    return keep_states(task.plant, np.append(np.arange(order - 1), spare))


def _start(task: Task, order: int, recipe: _Recipe) -> _Start | None:
    """A start with B and C refitted; None if a further start does not exist for this plant."""
    is_first = recipe.make is pseudo_optimal
    try:
        given = Candidate(task.plant, recipe.make(task, order).model)
        model = repaired(task, given, task.limit or 0)
        if model is not given or not is_first:
            model = Candidate(task.plant, refit(replace(task, max_iter=1), model).model)
    except BREAKDOWNS:
        if is_first:
            raise
        return None
    promised = [given] if recipe.is_promised and task.admits(given) else []
    return _Start(model, recipe.reach, [model, *promised])


def _descend(task: Task, until: int, start: Candidate) -> Descent:
    return Descent(start, start.squared).run(H2Objective(task, start.model), until)


def _final(descent: Descent) -> float:
    return descent.history[-1]


def _outcome(descent: Descent, noise: float) -> Outcome:
    """The end of a descent, or its start if the barrier has led it uphill."""
    first, steps = descent.history[0], len(descent.history) - 1
    if _final(descent) > first + noise:
        # A start that is itself an optimum at the margin is met again, but for the barrier's cost.
        converged = descent.converged and _final(descent) <= first * (1 + BARRIER_COST)
        shortfall = (
            f"to a model better than its start in {steps} iterations, and gave that start. "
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
    return Outcome(
        descent.model.model,
        None,
        descent.history,
        descent.converged,
        descent.at_margin,
        shortfall=shortfall,
    )
