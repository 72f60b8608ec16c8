"""A model's error J on the training runs, and the derivatives of that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._linalg.matrices import TINY, Array
from .._runtime.lazy import cached_property
from ..stepping.model import Model
from .data import DataSet

#: J is this norm of the outputs' squared errors: near the largest, and yet smooth.
_POWER = 4
#: An error below this is lost in the steps and the rounding.
FLOOR = 1e-8
#: Keeps the least squares for C regular where a state is never reached.
_RIDGE = 1e-13


class Misfit:
    """`model` has the C and H that are best for its states, and `squared` is its J."""

    def __init__(self, data: DataSet, model: Model) -> None:
        self._runs = runs = data.training
        self._table = runs.held.table(model, adjoint=True)
        #: (x, w) before each step, and x after the last.
        self.Z = runs.held.forward(model, self._table)
        self.model, self._misses = _with_best_outputs(data, model, self.Z[1:, :, : model.order])
        squares = runs.squares(self._misses) + FLOOR**2
        self.squared = float(squares.max() * np.linalg.norm(squares / squares.max(), _POWER))
        #: The derivative of J in each output's squared error.
        self._shares = (squares / self.squared) ** (_POWER - 1)

    @cached_property
    def adjoints(self) -> Array:
        """The derivatives of J in the state after each step."""
        runs = self._runs
        on_targets = runs.weights * (self._misses @ (2 * (runs.mix.T * self._shares) @ runs.mix))
        return runs.held.backward(self._table, on_targets @ self.model.C)

    @cached_property
    def gradient(self) -> tuple[Array, Array, Array]:
        """The gradients of J in F, G and each start. Those in C and H are zero."""
        held, L = self._runs.held, self.adjoints
        on_starts = held.by_start(held.on_starts(self._table, L))
        return *held.gradient(self._table, self.Z, L), on_starts

    def distance(self, other: Misfit) -> float:
        """The J that the difference between two responses would have as an error."""
        return float(self._shares @ self._runs.squares(other._misses - self._misses))

    def start_curvatures(self) -> Array:
        """Half the Hessian of J in each start, as (starts, order, order)."""
        runs = self._runs
        A = runs.sensitivities(self.model, runs.weights * np.sqrt(self._shares @ runs.mix**2))
        return runs.held.by_start(A.mT @ A)


def _with_best_outputs(data: DataSet, model: Model, X: Array) -> tuple[Model, Array]:
    """The model with its output equation from least squares, and its weighted misses."""
    runs, r = data.training, model.order
    X = np.concatenate([X, runs.feed[:, :, :-1]], axis=2) if data.free_feedthrough else X
    X, weights, targets, feed = (
        part.reshape(runs.held.index.size, -1)
        for part in (X, runs.weights, runs.targets, runs.feed)
    )
    targets = targets - feed @ model.H.T
    gains, H = np.empty((targets.shape[1], X.shape[1])), model.H.copy()
    misses = np.empty(targets.shape)
    for k, weight in enumerate(weights.T):  # the outputs that share their weights share the work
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
