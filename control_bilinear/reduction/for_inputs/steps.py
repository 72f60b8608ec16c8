"""What each step of the route does, for a bilinear plant and for a nonlinear one."""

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
from .family import Family
from .idle import without_idle_inputs
from .methods import Fits, Members, Method, Reduced
from .nonlinear_data import NonlinearData
from .order_search import HIGHEST_ORDER, OrderSearch
from .plant_data import PlantData
from .plant_poles import refuse_growth
from .reference import Reference
from .run_plan import TAIL_WEIGHT
from .scenario import Scenario
from .source import refuse_stillness, tightest

#: A peak error is up to this multiple of the root mean square, on diffusive plants. That of a basis
#: is up to the second, as it lacks just what random runs seldom reach.
_CREST_FACTOR, _BASIS_CREST_FACTOR = 15, 50
#: The simulated error of a projection is seldom more than this multiple of that of a fit.
_HIGH_FIT_GAIN = 5
#: The tail of the training runs weighs so little that a projection's error in it is at most this
#: fraction of its simulated error.
_TAIL_ERROR = 0.5
#: Where the inputs may step, a fit's peak error is at most this multiple of the truncation's.
_PEAK_LOSS = 1.5
#: A descent that breaks that limit is undone, if it lowered the error by less than this factor.
_SMALL_GAIN = 1.5
#: For `peak_tol` alone, a fit is tried up to this number of entries in [A B]. A larger one would
#: cost several times the rest of the call.
_MOST_POLISHED_ENTRIES = 100
#: A fit learns from a stand-in of at least this order, which costs it next to nothing.
_LEAST_STAND_IN_ORDER = 30


def reference_for(sys: System, scenario: Scenario, request: Request) -> Reference:
    """The plant, or a projection that is accurate beside the error to expect."""

    def expected(reference: Reference) -> float:
        if request.orders:
            error = reference.probes.simulated(reference.family.least_errors(max(request.orders)))
            return error / (_HIGH_FIT_GAIN if request.method == "optimal" else 1)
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
    """The tolerances by which the outputs count. `error_tol` asks the same of them all."""
    return request.peak_tol if math.isinf(request.error_tol) else None


class NonlinearSteps:
    """A nonlinear plant has no matrices, and joins at the fit."""

    def __init__(self, sys: NonlinearPlant, scenario: Scenario, request: Request) -> None:
        plain = NonlinearData(sys, scenario, request.progress, request.mapper)
        self.evidence, self._request = plain.emphasizing(_emphasis(request)), request
        self._fits = Fits(self.evidence, plain.at_rest, None, request)
        self.rank, self.examiner = self._fits.rank, Examiner(sys, plain, request)

    def order_search(self) -> OrderSearch:
        """Each fit grows from a smaller one, so the guide makes the search go up one at a time."""
        peaks_of = functools.partial(self.examiner.likely_peaks, evidence=self.evidence)
        guide = 1e-9 ** np.arange(self.rank + 1)
        return OrderSearch(self._fits, peaks_of, guide, 1, 0, self._request)

    def models(self, orders: list[int]) -> list[Reduced]:
        """The final model of each order."""
        return _finals(self._fits, orders, self._request)


class BilinearSteps:
    """The steps after the Gramians, for the method that was asked for."""

    def __init__(self, sys: System, reference: Reference, family: Family, request: Request) -> None:
        self._reference, self._family, self._request = reference, family, request
        is_homogeneous = reference.feedthrough.is_homogeneous
        self._members = Members(family, reference.poles, is_homogeneous, request)
        self.rank, self.examiner = family.rank, Examiner(sys, reference, request)
        self._is_fit = request.method == "optimal"
        #: Whether the truncations choose the order, and the fit is only tried at the end.
        self._polishes = self._is_fit and not request.orders and math.isinf(request.error_tol)
        self._first = max(request.orders) if request.orders else self._likely_order()
        self._method: Method = self._members
        if self._is_fit and not self._polishes:
            self._method = Fits(self._runs(self._first), reference.poles, family, request)
        elif request.method in ("irka", "pseudo"):
            self._method = Iterations(self._runs(self._first), reference.poles, request)
        self.evidence, self.rank = self._method.evidence, self._method.rank

    def _likely_order(self) -> int:
        """The order that the Hankel values suggest for `peak_tol`, and the probes for the other."""
        family, request = self._family, self._request
        tails, order = family.tails[: HIGHEST_ORDER + 1], 1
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
        """The runs of a stand-in, for models of about this order to train on."""
        reference, family = self._reference, self._family
        errors = family.least_errors(order)
        stand_in = family.stand_in(errors, max(order, _LEAST_STAND_IN_ORDER))[0]
        # Errors in the tail that no model of this order can avoid must not drown the others.
        ratio = family.probes.simulated(errors) / (errors.max() + TINY)
        weight = np.fmin((_TAIL_ERROR * ratio) ** 2, TAIL_WEIGHT)
        self._request.progress.step("simulating the runs to train on")
        tol = _emphasis(self._request)
        return PlantData(stand_in, reference.scenario, reference.feedthrough, tol, weight)

    def order_search(self) -> OrderSearch:
        """A search that the Hankel values guide."""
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
        """The truncation, or the fit if that is cheap and meets `peak_tol` too."""
        member, request = self._members.final(order), self._request
        is_needed = request.keep_stable and member.has_own_growth
        if not is_needed and order * sum(member.model.G.shape) > _MOST_POLISHED_ENTRIES:
            return member
        fits = Fits(self._runs(order), self._reference.poles, self._family, request)
        fit = fits.final(order, request.mapper)
        return fit if is_needed or (self._peaks(fit) <= request.peak_tol).all() else member

    def _guarded(self, fit: Reduced) -> Reduced:
        """The fit, unless the truncation is more accurate or keeps a much lower peak error."""
        fits, probes = self._method, self._family.probes
        assert isinstance(fits, Fits)
        draft = self._members.draft(fit.model.order, 0)
        error, units = fits.error_of(draft.model), probes.units.max(0)

        def has_low_peak(model: Reduced) -> bool:
            if not self._reference.scenario.may_step:
                return True
            # The probes bound the truncation's peak from below, which often saves its search.
            peak = (self._peaks(model) / units).max() / _PEAK_LOSS
            bound = (probes.peaks(draft.model) / units).max()
            return bool(peak <= bound or peak <= (self._peaks(draft) / units).max())

        def is_decided(model: Reduced) -> bool:
            return model.result.error > error or has_low_peak(model)

        if not is_decided(fit):
            with unless_it_breaks_down():
                first = fits.before_descent(fit.model.order)
                if first.result.error <= _SMALL_GAIN * fit.result.error and has_low_peak(first):
                    fit = first
                else:
                    fit = fits.toughened(fit, self.examiner.worst_runs, is_decided)
        if fit.result.error <= error and has_low_peak(fit):
            return fit
        member = self._members.final(fit.model.order)
        return fit if member.has_own_growth else member


def _finals(method: Method, orders: list[int], request: Request) -> list[Reduced]:
    """An executor takes the orders, or if there is one its initial guesses."""
    if len(orders) == 1:
        return [method.final(orders[0], request.mapper)]
    return list(request.mapper(method.final, orders))
