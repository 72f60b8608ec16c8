"""The five methods for a simulated error."""

import contextlib
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

from ..._linalg.matrices import Array
from ..._runtime.lazy import cached_property
from ..._runtime.pool import Mapper, serial
from ...equation.spec import NormSpec
from ...errors import BREAKDOWNS, ConvergenceError
from ...fitting.fit import Fit, FitResult, Problem, begin_fit
from ...fitting.growth import grown
from ...fitting.switching import UNSEEN, without_growth
from ...stability.certificate import balanced
from ...stability.cycle_search import cycle_near
from ...stability.cycles import Cycle
from ...stability.switching import Verdict, judge_switching
from ...stepping.model import Model
from ..request import Request
from .centred import Centred, centred_problems
from .plant_data import PlantData
from .snapshots import Snapshots
from .translate import to_model

#: A fit is usually this many times better than its guess; less with little data for its size.
_FIT_GAIN = 3
#: To give a guess, an iteration need not converge.
_GUESS_ITER = 10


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
    """What all orders share: the data set, and the Gramians that the guesses come from."""

    def __init__(self, source: PlantData, request: Request) -> None:
        self.source, self._request = source, replace(request, mapper=serial)
        limits = source.limits if request.keep_stable else None
        self.problem = Problem(source.data, limits, request.tol, request.max_iter, request.progress)
        request.progress.step("finding initial guesses")
        self._snapshots = Snapshots(source)
        self.fits: dict[int, Fit] = {}
        self._scales: dict[int, Centred] = {}
        self._projections: dict[int, Reduced] = {}

    @cached_property
    def _centred(self) -> list[Centred]:
        return centred_problems(self.source)

    @property
    def rank(self) -> int:
        """The highest order that the plant has states for."""
        if self._request.method == "optimal":
            return max(self._snapshots.rank, 1)
        return max((centred.plant.balancing.rank for centred in self._centred), default=1)

    def guide(self, order: int) -> float:
        """Roughly the error to expect at an order, at little cost."""
        self._request.progress.step(f"order {order}: projection")
        errors, data = [math.inf], self.source.data
        for nearby in {min(k, self._snapshots.rank) for k in (max(order - 1, 1), order)}:
            with contextlib.suppress(*BREAKDOWNS):
                errors.append(data.validation.error(self._snapshots.balanced(nearby)))
        return min(errors) / _FIT_GAIN ** ((self._request.method == "optimal") / data.effort(order))

    def reduce(self, order: int, mapper: Mapper = serial) -> Reduced:
        """The requested method's final model, with the verdict on switching."""
        return self.judged(self.draft(order, mapper))

    def draft(self, order: int, mapper: Mapper, most: float = math.inf) -> Reduced:
        """That model before the verdict, and before the changes that keep a fit from growing."""
        order, is_fit = min(order, self.rank), self._request.method == "optimal"
        return self._fitted(order, mapper, most) if is_fit else self.projection(order)

    def judged(self, reduced: Reduced) -> Reduced:
        """The final model for a draft."""
        is_fit = self._request.method == "optimal"
        self._request.progress.step(
            f"order {reduced.result.model.order}: stability under switching"
        )
        model, region = reduced.result.model, self.source.scenario.region
        limits, weakest = self.source.limits, self.source.poles.weakest
        is_unstable = self.source.poles.abscissa(weakest) * self.source.data.horizon > UNSEEN
        if is_fit and self._request.keep_stable and not is_unstable:
            result, verdict = without_growth(
                self.problem, reduced.result, region, limits.limit(weakest), self._plant_grows
            )
            return reduced._replace(result=result, switching=verdict)
        verdict = judge_switching(model.F, region, model.G, reduced.unstable_at)
        return reduced._replace(switching=verdict)

    def _plant_grows(self, cycle: Cycle) -> bool:
        """Whether the reference grows under this input, or under one that it leads to."""
        source = self.source
        found = cycle_near(balanced(source.plant.F), source.scenario.region, cycle)
        return found is not None and found.rate * source.data.horizon > UNSEEN

    def projection(self, order: int) -> Reduced:
        """The model of the requested method, if that is one of the paper's."""
        if order not in self._projections:
            result = self._by(self._request, order)
            point = self.source.limits.unstable_point(result.model.F)
            self._projections[order] = Reduced(result, point, self._scales[order].plant.spec)
        return self._projections[order]

    def _fitted(self, order: int, mapper: Mapper, most: float) -> Reduced:
        request, problem = self._request, self.problem
        best = self.fit(order, mapper).run(problem, most=most).result(problem)
        # Residualization has a D to spend, which the fit otherwise leaves as the plant has it.
        with contextlib.suppress(*BREAKDOWNS):
            rival = self._by(replace(request, method="matchdc", guess="truncate"), order)
            if rival.error < best.error and self._is_acceptable(rival.model):
                fitted = begin_fit(problem, [rival.model], mapper).run(problem).result(problem)
                best = fitted if fitted.error < best.error else best
        limits = self.source.limits
        return Reduced(best, None if request.keep_stable else limits.unstable_point(best.model.F))

    def fit(self, order: int, mapper: Mapper) -> Fit:
        """The fit of this order, begun if it is new."""
        if order not in self.fits:
            request, guesses = self._request, [self._snapshots.galerkin(order)]
            with contextlib.suppress(*BREAKDOWNS):
                guesses.append(self._snapshots.balanced(order))
            for method in ("truncate", "pseudo"):
                with contextlib.suppress(*BREAKDOWNS):
                    brief = replace(request, method=method, max_iter=_GUESS_ITER, tol=None)
                    guesses.append(self._by(brief, order).model)
            if not isinstance(request.guess, str):
                guesses.append(to_model(self.source, request.guess))
            self.fits[order] = begin_fit(self.problem, guesses, mapper)
        return self.fits[order]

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

    def _by(self, request: Request, order: int) -> FitResult:
        """One of the paper's methods, at the input scale that serves truncation best."""
        if order not in self._scales:
            self._scales[order] = self._best_scale(order)
        model, outcome = self._scales[order].reduce(order, request)
        iterations = len(outcome.history) - 1 if outcome.history else None
        error = self.source.data.validation.error(model)
        return FitResult(model, error, outcome.converged, outcome.shortfall, iterations)

    def _best_scale(self, order: int) -> Centred:
        ranked, request = [], replace(self._request, method="truncate", guess="truncate")
        is_fit = self._request.method == "optimal"  # which repairs an unstable guess
        for k, centred in enumerate(self._centred):
            if order <= centred.plant.balancing.rank:
                with contextlib.suppress(*BREAKDOWNS):
                    model = centred.reduce(order, request)[0]
                    is_usable = is_fit or self._is_acceptable(model, thorough=False)
                    ranked.append((not is_usable, self.source.data.validation.error(model), k))
        if not ranked:
            raise ConvergenceError(
                f"the plant has no truncation of order {order} about the middle of the range; "
                "use method='optimal'"
            )
        return self._centred[min(ranked)[2]]

    def _is_acceptable(self, model: Model, thorough: bool = True) -> bool:
        limits = self.problem.limits
        return limits is None or limits.unstable_point(model.F, thorough) is None
