"""The smallest order that meets a tolerance."""

import math
from collections.abc import Callable

import numpy as np

from ..equation.error import Candidate
from ..errors import ConvergenceError
from .task import Outcome, Task
from .truncation import truncate

#: Going up, the search gives up after this many orders in a row that bring nothing.
_PATIENCE = 12


def search_order(task: Task, error_tol: float, reduce: Callable[[int], Outcome]) -> Outcome:
    """Start where truncation meets the tolerance, and go down as far as `reduce` still does."""
    plant = task.plant
    goal, rank = error_tol * plant.norm, plant.balancing.rank
    tried: dict[int, tuple[float, Outcome]] = {}

    def meets(order: int) -> bool:
        outcome = reduce(order)
        tried[order] = Candidate(plant, outcome.model).error, outcome
        return tried[order][0] <= goal

    floor = math.sqrt(4 * plant.noise + plant.gap**2)
    high = _truncation_order(task, max(goal, floor))
    while not meets(high) or goal < floor:
        error, best = min((error, order) for order, (error, _) in tried.items())
        if goal < floor or high == rank or (error < math.inf and high - best >= _PATIENCE):
            reason = "resolved" if goal < floor else "reached"
            raise ConvergenceError(
                f"error_tol={error_tol:g} cannot be {reason}: the best relative error found is "
                f"{error / plant.norm:.2g}, at order {best}, and errors below "
                f"{floor / plant.norm:.2g} are lost in the computation. Raise error_tol, or give "
                "an order."
            )
        high += 1
    # Gallop down, then bisect: `low` is known to fail and `high` to meet the tolerance.
    low, step = (high - 1 if len(tried) > 1 else 0), 1
    while high - low > 1:
        order = max(high - step, (low + high) // 2)
        if meets(order):
            high, step = order, 2 * step
        else:
            low = order
    return tried[high][1]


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
