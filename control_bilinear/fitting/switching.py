"""From a fitted model to one that does not grow when its inputs switch.

A certificate is tried first, as a search can miss a growing input. Where it is out of reach or
costs too much accuracy, the poles of a model that is found to grow are moved left.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..errors import ConvergenceError, unless_it_breaks_down
from ..stability.certificate import Polytope, candidates, symmetric
from ..stability.cycles import Cycle
from ..stability.switching import Verdict, judge_switching
from ..stepping.model import Model, frozen
from ..stepping.region import Region
from .contraction import contracted
from .data import DataSet
from .fit import FitResult, Problem
from .misfit import Misfit
from .objective import ROUND, SimulatedObjective

#: A certificate may raise the training error by the first factor, which is the scatter between
#: sets of runs; and by the second if the model is known to grow.
_CHEAP, _DEAR = 1.2, 2
#: The targets move this share of the way to the model's own outputs. The fit has stopped where the
#: validation runs advised, and further descents should not undo that.
_ANCHOR = 0.7
#: The most entries in the matrices of all vertices, at which the barrier costs about as much as J.
_MOST_ENTRIES = 30_000
#: The iterations that a small fit's certificate may take, and those if it is known to grow. A
#: larger fit gets fewer by the square of its `DataSet.effort`, as it seldom reaches one.
_ITERATIONS, _ITERATIONS_IF_GROWING = 160, 1000
#: The most times that all poles are moved left, each for one more growing cycle.
_SHIFTS = 20
#: Growth or decay by this share within a horizon is too slow to show in the runs.
UNSEEN = 1e-3


def without_growth(
    problem: Problem,
    result: FitResult,
    region: Region,
    limit: float,
    is_excused: Callable[[Cycle], bool],
) -> tuple[FitResult, Verdict]:
    """A result that is not found to grow, but for a cycle that `is_excused`; and its verdict.

    `limit` is that of the poles where the plant is least stable.
    """
    model, data = result.model, problem.data
    verdict = judge_switching(model.F, region, model.G)
    if verdict.stable or (verdict.cycle and is_excused(verdict.cycle)):
        return result, verdict
    runs, certified = data.training, None
    if (result.iterations or 0) < ROUND:  # the anchor slows the way to a certificate
        runs = replace(runs, targets=runs.targets + _ANCHOR * runs.misses(model))
    anchored = problem._replace(data=replace(data, training=runs))
    loss, work = (_DEAR, _ITERATIONS_IF_GROWING) if verdict.cycle else (_CHEAP, _ITERATIONS)
    spare = (loss**2 - 1) * Misfit(data, model).squared
    if limit < 0 and region.rates[: region.bilinear].any():
        with unless_it_breaks_down():
            iterations = work / data.effort(model.order) ** 2
            certified = _certified(anchored, model, region, limit, spare, iterations)
    if certified:
        model, verdict = certified, judge_switching(certified.F, region, certified.G)
    elif verdict.cycle:
        aim = limit if limit < 0 else -min(verdict.cycle.rate, UNSEEN / data.horizon)
        model, verdict = _damped(data, model, region, verdict.cycle, aim, is_excused)
    else:
        return result, verdict
    return result._replace(model=model, error=data.validation.error(model), at_margin=True), verdict


def _certified(
    problem: Problem, model: Model, region: Region, aim: float, spare: float, iterations: float
) -> Model | None:
    """A model with one Lyapunov function for the whole range, if that adds at most `spare` to J."""
    parts = region.enclosure(-np.ones(region.bilinear), np.ones(region.bilinear))
    if math.prod(map(len, parts)) * model.order**2 > _MOST_ENTRIES or not parts:
        return None
    vertices = np.array([sum(rows) for rows in itertools.product(*parts)])[:, : len(model.F) - 1]
    guesses = (model.projected(np.linalg.inv(T), T.T) for T in candidates(Polytope(model.F, parts)))
    guess = min(guesses, key=lambda m: np.linalg.eigvalsh(symmetric(frozen(m.F, vertices))).max())
    objective = SimulatedObjective(problem.data, None, 0, problem.progress)
    most = Misfit(problem.data, model).squared + spare
    if (found := contracted(objective, guess, vertices, aim, most, iterations)) is None:
        return None
    size, eye = problem.data.training.held.respond(found)[0].std(), np.eye(model.order)
    return found.projected(size * eye, eye / size)


def _damped(
    data: DataSet,
    model: Model,
    region: Region,
    cycle: Cycle,
    aim: float,
    is_excused: Callable[[Cycle], bool],
) -> tuple[Model, Verdict]:
    """The model with all poles moved left, which lowers the rate of every cycle alike."""
    cycles = [cycle]
    for _ in range(_SHIFTS):
        rate = cycles[-1].rate
        model = Misfit(data, model.damped(rate + min(rate, -aim))).model
        verdict = judge_switching(model.F, region, model.G, known=cycles)
        if verdict.cycle is None or is_excused(verdict.cycle):
            return model, verdict
        cycles.append(verdict.cycle)
    raise ConvergenceError(
        f"every model of order {model.order} that was found grows under some input in the "
        "range; try another order, or keep_stable=False"
    )
