"""The simulated error on the training runs, as an objective of the descent.

The descent moves F and G. For each of them the best C and offset follow by least squares.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import TINY, Array
from ..._runtime.progress import Progress
from ...optimize.descent import Evaluation
from .constraint import Watch
from .model import Model
from .response import FLOOR, Response
from .training import Training

#: Floors on the spectra of the states, the adjoints and the regressors, beside their largest.
_STATE_FLOOR, _ADJOINT_FLOOR, _REGRESSOR_FLOOR = 1e-13, 1e-4, 1e-5
#: The iterations after which the adjoints and the regressors have changed their shape.
ROUND = 25
#: The curvature is measured over a step that lowers J by this share: small, yet above rounding.
_PROBE = 1e-3
#: Poles within this many times 1 / horizon of their aim count in the penalty's curvature; so
#: many of them at most. A step of the given length should not take one to its aim.
_REACH, _STIFFEST, _CAUTIOUS = 5, 80, 0.3
#: A fall in log J that is not worth a step.
_NO_GAIN = 1e-6


@dataclass
class SimulatedObjective:
    """J, plus `stiffness` times the squared excesses of the watched poles, times the horizon.

    The penalty is the constraint here. No model is beyond it, so the driver's barrier stays off.
    """

    training: Training
    watch: Watch | None
    stiffness: float
    progress: Progress
    restart: int = ROUND

    def chart(self, model: Model, weight: float) -> _Chart:
        """Coordinates around the model, whose states are made white."""
        return _Chart(self, model)


class _Chart:
    """With x' = Θ φ, the curvature in Θ is near (Σ λ λ') ⊗ (Σ φ φ'), for the adjoints λ.

    One more response finds the factor that this leaves open. The penalty's curvature is added.
    """

    def __init__(self, objective: SimulatedObjective, model: Model) -> None:
        self._training, self._watch = training, watch = objective.training, objective.watch
        self._weight = objective.stiffness * training.scenario.horizon**2
        start, self._left = whitened(training, model)
        self._model, ports, w = start.model, training.scenario.ports, training.runs.held.w
        # A homogeneous model changes only by multiples of the plant's inputs.
        inputs = ports.to_plant if training.is_homogeneous else np.eye(w.shape[2])
        self._inputs = la.orth(inputs.T / (np.linalg.norm(inputs, axis=1) + TINY)).T
        X = (start.Z[1:] + start.Z[:-1])[:, :, : model.order] / 2
        regressors = [X, *(X * w[:, :, [k]] for k in range(ports.bilinear)), w @ self._inputs.T]
        self._right = _whitening(np.concatenate(regressors, axis=2), _REGRESSOR_FLOOR)
        self._stiff, self._softening = np.zeros((0, model.order * len(self._right))), np.zeros(0)
        slope = self._slope(*start.gradient)
        if squared := slope @ slope:  # a step that would lower J by a small share
            probe = Response(training, self._model_at(-_PROBE * start.squared / squared * slope))
            length = _PROBE * start.squared / math.sqrt(squared)
            self._left *= length * math.sqrt(start.squared / (start.distance(probe) + TINY))
        if watch is not None:
            excess, gradients = watch.excesses(self._model.F, _REACH / training.scenario.horizon)
            # A pole that is still clear of its aim should not get there within a cautious step.
            limit = self._weight / start.squared
            gains = np.sqrt(np.minimum(limit, 1 / (_CAUTIOUS * excess.clip(max=-1e-150)) ** 2))
            rows = [
                self._slope(g * each, 0 * model.G) for g, each in zip(gains, gradients, strict=True)
            ]
            if rows := sorted(rows, key=np.linalg.norm)[-_STIFFEST:]:
                _, values, self._stiff = np.linalg.svd(rows, full_matrices=False)
                self._softening = 1 - 1 / np.sqrt(1 + values**2)
            self._left *= math.sqrt(1 + self._weight * (excess.clip(0) ** 2).sum() / start.squared)
        self.origin = self._at(start)

    def _softened(self, vector: Array) -> Array:
        return vector - (self._softening * (self._stiff @ vector)) @ self._stiff

    def _model_at(self, position: Array) -> Model:
        start, r = self._model, self._model.order
        change = self._left @ self._softened(position).reshape(r, -1) @ self._right.T
        on_F, on_G = np.split(change, [r * len(start.F)], axis=1)
        F = start.F + on_F.reshape(r, -1, r).swapaxes(0, 1)
        return replace(start, F=F, G=start.G + on_G @ self._inputs)

    def _slope(self, on_F: Array, on_G: Array) -> Array:
        gradient = np.hstack([*on_F, on_G @ self._inputs.T])
        return self._softened((self._left.T @ gradient @ self._right).ravel())

    def evaluate(self, position: Array) -> Evaluation:
        return self._at(Response(self._training, self._model_at(position)))

    def _at(self, response: Response) -> Evaluation:
        (on_F, on_G), total = response.gradient, response.squared
        if self._watch is not None:
            excess, gradients = self._watch.excesses(response.model.F)
            total += self._weight * float(excess @ excess)
            on_F = on_F + 2 * self._weight * np.tensordot(excess, gradients, 1)
        slope = self._slope(on_F, on_G) / total
        return Evaluation(response.model, math.inf, response.squared, math.log(total), slope)

    def is_stationary(self, point: Evaluation, slack: float) -> bool:
        """Whether the model is exact, or a Newton step would gain next to nothing."""
        assert point.slope is not None
        gain = point.slope @ point.slope / 4
        return bool(point.squared <= slack * (3 * FLOOR) ** 2 or gain <= slack * _NO_GAIN)


def whitened(training: Training, model: Model) -> tuple[Response, Array]:
    """The response in white states, and the ease with which each combination of them is changed."""
    X = training.runs.held.respond(model)[0]
    if not training.is_homogeneous:
        mean = X.mean((0, 1))
        model, X = model.about(mean), X - mean
    sizes = np.linalg.norm(X, axis=(0, 1))
    sizes += _STATE_FLOOR**2 * sizes.max() + TINY
    W = _whitening(X / sizes, _STATE_FLOOR) / sizes[:, None]
    response = Response(training, model.projected(np.linalg.inv(W).T, W))
    adjoints = training.runs.held.on_rates(response.model, response.adjoints)
    return response, _whitening(adjoints, _ADJOINT_FLOOR)


def _whitening(samples: Array, floor: float) -> Array:
    """W such that the rows of `samples @ W` have the identity as their mean square."""
    rows = samples.reshape(-1, samples.shape[-1])
    values, vectors = np.linalg.eigh(rows.T @ rows / len(rows))
    return vectors / np.sqrt(np.maximum(values, floor * values[-1]) + TINY)
