"""The search for the smallest order that meets a tolerance, for any measure of the error."""

import math
from collections.abc import Callable


def smallest_order(
    error_at: Callable[[int], float], goal: float, first: int, last: int, patience: int
) -> tuple[int, float]:
    """The smallest order found that meets the goal, or else the best one; and its error.

    It starts at `first`, and asks for each order at most once. Going up, it gives up at `last`, or
    after `patience` orders in a row that bring nothing.
    """
    errors = {first: error_at(first)}
    high = first
    while errors[high] > goal:
        error, best = min((error, order) for order, error in errors.items())
        if high == last or (error < math.inf and high - best >= patience):
            return best, error
        high += 1
        errors[high] = error_at(high)
    # Gallop down, then bisect: `low` is known to fail and `high` to meet the tolerance.
    low, step = (high - 1 if len(errors) > 1 else 0), 1
    while high - low > 1:
        order = max(high - step, (low + high) // 2)
        errors[order] = error_at(order)
        if errors[order] <= goal:
            high, step = order, 2 * step
        else:
            low = order
    return high, errors[high]
