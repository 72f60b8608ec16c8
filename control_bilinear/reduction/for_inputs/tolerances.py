"""Meeting `error_tol` and `peak_tol`: searches for the order, each confirmed by a test."""

import math
from typing import NamedTuple

import numpy as np

from ...errors import ConvergenceError, warn
from ...system.mapped import System
from ..request import Request
from .examiner import Examiner
from .methods import Methods, Reduced
from .order_search import OrderSearch
from .scenario import Scenario

#: A search aims at this share of `error_tol`, since other runs give other errors.
_SAFETY = 0.85
#: And at this share of `peak_tol`, since the plant differs a little from its reference.
_PEAK_SAFETY = 0.95
#: The searches, each with a lower aim, before a tolerance counts as out of reach.
_ATTEMPTS = 4
#: A new aim is at least this share of the last one, as a failed test may have been an outlier.
_LEAST_SHARE = 0.3


class CoarseCompression(Exception):
    """`peak_tol` is met on the plant's compression and not on the plant; a finer one may do."""


class _Attempt(NamedTuple):
    """A tested model, with its errors over their tolerances; `average` is over all designs."""

    error: float
    average: float
    peak: float
    rom: System
    reduced: Reduced


def meet_tolerances(
    methods: Methods, examiner: Examiner, request: Request
) -> tuple[System, Reduced, float]:
    """Each search ends in a test on runs of its own, so that the last has chosen nothing.

    With the model comes its `OrderSearch.peak_below`.
    """
    search, tol = OrderSearch(methods, examiner.likely_peaks, request), request.error_tol
    goal, peak_goal = _SAFETY * tol - examiner.uncertainty, _PEAK_SAFETY
    attempts, is_coarse = [], False
    for attempt in range(_ATTEMPTS):
        reduced, seen, seen_peak = search.run(goal, peak_goal)
        expected = max(reduced.result.error, tol if request.peak_tol is None else 0)
        rom, average = examiner.tested(reduced, attempt, expected)
        figures, peak = (rom.reduction.simulated_error, average), 0.0
        error, average = (0 if math.isinf(tol) else figure / tol for figure in figures)
        if request.keep_stable and not rom.reduction.stable_in_range:
            error = average = math.inf
        if request.peak_tol is not None:
            examiner.add_peaks(rom)
            peak = float((rom.reduction.peak_errors / request.peak_tol).max())
        if max(error, peak) <= 1:
            return rom, reduced, search.peak_below(rom.nstates)
        attempts.append(_Attempt(error, average, peak, rom, reduced))
        is_coarse |= seen_peak < 1 < peak and examiner.can_be_finer
        if seen > goal or seen_peak > peak_goal:
            break
        if error > 1:
            goal = _SAFETY * seen * max(1 / error, _LEAST_SHARE)
        if peak > 1:
            peak_goal = _PEAK_SAFETY * seen_peak * max(1 / peak, _LEAST_SHARE)
    attempts.sort(key=lambda each: max(each.error, each.peak))
    for each in attempts:
        if max(each.average, each.peak) <= 1:
            warn(
                f"error_tol={tol:g} is met only on average over the parameters: the worst design "
                f"found, {each.rom.reduction.worst_design}, has {each.error * tol:.2g}. Narrow "
                "their range, or make a model for each part of it."
            )
            return each.rom, each.reduced, math.inf
    if is_coarse and attempts[0].peak > 1:
        raise CoarseCompression
    raise _out_of_reach(attempts[0], methods.source.scenario, request)


def meets(rom: System, request: Request) -> bool:
    """Whether a measured model is within both tolerances, and as stable as was asked."""
    report = rom.reduction
    is_stable = report.stable_in_range or not request.keep_stable
    is_within = (report.peak_errors <= request.peak_tol).all()
    return bool(is_stable and is_within and report.simulated_error <= request.error_tol)


def _out_of_reach(best: _Attempt, scenario: Scenario, request: Request) -> ConvergenceError:
    rom, name, remedies = best.rom, "error_tol", []
    what = f"error_tol={request.error_tol:g}"
    found = f"simulated error found is {rom.reduction.simulated_error:.2g}"
    if request.peak_tol is not None and (best.peak > 1 or math.isinf(request.error_tol)):
        k = int(np.argmax(rom.reduction.peak_errors / request.peak_tol))
        name, what = "peak_tol", f"peak_tol={request.peak_tol[k]:g} for {rom.output_labels[k]}"
        found = f"peak error found is {rom.reduction.peak_errors[k]:.3g}"
        if scenario.is_range and scenario.rates.any():
            has_steps = np.isinf(scenario.rates).any()
            remedies.append("give the inputs a bandwidth" if has_steps else "lower the bandwidth")
    found = f"the best {found}, at order {rom.nstates}"
    if request.keep_stable and not rom.reduction.stable_in_range:
        found = "no model was found that is stable in the range"
    last = "give an order" if request.method == "optimal" else "use method='optimal'"
    listed = ", ".join([f"Raise {name}", *remedies, "narrow the range", f"or {last}"])
    return ConvergenceError(f"{what} cannot be reached: {found}. {listed}.")
