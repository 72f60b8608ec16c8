"""The simulated error on the training runs, as an objective of the descent.

The descent moves F, G and any unknown starts. For each of them, least squares gives C and H.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import TINY, Array
from .._runtime.progress import Progress
from ..errors import unless_it_breaks_down
from ..optimize.descent import Evaluation
from ..stepping.model import Model
from .data import DataSet
from .misfit import FLOOR, Misfit
from .penalty import PolePenalty

#: An eigenvalue of the states' covariance below this share of the largest is rounding.
_STATE_FLOOR = 1e-13
#: The iterations after which the adjoints and the regressors have changed their shape.
ROUND = 25
#: The curvature is measured over a step that lowers J by this share: small, yet above rounding.
_PROBE = 1e-3
#: Near an optimum that step is far too long. It is then shortened, up to so many times.
_SHORTENINGS = 8
#: Poles within this many times 1 / horizon of their aim count in the penalty's curvature; so
#: many of them at most. A step of the given length should not take one to its aim.
_REACH, _STIFFEST, _CAUTIOUS = 5, 80, 0.3
#: A fall in log J that is not worth a step.
_NO_GAIN = 1e-6


@dataclass
class SimulatedObjective:
    """J, plus `stiffness` times the squared excesses of the poles, in units of 1 / horizon.

    The penalty is the constraint here. No model is beyond it, so the driver's barrier stays off.
    """

    data: DataSet
    penalty: PolePenalty | None
    stiffness: float
    progress: Progress
    restart: int = ROUND

    def chart(self, model: Model, weight: float) -> _Chart:
        """Coordinates around the model, whose states are given unit covariance."""
        return _Chart(self, model)


class Softening:
    """(I + R' R)^(-1/2), which shortens a step where a constraint adds the curvature R' R."""

    def __init__(self, rows: Array) -> None:
        _, values, self._stiff = np.linalg.svd(rows, full_matrices=False)
        self._shares = 1 - 1 / np.sqrt(1 + values**2)

    def __call__(self, vector: Array) -> Array:
        return vector - (self._shares * (self._stiff @ vector)) @ self._stiff


class _Chart:
    """With x' = Θ φ, the curvature in Θ is near (Σ λ λ') ⊗ (Σ φ φ'), for the adjoints λ.

    A position P stands for the change ``left @ P @ right.T`` of Θ, where the two factors are the
    inverse square roots of those sums. One more response finds the overall scale, and the
    penalty's curvature is added. Unknown starts follow P, each scaled by its own curvature.
    """

    def __init__(self, objective: SimulatedObjective, model: Model) -> None:
        self._data, self._penalty = data, penalty = objective.data, objective.penalty
        self._weight, w = objective.stiffness * data.horizon**2, data.training.held.w
        model, self.basis = normalization(data, model)
        centre = Misfit(data, model)
        self._left = _adjoint_whitening(data, centre)
        self._model, span = centre.model, data.input_span
        span = np.eye(w.shape[2]) if span is None else span
        self._inputs = la.orth(span.T / (np.linalg.norm(span, axis=1) + TINY)).T
        X = (centre.Z[1:] + centre.Z[:-1])[:, :, : model.order] / 2
        products = (X * w[:, :, [k]] for k in range(len(model.F) - 1))
        regressors = np.concatenate([X, *products, w @ self._inputs.T], axis=2)
        self._right = _whitening(regressors[data.training.held.lengths > 0], data.faint / 10)
        self._size = model.order * len(self._right)
        self._softened = Softening(np.zeros((0, self._size)))
        self._starts = np.zeros((0, model.order, model.order))
        slope = self._slope(*centre.gradient[:2])
        if squared := slope @ slope:
            self._left *= self._unit(centre, -_PROBE * centre.squared / squared * slope)
        if penalty is not None:
            self._add_curvature(penalty, centre.squared)
        if data.free_starts:  # the states have unit covariance, so a step of 1 is long enough
            curvatures = centre.start_curvatures() / centre.squared + np.eye(model.order)
            self._starts = np.linalg.inv(np.linalg.cholesky(curvatures))
        self.origin = self._at(centre)

    def _unit(self, centre: Misfit, step: Array) -> float:
        """The length of a step in this direction that changes the response by its error."""
        for _ in range(_SHORTENINGS):
            with unless_it_breaks_down():
                distance = centre.distance(Misfit(self._data, self._model_at(step)))
                if distance <= centre.squared:
                    return float(la.norm(step)) * math.sqrt(centre.squared / (distance + TINY))
            step = step / 30
        raise np.linalg.LinAlgError("the response overflows")

    def _add_curvature(self, penalty: PolePenalty, squared: float) -> None:
        """Shorten the steps along the gradients of the poles that are near their aim."""
        excess, gradients = penalty.excesses(self._model.F, _REACH / self._data.horizon)
        clearance = np.maximum(-excess, TINY)
        gains = np.minimum(math.sqrt(self._weight / squared), 1 / (_CAUTIOUS * clearance))
        rows = [self._slope(g, 0 * self._model.G) for g in gains[:, None, None, None] * gradients]
        if rows := sorted(rows, key=np.linalg.norm)[-_STIFFEST:]:
            self._softened = Softening(np.array(rows))
        self._left *= math.sqrt(1 + self._weight * (excess.clip(0) ** 2).sum() / squared)

    def _model_at(self, position: Array) -> Model:
        centre, r = self._model, self._model.order
        change = self._left @ self._softened(position[: self._size]).reshape(r, -1) @ self._right.T
        on_F, on_G = np.split(change, [r * len(centre.F)], axis=1)
        F, starts = centre.F + on_F.reshape(r, -1, r).swapaxes(0, 1), centre.starts
        if len(self._starts):
            starts = starts + (position[self._size :].reshape(-1, 1, r) @ self._starts)[:, 0]
        return replace(centre, F=F, G=centre.G + on_G @ self._inputs, starts=starts)

    def _slope(self, on_F: Array, on_G: Array) -> Array:
        gradient = np.hstack([*on_F, on_G @ self._inputs.T])
        return self._softened((self._left.T @ gradient @ self._right).ravel())

    def slopes(self, on_F: Array) -> Array:
        """The slopes of functions of F alone, from a stack of their gradients; no penalty."""
        on_F = on_F.swapaxes(1, 2).reshape(len(on_F), self._model.order, -1)
        rows = (self._left.T @ on_F @ self._right[: on_F.shape[2]]).reshape(len(on_F), -1)
        return np.pad(rows, ((0, 0), (0, self._starts[:, 0].size)))

    def evaluate(self, position: Array) -> Evaluation:
        return self._at(Misfit(self._data, self._model_at(position)))

    def _at(self, misfit: Misfit) -> Evaluation:
        (on_F, on_G, on_starts), total = misfit.gradient, misfit.squared
        if self._penalty is not None:
            excess, gradients = self._penalty.excesses(misfit.model.F)
            total += self._weight * float(excess @ excess)
            on_F = on_F + 2 * self._weight * np.tensordot(excess, gradients, 1)
        on_starts = self._starts @ on_starts[: len(self._starts), :, None]
        slope = np.append(self._slope(on_F, on_G), on_starts) / total
        return Evaluation(misfit.model, math.inf, misfit.squared, math.log(total), slope)

    def is_stationary(self, point: Evaluation, slack: float) -> bool:
        """Whether the model is exact, or a Newton step would gain next to nothing."""
        assert point.slope is not None
        gain = point.slope @ point.slope / 4
        return bool(point.squared <= slack * (3 * FLOOR) ** 2 or gain <= slack * _NO_GAIN)


def normalized(data: DataSet, model: Model) -> Model:
    """The model in coordinates where its states have unit covariance, and if allowed no mean."""
    return normalization(data, model)[0]


def normalization(data: DataSet, model: Model) -> tuple[Model, Array]:
    """The `normalized` model, and the matrix that takes its states to the given model's."""
    held = data.training.held
    X = held.respond(model)[0][held.lengths > 0]
    if data.input_span is None:
        model, X = model.about(X.mean(0)), X - X.mean(0)
    sizes = np.linalg.norm(X, axis=0)
    sizes += _STATE_FLOOR**2 * sizes.max() + TINY
    W = _whitening(X / sizes, _STATE_FLOOR) / sizes[:, None]
    V = np.linalg.inv(W).T
    return model.projected(V, W), V


def whitened(data: DataSet, model: Model) -> tuple[Misfit, Array]:
    """The `normalized` model's misfit, and the inverse square root of its adjoints' covariance."""
    misfit = Misfit(data, normalized(data, model))
    return misfit, _adjoint_whitening(data, misfit)


def _adjoint_whitening(data: DataSet, misfit: Misfit) -> Array:
    return _whitening(data.training.held.on_rates(misfit.model, misfit.adjoints), data.faint)


def _whitening(samples: Array, floor: float) -> Array:
    """W such that the rows of `samples @ W` have the identity as their mean square."""
    rows = samples.reshape(-1, samples.shape[-1])
    values, vectors = np.linalg.eigh(rows.T @ rows / len(rows))
    return vectors / np.sqrt(np.maximum(values, floor * values[-1]) + TINY)
