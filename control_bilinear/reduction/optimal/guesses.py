"""The method 'optimal': short descents from several initial guesses, of which the best continues.

J is the squared H2 error. A baseline is a model that the result must be at least as good as.
"""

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

#: Default iteration limit, far above the few hundred steps that the hardest benchmarks need.
_DEFAULT_MAX_ITER = 2000
#: Descent iterations that each initial guess gets before the best is chosen. Every guess pays for
#: them, so more would multiply the method's cost.
_TRIAL_ITERATIONS = 6
#: Largest ratio of an initial guess's squared error to the best guess's at which it still gets a
#: trial descent. A worse guess hardly ever leads to the best optimum.
_MAX_ERROR_RATIO = 2.5
#: If the descent must restart from a stable model that violates the stability margin, the margin is
#: relaxed to 90% of that model's slowest decay rate, so that the barrier is finite there.
_RELAXED_MARGIN_FRACTION = 0.9


class _Recipe(NamedTuple):
    """A function that makes an initial guess, with the rules for using that guess."""

    make: Callable[[Task, int], Outcome]
    #: The guess is tried only if its J is within this factor of the best guess's J.
    most_ratio: float = _MAX_ERROR_RATIO
    #: Whether the final result must be at least as good as the model that `make` returns, provided
    #: that model is stable, even if it violates the stability margin.
    is_baseline: bool = False


class _Guess(NamedTuple):
    """An initial guess within the stability margin, and the models that the result must match.

    `most_ratio` is that of its `_Recipe`. The final error may not exceed that of any of
    `baselines`.
    """

    model: Candidate
    most_ratio: float
    baselines: list[Candidate]


def optimize(task: Task, order: int, mapper: Mapper = serial) -> Outcome:
    """Minimize the H2 error over A, the N_k, B and C, subject to the stability margin.

    The result is a local optimum, where the first-order conditions for all four hold unless the
    margin is active. It is no worse than any of the initial guesses. If a stable balanced
    truncation or `initial_guess` violates the margin and has a smaller error, the margin is relaxed
    and the descent restarts from that model.
    """
    until, noise = task.max_iter or _DEFAULT_MAX_ITER, task.plant.noise
    made = mapper(functools.partial(_make_guess, task, order), _recipes(task))
    guesses = [guess for guess in made if guess is not None]
    least = max(min(guess.model.squared for guess in guesses), 0) + noise
    promising = [g.model for g in guesses if g.model.squared <= g.most_ratio * least]
    trials = mapper(functools.partial(_descend, task, min(until, _TRIAL_ITERATIONS)), promising)
    best = min(trials, key=_final)
    best.run(H2Objective(task, best.model.model), until)
    baseline = min((model for g in guesses for model in g.baselines), key=lambda m: m.squared)
    if baseline.squared < _final(best) - noise:
        if task.limit is not None and baseline.abscissa >= task.limit:
            task = replace(task, limit=_RELAXED_MARGIN_FRACTION * baseline.abscissa)
        if baseline.squared < best.history[0]:
            best = _descend(task, until, baseline)
    return _outcome(best, noise)


def _recipes(task: Task) -> list[_Recipe]:
    recipes = [_Recipe(make) for make in (pseudo_optimal, residualize, _swapped, dominant_poles)]
    # 'pseudo' starts from the truncation and improves on it, so the truncation gets a descent of
    # its own only if it is the best guess.
    if task.guess == "truncate":
        return [*recipes, _Recipe(truncate, 1, is_baseline=True)]
    recipes.append(_Recipe(truncate, is_baseline=True))
    return [*recipes, _Recipe(initial_guess, math.inf, is_baseline=True)]


def _swapped(task: Task, order: int) -> Outcome:
    """Balanced truncation that keeps the first discarded state in place of the last kept one."""
    spare = min(order, task.plant.balancing.rank - 1)
    return keep_states(task.plant, np.append(np.arange(order - 1), spare))


def _make_guess(task: Task, order: int, recipe: _Recipe) -> _Guess | None:
    """Make the recipe's model, move it inside the stability margin, and refit its B and C.

    Returns None after a numerical breakdown. Only a breakdown of the first recipe, 'pseudo', is
    raised, so that at least one guess exists.
    """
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
    """Return the descent's last iterate, or its initial guess if the barrier raised the error."""
    first, steps = descent.history[0], len(descent.history) - 1
    if _final(descent) > first + noise:
        # If the guess was already an optimum on the margin, the barrier pushes the descent away,
        # and it returns only to within `BARRIER_COST` of the guess's J. That counts as converged.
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
