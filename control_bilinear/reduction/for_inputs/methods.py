"""The ways to a model of a given order: as a member of the family, or by a fit."""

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

#: With no plant's rank to end it, a search for the order ends here, after some minutes.
_HIGHEST_NONLINEAR_ORDER = 24
#: Once a search has an answer and has done this work, it stops looking for a lower order. The unit
#: is an iteration of a small fit; see `DataSet.effort`.
_SEARCH_ITERATIONS = 250
#: The further work for the model that it ends with, in the same unit.
_FINAL_FIT_ITERATIONS = 200
#: The most work that a fit spends on its worst inputs, in the same unit.
_TOUGHENING_ITERATIONS = 200
#: A truncation may be worse than that of a lower order. So a search lets it stand for the best one
#: with up to this number of states fewer.
_LOOK_BACK = 3


class Reduced(NamedTuple):
    """A method's model of the plant's outputs, with what is known of its stability."""

    result: FitResult
    #: A point of the range at which the plant is stable and the model is not.
    unstable_at: Array | None = None
    #: The H2 problem, if the method solved one.
    spec: NormSpec | None = None
    #: The verdict on its stability under switching, which a draft lacks.
    switching: Verdict = Verdict(None)
    #: Whether it is unstable or grows under an input, where the plant was not found to.
    has_own_growth: bool = False

    @property
    def model(self) -> Model:
        """The model."""
        return self.result.model


class Method(ABC):
    """Gives a model of any order up to `rank`, and judges it on the runs of `evidence`."""

    rank: int

    def __init__(self, evidence: Probes | Source, plant: PlantPoles | AtRest, request: Request):
        self.evidence, self._plant = evidence, plant
        self._request = replace(request, mapper=serial)

    @abstractmethod
    def draft(self, order: int, goal: float) -> Reduced:
        """A model that is good enough to tell whether this order meets a goal for the error."""

    def final(self, order: int, mapper: Mapper = serial) -> Reduced:
        """The model to return, with the verdicts on its stability."""
        return self._judged(self.draft(order, 0))

    def _drafted(self, result: FitResult, spec: NormSpec | None = None) -> Reduced:
        return Reduced(result, self._plant.limits.unstable_point(result.model.F, False), spec)

    def _judged(self, draft: Reduced) -> Reduced:
        """The draft with the verdicts. A certificate saves the thorough search of the range."""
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
    """The family's truncations, or for ``'matchdc'`` its residualizations."""

    def __init__(self, family: Family, plant: PlantPoles, is_homogeneous: bool, request: Request):
        super().__init__(family.probes, plant, request)
        self.family, self.rank, self._is_homogeneous = family, family.rank, is_homogeneous

    def draft(self, order: int, goal: float) -> Reduced:
        if goal:
            order = min(range(max(order - _LOOK_BACK, 1), order + 1), key=self.family.error)
        return self._first_stable(self._drafts(order))

    def final(self, order: int, mapper: Mapper = serial) -> Reduced:
        return self._first_stable(map(self._judged, self._drafts(order)))

    def _first_stable(self, candidates: Iterable[Reduced]) -> Reduced:
        """The most accurate one if all are unstable, or if that is allowed."""
        unstable = []
        for each in candidates:
            if not (
                self._request.keep_stable and (each.has_own_growth or each.unstable_at is not None)
            ):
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
    """Descents from the family's members. Without a family, each grows from a smaller fit."""

    def __init__(
        self, source: Source, plant: PlantPoles | AtRest, family: Family | None, request: Request
    ) -> None:
        super().__init__(source, plant, request)
        self._source, self._family = source, family
        self.rank = family.rank if family else max(request.orders, default=_HIGHEST_NONLINEAR_ORDER)
        limits = plant.limits if request.keep_stable else None
        self._problem = Problem(
            source.data, limits, request.tol, request.max_iter, request.progress
        )
        self._fits: dict[int, Fit] = {}

    def draft(self, order: int, goal: float) -> Reduced:
        effort, fits = self._source.data.effort, self._fits
        if self._request.peak_tol is not None:  # a peak shows only in the finished model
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
        """The best of the projections that a fit begins at."""
        problem = self._problem
        guess = min(self._guesses(order, serial), key=problem.data.validation.error)
        return self._stabilized(problem, Fit(problem, guess).judged(problem).result(problem))

    def toughened(
        self,
        fit: Reduced,
        worst: Callable[[Reduced], list[Run]],
        is_enough: Callable[[Reduced], bool],
    ) -> Reduced:
        """The fit after rounds in which it also learns from its worst runs, until it is enough."""
        source, problem, model = self._source, self._problem, self._source.mixed(fit.model)
        assert isinstance(source, PlantData)
        for _ in range(
            math.ceil(_TOUGHENING_ITERATIONS / ROUND / problem.data.effort(model.order))
        ):
            problem = problem._replace(data=source.with_runs(problem.data, worst(fit), model))
            model = Fit(problem, model).judged(problem).step(problem, ROUND).result(problem).model
            result = fit.result._replace(model=model, error=source.data.validation.error(model))
            if is_enough(fit := Reduced(result._replace(model=source.unmixed(model)))):
                break
        return self._stabilized(problem, result)

    def _stabilized(self, problem: Problem, result: FitResult) -> Reduced:
        """A fit as a model of the plant's outputs, which does not grow where the plant does not."""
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
        """The error of any model of the plant on the validation runs."""
        return self._source.data.validation.error(self._source.mixed(model))

    def _fit(self, order: int, mapper: Mapper = serial) -> Fit:
        """The fit of this order, begun if it is new."""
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
    """A search has an answer, and a further fit is not worth its time."""
