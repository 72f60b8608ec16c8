"""How accurate the compression of a large plant must be for a reduction."""

import math

from ..analysis.gramians import hankel_criterion
from ..equation.error import Candidate
from ..equation.gramians import Gramians
from ..solvers.base import Criterion
from .task import Task
from .truncation import truncate

#: The compression aims at the first share of the reduced model's error, and is taken up again if
#: a method then gets so far below truncation that it exceeds the second.
_GAP_AIM, _GAP_LIMIT = 0.03, 0.1
#: On a late window, truncation also depends on fast states that the norm barely sees. The
#: compression grows for up to this many more rounds while the truncation's error still moves.
_EXTRA_ROUNDS = 3


def reduction_criterion(orders: list[int], known: float) -> Criterion:
    """The compression must be small beside the error, as far as it is known or truncation tells."""
    extra_rounds = iter(range(_EXTRA_ROUNDS))

    def criterion(plant: Gramians, previous: Gramians) -> tuple[float, float]:
        order = min(max(orders, default=0), plant.balancing.rank) if plant.norm else 0
        actual = _truncation_error(plant, plant, order) if order else math.inf
        guide = (
            plant.tail_errors[order - 1] / plant.norm if order and math.isinf(actual) else actual
        )
        aim = min(max(_GAP_AIM * min(known, guide), plant.resolution), 1e-3)
        demands = (plant.relative_gap, aim), hankel_criterion(plant, previous)
        reached, needed = max(demands, key=lambda pair: pair[0] / pair[1])
        if reached <= needed and 100 * plant.resolution < actual < math.inf:
            before = _truncation_error(plant, previous, min(order, previous.balancing.rank))
            if abs(before - actual) > _GAP_AIM * actual and next(extra_rounds, None) is not None:
                return 2 * _GAP_AIM, _GAP_AIM
        return reached, needed

    return criterion


def _truncation_error(plant: Gramians, dynamics: Gramians, order: int) -> float:
    return Candidate(plant, truncate(Task(dynamics, None), order).model).error / plant.norm


def suffices(plant: Gramians, relative_error: float) -> bool:
    """Whether a model with this error needs no better compression, or can get none."""
    return not plant.settled or plant.resolves(_GAP_LIMIT * relative_error)
