"""The search for the smallest order that meets a tolerance, for any measure of the error."""

import math
from collections.abc import Callable

from .._linalg.matrices import Array

#: A guided search gives up after this number of higher orders that were no better than the best.
_PATIENCE = 10
#: It multiplies the order by at most this factor, as one poor model may mislead the guide.
_MOST_GROWTH = 2
#: It tries no lower order once one passes with more than this excess, as there is little to gain.
_CLOSE_ENOUGH = 0.9


def smallest_order(
    error_at: Callable[[int], float],
    goal: float,
    first: int,
    last: int,
    patience: int,
    growth: float = 0,
) -> tuple[int, float]:
    """The smallest order found that meets the goal, or else the best one; and its error.

    It tries `first`, and then each order at most once. It goes up by one, or by the fraction
    `growth` of the order, and gives up at `last` or after `patience` orders with no improvement.
    """
    errors = {first: error_at(first)}
    low, high = 0, first
    while errors[high] > goal:
        error, best = min((error, order) for order, error in errors.items())
        if high == last or (error < math.inf and high - best >= patience):
            return best, error
        low, high = high, min(high + max(1, round(growth * high)), last)
        errors[high] = error_at(high)
    # Gallop down, then bisect: `low` is known to fail and `high` to meet the tolerance.
    step = max(1, round(growth * high))
    while high - low > 1:
        order = max(high - step, (low + high) // 2)
        errors[order] = error_at(order)
        if errors[order] <= goal:
            high, step = order, 2 * step
        else:
            low = order
    return high, errors[high]


def guided_order(
    excess_at: Callable[[int], float], guide: Array, lowest: int, first: int
) -> tuple[int, float]:
    """The smallest order found whose excess is at most 1, or else the best one; and that excess.

    `guide` has a falling figure for each order from 0 to the highest. Each trial rescales it, and
    the next is where it then predicts an excess of 1, between the orders known to fail and to pass.
    """
    excesses: dict[int, float] = {}
    failing, passing, order = lowest - 1, len(guide), first
    while passing - failing > 1:
        order = min(max(order, failing + 1), passing - 1)
        excess = excesses[order] = excess_at(order)
        failing, passing = (failing, order) if excess <= 1 else (order, passing)
        if _CLOSE_ENOUGH < excess <= 1:
            break
        if passing == len(guide):
            least, best = min((value, k) for k, value in excesses.items())
            if least < math.inf and sum(k > best for k in excesses) >= _PATIENCE:
                break
        if excess < math.inf:
            order = min(int((guide * excess > guide[order]).sum()), _MOST_GROWTH * order)
    if passing < len(guide):
        return passing, excesses[passing]
    return min(excesses.items(), key=lambda pair: pair[1])
