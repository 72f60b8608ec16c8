"""From a fitted model to one that does not grow when its inputs switch.

A certificate is tried first, as a search can miss a growing input. Where it is out of reach or
costs too much accuracy, as for a plant that has none, each growing cycle is removed instead.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._linalg.matrices import Array
from ..errors import BREAKDOWNS, ConvergenceError
from ..optimize.descent import Descent
from ..stability.certificate import Polytope, candidates, symmetric
from ..stability.cycles import Cycle
from ..stability.switching import Verdict, judge_switching
from ..stepping.model import Model, frozen
from ..stepping.region import Region
from .contraction import contracted
from .fit import FitResult, Problem
from .misfit import Misfit
from .objective import ROUND, SimulatedObjective, whitened
from .penalty import CyclePenalty, repaired

#: A certificate may raise the training error by the first factor, which is the scatter between
#: sets of runs; and by the second if the model is known to grow.
_CHEAP, _DEAR = 1.2, 2
#: The targets move this share of the way to the model's own outputs. The fit has stopped where the
#: validation runs advised, and further descents should not undo that.
_ANCHOR = 0.7
#: The most entries in the matrices of all vertices, at which the barrier costs about as much as J.
_MOST_ENTRIES = 30_000
#: A fit that is costlier than this, and not found to grow, goes without: it would take minutes.
_MOST_EFFORT = 10
#: So many rounds change the model only where it grows. Up to so many more move all poles left.
_ROUNDS, _SHIFTS = 30, 20
#: A small fit may take so many descents with a penalty, ever stiffer by the factor.
_DESCENTS, _STIFFER = 10, 2
#: The least change first aims at a decay of this many times the growth, which also ends that under
#: similar cycles. On the rail, that leaves a quarter of the rounds.
_BEYOND = 4
#: A change that raises J by no more than this factor is not worth a descent.
_FREE = 1.05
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
    if verdict.cycle is None and data.effort(model.order) > _MOST_EFFORT:
        return result, verdict
    runs, certified = data.training, None
    runs = replace(runs, targets=runs.targets + _ANCHOR * runs.misses(model))
    anchored = problem._replace(data=replace(data, training=runs))
    spare = ((_DEAR if verdict.cycle else _CHEAP) ** 2 - 1) * Misfit(data, model).squared
    # The anchor slows the way to a certificate, so it serves only a fit that stopped at once.
    is_early = (result.iterations or 0) < ROUND
    for attempt in [anchored] * is_early + [problem] if limit < 0 else []:
        with contextlib.suppress(*BREAKDOWNS):
            certified = certified or _certified(attempt, model, region, limit, spare)
    if certified:
        model, verdict = certified, judge_switching(certified.F, region, certified.G)
    elif verdict.cycle:
        aim = limit if limit < 0 else -min(verdict.cycle.rate, UNSEEN / data.horizon)
        model, verdict = _CycleRepair(anchored, model, region, verdict.cycle, aim).run(is_excused)
    else:
        return result, verdict
    return result._replace(model=model, error=data.validation.error(model), at_margin=True), verdict


def _certified(
    problem: Problem, model: Model, region: Region, aim: float, spare: float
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
    if (found := contracted(objective, guess, vertices, aim, most)) is None:
        return None
    size, eye = problem.data.training.held.respond(found)[0].std(), np.eye(model.order)
    return found.projected(size * eye, eye / size)


class _CycleRepair:
    """Removes the growth under the cycles found so far, until a search finds no further one.

    Growth often lies in directions that the runs hardly see, where the least change costs nothing.
    Otherwise a descent with a penalty finds a cheaper way. The last resort moves all poles left,
    which lowers the rate of every cycle alike.
    """

    def __init__(
        self, problem: Problem, model: Model, region: Region, cycle: Cycle, aim: float
    ) -> None:
        assert problem.limits is not None
        self._data, self._limits, self._progress = problem.data, problem.limits, problem.progress
        self._region, self._cycles, self._aim = region, [cycle], aim
        self._misfit, self._metric = whitened(self._data, model)
        # At first, the growth costs as much as the error does.
        self._stiffness = self._misfit.squared / ((cycle.rate - aim) * self._data.horizon) ** 2
        self._descents = math.ceil(_DESCENTS / self._data.effort(model.order))

    def run(self, is_excused: Callable[[Cycle], bool]) -> tuple[Model, Verdict]:
        for attempt in range(_ROUNDS + _SHIFTS):
            is_seen = self._cycles[-1].rate * self._data.horizon > UNSEEN
            self._misfit = self._cheapest() if is_seen and attempt < _ROUNDS else self._shifted()
            model = self._misfit.model
            verdict = judge_switching(model.F, self._region, model.G, known=self._cycles)
            if verdict.cycle is None or is_excused(verdict.cycle):
                return model, verdict
            self._cycles.append(verdict.cycle)
        raise ConvergenceError(
            f"every model of order {model.order} that was found grows under some input in the "
            "range; try another order, or keep_stable=False"
        )

    def _cheapest(self) -> Misfit:
        model, tried = self._misfit.model, []
        for aim in (self._aim - _BEYOND * self._cycles[-1].rate, self._aim):
            with contextlib.suppress(*BREAKDOWNS):
                F = self._penalty(aim).pushed(model.F, self._metric)
                tried.append(self._within_limits(replace(model, F=F), self._metric))
                if tried[-1].squared <= _FREE * self._misfit.squared:
                    return tried[-1]
        if self._descents:
            with contextlib.suppress(*BREAKDOWNS):
                return self._descended()
        return min([*tried, self._shifted()], key=lambda misfit: misfit.squared)

    def _descended(self) -> Misfit:
        penalty = self._penalty(self._aim)
        objective = SimulatedObjective(self._data, penalty, self._stiffness, self._progress)
        self._descents, self._stiffness = self._descents - 1, _STIFFER * self._stiffness
        descent = Descent(self._misfit.model, math.inf).run(objective, ROUND)
        misfit, metric = whitened(self._data, descent.model)
        stable, self._metric = self._within_limits(misfit.model, metric), metric
        return stable

    def _shifted(self) -> Misfit:
        rate = self._cycles[-1].rate
        return Misfit(self._data, self._misfit.model.damped(rate + min(rate, -self._aim)))

    def _penalty(self, aim: float) -> CyclePenalty:
        return CyclePenalty(self._limits, self._misfit.model.F, self._region, self._cycles, aim)

    def _within_limits(self, model: Model, metric: Array) -> Misfit:
        return Misfit(self._data, repaired(self._limits, model, metric, thorough=True))
