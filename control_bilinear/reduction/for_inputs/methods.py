"""The methods that make a model of a given order: a projection, or a fit to simulated runs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from ..._linalg.matrices import Array
from ..._runtime.pool import Mapper, serial
from ...equation.spec import NormSpec
from ...fitting.fit import Fit, FitResult, Problem, begin_fit
from ...fitting.growth import extensions
from ...fitting.objective import ROUND
from ...fitting.switching import UNSEEN, without_growth
from ...stability.switching import Verdict, judge_switching
from ...stepping.model import Model
from ...worst_input.runs import Run
from ..request import Request
from .family import Family
from .nonlinear_rest import AtRest
from .plant_data import PlantData
from .plant_poles import PlantPoles
from .probes import Probes
from .source import Source
from .translate import at_rest, guess_model

#: Highest order that is tried for a nonlinear plant, which has no numerical rank to end the search.
#: Reaching it takes some minutes.
_MAX_NONLINEAR_ORDER = 24
#: Iteration budget of the order search, in iterations of a small fit; see `DataSet.effort`. Once an
#: order meets the tolerance and the budget is spent, no lower order is tried.
_SEARCH_ITERATIONS = 250
#: Iteration budget for finishing the fit that the order search chose, in iterations of a small fit.
_FINAL_FIT_ITERATIONS = 200
#: Iteration budget for refitting a model to its worst-case inputs, in iterations of a small fit.
_WORST_INPUT_FIT_ITERATIONS = 200
#: The error of a truncation does not always fall with the order. So the order search judges order r
#: by the best truncation among the orders r - 3 to r.
_LOWER_ORDERS_COMPARED = 3


class Reduced(NamedTuple):
    """A reduced model with the plant's outputs, and what is known about its stability."""

    result: FitResult
    #: A constant scaled input at which the plant is stable and the model is not, if one was found.
    unstable_at: Array | None = None
    #: The H2 norm that the method minimized, for ``'irka'`` and ``'pseudo'``.
    spec: NormSpec | None = None
    #: Whether the model is stable under switching inputs. `Method.draft` leaves that undecided.
    switching: Verdict = Verdict(None)
    #: Whether the model grows under some constant or switching input for which the plant was not
    #: found to grow.
    has_own_growth: bool = False

    @property
    def model(self) -> Model:
        """The model."""
        return self.result.model


class Method(ABC):
    """Makes reduced models of any order up to `rank`, with errors from the runs in `evidence`."""

    rank: int

    def __init__(self, evidence: Probes | Source, plant: PlantPoles | AtRest, request: Request):
        self.evidence, self._plant = evidence, plant
        self._request = replace(request, mapper=serial)

    @abstractmethod
    def draft(self, order: int, goal: float) -> Reduced:
        """A preliminary model, refined only enough to tell if this order meets the error `goal`."""

    def final(self, order: int, mapper: Mapper = serial) -> Reduced:
        """The finished model of this order, with the results of its stability checks."""
        return self._judged(self.draft(order, 0))

    def _drafted(self, result: FitResult, spec: NormSpec | None = None) -> Reduced:
        """The result as a `Reduced`, after a quick check of its poles at constant inputs."""
        return Reduced(result, self._plant.limits.unstable_point(result.model.F, False), spec)

    def _judged(self, draft: Reduced) -> Reduced:
        """The draft with the results of the full stability checks.

        The thorough search for an unstable constant input is skipped if the model has a certificate
        of stability under switching.
        """
        model, point, region = draft.model, draft.unstable_at, self.evidence.scenario.region
        self._request.progress.step(f"order {model.order}: stability under switching")
        verdict = judge_switching(model.F, region, model.G, point)
        if not verdict.stable and point is None:
            point = self._plant.limits.unstable_point(model.F)
            verdict = verdict if point is None else judge_switching(model.F, region, model.G, point)
        grows = verdict.cycle is not None and not self._plant.grows_under(verdict.cycle)
        own_growth = grows or point is not None
        return draft._replace(unstable_at=point, switching=verdict, has_own_growth=own_growth)


class Members(Method):
    """The projections of a `Family`, or for ``'matchdc'`` their singular perturbation forms."""

    def __init__(self, family: Family, plant: PlantPoles, is_homogeneous: bool, request: Request):
        super().__init__(family.probes, plant, request)
        self.family, self.rank, self._is_homogeneous = family, family.rank, is_homogeneous

    def draft(self, order: int, goal: float) -> Reduced:
        if goal:
            lowest = max(order - _LOWER_ORDERS_COMPARED, 1)
            order = min(range(lowest, order + 1), key=self.family.error)
        return self._first_stable(self._drafts(order))

    def final(self, order: int, mapper: Mapper = serial) -> Reduced:
        return self._first_stable(map(self._judged, self._drafts(order)))

    def _first_stable(self, candidates: Iterable[Reduced]) -> Reduced:
        """The first stable candidate, or simply the first with ``keep_stable=False``.

        If all candidates grow, the first that is at least stable at constant inputs is preferred.
        """
        unstable = []
        for each in candidates:
            grows = each.has_own_growth or each.unstable_at is not None
            if not (self._request.keep_stable and grows):
                return each
            unstable.append(each)
        return min(unstable, key=lambda each: each.unstable_at is not None)

    def _drafts(self, order: int) -> Iterable[Reduced]:
        """The projections of this order, the more accurate one first."""
        order, probes = min(order, self.rank), self.family.probes
        self._request.progress.step(f"order {order}: projection")
        if self._request.method == "matchdc":
            models = self.family.residualized(order)
            if self._is_homogeneous:
                models = [m for model in models for m in at_rest(probes.scenario.derived, model)]
            judged = sorted(((m, probes.errors(m)) for m in models), key=lambda pair: pair[1].max())
        else:
            judged = self.family.members(order)
        for model, errors in judged:
            yield self._drafted(FitResult(model, probes.simulated(errors), None, "", None))


