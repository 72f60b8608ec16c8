"""New directions for the basis, from the residuals of a projection's runs.

The residual at one time is [E V, N_1 V, ..., B] times a short vector, so sums over time cost
little. Its mean over a time 1 / s, solved with the shift s, estimates the error in the states that
builds up in that time. Random sums of such means give a few samples for each shift.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import EPS, Array
from ...equation.realization import Realization
from ...solvers.sparse.basis import Basis
from ...solvers.sparse.sampler import Residuals, Sampler
from .schedule import Schedule

#: Each side gets this many samples, and one more for so many vectors of the basis.
_SAMPLES, _VECTORS_PER_SAMPLE = 6, 5
#: Directions whose error is below this fraction of the largest wait for a later round.
_WORTHWHILE = 0.15
#: States count as varying by at least this share of their size.
_STILL = 1e-5


class Runs(NamedTuple):
    """States or adjoint states, and what drives them, each of shape (traces, steps, ...)."""

    adjoint: bool
    states: Array
    #: The factors of the N_k, and those of the columns of B or C'.
    gains: Array
    ports: Array

    @property
    def size(self) -> float:
        """The typical norm of the states."""
        return math.sqrt((self.states**2).sum(2).mean())

    @property
    def variation(self) -> float:
        """That of their deviations from the mean, which errors are measured against."""
        return max(float(np.linalg.norm(self.states.std((0, 1)))), _STILL * self.size) or 1.0


class RunEnrichment(Sampler):
    """Samples the error along runs, where `Enrichment` samples it over frequencies."""

    def __init__(self, basis: Basis, schedule: Schedule) -> None:
        super().__init__(basis)
        self._schedule, self._weights = schedule, np.zeros(0)

    def sample_runs(self, model: Realization, sides: list[Runs]) -> list[float]:
        """Estimate each side's relative error in the states, and keep the samples for `grow`."""
        shifts = self._pencil.shifts
        count = math.ceil((_SAMPLES + model.order / _VECTORS_PER_SAMPLE) / len(shifts))
        parts = [self._residuals(model, runs, s, count) for runs in sides for s in shifts]
        errors = np.sqrt(np.reshape(self.squared_errors(parts), (len(sides), -1)).sum(1))
        # The outputs' error goes with the product of the sides', so halving either gains as much.
        self._weights = np.repeat(1 / np.where(errors > 0, errors, 1), count * len(shifts))
        return errors.tolist()

    def grow(self) -> bool:
        """Add the leading directions of the samples; False if there are none."""
        size, weights = len(self._basis), self._weights[:, None]
        values, vectors = np.linalg.eigh(weights * self._gram * weights.T)
        kept = values > _WORTHWHILE**2 * max(values[-1], EPS)
        if kept.any():
            self._basis.extend(self._samples, weights * vectors[:, kept] / np.sqrt(values[kept]))
        return len(self._basis) > size

    def _residuals(self, model: Realization, runs: Runs, shift: complex, count: int) -> Residuals:
        mix = self._mix(shift.real, len(runs.states), count) / runs.variation

        def mixed(values: Array, weights: Array = mix) -> Array:
            return (values.mT @ weights).sum(0)

        states, ports = mixed(runs.states), mixed(runs.ports)
        gains = np.moveaxis(runs.gains, 2, 0)[..., None]
        fed = np.array([mixed(runs.states, g * mix) for g in gains]).reshape(
            len(gains), *states.shape
        )
        A, N, B = model.A, model.N, model.B
        if runs.adjoint:
            A, N, B = A.T, N.transposed, model.C.T
        rates = A @ states + N.times(fed).sum(0) + B @ ports
        # (s E - A)⁻¹ A V z differs from s (s E - A)⁻¹ E V z only within the basis.
        return Residuals(shift, runs.adjoint, shift * states - rates, ports, fed)

    def _mix(self, shift: float, traces: int, count: int) -> Array:
        """Weights (traces, steps, count) for random sums of the means over times of 1 / shift."""
        ends, lengths = self._schedule.ends, self._schedule.lengths
        _, cells, members = np.unique(
            np.floor((ends - lengths / 2) * shift), return_inverse=True, return_counts=True
        )
        shares = np.sqrt(members / (len(ends) * traces * count)) / np.bincount(cells, lengths)
        noise = self._rng.standard_normal((traces, len(members), count)) * shares[:, None]
        return noise[:, cells] * lengths[:, None]
