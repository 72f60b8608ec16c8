"""The search for the smallest order that meets goals for the simulated and the peak errors."""

import math
from collections.abc import Callable

from ..._linalg.matrices import EPS, Array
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
#: A peak is about this many times the root mean square of the error; 5 to 15 on diffusive plants.
CREST = 10
#: The peak falls unevenly with the order, so the order this far below an answer is tried too.
BELOW = 3


class OrderSearch:
    """Searches with ever lower goals, which share their fits. `peaks_of` gives a model's peaks."""

    def __init__(
        self, methods: Methods, peaks_of: Callable[[Reduced], Array], request: Request
    ) -> None:
        self._methods, self._peaks_of, self._request = methods, peaks_of, request
        #: Each order's draft or final model, and its worst peak error over the tolerance.
        self._models: dict[int, Reduced] = {}
        self._final: set[int] = set()
        self._peaks: dict[int, float] = {}
        self._goal = self._peak_goal = math.inf

    def run(self, goal: float, peak_goal: float) -> tuple[Reduced, float, float]:
        """The smallest model found or else the best, with its error and its peak over `peak_tol`.

        The goals are for these two figures, on the validation runs and on the reference.
        """
        methods, tol = self._methods, self._request.peak_tol
        self._goal, self._peak_goal = max(goal, EPS), peak_goal
        last, growth = (
            min(methods.rank, _HIGHEST),
            _GROWTH * (self._request.method == "optimal" or tol is not None),
        )

        def guided(error: float) -> int:
            return smallest_order(methods.guide, error, 1, last, last, 2 * _GROWTH)[0]

        order = guided(goal if tol is None else min(methods.source.tightest(tol) / CREST, goal))
        if growth and 0 < (excess := self._excess(order)) < math.inf:
            order = guided(methods.guide(order) / excess)  # now that one fit has shown its bias
        while True:
            order, excess = smallest_order(self._excess, 1, order, last, _PATIENCE, growth)
            if order not in self._final:  # keeping it from growing may cost accuracy
                self._finish(order)
                if excess <= 1 < self._excess(order):
                    continue
            if tol is None or excess > 1 or order <= BELOW or self._excess(order - BELOW) > 1:
                return self._models[order], self._error(order), self._peak(order)
            order -= BELOW

    def peak_below(self, order: int) -> float:
        """The peak over `peak_tol` of the order that was tried below this one; infinite if none."""
        return self._peaks.get(order - BELOW, math.inf)

    def _excess(self, order: int) -> float:
        """An order's errors over their goals, whichever is worse."""
        try:
            excess = 0 if math.isinf(self._goal) else self._error(order) / self._goal
            return excess if excess > 1 else max(excess, self._peak(order) / self._peak_goal)
        except BREAKDOWNS:
            return math.inf

    def _error(self, order: int) -> float:
        methods, request = self._methods, self._request
        if order not in self._models and request.method == "optimal":
            if order not in methods.fits and self._affordable(order) <= 0:
                return math.inf
            is_new, fit = order not in methods.fits, methods.fit(order, request.mapper)
            fit.run(methods.problem, self._goal, self._affordable(order))
            best = min((methods.fits[k] for k in methods.fits if k <= order), key=lambda f: f.error)
            if is_new and max(best.error, self._goal) < fit.error:
                methods.regrow(order, best.model)
            return (
                methods.fits[order].run(methods.problem, self._goal, self._affordable(order)).error
            )
        reduced = self._models.get(order) or methods.draft(order, request.mapper)
        is_unstable = request.keep_stable and reduced.unstable_at is not None
        return math.inf if is_unstable else reduced.result.error

    def _peak(self, order: int) -> float:
        if (tol := self._request.peak_tol) is None:
            return 0
        if order not in self._peaks:
            reduced, self._peaks[order] = self._draft(order), math.inf
            if math.isfinite(self._error(order)):
                self._peaks[order] = float((self._peaks_of(reduced) / tol).max())
        return self._peaks[order]

    def _draft(self, order: int) -> Reduced:
        if order not in self._models:
            most = max(self._affordable(order), _POLISH / self._methods.source.data.effort(order))
            self._models[order] = self._methods.draft(order, self._request.mapper, most)
        return self._models[order]

    def _finish(self, order: int) -> None:
        draft = self._draft(order)
        final = self._methods.judged(draft)
        if final.result is not draft.result:
            self._peaks.pop(order, None)
        self._models[order] = final
        self._final.add(order)

    def _affordable(self, order: int) -> float:
        """The iterations that are left for a fit."""
        fits, effort = self._methods.fits, self._methods.source.data.effort
        if self._request.peak_tol is not None:  # each order is finished, so each gets its share
            return _SEARCH_WORK / effort(order)
        errors = {k: fit.error for k, fit in fits.items()}
        errors |= {k: reduced.result.error for k, reduced in self._models.items()}
        if min(errors.values(), default=math.inf) > self._goal:
            return math.inf
        done = sum(len(fit.history) * effort(k) for k, fit in fits.items())
        return (_SEARCH_WORK - done) / effort(order)
