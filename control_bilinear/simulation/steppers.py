"""Steppers, which take time steps of given lengths for `adaptive`, and the choice among them.

While the bilinear inputs are constant, the model is linear, and a small model is stepped exactly by
the matrix exponential. Radau steps would have to resolve the fast modes that each change of an
input excites.
"""

from typing import Protocol

import numpy as np

from .._arguments.signals import Samples, Signal
from .._linalg.matrices import Array
from ..equation.realization import Realization
from ..stepping.exponential import expm1
from ..system.dynamics import Dynamics
from .iterative import IterativeStepper
from .radau import LEFT_SLOPE, RADIUS_WEIGHT, SAFE_RADIUS, SHIFTS, SLOPES, STAGES

#: Largest order at which direct Radau solves, batched over the steps, are faster than iteration.
_MAX_DIRECT_STATES = 30
#: Largest order at which a matrix exponential costs no more than a few Radau steps.
_MAX_EXACT_STATES = 80


class Stepper(Protocol):
    """Takes steps of given lengths and estimates their errors, which the caller then judges."""

    #: Maximum number of steps in one call of `advance`.
    capacity: int

    def advance(self, x: Array, h: Array, u: Array, scales: Array) -> tuple[Array, Array]:
        """The states and error estimates (steps, n) after steps of the lengths h from x.

        A stepper may stop early, but returns at least the first step. `u` (steps, nodes, inputs)
        holds the inputs at Radau's `NODES`, and `scales` the states' typical sizes.
        """


def make_stepper(dynamics: Dynamics, signal: Signal, scales: Array, rtol: float) -> Stepper:
    """The fastest stepper for this model and input."""
    n, is_sampled = len(dynamics.B), isinstance(signal, Samples)
    if n <= _MAX_DIRECT_STATES:
        return _DenseStepper(dynamics, scales, is_sampled, None)
    other = IterativeStepper(dynamics, 0.1 * rtol / np.ptp(signal.times))
    holds = is_sampled and not np.diff(signal.samples[:, dynamics.inputs], axis=0).any(1).all()
    if holds and n <= _MAX_EXACT_STATES:
        return _DenseStepper(dynamics, scales, True, other)
    return other


def step_work(dynamics: Dynamics) -> float:
    """The rough cost of a Radau step, in multiplications of a matrix product; fitted to timings."""
    n = len(dynamics.B)
    return 3e5 + 7000 * n * n if n <= _MAX_DIRECT_STATES else 4e6 + 150 * dynamics.A.size


