"""The search for the smallest order that meets a tolerance, for any measure of the error."""

import math
from collections.abc import Callable

from .._linalg.matrices import Array

#: `guided_order` gives up once it has tried ten orders above the best one without improving on it.
_MAX_TRIALS_WITHOUT_GAIN = 10
#: Largest factor by which `guided_order` raises the order from one trial to the next, since a
#: single poor model can make the predicted order far too high.
_MAX_ORDER_GROWTH = 2
#: Ratio of error to tolerance above which a passing order ends the search in `guided_order`. With
#: so little room left, trying lower orders would gain little.
_CLOSE_ENOUGH_EXCESS = 0.9


def smallest_order(
    error_at: Callable[[int], float], goal: float, first: int, last: int, patience: int
) -> tuple[int, float]:
    """Return the smallest order found with ``error_at(order) <= goal``, and its error.

    The search begins at `first`, and tries each order at most once. It goes up one order at a time
    until the goal is met. At `last`, or after `patience` orders without improvement, it gives up
    and returns the order with the smallest error.
    """
    errors = {first: error_at(first)}
    low, high = 0, first
    while errors[high] > goal:
        error, best = min((error, order) for order, error in errors.items())
        if high == last or (error < math.inf and high - best >= patience):
            return best, error
        low, high = high, high + 1
        errors[high] = error_at(high)
    # Search downwards with doubling steps, then bisect. `high` meets the goal, and `low` is 0 or is
    # known to miss it.
    step = 1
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
    """Return the smallest order found with an excess (error / tolerance) ≤ 1, and that excess.

    `guide[r]` is a decreasing estimate of the error at order r, up to an unknown factor, for r from
    0 to the highest order allowed. The search begins at `first`, and never goes below `lowest`.
    After each trial, the guide is scaled to match the measured excess. The next trial is the order
    at which it then predicts an excess of 1, kept between the orders known to fail and to pass. If
    no order passes, the one with the smallest excess is returned.
    """
    excesses: dict[int, float] = {}
    failing, passing, order = lowest - 1, len(guide), first
    while passing - failing > 1:
        order = min(max(order, failing + 1), passing - 1)
        excess = excesses[order] = excess_at(order)
        failing, passing = (failing, order) if excess <= 1 else (order, passing)
        if _CLOSE_ENOUGH_EXCESS < excess <= 1:
            break
        if passing == len(guide):
            least, best = min((value, k) for k, value in excesses.items())
            if least < math.inf and sum(k > best for k in excesses) >= _MAX_TRIALS_WITHOUT_GAIN:
                break
        if excess < math.inf:
            order = min(int((guide * excess > guide[order]).sum()), _MAX_ORDER_GROWTH * order)
    if passing < len(guide):
        return passing, excesses[passing]
    return min(excesses.items(), key=lambda pair: pair[1])
