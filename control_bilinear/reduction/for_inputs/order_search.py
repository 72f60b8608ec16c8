"""The search for the smallest order that meets `error_tol` and `peak_tol`."""

import math
from collections.abc import Callable

import numpy as np

from ..._linalg.matrices import EPS, Array
from ...errors import ConvergenceError, breakdowns
from ...optimize.orders import guided_order
from ...system.mapped import System
from ..request import Request
from .methods import Method, OutOfWork, Reduced

#: The search aims at 0.85 * error_tol, because the final test uses other runs, with other errors.
_ERROR_SAFETY_FACTOR = 0.85
#: The search aims at 0.97 * peak_tol, because it measures peaks against a surrogate that differs a
#: little from the plant.
_PEAK_SAFETY_FACTOR = 0.97
#: Number of models that may fail the final check before the tolerance counts as unreachable.
_MAX_FAILED_CHECKS = 5
#: Lower limit on the factor tolerance / error by which a failed check tightens the search's goal.
#: The failure may have been an outlier.
_MIN_GOAL_FACTOR = 0.3
#: Highest order that is tried for `error_tol` or `peak_tol`.
MAX_SEARCH_ORDER = 100


class OrderSearch:
    """Proposes orders until the model of one passes the final check.

    Each proposal is tested on fresh runs, so the reported error is not biased by the choice of the
    order. ``guide[r]`` is roughly proportional to the error at order r, and `first` is the order to
    try first. `uncertainty` is the simulated error of the reference, which uses up part of
    `error_tol`.
    """

    def __init__(
        self,
        method: Method,
        peaks_of: Callable[[Reduced], Array],
        guide: Array,
        first: int,
        uncertainty: float,
        request: Request,
    ) -> None:
        self._method, self._peaks_of, self._request = method, peaks_of, request
        self._guide, self._first, self._lowest = guide[: MAX_SEARCH_ORDER + 1], first, 1
        allowed = _ERROR_SAFETY_FACTOR * request.error_tol
        self._goal = math.sqrt(max(allowed**2 - uncertainty**2, EPS**2))
        self._peak_goal, self._is_hopeless = _PEAK_SAFETY_FACTOR, False
        #: For each order tried, the largest ratio of an output's peak error to its tolerance.
        self._peaks: dict[int, float] = {}
        #: For each failed check: simulated error / error_tol, peak error / peak_tol, and the model.
        self.failures: list[tuple[float, float, System]] = []

    def propose(self) -> int:
        """The smallest order found that should meet the tolerances, or else the most accurate."""
        is_exhausted = len(self.failures) == _MAX_FAILED_CHECKS or self._lowest >= len(self._guide)
        if self._is_hopeless or is_exhausted:
            raise self._out_of_reach()
        order, excess = guided_order(self._excess, self._guide, self._lowest, self._first)
        self._first, self._is_hopeless = order, excess > 1
        return order

    def confirms(self, rom: System, seen_error: float) -> bool:
        """Whether the checked model `rom` of the last proposal is acceptable.

        If it is not, the goals of the search are tightened. `seen_error` is the model's simulated
        error on the runs by which its order was chosen.
        """
        request, report = self._request, rom.reduction
        error = 0 if math.isinf(request.error_tol) else report.simulated_error / request.error_tol
        peak = 0 if request.peak_tol is None else (report.peak_errors / request.peak_tol).max()
        if request.keep_stable and not report.stable_in_range:
            self.failures.append((math.inf, 0, rom))
        elif max(error, peak) <= 1:
            return True
        else:
            self.failures.append((error, peak, rom))
            if error > 1:
                factor = max(1 / error, _MIN_GOAL_FACTOR)
                self._goal = min(self._goal, _ERROR_SAFETY_FACTOR * seen_error * factor)
            if peak > 1:
                factor = max(1 / peak, _MIN_GOAL_FACTOR)
                self._peak_goal = _PEAK_SAFETY_FACTOR * self._peaks[self._first] * factor
        self._lowest = self._first + 1
        return False

    def _excess(self, order: int) -> float:
        """The larger of error / goal and peak / goal at an order; inf if it has no usable model."""
        tol, self._peaks[order] = self._request.peak_tol, math.inf
        try:
            draft = self._method.draft(order, self._goal)
            if self._request.keep_stable and draft.unstable_at is not None:
                return math.inf
            error = draft.result.error
            peak = 0 if tol is None or error > self._goal else (self._peaks_of(draft) / tol).max()
        except OutOfWork:
            return math.inf
        except breakdowns():
            return math.inf
        self._peaks[order] = peak
        excess = 0 if math.isinf(self._goal) else error / self._goal
        return float(max(excess, peak / self._peak_goal))

    def _out_of_reach(self) -> ConvergenceError:
        request, scenario = self._request, self._method.evidence.scenario
        _, peak, rom = min(self.failures, key=lambda failure: max(failure[:2]))
        name, what, remedies = "error_tol", f"error_tol={request.error_tol:g}", []
        found = f"simulated error found is {rom.reduction.simulated_error:.2g}"
        if request.peak_tol is not None and (peak > 1 or math.isinf(request.error_tol)):
            k = int(np.argmax(rom.reduction.peak_errors / request.peak_tol))
            name, what = "peak_tol", f"peak_tol={request.peak_tol[k]:g} for {rom.output_labels[k]}"
            found = f"peak error found is {rom.reduction.peak_errors[k]:.3g}"
            if scenario.is_range and scenario.rates.any():
                remedy = "give the inputs a" if scenario.may_step else "lower the"
                remedies.append(f"{remedy} bandwidth")
        elif rom.reduction.worst_design:
            found += f", in the design {rom.reduction.worst_design}"
        found = f"the best {found}, at order {rom.nstates}"
        if request.keep_stable and not rom.reduction.stable_in_range:
            found = "no model was found that is stable in the range"
        last = "give an order" if request.method == "optimal" else "use method='optimal'"
        listed = ", ".join([f"Raise {name}", *remedies, "narrow the range", f"or {last}"])
        return ConvergenceError(f"{what} cannot be reached: {found}. {listed}.")
