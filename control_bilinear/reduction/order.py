"""The smallest order that meets a tolerance on the H2 error."""

import math
from collections.abc import Callable

import numpy as np

from ..equation.error import Candidate
from ..errors import ConvergenceError
from .search import smallest_order
from .task import Outcome, Task
from .truncation import truncate

#: Going up, the search gives up after this many orders in a row that bring nothing.
_PATIENCE = 12


def search_order(task: Task, error_tol: float, reduce: Callable[[int], Outcome]) -> Outcome:
    """Start where truncation meets the tolerance, and go down as far as `reduce` still does."""
    plant = task.plant
    goal, rank = error_tol * plant.norm, plant.balancing.rank
    tried: dict[int, Outcome] = {}

    def error_at(order: int) -> float:
        tried[order] = reduce(order)
        return Candidate(plant, tried[order].model).error

    floor = math.sqrt(4 * plant.noise + plant.gap**2)
    first = _truncation_order(task, max(goal, floor))
    if goal < floor:
        order, error = first, error_at(first)
    else:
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
    """The first order at which truncation meets the goal, or else should by its Hankel values."""
    plant = task.plant
    tails = plant.tail_errors
    first, likely, last = (int(np.argmax(tails <= f * goal)) + 1 for f in (100, 1, 0.01))
    for order in range(first, last + 1):
        task.progress.step(f"order {order}: truncation")
        if Candidate(plant, truncate(task, order).model).error <= goal:
            return order
    return likely
