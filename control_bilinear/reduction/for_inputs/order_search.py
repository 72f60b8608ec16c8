"""The search for the smallest order that meets a goal on the validation runs."""

import math

from ...errors import BREAKDOWNS
from ...optimize.orders import smallest_order
from ..request import Request
from .methods import Methods, Reduced

#: Going up, a search adds this share to the order, and gives up after so many that bring nothing.
_GROWTH, _PATIENCE = 0.15, 12
#: No search goes beyond this order, where a fit takes many minutes.
_HIGHEST = 100
#: Once a search has an answer and has done the work of so many small iterations, about half a
#: minute, it stops looking for a lower order.
_SEARCH_WORK = 500
#: The model that it ends with may take the work of so many more.
_POLISH = 200


def search_order(methods: Methods, goal: float, request: Request) -> Reduced:
    """The smallest order found that meets the goal on the validation runs, or else the best."""
    mapper, effort = request.mapper, methods.source.data.effort

    def affordable(order: int) -> float:
        """The iterations that are left."""
        if not any(fit.error <= goal for fit in methods.fits.values()):
            return math.inf
        done = sum(len(fit.history) * effort(k) for k, fit in methods.fits.items())
        return (_SEARCH_WORK - done) / effort(order)

    def error_at(order: int) -> float:
        if order not in methods.fits and affordable(order) <= 0:
            return math.inf
        try:
            if request.method == "optimal":
                fit = methods.fit(order, mapper)
                return fit.run(methods.problem, goal, affordable(order)).error
            result, unstable_at = methods.projection(order)[:2]
        except BREAKDOWNS:
            return math.inf
        return math.inf if request.keep_stable and unstable_at is not None else result.error

    last = min(methods.rank, _HIGHEST)
    first, _ = smallest_order(methods.guide, goal, 1, last, last, 2 * _GROWTH)
    growth = _GROWTH * (request.method == "optimal")
    order, _ = smallest_order(error_at, goal, first, last, _PATIENCE, growth)
    return methods.reduce(order, mapper, max(affordable(order), _POLISH / effort(order)))
