"""The training cost J of a model, and its gradient by the adjoint method.

J is a smooth maximum, over the outputs, of the squared relative simulation errors.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._linalg.matrices import TINY, Array
from .._runtime.lazy import cached_property
from ..stepping.model import Model
from .data import DataSet

#: The p of the p-norm that combines the outputs' squared errors into the cost J. With p = 4, J is
#: close to their maximum and still smooth.
_NORM_ORDER = 4
#: Relative output error below which time discretization and rounding dominate.
ERROR_FLOOR = 1e-8
#: Ridge regularization of the least squares for C, relative to the diagonal of the Gram matrix. It
#: keeps the normal equations nonsingular if a state is never excited.
_RIDGE = 1e-13


class Misfit:
    """A simulation of the training runs, with the output equation fitted by least squares.

    `model` is the given model with the optimal C and H, and `squared` is its training cost J.
    """

    def __init__(self, data: DataSet, model: Model) -> None:
        self._runs = runs = data.training
        self._table = runs.held.table(model, adjoint=True)
        #: The states and inputs (x, w) before each step, and in the last row the final states.
        self.Z = runs.held.forward(model, self._table)
        self.model, self._misses = _with_best_outputs(data, model, self.Z[1:, :, : model.order])
        squares = runs.squares(self._misses) + ERROR_FLOOR**2
        self.squared = float(squares.max() * np.linalg.norm(squares / squares.max(), _NORM_ORDER))
        #: The derivative of the cost J with respect to each output's squared error.
        self._shares = (squares / self.squared) ** (_NORM_ORDER - 1)

    @cached_property
    def adjoints(self) -> Array:
        """The gradient of the cost J with respect to the state after each step."""
        runs = self._runs
        on_targets = runs.weights * (self._misses @ (2 * (runs.mix.T * self._shares) @ runs.mix))
        return runs.held.backward(self._table, on_targets @ self.model.C)

    @cached_property
    def gradient(self) -> tuple[Array, Array, Array]:
        """The gradients of the cost J with respect to F, G and the initial states.

        The gradients with respect to C and H are zero, because least squares makes those optimal.
        """
        held, L = self._runs.held, self.adjoints
        on_starts = held.by_start(held.on_starts(self._table, L))
        return *held.gradient(self._table, self.Z, L), on_starts

    def distance(self, other: Misfit) -> float:
        """The squared distance between two models' outputs, with the weights of the cost J."""
        return float(self._shares @ self._runs.squares(other._misses - self._misses))

    def start_curvatures(self) -> Array:
        """Half the Hessian of the cost J in each initial state, as (starts, order, order)."""
        runs = self._runs
        A = runs.sensitivities(self.model, runs.weights * np.sqrt(self._shares @ runs.mix**2))
        return runs.held.by_start(A.mT @ A)


def _with_best_outputs(data: DataSet, model: Model, X: Array) -> tuple[Model, Array]:
    """Fit C and H to the states X by least squares; return the model and its weighted residuals."""
    runs, r = data.training, model.order
    X = np.concatenate([X, runs.feed[:, :, :-1]], axis=2) if data.free_feedthrough else X
    X, weights, targets, feed = (
        part.reshape(runs.held.index.size, -1)
        for part in (X, runs.weights, runs.targets, runs.feed)
    )
    targets = targets - feed @ model.H.T
    gains, H = np.empty((targets.shape[1], X.shape[1])), model.H.copy()
    misses = np.empty(targets.shape)
    # If all outputs have the same weights, a single least-squares problem serves them all.
    for k, weight in enumerate(weights.T):
        group = slice(None) if weights.shape[1] == 1 else slice(k, k + 1)
        if data.rest is None:
            shares = weight**2 / (weight @ weight)
            mean, level = shares @ X, shares @ targets[:, group]
        else:
            mean, level = model.starts[0], (data.rest.targets - model.H @ data.rest.inputs)[group]
        A, b = X - mean, (targets[:, group] - level) * weight[:, None]
        A *= weight[:, None]
        gram = A.T @ A
        if not np.isfinite(gram).all():
            raise np.linalg.LinAlgError("the response overflows")
        gains[group] = np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + TINY), A.T @ b).T
        H[group, -1] += level - gains[group] @ mean
        misses[:, group] = A @ gains[group].T - b
    H[:, : X.shape[1] - r] += gains[:, r:]
    return replace(model, C=gains[:, :r], H=H), misses.reshape(runs.targets.shape)
