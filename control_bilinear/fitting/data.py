"""All that a fit sees: runs of inputs and outputs, and what is known about the model's form."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import TINY, Array
from ..stepping.model import Model
from ..stepping.runs import HeldRuns, march
from ..stepping.table import StepTable

#: The products in one response of a fit whose iterations take about a twentieth of a second.
_SMALL_FIT = 8e6
#: The prior of a start has at least this share of its largest variance in each direction, so that
#: exact data can still place a state that the inputs never move.
_LEAST_PRIOR = 1e-4


@dataclass(frozen=True)
class Runs:
    """Held runs, and the outputs that a model should have after each step."""

    held: HeldRuns
    #: (steps, runs, targets). These are the outputs, or a few combinations that determine them.
    targets: Array
    #: The factor on each miss, as (steps, runs, 1 or targets); 0 where a sample does not count.
    weights: Array
    #: Takes a miss in the targets to that of each output, over that output's variation.
    mix: Array
    #: The inputs w at the samples, which H acts on. A logger has those of the next step there.
    feed: Array
    #: For runs whose starts are unknown to the model: the weights of the samples that give them.
    warm_up: Array | None = None
    #: If the error is that of the worst group of samples: the group of each, as (steps, runs).
    groups: Array | None = None
    #: The factors (groups, outputs) that take a group's share of the error to its own error.
    factors: Array | float = 1

    def squares(self, misses: Array) -> Array:
        """Each output's squared simulated error, for these weighted misses."""
        rows = misses.reshape(-1, misses.shape[-1])
        return abs(((self.mix @ (rows.T @ rows)) * self.mix).sum(1))

    def error(self, model: Model) -> float:
        """The simulated error of a model as it is; infinite if it overflows."""
        return float(self.errors(model).max())

    def errors(self, model: Model) -> Array:
        """The simulated error in each group."""
        misses = self.weights * self.misses(model)
        groups = np.zeros(misses.shape[:2], int) if self.groups is None else self.groups
        squares = [self.squares(misses[groups == k]) for k in range(groups.max() + 1)]
        worst = (self.factors * np.sqrt(squares)).max(1)
        return np.where(np.isnan(worst), math.inf, worst)

    def misses(self, model: Model) -> Array:
        """A model's outputs less the targets; NaN if it overflows."""
        try:
            if self.warm_up is not None:
                model = replace(model, starts=self.estimate_starts(model, self.warm_up))
            return self._misses(model, self.held.respond(model)[0])
        except np.linalg.LinAlgError:
            return np.full(self.targets.shape, np.nan)

    def _misses(self, model: Model, X: Array) -> Array:
        return X @ model.C.T + self.feed @ model.H.T - self.targets

    def sensitivities(self, model: Model, weights: Array) -> Array:
        """The derivatives (runs, samples, order) of each run's weighted outputs in its start."""
        held, r = self.held, model.order
        maps, runs = StepTable(model.F, model.G[:, :0], held.levels).maps, len(held.starts)
        free = (march(maps, held.index, np.tile(x, (runs, 1)), held.w[..., :0]) for x in np.eye(r))
        outputs = np.array([weights * (X[1:] @ model.C.T) for X in free])
        return outputs.transpose(2, 1, 3, 0).reshape(runs, -1, r)

    def estimate_starts(self, model: Model, weights: Array) -> Array:
        """The most probable start of each run, given these samples.

        A few samples do not determine a slow or hidden state. So the prior is the distribution of
        the states along the runs, and the noise is what plain least squares leaves.
        """
        at_zero = replace(model, starts=np.zeros((len(self.held.starts), model.order)))
        X = self.held.respond(at_zero)[0]
        visited = X[self.held.lengths > 0]
        if not np.isfinite(visited).all():
            raise np.linalg.LinAlgError("the response overflows")
        mean, eye = visited.mean(0), np.eye(model.order)
        prior = (visited - mean).T @ (visited - mean) / len(visited)
        prior += (_LEAST_PRIOR * prior.max() or 1) * eye
        misses = (weights * self._misses(model, X)).swapaxes(0, 1).reshape(len(X[0]), -1)
        starts = []
        for A, miss in zip(self.sensitivities(model, weights), misses, strict=True):
            b, spare = -miss - A @ mean, np.count_nonzero(miss) - model.order
            noise = np.square(A @ np.linalg.lstsq(A, b)[0] - b).sum() / max(spare, 1) + TINY
            starts.append(mean + prior @ np.linalg.lstsq(A.T @ A @ prior + noise * eye, A.T @ b)[0])
        return np.array(starts)


class Rest(NamedTuple):
    """All runs start from one state, in which these inputs w give exactly these targets."""

    inputs: Array
    targets: Array


@dataclass(frozen=True)
class DataSet:
    """The runs to train on, and those that choose among models. It can be sent to a process."""

    training: Runs
    validation: Runs
    #: The length of a typical run, which is the unit of time for all tuning constants.
    horizon: float
    rest: Rest | None = None
    #: If the model is to have no drift and no origin of its own: the rows that span those of G.
    input_span: Array | None = None
    #: Whether the feedthrough, and the start of each training run, are unknowns of the fit.
    free_feedthrough: bool = False
    free_starts: bool = False

    def effort(self, order: int) -> float:
        """1 for a small fit, and else how many times as long as such a one its iterations take."""
        held = self.training.held
        products = held.index.size + len(held.levels) * order
        return max(order * (order + held.w.shape[2]) * products / _SMALL_FIT, 1)
