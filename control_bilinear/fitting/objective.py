"""The simulation error on the training runs, as an objective for `optimize.descent`.

The unknowns of the descent are F, G and any unknown initial states. C and H are eliminated by
linear least squares at every evaluation (variable projection).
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
from .misfit import ERROR_FLOOR, Misfit
from .penalty import PolePenalty

#: Eigenvalues of the states' covariance below this fraction of the largest are rounding noise, and
#: are raised to it before the states are whitened.
_MIN_STATE_VARIANCE = 1e-13
#: Iterations in one round of the descent. The preconditioner is rebuilt after each round, since the
#: covariances of the adjoints and regressors have changed by then.
ROUND = 25
#: Relative decrease of the cost J, to first order, along the probing step that measures the
#: curvature. It is small, but well above rounding.
_PROBE_DECREASE = 1e-3
#: Maximum number of times that the probing step is shortened. Near an optimum the gradient is
#: small, and the first probing step is far too long.
_MAX_PROBE_SHORTENINGS = 8
#: Poles within this distance of their target, in units of 1 / horizon, add the curvature of the
#: pole penalty to the preconditioner.
_NEAR_POLE_DISTANCE = 5
#: Maximum number of poles that add curvature to the preconditioner.
_MAX_NEAR_POLES = 80
#: Length of a step, in preconditioned coordinates, that should not yet move a pole to its target,
#: where the penalty begins.
_SAFE_STEP = 0.3
#: Predicted decrease of log J by a Newton step, below which the descent has converged.
_MIN_NEWTON_GAIN = 1e-6


@dataclass
class SimulatedObjective:
    """The training cost J plus a quadratic penalty, ``stiffness * Σ (horizon * excess)²``.

    An excess is the distance by which a pole lies to the right of its target in `PolePenalty`. The
    penalty replaces a hard constraint: every model counts as feasible, so `Descent` never switches
    its barrier on.
    """

    data: DataSet
    penalty: PolePenalty | None
    stiffness: float
    progress: Progress
    restart: int = ROUND

    def chart(self, model: Model, weight: float) -> _Chart:
        """Preconditioned coordinates around the model, after whitening its states."""
        return _Chart(self, model)


class Softening:
    """The operator (I + R' R)^(-1/2), for the matrix R of `rows`.

    It corrects a preconditioner for a constraint that adds R' R to a Hessian of I, by shortening
    steps in the row space of R.
    """

    def __init__(self, rows: Array) -> None:
        _, values, self._stiff = np.linalg.svd(rows, full_matrices=False)
        self._shares = 1 - 1 / np.sqrt(1 + values**2)

    def __call__(self, vector: Array) -> Array:
        return vector - (self._shares * (self._stiff @ vector)) @ self._stiff


class _Chart:
    """Descent coordinates from a Kronecker-product approximation of the Hessian.

    Write the model as x' = Θ φ, with Θ = [F_0, F_1, ..., G] and the regressors φ = (x, v_1 x, ...,
    w). The Hessian in Θ is roughly proportional to (Σ λ λ') ⊗ (Σ φ φ'), where λ are the adjoints
    and the sums are over the time steps. A position P stands for the change ``left @ P @ right.T``
    of Θ, where `left` and `right` are the inverse square roots of the two sums.

    One more simulation finds the overall scale, and the pole penalty's curvature is added. Unknown
    initial states follow P in the position vector, each scaled by its own Hessian.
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
            self._left *= self._unit(centre, -_PROBE_DECREASE * centre.squared / squared * slope)
        if penalty is not None:
            self._add_curvature(penalty, centre.squared)
        # Adding I bounds the steps of the initial states. The states have unit covariance, so a
        # step of length 1 is long enough.
        if data.free_starts:
            curvatures = centre.start_curvatures() / centre.squared + np.eye(model.order)
            self._starts = np.linalg.inv(np.linalg.cholesky(curvatures))
        self.origin = self._at(centre)

    def _unit(self, centre: Misfit, step: Array) -> float:
        """The step length along `step` that changes the outputs by as much as their error."""
        for _ in range(_MAX_PROBE_SHORTENINGS):
            with unless_it_breaks_down():
                distance = centre.distance(Misfit(self._data, self._model_at(step)))
                if distance <= centre.squared:
                    return float(la.norm(step)) * math.sqrt(centre.squared / (distance + TINY))
            step = step / 30
        raise np.linalg.LinAlgError("the response overflows")

    def _add_curvature(self, penalty: PolePenalty, squared: float) -> None:
        """Add the pole penalty's curvature to the preconditioner, for poles near their target."""
        reach = _NEAR_POLE_DISTANCE / self._data.horizon
        excess, gradients = penalty.excesses(self._model.F, reach)
        clearance = np.maximum(-excess, TINY)
        gains = np.minimum(math.sqrt(self._weight / squared), 1 / (_SAFE_STEP * clearance))
        rows = [self._slope(g, 0 * self._model.G) for g in gains[:, None, None, None] * gradients]
        if rows := sorted(rows, key=np.linalg.norm)[-_MAX_NEAR_POLES:]:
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
        """Convert a stack of gradients with respect to F into this chart's coordinates, as rows.

        This holds only for a chart without a pole penalty, since the `Softening` is left out.
        """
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
        """Whether the error is at rounding level, or a Newton step would barely lower log J."""
        assert point.slope is not None
        gain = point.slope @ point.slope / 4
        is_exact = point.squared <= slack * (3 * ERROR_FLOOR) ** 2
        return bool(is_exact or gain <= slack * _MIN_NEWTON_GAIN)


def normalized(data: DataSet, model: Model) -> Model:
    """The model in state coordinates that have unit covariance over the training runs.

    The states also get zero mean, unless `DataSet.input_span` forbids shifting their origin.
    """
    return normalization(data, model)[0]


def normalization(data: DataSet, model: Model) -> tuple[Model, Array]:
    """The `normalized` model, and the matrix V with x_given = V x_normalized + constant."""
    held = data.training.held
    X = held.respond(model)[0][held.lengths > 0]
    if data.input_span is None:
        model, X = model.about(X.mean(0)), X - X.mean(0)
    sizes = np.linalg.norm(X, axis=0)
    sizes += _MIN_STATE_VARIANCE**2 * sizes.max() + TINY
    W = _whitening(X / sizes, _MIN_STATE_VARIANCE) / sizes[:, None]
    V = np.linalg.inv(W).T
    return model.projected(V, W), V


def whitened(data: DataSet, model: Model) -> tuple[Misfit, Array]:
    """The `normalized` model's misfit, and the inverse square root of its adjoints' covariance."""
    misfit = Misfit(data, normalized(data, model))
    return misfit, _adjoint_whitening(data, misfit)


def _adjoint_whitening(data: DataSet, misfit: Misfit) -> Array:
    return _whitening(data.training.held.on_rates(misfit.model, misfit.adjoints), data.faint)


def _whitening(samples: Array, floor: float) -> Array:
    """A matrix W such that the rows of ``samples @ W`` have the second moment I.

    Eigenvalues of the samples' second moment are first raised to `floor` times the largest.
    """
    rows = samples.reshape(-1, samples.shape[-1])
    values, vectors = np.linalg.eigh(rows.T @ rows / len(rows))
    return vectors / np.sqrt(np.maximum(values, floor * values[-1]) + TINY)
