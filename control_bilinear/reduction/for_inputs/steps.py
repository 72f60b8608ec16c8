"""The steps that `route.reduce_for_inputs` takes, for bilinear and for nonlinear plants."""

import functools
import math

import numpy as np

from ..._linalg.matrices import TINY
from ...errors import unless_it_breaks_down
from ...optimize.orders import guided_order
from ...system.mapped import System
from ...system.nonlinear import NonlinearPlant
from ..request import Request
from .basis import make_reference
from .centred import Iterations
from .examiner import Examiner
from .idle import without_idle_inputs
from .methods import Fits, Members, Method, Reduced
from .nonlinear_data import NonlinearData
from .order_search import MAX_SEARCH_ORDER, OrderSearch
from .plant_data import PlantData
from .plant_poles import refuse_growth
from .reference import Reference
from .run_plan import TAIL_WEIGHT
from .scenario import Scenario
from .source import refuse_stillness, tightest

#: Largest usual ratio of a model's peak error to its RMS error, on diffusive plants.
_CREST_FACTOR = 15
#: Largest usual ratio of peak to RMS error for the projection of a large plant. It is high because
#: the basis lacks exactly those states that random runs seldom reach.
_BASIS_CREST_FACTOR = 50
#: Largest usual ratio of a projection's simulated error to that of a fit of the same order.
_MAX_FIT_IMPROVEMENT = 5
#: Limit on a projection's weighted error in the tail of the training runs (their final, shrinking
#: steps), relative to its simulated error. The tail's weight is lowered to meet it.
_MAX_TAIL_ERROR_RATIO = 0.5
#: Largest accepted ratio of a fit's peak error to the truncation's, if the inputs may jump.
_MAX_PEAK_RATIO = 1.5
#: A fit that exceeds `_MAX_PEAK_RATIO` is replaced by its initial guess, if the guess keeps that
#: limit and has at most 1.5 times the fit's simulated error.
_MIN_DESCENT_IMPROVEMENT = 1.5
#: Largest number of entries in a model's [A B] for which a fit is tried when only `peak_tol` is
#: given. A larger fit would cost several times as much as the rest of the call.
_MAX_OPTIONAL_FIT_ENTRIES = 100
#: Lowest order of the surrogate that generates a fit's training data. Simulating this order costs
#: next to nothing beside the fit.
_MIN_STAND_IN_ORDER = 30


def reference_for(sys: System, scenario: Scenario, request: Request) -> Reference:
    """The plant, or a projection whose error is well below that of the requested models."""

    def expected(reference: Reference) -> float:
        if request.orders:
            error = reference.probes.simulated(reference.family.least_errors(max(request.orders)))
            return error / (_MAX_FIT_IMPROVEMENT if request.method == "optimal" else 1)
        if request.peak_tol is None:
            return request.error_tol
        peak = tightest(reference.probes.spread, request.peak_tol)
        return min(request.error_tol, peak / _BASIS_CREST_FACTOR)

    settings = _emphasis(request), request.solver, request.progress
    reference = make_reference(sys._bilinear, scenario, expected, *settings)
    refuse_growth(reference.poles, reference.probes)
    refuse_stillness(reference.probes.spread, scenario)
    return without_idle_inputs(reference)


def _emphasis(request: Request) -> np.ndarray | None:
    """The peak tolerances that weight the outputs, or None if `error_tol` weights them equally."""
    return request.peak_tol if math.isinf(request.error_tol) else None


class NonlinearSteps:
    """The steps for a nonlinear plant, which has no matrices to project and is only fitted."""

    def __init__(self, sys: NonlinearPlant, scenario: Scenario, request: Request) -> None:
        plain = NonlinearData(sys, scenario, request.progress, request.mapper)
        self.evidence, self._request = plain.emphasizing(_emphasis(request)), request
        self._fits = Fits(self.evidence, plain.at_rest, None, request)
        self.rank, self.examiner = self._fits.rank, Examiner(sys, plain, request)

    def order_search(self) -> OrderSearch:
        """A search that raises the order by one at a time, as each fit extends a smaller one."""
        peaks_of = functools.partial(self.examiner.likely_peaks, evidence=self.evidence)
        # A guide that falls this steeply always predicts that the next order will pass.
        guide = 1e-9 ** np.arange(self.rank + 1)
        return OrderSearch(self._fits, peaks_of, guide, 1, 0, self._request)

    def models(self, orders: list[int]) -> list[Reduced]:
        """The final model of each order."""
        return _finals(self._fits, orders, self._request)


