"""The search for the smallest order that meets a tolerance, for any measure of the error."""

import math
from collections.abc import Callable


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
