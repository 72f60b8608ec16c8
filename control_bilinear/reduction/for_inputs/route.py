"""Reduction for given inputs: simulate the plant, run the method, and test the model."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import Array
from ..._runtime.threads import one_blas_thread
from ...errors import BREAKDOWNS
from ...simulation.projected.compression import Projection
from ...system.mapped import System
from ...system.nonlinear import NonlinearPlant, Plant
from ..request import Request
from .examiner import Examiner
from .methods import Methods
from .nonlinear_data import NonlinearData
from .nonlinear_search import NonlinearSearch
from .order_search import BELOW, CREST
from .peaks import PeakSearch
from .plant_data import PlantData
from .projections import PlantMethods
from .reference import FINEST, ROUGH, first_tolerance, make_reference
from .refinement import idle_inputs, with_fast_modes
from .result import warn_of_model, warn_of_plant
from .run_plan import compression_runs
from .scenario import Scenario
from .tolerances import CoarseCompression, meet_tolerances, meets

#: A compression aims at the first share of the model's error, and is made anew above the second.
_AIM, _LIMIT = 0.03, 0.2
#: One that hides the worst input, as at a resonance, is made anew with this share of its error.
_FINER = 0.01
#: The peaks of two fits of one order differ by up to this factor.
_NEAR = 2


class _Outcome(NamedTuple):
    """Measured models, and what gives their warnings, once they are to be returned."""

    roms: list[System]
    warn: Callable[[], None]
    #: Whether a model some orders lower came near `peak_tol`.
    is_near: bool


def reduce_for_inputs(sys: Plant, scenario: Scenario, request: Request) -> list[System]:
    """One model for each order, or the smallest that meets the tolerances."""
    with np.errstate(all="ignore"), one_blas_thread():
        outcome = _reduce(sys, scenario, request)
        # A search has other runs and less time for each order, and peaks scatter from fit to fit.
        while outcome.is_near and (order := outcome.roms[0].nstates - BELOW) > 0:
            try:
                plain = _reduce(sys, scenario, replace(request, orders=[order], peak_tol=None))
            except BREAKDOWNS:
                break
            if not meets(plain.roms[0], request):
                break
            outcome = plain._replace(is_near=True)
        outcome.warn()
    return outcome.roms


def _reduce(sys: Plant, scenario: Scenario, request: Request, most: float = ROUGH) -> _Outcome:
    """`most` is the largest error that a compression of the plant may have."""
    emphasis = request.peak_tol if math.isinf(request.error_tol) else None
    search: PeakSearch | NonlinearSearch
    if isinstance(sys, NonlinearPlant):
        plain = NonlinearData(sys, scenario, request.progress, request.mapper)
        reference, methods = None, Methods(plain.emphasizing(emphasis), request)
        search = NonlinearSearch(sys, scenario, request.progress, plain)
    else:
        scenario, reference, methods = _prepare(sys, scenario, request, emphasis, most)
        search = PeakSearch(sys, scenario, request.progress, request.solver, reference)
    source, orders, peak_below = methods.source, request.orders, math.inf
    examiner = Examiner(sys, scenario, source, reference, search, request)
    if not orders:
        try:
            rom, reduced, peak_below = meet_tolerances(methods, examiner, request)
        except CoarseCompression:
            return _reduce(sys, scenario, request, max(_FINER * examiner.uncertainty, FINEST))
        pairs = [(rom, reduced)]
    else:
        results = methods.reduce_all(orders, request.mapper)
        expected = min(reduced.result.error for reduced in results)
        pairs = [(examiner.tested(reduced, 0, expected)[0], reduced) for reduced in results]
    for rom, _ in pairs:
        examiner.add_peaks(rom)
        examiner.add_steady_errors(rom)

    def warn() -> None:
        warn_of_plant(sys, source, reference, max(orders, default=0), methods.rank)
        for rom, reduced in pairs:
            warn_of_model(rom, source, reduced, request)

    return _Outcome([rom for rom, _ in pairs], warn, peak_below < _NEAR)


def _prepare(
    sys: System, scenario: Scenario, request: Request, emphasis: Array | None, most: float
) -> tuple[Scenario, Projection, Methods]:
    """The data set, from a reference that is accurate beside the error to expect."""
    tol, peak_tol = first_tolerance(scenario), request.peak_tol
    if not request.orders and math.isfinite(request.error_tol):
        tol = max(min(math.sqrt(_AIM * _LIMIT) * request.error_tol, ROUGH), FINEST)
    tol = min(tol, most)
    while True:
        runs = compression_runs(scenario)
        reference = make_reference(sys, *runs, tol, request.solver, request.progress)
        source = PlantData(sys._bilinear, scenario, reference, emphasis)
        if idle := idle_inputs(sys._bilinear, source, reference):
            source = PlantData(sys._bilinear, scenario.fixing(idle), reference, emphasis)
        finer = scenario if peak_tol is None else with_fast_modes(scenario, source, peak_tol)
        if peak_tol is not None and reference.is_compressed and not finer.chatters:
            # The worst input often does that, and takes a plant to states that no other run shows.
            finer = replace(finer, chatters=True) if finer.is_range else finer
        can_improve = reference.error and reference.settled and tol > FINEST
        methods, expected = None, math.inf
        if can_improve and peak_tol is not None:
            expected = source.tightest(peak_tol) / CREST
        elif can_improve and request.orders:
            methods = PlantMethods(source, request)
            expected = methods.guide(max(request.orders))
        if reference.error > _LIMIT * expected:
            tol = max(_AIM * min(max(expected, tol / 10), reference.error / _LIMIT), FINEST)
        elif finer is scenario:
            return scenario, reference, methods or PlantMethods(source, request)
        scenario = finer
