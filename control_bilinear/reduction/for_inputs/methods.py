"""The five methods for a simulated error, and the search for an order."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

from ..._runtime.lazy import cached_property
from ..._runtime.pool import Mapper, serial
from ...errors import BREAKDOWNS, ConvergenceError
from ...optimize.orders import smallest_order
from ...system.bilinear import BilinearSS
from ..request import Request
from .centred import Centred, centred_problems
from .fit import Fit, begin_fit
from .model import Model
from .snapshots import Snapshots
from .training import Training
from .translate import Found, to_model

#: A fit with little data for its size gains less on its start than this usual factor.
_FIT_GAIN = 3
#: Going up, a search adds this share to the order, and gives up after so many that bring nothing.
_GROWTH, _PATIENCE = 0.15, 12
#: No search goes beyond this order, where a fit takes many minutes.
_HIGHEST = 100
#: As a start, an iteration need not converge.
_START_ITER = 10
#: Once a search has an answer and has done the work of so many small iterations, about half a
#: minute, it stops looking for a lower order.
_SEARCH_WORK = 500
#: The model that it ends with may take the work of so many more.
_POLISH = 200


class Methods:
    """What all orders share: the training runs, and the Gramians that the starts come from."""

    def __init__(self, training: Training, request: Request) -> None:
        self.training, self._request = training, replace(request, mapper=serial)
        request.progress.step("finding starts")
        self._snapshots = Snapshots(training)
        self._fits: dict[int, Fit] = {}
        self._scales: dict[int, Centred] = {}

    @cached_property
    def _centred(self) -> list[Centred]:
        return centred_problems(self.training)

    @property
    def rank(self) -> int:
        """The highest order that the plant has states for."""
        if self._request.method == "optimal":
            return max(self._snapshots.rank, 1)
        return max((centred.plant.balancing.rank for centred in self._centred), default=1)

    def guide(self, order: int) -> float:
        """Roughly the error to expect at an order, at little cost."""
        self._request.progress.step(f"order {order}: projection")
        errors = [math.inf]
        for nearby in {min(k, self._snapshots.rank) for k in (max(order - 1, 1), order)}:
            with contextlib.suppress(*BREAKDOWNS):
                errors.append(self.training.choosing.error(self._snapshots.balanced(nearby)))
        is_fit = self._request.method == "optimal"
        return min(errors) / _FIT_GAIN ** (is_fit / self.training.effort(order))

    def reduce(self, order: int, mapper: Mapper = serial, most: float = math.inf) -> Found:
        """The requested method's model."""
        request, order = self._request, min(order, self.rank)
        if request.method != "optimal":
            return self._by(request, order)
        best = self._fit(order, mapper).run(self.training, request, most=most).result(self.training)
        # Residualization has a D to spend, which the fit otherwise leaves as the plant has it.
        with contextlib.suppress(*BREAKDOWNS):
            rival = self._by(replace(request, method="matchdc", guess="truncate"), order)
            if rival.error < best.error and self._is_acceptable(rival.model):
                fit = begin_fit(self.training, [rival.model], request, mapper)
                fitted = fit.run(self.training, request).result(self.training)
                best = fitted if fitted.error < best.error else best
        return best

    def search(self, goal: float, mapper: Mapper) -> Found:
        """The smallest order found that meets the goal on the held-out runs, or else the best."""
        request = self._request

        def affordable(order: int) -> float:
            """The iterations that are left."""
            if not any(fit.error <= goal for fit in self._fits.values()):
                return math.inf
            done = sum(len(fit.history) * self.training.effort(k) for k, fit in self._fits.items())
            return (_SEARCH_WORK - done) / self.training.effort(order)

        def error_at(order: int) -> float:
            if order not in self._fits and affordable(order) <= 0:
                return math.inf
            try:
                if request.method == "optimal":
                    fit = self._fit(order, mapper)
                    return fit.run(self.training, request, goal, affordable(order)).error
                reduced = self._by(request, order)
            except BREAKDOWNS:
                return math.inf
            return reduced.error if self._is_acceptable(reduced.model) else math.inf

        last = min(self.rank, _HIGHEST)
        first, _ = smallest_order(self.guide, goal, 1, last, last, 2 * _GROWTH)
        growth = _GROWTH * (request.method == "optimal")
        order, _ = smallest_order(error_at, goal, first, last, _PATIENCE, growth)
        return self.reduce(
            order, mapper, max(affordable(order), _POLISH / self.training.effort(order))
        )

    def _fit(self, order: int, mapper: Mapper) -> Fit:
        if order not in self._fits:
            request, starts = self._request, [self._snapshots.galerkin(order)]
            with contextlib.suppress(*BREAKDOWNS):
                starts.append(self._snapshots.balanced(order))
            for method in ("truncate", "pseudo"):
                with contextlib.suppress(*BREAKDOWNS):
                    brief = replace(request, method=method, max_iter=_START_ITER, tol=None)
                    starts.append(self._by(brief, order).model)
            if isinstance(request.guess, BilinearSS):
                starts.append(to_model(self.training, request.guess))
            self._fits[order] = begin_fit(self.training, starts, request, mapper)
        return self._fits[order]

    def _by(self, request: Request, order: int) -> Found:
        """One of the paper's methods, at the input scale that serves truncation best."""
        if order not in self._scales:
            self._scales[order] = self._best_scale(order)
        centred = self._scales[order]
        model, outcome = centred.reduce(order, request)
        iterations = len(outcome.history) - 1 if outcome.history else None
        error = self.training.choosing.error(model)
        return Found(
            model, error, outcome.converged, outcome.shortfall, iterations, spec=centred.plant.spec
        )

    def _best_scale(self, order: int) -> Centred:
        ranked, request = [], replace(self._request, method="truncate", guess="truncate")
        is_fit = self._request.method == "optimal"  # which repairs an unstable start
        for k, centred in enumerate(self._centred):
            if order <= centred.plant.balancing.rank:
                with contextlib.suppress(*BREAKDOWNS):
                    model = centred.reduce(order, request)[0]
                    is_usable = is_fit or self._is_acceptable(model, thorough=False)
                    ranked.append((not is_usable, self.training.choosing.error(model), k))
        if not ranked:
            raise ConvergenceError(
                f"the plant has no truncation of order {order} about the middle of the range; "
                "use method='optimal'"
            )
        return self._centred[min(ranked)[2]]

    def _is_acceptable(self, model: Model, thorough: bool = True) -> bool:
        margin = self.training.margin.thorough(model.order) if thorough else self.training.margin
        return not self._request.keep_stable or margin.unstable_point(model.F) is None
