"""A model on the training runs: its error J, and the derivatives of that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._linalg.matrices import TINY, Array
from ..._runtime.lazy import cached_property
from .model import Model
from .training import Training

#: J is this norm of the outputs' squared errors: near the largest, and yet smooth.
_POWER = 4
#: An error below this is lost in the steps and the rounding.
FLOOR = 1e-8
#: Keeps the least squares for C regular where a state is never reached.
_RIDGE = 1e-13


class Response:
    """A model on the training runs, with C and the offset refitted."""

    def __init__(self, training: Training, model: Model) -> None:
        self._runs = runs = training.runs
        self._tables = runs.held.tables(model)
        self.Z = runs.held.forward(model, self._tables.whole)
        r, w = model.order, runs.held.w[runs.first :]
        X = self.Z[1 + runs.first :, :, :r].reshape(-1, r)
        targets = runs.targets.reshape(len(X), -1) - w.reshape(len(X), -1) @ model.H.T
        if training.scenario.from_rest:  # the outputs at rest are the plant's
            plant, zero = training.plant, training.scenario.ports.from_plant[:, -1]
            mean, shift = model.starts[0], plant.C @ plant.starts[0] - model.H @ zero
        else:
            mean, shift = X.mean(0), targets.mean(0)
        X, targets = X - mean, targets - shift
        gram = X.T @ X
        if not np.isfinite(gram).all():
            raise np.linalg.LinAlgError("the response overflows")
        gram[np.diag_indices(r)] *= 1 + _RIDGE
        C = np.linalg.solve(gram + TINY * np.eye(r), X.T @ targets).T
        H = model.H.copy()
        H[:, -1] += shift - C @ mean
        self.model, self._misses = replace(model, C=C, H=H), X @ C.T - targets
        self._squares = runs.squares(self._misses) + FLOOR**2
        self.squared = float(
            self._squares.max() * np.linalg.norm(self._squares / self._squares.max(), _POWER)
        )

    @cached_property
    def adjoints(self) -> Array:
        """The derivatives of J in the state after each step."""
        runs, weights = self._runs, (self._squares / self.squared) ** (_POWER - 1)
        gains = 2 * (runs.mix.T * weights) @ runs.mix @ self.model.C
        drive = np.zeros((*runs.held.w.shape[:2], self.model.order))
        drive[runs.first :] = (self._misses @ gains).reshape(drive[runs.first :].shape)
        return runs.held.backward(self._tables.whole, drive)

    def distance(self, other: Response) -> float:
        """The J that the difference between two responses would have as an error."""
        weights = (self._squares / self.squared) ** (_POWER - 1)
        return float(weights @ self._runs.squares(other._misses - self._misses))

    @cached_property
    def gradient(self) -> tuple[Array, Array]:
        """The gradients of J in F and G. Those in C and the offset are zero."""
        return self._runs.held.gradient(self._tables, self.Z, self.adjoints)
