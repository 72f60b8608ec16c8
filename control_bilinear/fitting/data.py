"""All that a fit sees: runs of inputs and outputs, and what is known about the model's form."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, TINY, Array
from ..stepping.model import Model
from ..stepping.runs import HeldRuns

#: The products in one response of a fit whose iterations take about a twentieth of a second.
_SMALL_FIT = 8e6
#: The prior of a start has at least this share of its largest variance in each direction, so that
#: exact data can still place a state that the inputs never move.
_LEAST_PRIOR = 1e-4
#: A sensor's noise beside an output's variation, where too few samples leave none to measure it.
_USUAL_NOISE = 0.03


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
        held, r, runs = self.held, model.order, len(self.held.starts)
        table = held.table(replace(model, G=0 * model.G))
        free = (
            held.forward(replace(model, starts=np.tile(x, (runs, 1))), table) for x in np.eye(r)
        )
        outputs = np.array([weights * (Z[1:, :, :r] @ model.C.T) for Z in free])
        return outputs.transpose(2, 1, 3, 0).reshape(runs, -1, r)

    def estimate_starts(self, model: Model, weights: Array, normalized: bool = False) -> Array:
        """The most probable start of each run, given these samples.

        A few samples do not determine a slow or hidden state. So the prior is the distribution of
        the states: the standard one if they are `normalized`, and else that along the runs.
        """
        at_zero = replace(model, starts=np.zeros((len(self.held.starts), model.order)))
        X = self.held.respond(at_zero)[0]
        weights = weights * np.linalg.norm(self.mix, axis=0) * np.sqrt(self.weights.sum((0, 1)))
        visited, slopes = X[self.held.lengths > 0], self.sensitivities(model, weights)
        if not (np.isfinite(visited).all() and np.isfinite(slopes).all()):
            raise np.linalg.LinAlgError("the response overflows")
        mean, root = np.zeros(model.order), np.eye(model.order)
        if not normalized:
            mean, spread = visited.mean(0), np.atleast_2d(np.cov(visited.T, bias=True))
            root = np.linalg.cholesky(spread + (_LEAST_PRIOR * spread.max() or 1) * root)
        misses, starts = (weights * self._misses(model, X)).swapaxes(0, 1), []
        for A, miss, known in zip(slopes, misses, weights.swapaxes(0, 1) > 0, strict=True):
            A, outputs = A.reshape(*known.shape, -1).swapaxes(0, 1)[known.T], miss.T[known.T]
            starts.append(mean + root @ _most_probable(A @ root, -outputs - A @ mean))
        return np.array(starts)


def correlation_length(misses: Array) -> float:
    """How many of these successive misses are worth one independent sample."""
    c = max(misses[1:] @ misses[:-1] / (misses @ misses + TINY), 0)
    return float((1 + c) / (1 - c))


def _most_probable(A: Array, b: Array) -> Array:
    """The z in b = A z + noise, where z has unit variance, or as much more as b calls for.

    The noise is what plain least squares leaves. If that is smooth, it counts as fewer samples.
    """
    U, sizes, Vt = np.linalg.svd(A, full_matrices=False)
    left = b - U @ (U.T @ b)
    noise = left @ left / max(len(b) - len(sizes), 1) * correlation_length(left) + EPS**2 * (b @ b)
    noise += _USUAL_NOISE**2 * (len(b) <= len(sizes))
    variance = max(b @ b / (sizes @ sizes + TINY), 1)
    return Vt.T @ (sizes / (sizes**2 + noise / variance + TINY) * (U.T @ b))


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
    #: Directions with less than this share of the largest variance get short steps in a descent.
    #: That keeps a fit near a good guess, and from following noise. It stalls a fit of exact data.
    faint: float = 1e-4

    def effort(self, order: int) -> float:
        """1 for a small fit, and else how many times as long as such a one its iterations take."""
        held = self.training.held
        products = held.index.size + len(held.levels) * order
        return max(order * (order + held.w.shape[2]) * products / _SMALL_FIT, 1)
