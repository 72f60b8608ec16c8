"""Make a fitted model stable under inputs that switch within their range.

A refit with a common quadratic Lyapunov function (a "certificate") is tried first, because a search
for a destabilizing input can miss one. If the refit fails or costs too much accuracy, and a
destabilizing periodic input (a "cycle") is known, all poles are shifted left instead.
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

#: Factor by which the refit for a Lyapunov certificate may raise the training error. The error
#: scatters by about the same factor between different sets of runs.
_MAX_ERROR_RATIO = 1.2
#: Factor by which the refit for a Lyapunov certificate may raise the training error if a
#: destabilizing input is known.
_MAX_ERROR_RATIO_IF_GROWING = 2
#: Before a refit, the targets move by this fraction towards the model's own outputs. The fit was
#: stopped early by its validation error, and the refit should not undo that regularization.
_ANCHOR_FRACTION = 0.7
#: Limit on vertices * order² for the refit. At this size, evaluating the barrier at all vertices of
#: the input polytope costs about as much as simulating the training runs.
_MAX_VERTEX_ENTRIES = 30_000
#: Iteration budget of the refit for a certificate. It is divided by the square of `DataSet.effort`,
#: as a large fit seldom reaches a certificate.
_REFIT_ITERATIONS = 160
#: Iteration budget of the refit for a certificate if a destabilizing input is known. It too is
#: divided by the square of `DataSet.effort`.
_REFIT_ITERATIONS_IF_GROWING = 1000
#: Maximum number of left shifts of all poles. Each shift removes one destabilizing periodic input.
_MAX_POLE_SHIFTS = 20
#: Rate of growth or decay, in units of 1 / horizon, that is too slow to be visible in the runs.
UNSEEN = 1e-3


def without_growth(
    problem: Problem,
    result: FitResult,
    region: Region,
    limit: float,
    is_excused: Callable[[Cycle], bool],
) -> tuple[FitResult, Verdict]:
    """Adjust a fit until no destabilizing input is found; return it and its stability verdict.

    A destabilizing periodic input is tolerated if `is_excused` returns True for it. `limit` is the
    bound on the real parts of the poles at the constant input where the plant is least stable.
    """
    model, data = result.model, problem.data
    verdict = judge_switching(model.F, region, model.G)
    if verdict.stable or (verdict.cycle and is_excused(verdict.cycle)):
        return result, verdict
    runs, certified = data.training, None
    # Anchoring the targets to the model's outputs slows the refit, so it is done only for a fit
    # that stopped within its first round.
    if (result.iterations or 0) < ROUND:
        runs = replace(runs, targets=runs.targets + _ANCHOR_FRACTION * runs.misses(model))
    anchored = problem._replace(data=replace(data, training=runs))
    loss = _MAX_ERROR_RATIO_IF_GROWING if verdict.cycle else _MAX_ERROR_RATIO
    work = _REFIT_ITERATIONS_IF_GROWING if verdict.cycle else _REFIT_ITERATIONS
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
    """Refit the model to have one quadratic Lyapunov function for the whole input range.

    The result is None if that fails, or adds more than `spare` to the training cost J.
    """
    parts = region.enclosure(-np.ones(region.bilinear), np.ones(region.bilinear))
    if math.prod(map(len, parts)) * model.order**2 > _MAX_VERTEX_ENTRIES or not parts:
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
    """Shift all poles left until no destabilizing periodic input is found.

    Replacing F_0 by F_0 - s I lowers the growth rate under every input by the same s.
    """
    cycles = [cycle]
    for _ in range(_MAX_POLE_SHIFTS):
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
