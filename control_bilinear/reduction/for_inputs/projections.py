"""What a plant's matrices add to the fit: the paper's methods, and projections as its guesses."""

import contextlib
import math
from dataclasses import replace

from ..._runtime.lazy import cached_property
from ..._runtime.pool import Mapper
from ...errors import BREAKDOWNS, ConvergenceError
from ...fitting.fit import FitResult, begin_fit
from ...stepping.model import Model
from ..request import Request
from .centred import Centred, centred_problems
from .methods import Methods, Reduced
from .plant_data import PlantData
from .snapshots import Snapshots

#: A fit is usually this many times better than its guess; less with little data for its size.
_FIT_GAIN = 3
#: To give a guess, an iteration need not converge.
_GUESS_ITER = 10


class PlantMethods(Methods):
    """All five methods. The orders share the Gramians that the projections come from."""

    source: PlantData

    def __init__(self, source: PlantData, request: Request) -> None:
        super().__init__(source, request)
        request.progress.step("finding initial guesses")
        self._snapshots = Snapshots(source)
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

    def draft(self, order: int, mapper: Mapper, most: float = math.inf) -> Reduced:
        order = min(order, self.rank)
        if self._request.method == "optimal":
            return super().draft(order, mapper, most)
        if order not in self._projections:
            result = self._by(self._request, order)
            point = self.source.limits.unstable_point(result.model.F)
            self._projections[order] = Reduced(result, point, self._scales[order].plant.spec)
        return self._projections[order]

    def _fitted(self, order: int, mapper: Mapper, most: float) -> FitResult:
        request, problem, best = self._request, self.problem, super()._fitted(order, mapper, most)
        # Residualization has a D to spend, which the fit otherwise leaves as the plant has it.
        with contextlib.suppress(*BREAKDOWNS):
            rival = self._by(replace(request, method="matchdc", guess="truncate"), order)
            if rival.error < best.error and self._is_acceptable(rival.model):
                fitted = begin_fit(problem, [rival.model], mapper).run(problem).result(problem)
                best = fitted if fitted.error < best.error else best
        return best

    def _guesses(self, order: int, mapper: Mapper) -> list[Model]:
        guesses = [self._snapshots.galerkin(order)]
        with contextlib.suppress(*BREAKDOWNS):
            guesses.append(self._snapshots.balanced(order))
        for method in ("truncate", "pseudo"):
            with contextlib.suppress(*BREAKDOWNS):
                brief = replace(self._request, method=method, max_iter=_GUESS_ITER, tol=None)
                guesses.append(self._by(brief, order).model)
        return guesses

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
