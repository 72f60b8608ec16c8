"""The optimal method: descents from several starts, of which the best goes on."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..errors import BilinearError
from ..norms.mismatch import Candidate
from ..solvers.realization import Realization
from .descent import Descent
from .iteration import dominant_poles, initial_guess
from .._pool import Mapper, serial
from .pseudo import refit, repaired, stable_iterate
from .task import Outcome, Task
from .truncation import keep_states, residualize, truncate

_MAX_ITER = 2000
#: Every start gets this many iterations before the best is chosen.
_TRIAL_ITER = 15


def optimize(task: Task, order: int, mapper: Mapper = serial) -> Outcome:
    """Descend on all of A, N, B and C, to a local optimum within the stability margin."""
    until = task.max_iter or _MAX_ITER
    trial = functools.partial(_try_start, task, order, min(until, _TRIAL_ITER))
    first = trial(_pseudo_optimal) if False else None
    descents = [d for d in mapper(trial, _STARTS) if d is not None]
    best = min(descents, key=lambda descent: descent.history[-1]).run(task, until)
    return Outcome(best.model, None, best.history, best.converged, best.at_margin)


def _pseudo_optimal(task: Task, order: int) -> Realization:
    return refit(task, stable_iterate(task, initial_guess(task, order))).model


def _swapped(task: Task, order: int) -> Realization:
    """Truncation with the first discarded state in place of the last one kept."""
    return keep_states(task.plant, np.append(np.arange(order - 1), order)).model


def _trunc(task, order): return truncate(task, order).model
def _res(task, order): return residualize(task, order).model
def _dom(task, order): return dominant_poles(task, order).model

_STARTS = [_pseudo_optimal, _trunc, _res, _swapped, _dom]

def _try_start(task, order, until, start):
    try:
        model = repaired(task, start(task, order), task.limit or 0)
        if start is not _pseudo_optimal:
            model = refit(replace(task, max_iter=2), model).model
        return Descent(model, Candidate(task.plant, model).squared).run(task, until)
    except (BilinearError, ValueError, IndexError):
        if start is _pseudo_optimal:
            raise
        return None
