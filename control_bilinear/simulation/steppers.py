"""Two ways to take a run of Radau steps: all at once for a small model, or by iteration.

Both estimate the error as Hairer and Wanner do, from the defect of the collocation polynomial at
the start of the step, filtered by a shifted solve.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .._linalg.matrices import Array
from ..equation.realization import Realization
from ..system.dynamics import Dynamics
from .iterative import Iterative
from .radau import SHIFTS, SLOPES, STAGES, START_SLOPE

#: Up to this many states, preparing all steps in one batch is the faster way.
_BATCHED_STATES = 30


class Stepper(Protocol):
    """Takes steps of given lengths, without judging them."""

    #: The most steps to ask for at once.
    capacity: int

    def advance(self, x: Array, h: Array, u: Array, scales: Array) -> tuple[Array, Array]:
        """The states and error estimates (steps, n) after at least the first of these steps.

        `u` has the shape (steps, nodes, inputs), and `scales` holds the states' typical sizes.
        """
        ...


def make_stepper(dynamics: Dynamics, scales: Array, accuracy: float) -> Stepper:
    """The faster stepper for this model. `accuracy` is for the iteration, per unit of time."""
    if len(dynamics.B) <= _BATCHED_STATES:
        return _Batched(dynamics, scales)
    return Iterative(dynamics, accuracy)


def step_work(dynamics: Dynamics) -> float:
    """Roughly the time of a step, as multiplications within a matrix product; from timings."""
    n = len(dynamics.B)
    return 3e5 + 7000 * n * n if n <= _BATCHED_STATES else 4e6 + 150 * dynamics.A.size


class _Batched:
    """Solves for each step's affine map from start to stages, then runs through the maps."""

    def __init__(self, dynamics: Dynamics, scales: Array) -> None:
        model, n = Realization.of(dynamics), len(dynamics.B)
        self._units = d = np.exp2(np.round(np.log2(scales)))  # so that pivoting ignores the units
        self._matrices = np.array([model.A, *model.N.stack]) * d / d[:, None]
        self._B, self._inputs = model.B / d[:, None], list(dynamics.inputs)
        self.capacity = int(np.clip(4e5 / (STAGES * n) ** 2, 16, 512))
        self._system = np.tile(np.kron(SLOPES, np.eye(n)), (self.capacity, 1, 1))
        self._rhs = np.empty((self.capacity, STAGES * n, n + 1))
        self._rhs[:, :, :n] = np.kron(SLOPES.sum(1, keepdims=True), np.eye(n))

    def advance(self, x: Array, h: Array, u: Array, scales: Array) -> tuple[Array, Array]:
        count, n, lengths = len(h), len(x), h[:, None, None]
        weights = np.concatenate([np.ones_like(u[:, :, :1]), u[:, :, self._inputs]], 2) * lengths
        A = np.tensordot(weights, self._matrices, 1)
        forcing = lengths * u @ self._B.T
        system, rhs = self._system[:count], self._rhs[:count]
        for j in range(STAGES):
            block = slice(j * n, (j + 1) * n)
            np.subtract(SLOPES[j, j] * np.eye(n), A[:, j + 1], out=system[:, block, block])
        rhs[:, :, n] = forcing[:, 1:].reshape(count, -1)
        maps = _solve_each(system, rhs)
        states = np.ones((count + 1, n + 1))
        states[0, :n] = x / self._units
        for to_end, start, end in zip(maps[:, -n:], states, states[1:, :n], strict=False):
            to_end.dot(start, end)
        starts = states[:-1, :n, None]
        increments = (maps @ states[:-1, :, None]).reshape(count, STAGES, n) - starts.mT
        defects = START_SLOPE @ increments - (A[:, 0] @ starts)[:, :, 0] - forcing[:, 0]
        errors = _solve_each(abs(SHIFTS[0]) * np.eye(n) - A[:, 0], defects[:, :, None])
        return states[1:, :n] * self._units, errors[:, :, 0] * self._units


def _solve_each(matrices: Array, rhs: Array) -> Array:
    try:
        return np.linalg.solve(matrices, rhs)
    except np.linalg.LinAlgError:  # a step that meets a pole exactly is taken again in halves
        return np.full(rhs.shape, np.nan)
