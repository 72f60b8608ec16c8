"""The search for the smallest order that meets a tolerance on the H2 error."""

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

#: Number of consecutive orders without improvement after which the search gives up. The error need
#: not fall with every added state.
_MAX_ORDERS_WITHOUT_GAIN = 12
#: Projection iterations used to predict an iterative method's error at an order. Three achieve most
#: of the improvement over truncation, at a fraction of the full method's cost.
_PROBE_ITERATIONS = 3
#: Factor, in either direction, by which the error of balanced truncation may differ from its
#: estimate from the discarded Hankel singular values.
_ESTIMATE_UNCERTAINTY = 100
#: Smallest H2 error that can be resolved, in units of √δ, where δ is the rounding error of the
#: squared H2 error. At that level, δ is a quarter of the squared error.
_MIN_ERROR_PER_ROUNDING = 2


def search_order(
    task: Task, error_tol: float, reduce: Callable[[int], Outcome], iterates: bool
) -> Outcome:
    """Return ``reduce(r)`` for an order r that meets `error_tol` while r - 1 does not.

    The search begins at the order where balanced truncation meets the tolerance, or lower if the
    method `iterates`.
    """
    plant = task.plant
    goal, rank = error_tol * plant.norm, plant.balancing.rank
    tried: dict[int, Outcome] = {}

    def error_at(order: int) -> float:
        tried[order] = reduce(order)
        return Candidate(plant, tried[order].model).error

    floor = math.hypot(_MIN_ERROR_PER_ROUNDING * math.sqrt(plant.noise), plant.gap)
    first = _truncation_order(task, max(goal, floor))
    if goal < floor:
        order, error = first, error_at(first)
    else:
        first = _iteration_order(task, goal, first) if iterates else first
        order, error = smallest_order(error_at, goal, first, rank, _MAX_ORDERS_WITHOUT_GAIN)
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
    """The lowest order at which balanced truncation has an absolute H2 error within `goal`.

    Only orders near the estimate from the discarded Hankel singular values are tried. If none of
    them meets the goal, the estimate is returned.
    """
    plant = task.plant
    tails = plant.tail_errors
    goals = _ESTIMATE_UNCERTAINTY * goal, goal, goal / _ESTIMATE_UNCERTAINTY
    first, likely, last = (int(np.argmax(tails <= each)) + 1 for each in goals)
    for order in range(first, last + 1):
        task.progress.step(f"order {order}: truncation")
        if Candidate(plant, truncate(task, order).model).error <= goal:
            return order
    return likely


def _iteration_order(task: Task, goal: float, highest: int) -> int:
    """One less than the smallest order at which a few projection iterations meet the goal.

    The full method does a little better than those few iterations, so the result is usually the
    final order or one below it. In either case, the search needs only one more full reduction after
    the one at this order.
    """
    probe = replace(task, guess="truncate", max_iter=_PROBE_ITERATIONS)

    def error_at(order: int) -> float:
        return Candidate(task.plant, iterate(probe, order).model).error

    return max(smallest_order(error_at, goal, highest, highest, _MAX_ORDERS_WITHOUT_GAIN)[0] - 1, 1)