class Fits(Method):
    """Models that minimize the simulated error, with the family's projections as initial guesses.

    A nonlinear plant has no family. There, each fit starts from a fit of lower order with added
    states.
    """

    def __init__(
        self, source: Source, plant: PlantPoles | AtRest, family: Family | None, request: Request
    ) -> None:
        super().__init__(source, plant, request)
        self._source, self._family = source, family
        self.rank = family.rank if family else max(request.orders, default=_MAX_NONLINEAR_ORDER)
        limits = plant.limits if request.keep_stable else None
        self._problem = Problem(
            source.data, limits, request.tol, request.max_iter, request.progress
        )
        self._fits: dict[int, Fit] = {}

    def draft(self, order: int, goal: float) -> Reduced:
        effort, fits = self._source.data.effort, self._fits
        # The peak error of an unfinished fit says little, so the fit does not stop at `goal`.
        if self._request.peak_tol is not None:
            fit = self._fit(order).run(self._problem, most=_SEARCH_ITERATIONS / effort(order))
        else:
            spent = sum(len(fit.history) * effort(k) for k, fit in fits.items())
            has_answer = any(fit.error <= goal for fit in fits.values())
            left = math.inf if self._family is None else _SEARCH_ITERATIONS / effort(order)
            if has_answer:
                left = (_SEARCH_ITERATIONS - spent) / effort(order)
            if left <= 0 and order not in fits:
                raise OutOfWork
            fit = self._fit(order).run(self._problem, goal, left)
        return Reduced(FitResult(self._source.unmixed(fit.model), fit.error, None, "", None))

    def final(self, order: int, mapper: Mapper = serial) -> Reduced:
        order, problem = min(order, self.rank), self._problem
        is_begun = order in self._fits
        most = _FINAL_FIT_ITERATIONS / problem.data.effort(order) if is_begun else math.inf
        fit = self._fit(order, mapper).run(problem, most=most)
        return self._stabilized(problem, fit.result(problem))

    def before_descent(self, order: int) -> Reduced:
        """The initial guess with the least validation error, stabilized but not optimized."""
        problem = self._problem
        guess = min(self._guesses(order, serial), key=problem.data.validation.error)
        return self._stabilized(problem, Fit(problem, guess).judged(problem).result(problem))

    def toughened(
        self,
        fit: Reduced,
        worst: Callable[[Reduced], list[Run]],
        is_enough: Callable[[Reduced], bool],
    ) -> Reduced:
        """Lower the peak error of a fit, by training it on its worst-case inputs too.

        Each round adds the runs ``worst(fit)`` to the training data and continues the descent,
        until ``is_enough(fit)`` or the iteration budget is spent.
        """
        source, problem, model = self._source, self._problem, self._source.mixed(fit.model)
        assert isinstance(source, PlantData)
        rounds = math.ceil(_WORST_INPUT_FIT_ITERATIONS / ROUND / problem.data.effort(model.order))
        for _ in range(rounds):
            problem = problem._replace(data=source.with_runs(problem.data, worst(fit), model))
            model = Fit(problem, model).judged(problem).step(problem, ROUND).result(problem).model
            result = fit.result._replace(model=model, error=source.data.validation.error(model))
            if is_enough(fit := Reduced(result._replace(model=source.unmixed(model)))):
                break
        return self._stabilized(problem, result)

    def _stabilized(self, problem: Problem, result: FitResult) -> Reduced:
        """The fit with the plant's outputs, and with `keep_stable` made stable under switching.

        The model is left as it is if the plant is unstable, or grows under the same input.
        """
        plant, order = self._plant, result.model.order
        is_unstable = plant.abscissa(plant.weakest) * problem.data.horizon > UNSEEN
        if self._request.keep_stable and not is_unstable:
            self._request.progress.step(f"order {order}: stability under switching")
            region, limit = self._source.scenario.region, plant.limits.limit(plant.weakest)
            result, verdict = without_growth(problem, result, region, limit, plant.grows_under)
            reduced = Reduced(result, switching=verdict)
        else:
            reduced = self._judged(Reduced(result))
        return reduced._replace(result=result._replace(model=self._source.unmixed(result.model)))

    def error_of(self, model: Model) -> float:
        """The simulated error on the validation runs, for a model with the plant's outputs."""
        return self._source.data.validation.error(self._source.mixed(model))

    def _fit(self, order: int, mapper: Mapper = serial) -> Fit:
        """The cached fit of this order, which is started on the first request."""
        if order not in self._fits:
            self._fits[order] = begin_fit(self._problem, self._guesses(order, mapper), mapper)
        return self._fits[order]

    def _guesses(self, order: int, mapper: Mapper) -> list[Model]:
        source, given = self._source, self._request.guess
        models = [] if isinstance(given, str) else [guess_model(source.scenario, given)]
        if self._family:
            models += [model for model, _ in self._family.guesses(order)]
        if models:
            return [source.mixed(model) for model in models]
        smaller = self._fit(order - 2, mapper).run(self._problem).model if order > 2 else None
        return extensions(source.data, smaller, order)


class OutOfWork(Exception):
    """The order search has a model that meets the tolerance, and no budget for another fit."""
