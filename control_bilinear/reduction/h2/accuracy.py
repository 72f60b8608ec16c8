"""How accurate the projection (compression) of a large plant must be for a given reduction.

The `gap` of a compression is an estimate of its H2 distance from the plant.
"""

import math

from ...equation.error import Candidate
from ...equation.gramians import Gramians
from ...solvers.base import Solution
from ...solvers.criteria import Accuracy, Criterion, hankel_settles
from ..task import Task
from ..truncation import truncate

#: Target for the ratio of the compression's H2 error to the reduced model's expected H2 error. It
#: is also the tolerance on the relative change in the truncation's error between two compressions.
_TARGET_GAP_RATIO = 0.03
#: Largest accepted ratio of the compression's H2 error to the reduced model's actual H2 error. A
#: method that does much better than truncation can exceed it. The compression is then refined,
#: since its error would distort the reported one.
_MAX_GAP_RATIO = 0.1
#: Largest relative H2 error of the compression, however poor the reduced model, so that the
#: reported figures have three correct digits.
_MAX_RELATIVE_GAP = 1e-3


def reduction_criterion(orders: list[int], known: float) -> Criterion[Gramians]:
    """Return the convergence tests for a compression that is to be reduced to `orders`.

    The compression's error must be small compared with the reduced model's relative error. The
    latter is taken as `known` or as the error of balanced truncation, whichever is smaller.
    """

    def order_for(plant: Gramians) -> int:
        return min(max(orders, default=0), plant.balancing.rank) if plant.norm else 0

    def gap_is_small(plant: Gramians, worse: Gramians) -> Accuracy:
        estimate = _truncation_error(plant, plant, order := order_for(plant))
        if order and math.isinf(estimate):
            estimate = plant.tail_errors[order - 1] / plant.norm
        aim = max(_TARGET_GAP_RATIO * min(known, estimate), plant.resolution)
        return Accuracy(plant.relative_gap, min(aim, _MAX_RELATIVE_GAP))

    def truncation_settles(plant: Gramians, worse: Gramians) -> Accuracy:
        """The relative change in the error of balanced truncation between two compressions.

        This needs a test of its own because, on a window that starts late, truncation also depends
        on fast states that hardly contribute to the H2 norm.
        """
        now = _truncation_error(plant, plant, order := order_for(plant))
        if not 100 * plant.resolution < now < math.inf:
            return Accuracy(0, _TARGET_GAP_RATIO)
        before = _truncation_error(plant, worse, min(order, worse.balancing.rank))
        return Accuracy(abs(before - now) / now, _TARGET_GAP_RATIO)

    return Criterion(gap_is_small, hankel_settles, desired=truncation_settles)


def _truncation_error(plant: Gramians, truncated: Gramians, order: int) -> float:
    """The relative H2 error, against `plant`, of the balanced truncation of `truncated`."""
    if not order:
        return math.inf
    return Candidate(plant, truncate(Task(truncated, None), order).model).error / plant.norm


def suffices(solution: Solution, relative_error: float) -> bool:
    """Whether the compression is accurate enough for a reduced model with this relative error.

    The answer is also True if the compression did not converge, since it cannot be improved.
    """
    return not solution.settled or solution.plant.resolves(_MAX_GAP_RATIO * relative_error)
