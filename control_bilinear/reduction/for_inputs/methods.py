"""The five methods for a simulated error, and the search for an order."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

from ..._linalg.matrices import Array
from ..._runtime.lazy import cached_property
from ..._runtime.pool import Mapper, serial
from ...equation.spec import NormSpec
from ...errors import BREAKDOWNS, ConvergenceError
from ...fitting.fit import Fit, FitResult, Problem, begin_fit
from ...optimize.orders import smallest_order
from ...stepping.model import Model
from ...system.bilinear import BilinearSS
from ..request import Request
from .centred import Centred, centred_problems
from .plant_data import PlantData
from .snapshots import Snapshots
from .translate import to_model

#: A fit is usually this many times better than its guess; less with little data for its size.
_FIT_GAIN = 3
#: Going up, a search adds this share to the order, and gives up after so many that bring nothing.
_GROWTH, _PATIENCE = 0.15, 12
#: No search goes beyond this order, where a fit takes many minutes.
_HIGHEST = 100
#: To give a guess, an iteration need not converge.
_GUESS_ITER = 10
#: Once a search has an answer and has done the work of so many small iterations, about half a
#: minute, it stops looking for a lower order.
_SEARCH_WORK = 500
#: The model that it ends with may take the work of so many more.
_POLISH = 200


class Reduced(NamedTuple):
    """A method's result, with what a thorough search of the range found."""

    result: FitResult
    #: A point of the range at which the plant is stable and the model is not.
    unstable_at: Array | None
    #: The H2 problem, if the method solved one.
    spec: NormSpec | None = None


class Methods:
    """What all orders share: the data set, and the Gramians that the guesses come from."""

    def __init__(self, source: PlantData, request: Request) -> None:
        self.source, self._request = source, replace(request, mapper=serial)
        limits = source.limits if request.keep_stable else None
        self._problem = Problem(
            source.data, limits, request.tol, request.max_iter, request.progress
        )
        request.progress.step("finding initial guesses")
        self._snapshots = Snapshots(source)
        self._fits: dict[int, Fit] = {}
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

    def reduce(self, order: int, mapper: Mapper = serial, most: float = math.inf) -> Reduced:
        """The requested method's model."""
        request, problem, order = self._request, self._problem, min(order, self.rank)
        if request.method != "optimal":
            if order not in self._projections:
                result = self._by(request, order)
                point = self.source.limits.unstable_point(result.model.F)
                self._projections[order] = Reduced(result, point, self._scales[order].plant.spec)
            return self._projections[order]
        best = self._fit(order, mapper).run(problem, most=most).result(problem)
        # Residualization has a D to spend, which the fit otherwise leaves as the plant has it.
        with contextlib.suppress(*BREAKDOWNS):
            rival = self._by(replace(request, method="matchdc", guess="truncate"), order)
            if rival.error < best.error and self._is_acceptable(rival.model):
                fitted = begin_fit(problem, [rival.model], mapper).run(problem).result(problem)
                best = fitted if fitted.error < best.error else best
        limits = self.source.limits
        return Reduced(best, None if request.keep_stable else limits.unstable_point(best.model.F))

    def search(self, goal: float, mapper: Mapper) -> Reduced:
        """The smallest order found that meets the goal on the validation runs, or else the best."""
        request, effort = self._request, self.source.data.effort

        def affordable(order: int) -> float:
            """The iterations that are left."""
            if not any(fit.error <= goal for fit in self._fits.values()):
                return math.inf
            done = sum(len(fit.history) * effort(k) for k, fit in self._fits.items())
            return (_SEARCH_WORK - done) / effort(order)

        def error_at(order: int) -> float:
            if order not in self._fits and affordable(order) <= 0:
                return math.inf
            try:
                if request.method == "optimal":
                    fit = self._fit(order, mapper)
                    return fit.run(self._problem, goal, affordable(order)).error
                result, unstable_at, _ = self.reduce(order)
            except BREAKDOWNS:
                return math.inf
            return math.inf if request.keep_stable and unstable_at is not None else result.error

        last = min(self.rank, _HIGHEST)
        first, _ = smallest_order(self.guide, goal, 1, last, last, 2 * _GROWTH)
        growth = _GROWTH * (request.method == "optimal")
        order, _ = smallest_order(error_at, goal, first, last, _PATIENCE, growth)
        return self.reduce(order, mapper, max(affordable(order), _POLISH / effort(order)))

    def _fit(self, order: int, mapper: Mapper) -> Fit:
        if order not in self._fits:
            request, guesses = self._request, [self._snapshots.galerkin(order)]
            with contextlib.suppress(*BREAKDOWNS):
                guesses.append(self._snapshots.balanced(order))
            for method in ("truncate", "pseudo"):
                with contextlib.suppress(*BREAKDOWNS):
                    brief = replace(request, method=method, max_iter=_GUESS_ITER, tol=None)
                    guesses.append(self._by(brief, order).model)
            if isinstance(request.guess, BilinearSS):
                guesses.append(to_model(self.source, request.guess))
            self._fits[order] = begin_fit(self._problem, guesses, mapper)
        return self._fits[order]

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
        limits = self._problem.limits
        return limits is None or limits.unstable_point(model.F, thorough) is None
