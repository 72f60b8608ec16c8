"""Reduction for given inputs: simulate the plant, run the method, and test the model."""

import functools
import math
from dataclasses import replace

import numpy as np

from ..._runtime.threads import one_blas_thread
from ...errors import ConvergenceError
from ...system.bilinear import BilinearSS
from ..request import Request
from .final_test import fresh_test, recorded_test
from .methods import Methods, Reduced
from .order_search import search_order
from .plant_data import PlantData
from .reference import Reference, make_reference
from .result import finish, warn_of_model, warn_of_plant
from .run_plan import count_steps
from .scenario import Purpose, Scenario

#: A compression's first tolerance, for a few inputs and for more, which leave larger errors.
_FEW_INPUTS, _FEW_TOL, _MANY_TOL = 3, 1e-4, 1e-3
#: It aims at the first share of the model's error, and is made anew if it is above the second.
_AIM, _LIMIT = 0.03, 0.2
#: No compression resolves less than this.
_FINEST = 1e-8
#: The runs that a compression is made from: two of each kind.
_COMPRESSION_RUNS = 16
#: A search aims at this share of `error_tol`, since other runs give other errors.
_SAFETY = 0.85
#: The searches, each with a lower aim, before a tolerance counts as out of reach.
_ATTEMPTS = 4
#: A new aim is at least this share of the last one, as a failed test may have been an outlier.
_LEAST_SHARE = 0.3


def reduce_for_inputs(sys: BilinearSS, scenario: Scenario, request: Request) -> list[BilinearSS]:
    """One model for each order, or the smallest that meets the tolerance."""
    with np.errstate(all="ignore"), one_blas_thread():
        reference, methods = _prepare(sys, scenario, request)
        source, orders = methods.source, request.orders
        if not orders:
            pairs = [_meet_tolerance(sys, reference, methods, request)]
        else:
            if len(orders) > 1:
                results = request.mapper(methods.reduce, orders)
            else:
                results = [methods.reduce(orders[0], request.mapper)]
            test = fresh_test(sys, source, 0, min(r.result.error for r in results), request)
            pairs = [(finish(sys, source, reference, r, request), r) for r in results]
            for rom, _ in pairs:
                rom.reduction = replace(rom.reduction, simulated_error=test.error(rom))
        warn_of_plant(sys, source, reference, max(orders, default=0), methods.rank)
        for rom, reduced in pairs:
            warn_of_model(rom, source, reduced, request)
    return [rom for rom, _ in pairs]


def _prepare(sys: BilinearSS, scenario: Scenario, request: Request) -> tuple[Reference, Methods]:
    """The data set, from a reference that is accurate beside the error to expect."""
    tol = _FEW_TOL if len(scenario.rates) <= _FEW_INPUTS else _MANY_TOL
    if not request.orders:
        tol = max(min(math.sqrt(_AIM * _LIMIT) * request.error_tol, _MANY_TOL), _FINEST)
    runs = max(_COMPRESSION_RUNS, len(scenario.starts))
    v = scenario.draw(Purpose.TRAINING, runs, np.linspace(0, 1, count_steps(scenario) + 1))
    starts = scenario.starts[np.arange(runs) % len(scenario.starts)]
    while True:
        reference = make_reference(sys, scenario.signals(v), starts, tol, request)
        methods = Methods(PlantData(sys, scenario, reference), request)
        if not (request.orders and reference.error and reference.settled and tol > _FINEST):
            return reference, methods
        expected = methods.guide(max(request.orders))
        if reference.error <= _LIMIT * expected:
            return reference, methods
        tol = max(_AIM * min(max(expected, tol / 10), reference.error / _LIMIT), _FINEST)


def _meet_tolerance(
    sys: BilinearSS, reference: Reference, methods: Methods, request: Request
) -> tuple[BilinearSS, Reduced]:
    """Each search ends in a test on runs of its own, so that the last has chosen nothing."""
    source, scenario, tol = methods.source, methods.source.scenario, request.error_tol
    goal, reached = _SAFETY * tol - reference.error, []
    on_recordings = functools.cache(lambda: recorded_test(sys, source, tol, request))
    for attempt in range(_ATTEMPTS):
        reduced = search_order(methods, goal, request)
        rom, chosen_by = finish(sys, source, reference, reduced, request), reduced.result.error
        error = fresh_test(sys, source, attempt, max(tol, chosen_by), request).error(rom)
        rom.reduction = replace(rom.reduction, simulated_error=error)
        if error <= tol and len(scenario.recordings) and scenario.times[-1] > scenario.counts_from:
            error = on_recordings().error(rom)
        if request.keep_stable and not rom.reduction.stable_in_range:
            error = math.inf
        if error <= tol:
            return rom, reduced
        reached.append((error, rom.nstates))
        if chosen_by > goal:
            break
        goal = _SAFETY * chosen_by * max(tol / error, _LEAST_SHARE)
    error, order = min(reached)
    best = f"the best simulated error found is {error:.2g}, at order {order}"
    raise ConvergenceError(
        f"error_tol={tol:g} cannot be reached: "
        + (best if error < math.inf else "no model was found that is stable in the range")
        + ". Raise error_tol, narrow the range"
        + (", or give an order." if request.method == "optimal" else ", or use method='optimal'.")
    )