class BilinearSteps:
    """The steps for a bilinear plant that follow the Gramians, with the requested method."""

    def __init__(self, sys: System, reference: Reference, request: Request) -> None:
        family = reference.family
        self._reference, self._family, self._request = reference, family, request
        is_homogeneous = reference.feedthrough.is_homogeneous
        self._members = Members(family, reference.poles, is_homogeneous, request)
        self.examiner = Examiner(sys, reference, request)
        self._is_fit = request.method == "optimal"
        #: Whether the order is chosen by the truncations' errors, with a fit only at that order.
        self._polishes = self._is_fit and not request.orders and math.isinf(request.error_tol)
        self._first = max(request.orders) if request.orders else self._likely_order()
        self._method: Method = self._members
        if self._is_fit and not self._polishes:
            self._method = Fits(self._runs(self._first), reference.poles, family, request)
        elif request.method in ("irka", "pseudo"):
            self._method = Iterations(self._runs(self._first), reference.poles, request)
        self.evidence, self.rank = self._method.evidence, self._method.rank

    def _likely_order(self) -> int:
        """A first guess of the order that meets the tolerances.

        It comes from the Hankel singular values for `peak_tol`, and from the projections' errors in
        the probe runs for `error_tol`.
        """
        family, request = self._family, self._request
        tails, order = family.tails[: MAX_SEARCH_ORDER + 1], 1
        if request.peak_tol is not None:
            order = int((tails > tightest(family.probes.spread, request.peak_tol)).sum())
        if math.isfinite(goal := request.error_tol):

            def excess(order: int) -> float:
                errors = family.least_errors(order) if self._is_fit else family.members(order)[0][1]
                return family.probes.simulated(errors) / goal

            first = int((tails > _CREST_FACTOR * goal).sum())
            order = max(order, guided_order(excess, tails, 1, first)[0])
        return min(max(order, 1), len(tails) - 1)

    def _runs(self, order: int) -> PlantData:
        """Training data for models of about this order, simulated on a surrogate of the plant."""
        reference, family = self._reference, self._family
        errors = family.least_errors(order)
        stand_in = family.stand_in(errors, max(order, _MIN_STAND_IN_ORDER))[0]
        # Lower the weight of the runs' final, fast steps (the tail) if this order cannot follow
        # them. Their error would otherwise dominate the fit.
        ratio = family.probes.simulated(errors) / (errors.max() + TINY)
        weight = np.fmin((_MAX_TAIL_ERROR_RATIO * ratio) ** 2, TAIL_WEIGHT)
        self._request.progress.step("simulating the runs to train on")
        tol = _emphasis(self._request)
        return PlantData(stand_in, reference.scenario, reference.feedthrough, tol, weight)

    def order_search(self) -> OrderSearch:
        """An order search that is guided by the sums of the dropped Hankel singular values."""
        guide, error = self._family.tails[: self.rank + 1], self._reference.error
        return OrderSearch(self._method, self._peaks, guide, self._first, error, self._request)

    def _peaks(self, reduced: Reduced) -> np.ndarray:
        return self.examiner.likely_peaks(reduced, self.evidence)

    def models(self, orders: list[int]) -> list[Reduced]:
        """The final model of each order."""
        if self._polishes:
            return [self._polished(order) for order in orders]
        finals = _finals(self._method, orders, self._request)
        return [self._guarded(each) for each in finals] if self._is_fit else finals

    def _polished(self, order: int) -> Reduced:
        """The fit of this order if it is cheap and meets `peak_tol`, and else the truncation.

        If the truncation is unstable and `keep_stable` is set, the fit is returned in any case.
        """
        member, request = self._members.final(order), self._request
        is_needed = request.keep_stable and member.has_own_growth
        if not is_needed and order * sum(member.model.G.shape) > _MAX_OPTIONAL_FIT_ENTRIES:
            return member
        fits = Fits(self._runs(order), self._reference.poles, self._family, request)
        fit = fits.final(order, request.mapper)
        return fit if is_needed or (self._peaks(fit) <= request.peak_tol).all() else member

    def _guarded(self, fit: Reduced) -> Reduced:
        """The fit, unless the truncation has a lower simulated error or a much lower peak error.

        A fit whose peak error is too high is first replaced by its initial guess, or retrained on
        its worst-case inputs.
        """
        fits, probes = self._method, self._family.probes
        assert isinstance(fits, Fits)
        draft = self._members.draft(fit.model.order, 0)
        error, units = fits.error_of(draft.model), probes.units.max(0)

        def has_low_peak(model: Reduced) -> bool:
            if not self._reference.scenario.may_step:
                return True
            # The truncation's peak error in the probe runs is a lower bound on its true peak error,
            # and often makes the worst-input search for it unnecessary.
            peak = (self._peaks(model) / units).max() / _MAX_PEAK_RATIO
            bound = (probes.peaks(draft.model) / units).max()
            return bool(peak <= bound or peak <= (self._peaks(draft) / units).max())

        def is_decided(model: Reduced) -> bool:
            return model.result.error > error or has_low_peak(model)

        if not is_decided(fit):
            with unless_it_breaks_down():
                first = fits.before_descent(fit.model.order)
                is_close = first.result.error <= _MIN_DESCENT_IMPROVEMENT * fit.result.error
                if is_close and has_low_peak(first):
                    fit = first
                else:
                    fit = fits.toughened(fit, self.examiner.worst_runs, is_decided)
        if fit.result.error <= error and has_low_peak(fit):
            return fit
        member = self._members.final(fit.model.order)
        return fit if member.has_own_growth else member


def _finals(method: Method, orders: list[int], request: Request) -> list[Reduced]:
    """The final models. An executor runs the orders in parallel, or one order's initial guesses."""
    if len(orders) == 1:
        return [method.final(orders[0], request.mapper)]
    return list(request.mapper(method.final, orders))
