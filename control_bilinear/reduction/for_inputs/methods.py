"""From a source of runs to the final model of each order."""

import contextlib
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

from ..._linalg.matrices import Array
from ..._runtime.pool import Mapper, serial
from ...equation.spec import NormSpec
from ...errors import BREAKDOWNS
from ...fitting.fit import Fit, FitResult, Problem, begin_fit
from ...fitting.growth import extensions, grown
from ...fitting.switching import UNSEEN, without_growth
from ...stability.switching import Verdict, judge_switching
from ...stepping.model import Model
from ..request import Request
from .source import Source
from .translate import to_model

#: With no plant's rank to end it, a search for the order ends here, after some minutes.
_HIGHEST = 24


class Reduced(NamedTuple):
    """A method's result, with what a thorough search of the range found."""

    result: FitResult
    #: A point of the range at which the plant is stable and the model is not.
    unstable_at: Array | None
    #: The H2 problem, if the method solved one.
    spec: NormSpec | None = None
    #: The verdict on its stability under switching, which only `Methods.judged` gives.
    switching: Verdict = Verdict(None)


class Methods:
    """The fits of all orders to one source. Without matrices, each grows from a smaller one."""

    def __init__(self, source: Source, request: Request) -> None:
        self.source, self._request = source, replace(request, mapper=serial)
        limits = source.limits if request.keep_stable else None
        self.problem = Problem(source.data, limits, request.tol, request.max_iter, request.progress)
        self.fits: dict[int, Fit] = {}

    @property
    def rank(self) -> int:
        """The highest order to try."""
        return max(self._request.orders, default=_HIGHEST)

    def guide(self, order: int) -> float:
        """Roughly the error to expect at an order; 0 if only a fit can tell."""
        return 0

    def reduce(self, order: int, mapper: Mapper = serial) -> Reduced:
        """The requested method's final model, with the verdict on switching."""
        return self.judged(self.draft(order, mapper))

    def draft(self, order: int, mapper: Mapper, most: float = math.inf) -> Reduced:
        """That model before the verdict, and before the changes that keep a fit from growing."""
        best, limits = self._fitted(order, mapper, most), self.source.limits
        is_kept = self._request.keep_stable
        return Reduced(best, None if is_kept else limits.unstable_point(best.model.F))

    def judged(self, reduced: Reduced) -> Reduced:
        """The final model for a draft."""
        is_fit = self._request.method == "optimal"
        self._request.progress.step(
            f"order {reduced.result.model.order}: stability under switching"
        )
        model, region = reduced.result.model, self.source.scenario.region
        limits, weakest = self.source.limits, self.source.weakest
        is_unstable = self.source.abscissa(weakest) * self.source.data.horizon > UNSEEN
        if is_fit and self._request.keep_stable and not is_unstable:
            result, verdict = without_growth(
                self.problem, reduced.result, region, limits.limit(weakest), self.source.grows_under
            )
            return reduced._replace(result=result, switching=verdict)
        verdict = judge_switching(model.F, region, model.G, reduced.unstable_at)
        return reduced._replace(switching=verdict)

    def _fitted(self, order: int, mapper: Mapper, most: float) -> FitResult:
        return self.fit(order, mapper).run(self.problem, most=most).result(self.problem)

    def fit(self, order: int, mapper: Mapper) -> Fit:
        """The fit of this order, begun if it is new."""
        if order not in self.fits:
            guesses, given = self._guesses(order, mapper), self._request.guess
            guesses += [] if isinstance(given, str) else [to_model(self.source, given)]
            self.fits[order] = begin_fit(self.problem, guesses, mapper)
        return self.fits[order]

    def _guesses(self, order: int, mapper: Mapper) -> list[Model]:
        if not isinstance(self._request.guess, str):  # the caller's needs no growing
            return []
        smaller = self.fit(order - 2, mapper).run(self.problem).model if order > 2 else None
        return extensions(self.source.data, smaller, order)

    def regrow(self, order: int, smaller: Model) -> None:
        """Begin the fit of this order anew from a smaller model that has done better."""
        with contextlib.suppress(*BREAKDOWNS):
            fit = begin_fit(self.problem, [grown(self.source.data, smaller, order)])
            if order not in self.fits or fit.error < self.fits[order].error:
                self.fits[order] = fit

    def reduce_all(self, orders: list[int], mapper: Mapper) -> list[Reduced]:
        """The models of several orders. A fit that is worse than a smaller one is grown from it."""
        if len(orders) == 1:
            return [self.reduce(orders[0], mapper)]
        results = dict(zip(orders, mapper(self.reduce, orders), strict=True))
        for low, high in itertools.pairwise(sorted(results) * (self._request.method == "optimal")):
            smaller, larger = results[low].result, results[high].result
            if smaller.error < larger.error and smaller.model.order < larger.model.order:
                self.fits.pop(larger.model.order, None)  # an executor would not have left it here
                self.regrow(larger.model.order, smaller.model)
                if (again := self.reduce(high)).result.error < larger.error:
                    results[high] = again
        return [results[order] for order in orders]
