"""How accurate the compression of a large plant must be for a reduction."""

import math

from ...equation.error import Candidate
from ...equation.gramians import Gramians
from ...solvers.base import Solution
from ...solvers.criteria import Accuracy, Criterion, hankel_settles
from ..task import Task
from ..truncation import truncate

#: The compression's error aims at the first fraction of the reduced model's error. It is refined if
#: a method beats truncation by so much that it exceeds the second, and would blur the report.
_GAP_AIM, _GAP_LIMIT = 0.03, 0.1
#: However poor the reduced model, its report should give three digits.
_LARGEST_GAP = 1e-3


def reduction_criterion(orders: list[int], known: float) -> Criterion[Gramians]:
    """The compression's error must be small beside the model's: `known`, or else truncation's."""

    def order_for(plant: Gramians) -> int:
        return min(max(orders, default=0), plant.balancing.rank) if plant.norm else 0

    def gap_is_small(plant: Gramians, worse: Gramians) -> Accuracy:
        estimate = _truncation_error(plant, plant, order := order_for(plant))
        if order and math.isinf(estimate):
            estimate = plant.tail_errors[order - 1] / plant.norm
        aim = max(_GAP_AIM * min(known, estimate), plant.resolution)
        return Accuracy(plant.relative_gap, min(aim, _LARGEST_GAP))

    def truncation_settles(plant: Gramians, worse: Gramians) -> Accuracy:
        """On a late window, truncation also depends on fast states that the norm barely sees."""
        now = _truncation_error(plant, plant, order := order_for(plant))
        if not 100 * plant.resolution < now < math.inf:
            return Accuracy(0, _GAP_AIM)
        before = _truncation_error(plant, worse, min(order, worse.balancing.rank))
        return Accuracy(abs(before - now) / now, _GAP_AIM)

    return Criterion(gap_is_small, hankel_settles, desired=truncation_settles)


def _truncation_error(plant: Gramians, truncated: Gramians, order: int) -> float:
    if not order:
        return math.inf
    return Candidate(plant, truncate(Task(truncated, None), order).model).error / plant.norm


def suffices(solution: Solution, relative_error: float) -> bool:
    """Whether a model with this error needs no better compression, or can get none."""
    return not solution.settled or solution.plant.resolves(_GAP_LIMIT * relative_error)
