"""The optimal method: descents from several starts, of which the best goes on."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._runtime.pool import Mapper, serial
from ...equation.error import Candidate
from ...errors import BREAKDOWNS
from ..iteration import dominant_poles
from ..pseudo import pseudo_optimal, refit, repaired
from ..task import Outcome, Task
from ..truncation import keep_states, residualize, truncate
from .descent import Descent
from .h2 import H2Objective

#: Far above the few hundred steps that the hardest problems of the benchmarks take.
_MAX_ITER = 2000
#: The iterations that every start gets before the best is chosen.
_TRIAL_ITER = 10


def optimize(task: Task, order: int, mapper: Mapper = serial) -> Outcome:
    """Descend on all of A, N, B and C, to a local optimum within the stability margin."""
    until = task.max_iter or _MAX_ITER
    starts = (pseudo_optimal, truncate, residualize, _swapped, dominant_poles)
    trials = mapper(functools.partial(_try, task, order, min(until, _TRIAL_ITER)), starts)
    best = min(filter(None, trials), key=lambda descent: descent.history[-1]).run(
        H2Objective(task), until
    )
    # A barrier may cost a little, so it can end above a model that kept the margin without one.
    model, final = best.model, best.history[-1]
    for start in filter(None, trials):
        if start.history[0] < final - task.plant.noise:
            model, final = start.origin, start.history[0]
    history = np.maximum(np.minimum.accumulate(best.history), final)
    return Outcome(model.model, None, [*history[:-1], final], best.converged, best.at_margin)


def _swapped(task: Task, order: int) -> Outcome:
    """Truncation with the first discarded state in place of the last one kept."""
    spare = min(order, task.plant.balancing.rank - 1)
    return keep_states(task.plant, np.append(np.arange(order - 1), spare))


def _try(
    task: Task, order: int, until: int, start: Callable[[Task, int], Outcome]
) -> Descent | None:
    """A short descent from one start; None if a further start does not exist for this plant."""
    try:
        model = repaired(task, start(task, order).model, task.limit or 0)
        if start is not pseudo_optimal:
            model = refit(replace(task, max_iter=2), model).model
        candidate = Candidate(task.plant, model)
        return Descent(candidate, candidate.squared).run(H2Objective(task), until)
    except BREAKDOWNS:
        if start is pseudo_optimal:
            raise
        return None
