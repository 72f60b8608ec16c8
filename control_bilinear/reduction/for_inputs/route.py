"""The driver of `bilinear_reduce` with `inputs`: from the plant to the tested models."""

import numpy as np

from ..._runtime.threads import one_blas_thread
from ...system.mapped import System
from ...system.nonlinear import NonlinearPlant, Plant
from ..request import Request
from .result import warn_of_model, warn_of_plant
from .scenario import Scenario
from .steps import BilinearSteps, NonlinearSteps, reference_for


@np.errstate(all="ignore")
@one_blas_thread()
def reduce_for_inputs(sys: Plant, scenario: Scenario, request: Request) -> list[System]:
    """One model for each requested order, or the smallest model that meets the tolerances."""
    steps: BilinearSteps | NonlinearSteps
    if isinstance(sys, NonlinearPlant):
        steps = NonlinearSteps(sys, scenario, request)
    else:
        reference = reference_for(sys, scenario, request)  # 1. Basis
        steps = BilinearSteps(sys, reference, request)  # 2. Gramians
    search, examiner = None if request.orders else steps.order_search(), steps.examiner
    while True:
        attempt = len(search.failures) if search else 0
        orders = [search.propose()] if search else request.orders  # 3. Order
        models = steps.models(orders)  # 4. Fit
        roms = [examiner.checked(each, steps.evidence, attempt) for each in models]  # 5. Check
        if not search or search.confirms(roms[0], models[0].result.error):
            break
    warn_of_plant(sys, steps.evidence.spread, examiner.reference, max(orders), steps.rank)
    for rom, reduced in zip(roms, models, strict=True):
        examiner.complete(rom)
        warn_of_model(rom, steps.evidence.scenario, reduced, request)
    return roms