class _DenseStepper:
    """A `Stepper` for small models, which forms each step's affine map as a dense matrix.

    Steps with sampled, constant bilinear inputs are exact. The rest are Radau steps, which the
    stepper `other` takes if it is given.
    """

    def __init__(self, dynamics: Dynamics, scales: Array, is_sampled: bool, other: Stepper | None):
        model, n = Realization.of(dynamics), len(dynamics.B)
        # The states are scaled by powers of two, so that pivoting does not depend on their units.
        self._units = d = np.exp2(np.round(np.log2(scales)))
        self._matrices = np.array([model.A, *model.N.stack]) * d / d[:, None]
        self._B, self._inputs = model.B / d[:, None], list(dynamics.inputs)
        self._is_sampled, self._other = is_sampled, other
        self.capacity = int(np.clip(4e5 / (STAGES * n) ** 2, 16, 512))
        self._system = np.tile(np.kron(SLOPES, np.eye(n)), (0 if other else self.capacity, 1, 1))
        self._rhs = np.empty((self.capacity, STAGES * n, n + 1))
        self._rhs[:, :, :n] = np.kron(SLOPES.sum(1, keepdims=True), np.eye(n))

    def advance(self, x: Array, h: Array, u: Array, scales: Array) -> tuple[Array, Array]:
        n, lengths, d = len(x), h[:, None, None], self._units
        weights = np.concatenate([np.ones_like(u[:, :, :1]), u[:, :, self._inputs]], 2) * lengths
        forcing, held = lengths * u @ self._B.T, (weights == weights[:, :1]).all((1, 2))
        held &= self._is_sampled
        maps, states = np.empty((len(h), n, n + 1)), np.ones((len(h) + 1, n + 1))
        states[0, :n], errors = x / d, np.zeros((len(h), n), complex if self._other else float)
        if held.any():
            maps[held] = _exact(np.tensordot(weights[held, 0], self._matrices, 1), forcing[held])
        if self._other:
            for k, start in enumerate(states[:-1]):
                if held[k]:
                    states[k + 1, :n] = maps[k].dot(start)
                    continue
                end, error = self._other.advance(start[:n] * d, h[[k]], u[[k]], scales)
                states[k + 1, :n], errors[k] = end[0] / d, error[0]
                if not np.isfinite(error).all():
                    return states[1 : k + 2, :n] * d, errors[: k + 1]
            return states[1:, :n] * d, errors
        try:
            maps[~held], to_errors = self._radau(weights[~held], forcing[~held])
        except np.linalg.LinAlgError:
            # The stage equations are singular. A NaN error makes the caller halve the step.
            return x[None], np.full((1, n), np.nan)
        for to_end, start, end in zip(maps, states, states[1:, :n], strict=False):
            to_end.dot(start, end)
        errors[~held] = (to_errors @ states[:-1][~held, :, None])[:, :, 0] * d
        return states[1:, :n] * d, errors

    def _radau(self, weights: Array, forcing: Array) -> tuple[Array, Array]:
        """For each Radau step, the matrices that map [x; 1] to the next state and to its error."""
        A, (count, _, n) = np.tensordot(weights, self._matrices, 1), forcing.shape
        system, rhs, eye = self._system[:count], self._rhs[:count], np.eye(n, n + 1)
        for j in range(STAGES):
            block = slice(j * n, (j + 1) * n)
            np.subtract(SLOPES[j, j] * eye[:, :n], A[:, j + 1], out=system[:, block, block])
        rhs[:, :, n] = forcing[:, 1:].reshape(count, STAGES * n)
        maps = np.linalg.solve(system, rhs).reshape(count, STAGES, n, n + 1)
        defects = np.einsum("j,kjmn->kmn", LEFT_SLOPE, maps) - LEFT_SLOPE.sum() * eye
        defects -= np.dstack([A[:, 0], forcing[:, 0]])
        filters = np.linalg.inv(abs(SHIFTS[0]) * eye[:, :n] - A[:, 2])
        # The spectral radius (see `SAFE_RADIUS`) is first bounded by a norm. Where that bound is
        # large, it is estimated more closely from the eighth power of the matrix.
        moves = abs(weights - weights[:, 2:3]).max(1) @ abs(self._matrices).sum(2)
        radii = (abs(filters) @ moves[:, :, None]).max((1, 2))
        k = np.flatnonzero(RADIUS_WEIGHT * radii > STAGES)
        changes = filters[k, None] @ (A[k][:, [0, 1, 3, 4]] - A[k, 2:3])
        radii[k] = abs(np.linalg.matrix_power(changes, 8)).max((1, 2, 3)) ** (1 / 8)
        factors = np.where(radii <= SAFE_RADIUS, 1 + RADIUS_WEIGHT * radii, np.nan)
        return maps[:, -1], factors[:, None, None] * filters @ defects


def _exact(A: Array, forcing: Array) -> Array:
    """The exact maps from [x(0); 1] to x(1) for x' = A x + f(t), for a stack of matrices A.

    f is linear in time, from ``forcing[:, 0]`` to ``forcing[:, -1]``.
    """
    count, n, _ = A.shape
    rates = np.zeros((count, n + 1, n + 2))  # the derivatives of [x; t] in terms of [x; t; 1]
    rates[:, :n], rates[:, n, -1] = np.dstack([A, forcing[:, -1] - forcing[:, 0], forcing[:, 0]]), 1
    return np.delete(expm1(rates)[:, :n], n, 2) + np.eye(n, n + 1)
