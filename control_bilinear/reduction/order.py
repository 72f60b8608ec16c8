"""The smallest order that meets a tolerance on the H2 error."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..equation.error import Candidate
from ..errors import ConvergenceError
from ..optimize.orders import smallest_order
from .iteration import iterate
from .task import Outcome, Task
from .truncation import truncate

#: The error need not fall with every order, so the search ends only after so many with no gain.
_PATIENCE = 12
#: So many projection steps come close to what an iteration gains, at a fraction of its cost.
_PROBE_ITER = 3
#: The discarded Hankel values predict truncation's error only within this factor, either way.
_ESTIMATE_SLACK = 100
#: The least resolved error, in units of √(rounding in J): rounding is then a quarter of J.
_RESOLVED = 2


def search_order(
    task: Task, error_tol: float, reduce: Callable[[int], Outcome], iterates: bool
) -> Outcome:
    """The outcome of `reduce` at an order that meets the tolerance, where the next lower fails.

    The first order tried is where truncation meets it, or lower for a method that `iterates`.
    """
    plant = task.plant
    goal, rank = error_tol * plant.norm, plant.balancing.rank
    tried: dict[int, Outcome] = {}

    def error_at(order: int) -> float:
        tried[order] = reduce(order)
        return Candidate(plant, tried[order].model).error

    floor = math.hypot(_RESOLVED * math.sqrt(plant.noise), plant.gap)
    first = _truncation_order(task, max(goal, floor))
    if goal < floor:
        order, error = first, error_at(first)
    else:
        first = _iteration_order(task, goal, first) if iterates else first
        order, error = smallest_order(error_at, goal, first, rank, _PATIENCE)
    if goal < floor or error > goal:
        reason = "resolved" if goal < floor else "reached"
        raise ConvergenceError(
            f"error_tol={error_tol:g} cannot be {reason}: the best relative error found is "
            f"{error / plant.norm:.2g}, at order {order}, and errors below "
            f"{floor / plant.norm:.2g} are lost in the computation. Raise error_tol, or give "
            "an order."
        )
    return tried[order]


def _truncation_order(task: Task, goal: float) -> int:
    """The first order at which truncation meets the goal, or else the Hankel values' estimate."""
    plant = task.plant
    tails = plant.tail_errors
    goals = _ESTIMATE_SLACK * goal, goal, goal / _ESTIMATE_SLACK
    first, likely, last = (int(np.argmax(tails <= each)) + 1 for each in goals)
    for order in range(first, last + 1):
        task.progress.step(f"order {order}: truncation")
        if Candidate(plant, truncate(task, order).model).error <= goal:
            return order
    return likely


def _iteration_order(task: Task, goal: float, highest: int) -> int:
    """The order just below the smallest at which a few projections meet the goal.

    The full method does a little better, so this is usually the answer or one below it. In either
    case one more reduction ends the search.
    """
    probe = replace(task, guess="truncate", max_iter=_PROBE_ITER)

    def error_at(order: int) -> float:
        return Candidate(task.plant, iterate(probe, order).model).error

    return max(smallest_order(error_at, goal, highest, highest, _PATIENCE)[0] - 1, 1)
