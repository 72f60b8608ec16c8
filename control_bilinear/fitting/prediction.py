"""The prediction-error method: the one-step-ahead error as an objective for `optimize.descent`.

Each measurement corrects the state, x += K (y - ŷ), before the next step. This predictor can be
stable even if the plant is not, and its errors are independent of the inputs, even under feedback.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import TINY, Array
from .._runtime.lazy import cached_property
from .._runtime.progress import Progress
from ..optimize.descent import Evaluation
from ..stepping.long_runs import LongRuns, band_rows, solve_chain
from ..stepping.model import Model
from .data import Runs
from .misfit import ERROR_FLOOR

#: Regularization of the Gauss-Newton Hessian, after scaling its diagonal to 1. It limits the steps
#: in directions that do not affect the prediction, such as changes of the state coordinates.
_HESSIAN_DAMPING = 1e-8
#: Step of a finite difference, relative to the largest entry of the array that is perturbed.
_DIFFERENCE_STEP = 1e-7
#: A predictor counts as stable if, at the end of a run, the effect of an error in the initial state
#: is below this fraction of its peak over the last three quarters of the run.
_MAX_START_EFFECT = 0.01
#: Predicted gain in 2 log(likelihood) by a Newton step, below which the descent has converged.
_MIN_NEWTON_GAIN = 0.05
#: Prediction error at which the descent stops, as only the error of the time steps is left.
_EXACT_ERROR = 10 * ERROR_FLOOR


class Predictor(NamedTuple):
    """The arrays of a `Model`, and the gain K of the state correction x += K (y - ŷ)."""

    F: Array
    G: Array
    C: Array
    H: Array
    starts: Array
    K: Array

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.G)

    @property
    def model(self) -> Model:
        """The model without the gain."""
        return Model(*self[:-1])

    @property
    def vector(self) -> Array:
        """The entries of all the arrays, concatenated into one vector."""
        return np.concatenate([part.ravel() for part in self])

    def like(self, vector: Array) -> Predictor:
        """A predictor with the same array shapes, whose entries are taken from `vector`."""
        parts = np.split(vector, np.cumsum([part.size for part in self])[:-1])
        return Predictor(*(new.reshape(old.shape) for new, old in zip(parts, self, strict=True)))


class Prediction:
    """The one-step-ahead predictions of a `Predictor` along some runs.

    The arrays of this class are indexed (runs, steps, ...). The argument `heard`, indexed (steps,
    runs, outputs), is 1 for the measurements that correct the state and 0 for the others.

    Attributes
    ----------
    states
        The predicted state at each sample.
    misses
        The prediction errors y - ŷ, which are meaningful only where y was measured.
    squared
        The cost J: the geometric mean, over the outputs, of the mean squared error in the weighted
        samples. Minimizing J maximizes the likelihood when each output's noise level is unknown.
    """

    def __init__(self, runs: Runs, own: Predictor, heard: Array) -> None:
        assert isinstance(runs.held, LongRuns)
        self._runs, self._own, self._held, n = runs, own, runs.held, own.order
        self._heard, self._weights = heard.swapaxes(0, 1), runs.weights.swapaxes(0, 1)
        self._table = runs.held.table(own.model, adjoint=True)
        steps, w = runs.held.step_maps(self._table), runs.held.w.swapaxes(0, 1)
        self._flows = steps[..., :n]
        updates = np.eye(n) - np.tensordot(self._heard, own.K.T[:, :, None] * own.C[:, None], 1)
        rows = band_rows(updates @ self._flows)
        self._rows = np.vstack([rows, 0 * rows[:1]])
        targets = (runs.targets - runs.feed @ own.H.T).swapaxes(0, 1)
        pushes = _times(steps[..., n:], w)
        pushes[:, 0] += own.starts  # the first step has length 0, and ends in the initial state
        right = _times(updates, pushes) + (self._heard * targets) @ own.K.T
        earlier = np.roll(solve_chain(self._rows, right).swapaxes(0, 1), 1, axis=1)
        earlier[:, 0] = 0
        self.states = _times(self._flows, earlier) + pushes
        earlier[:, 0] = own.starts
        #: The corrected state and the inputs, (x, w), before each step.
        self._Z = np.concatenate([earlier, w], axis=2)
        self.misses = targets - self.states @ own.C.T
        self._counts = self._weights.sum((0, 1))
        squares = (self._weights * self.misses**2).sum((0, 1))
        self._variances = squares / self._counts + ERROR_FLOOR**2
        self.squared = float(np.exp(np.log(self._variances).mean()))

    @cached_property
    def shares(self) -> Array:
        """The derivative of log J with respect to each squared prediction error."""
        return self._weights / (self._counts * self._variances * len(self._counts))

    def require_stable(self) -> None:
        """Raise LinAlgError unless the effect of an error in the initial state dies out in time.

        The effect must die out within the longest run. Otherwise the fitted initial state could
        compensate for a wrong steady-state gain, or hide a growing error.
        """
        errors, longest = np.zeros(self.states.shape), (self._held.lengths > 0).sum(0).argmax()
        errors[:, 0] = abs(self.states).mean((0, 1))
        sizes = abs(solve_chain(self._rows, errors)[:, longest] @ self._own.C.T).max(1)
        has_decayed = sizes[-1] <= _MAX_START_EFFECT * sizes[len(sizes) // 4 :].max() + TINY
        if not (math.isfinite(self.squared) and has_decayed):
            raise np.linalg.LinAlgError("the predictor is unstable")

    def gradient(self) -> Array:
        """The gradient of log J with respect to `Predictor.vector`, by the adjoint method."""
        own, held, direct = self._own, self._held, 2 * self.shares * self.misses
        drive = np.roll(_times(self._flows.mT, -direct @ own.C), -1, axis=1)
        drive[:, -1] = 0
        on_corrected = solve_chain(self._rows, drive, True).swapaxes(0, 1)
        on_misses = direct + self._heard * (on_corrected @ own.K)
        L = on_corrected - on_misses @ own.C
        Z = np.concatenate([self._Z, self._Z[:, -1:]], axis=1).swapaxes(0, 1)
        on_F, on_G = held.gradient(self._table, Z, L.swapaxes(0, 1))
        on_C, on_H, on_K = (
            np.tensordot(left, right, ([0, 1], [0, 1]))
            for left, right in [
                (-on_misses, self.states),
                (-on_misses, self._runs.feed.swapaxes(0, 1)),
                (on_corrected, self._heard * self.misses),
            ]
        )
        return Predictor(on_F, on_G, on_C, on_H, L[:, 0], on_K).vector


def _times(maps: Array, vectors: Array) -> Array:
    return np.einsum("kjab,kjb->kja", maps, vectors)


@dataclass
class PredictionObjective:
    """The prediction cost J over the weighted samples of `runs`, as a function of a `Predictor`.

    `free` is nonzero in the entries that the descent may change, and `ceiling` holds an upper bound
    for each entry. `heard` marks the measurements that correct the state, as in `Prediction`.
    """

    runs: Runs
    heard: Array
    free: Predictor
    ceiling: Predictor
    progress: Progress
    restart: int = 16

    def chart(self, predictor: Predictor, weight: float) -> PredictionChart:
        """Preconditioned descent coordinates around a predictor."""
        return PredictionChart(self, predictor)


class PredictionChart:
    """Descent coordinates around a predictor, in which the Gauss-Newton Hessian of log J is 2 I."""

    def __init__(self, objective: PredictionObjective, centre: Predictor) -> None:
        self._objective, self._centre, self._free = objective, centre, objective.free.vector > 0
        runs, heard = objective.runs, objective.heard
        prediction = Prediction(runs, centre, heard)
        self._free &= (centre.vector < objective.ceiling.vector) | (prediction.gradient() > 0)
        roots = np.sqrt(prediction.shares)
        slopes = self.slopes(lambda own: roots * Prediction(runs, own, heard).misses)
        curvature = slopes @ slopes.T
        if not np.isfinite(curvature).all():
            raise np.linalg.LinAlgError("the prediction overflows")
        diagonal = curvature.diagonal()
        sizes = np.sqrt(diagonal + _HESSIAN_DAMPING * np.median(diagonal) + TINY)
        values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
        self.axes = vectors / np.sqrt(abs(values) + _HESSIAN_DAMPING) / sizes[:, None]
        self.origin = self._at(centre, prediction)

    def slopes(self, function: Callable[[Predictor], Array]) -> Array:
        """The finite-difference Jacobian of a function of the predictor, as (unknowns, values)."""
        centre, values = self._centre, function(self._centre).ravel()
        sizes = Predictor(*(np.full(part.shape, abs(part).max() or 1) for part in centre)).vector
        rows = np.empty((self._free.sum(), len(values)))
        for row, k in zip(rows, np.flatnonzero(self._free), strict=True):
            vector, step = centre.vector, _DIFFERENCE_STEP * sizes[k]
            vector[k] += step
            row[:] = (function(centre.like(vector)).ravel() - values) / step
        return rows

    def evaluate(self, position: Array) -> Evaluation:
        vector, objective = self._centre.vector, self._objective
        vector[self._free] += self.axes @ position
        own = self._centre.like(np.minimum(vector, objective.ceiling.vector))
        return self._at(own, Prediction(objective.runs, own, objective.heard))

    def _at(self, own: Predictor, prediction: Prediction) -> Evaluation:
        prediction.require_stable()
        gradient = prediction.gradient()
        gradient[(own.vector >= self._objective.ceiling.vector) & (gradient < 0)] = 0
        slope = gradient[self._free] @ self.axes
        return Evaluation(own, math.inf, prediction.squared, math.log(prediction.squared), slope)

    def is_stationary(self, point: Evaluation, slack: float) -> bool:
        assert point.slope is not None
        gain = point.slope @ point.slope / 4 * self._objective.runs.weights.sum()
        return bool(point.squared <= slack * _EXACT_ERROR**2 or gain <= slack * _MIN_NEWTON_GAIN)
