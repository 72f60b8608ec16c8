"""New basis vectors, from the residuals of a projection's simulated states.

The residual at one time is [E V, N_1 V, ..., B] times a short vector, so sums over time are cheap.
Solving s E - A with the residual's mean over a time 1 / s estimates the state error that builds up
in that time. Random combinations of such means give a few error samples for each shift s. For a
complex shift, the mean is weighted to pick the part of the residual at the frequency Im s.

A side is one of the two sets of runs whose error is sampled: the states, or the adjoint states.
"""

import math
from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array
from ...equation.realization import Realization
from ...solvers.sparse.basis import Basis
from ...solvers.sparse.sampler import Residuals, Sampler
from .runs import Snapshots
from .schedule import frozen
from .subspace import Cluster

#: Minimum number of error samples per shift and side. A single sample may miss a direction.
_MIN_SAMPLES = 2
#: By the number of sides: the error of a direction, relative to the largest, below which it is not
#: added in this round. Two sides occur with large bases, where a vector costs more than a round.
_DIRECTION_THRESHOLDS = {1: 0.02, 2: 0.15}


class RunEnrichment(Sampler):
    """Samples a projection's error along simulated runs, as `Enrichment` does over frequencies."""

    def __init__(self, basis: Basis, clusters: list[Cluster]) -> None:
        super().__init__(basis)
        self._clusters = clusters
        self._weights, self._sides, self._gained = np.zeros(0), 1, len(basis)

    def sample(self, model: Realization, sides: list[Snapshots]) -> Array:
        """The estimated relative state error of each side. The samples are kept for `advance`."""
        shifts, clusters = self._basis.pencil.shifts, self._clusters
        self._sides = len(sides)
        wanted = min(2 * self._gained / len(sides), _MIN_SAMPLES + model.order / 4)
        count = _MIN_SAMPLES + math.floor(wanted / len(shifts) / len(clusters))
        squares, samples, owners = np.zeros(len(sides)), [], []
        for traces, gains, self._pencil in clusters:
            some, held = [runs.about(traces, gains) for runs in sides], self._pencil.factor(shifts)
            about = replace(model, A=frozen(model, gains))
            parts = [self._residuals(about, runs, s, count) for runs in some for s in held]
            squares += np.reshape(self.squared_errors(parts), (len(sides), -1)).sum(1)
            samples.append(self._samples)
            owners.append(np.arange(len(sides)).repeat(len(self._gram) // len(sides)))
        if len(clusters) > 1:
            self._samples = np.hstack(samples)
            self._gram = self._basis.remainder(self._samples)
        errors = np.sqrt(squares / len(clusters))
        # The output error is proportional to the product of the state and adjoint errors, so each
        # side's samples are divided by its error: halving either error gains equally.
        self._weights = 1 / np.where(errors > 0, errors, 1)[np.concatenate(owners)]
        return errors

    def advance(self) -> bool:
        """Add the error samples' dominant directions to the basis; False if there are none."""
        size = len(self._basis)
        self.grow(_DIRECTION_THRESHOLDS[self._sides], self._weights)
        self._gained = len(self._basis) - size
        return self._gained > 0

    def _residuals(
        self, model: Realization, runs: Snapshots, shift: complex, count: int
    ) -> Residuals:
        mix = self._mix(runs, shift, count)
        states, sources = (runs.states.mT @ mix).sum(0), (runs.sources.mT @ mix).sum(0)
        fed = np.empty((len(model.N), *states.shape))
        for k in range(len(fed)):
            fed[k] = (runs.states.mT @ (runs.gains[:, :, k, None] * mix)).sum(0)
        A, N, B = model.A, model.N, model.B
        if runs.adjoint:
            A, N, B = A.T, N.transposed, model.C.T
        rates = A @ states + N.times(fed).sum(0) + B @ sources
        # A V z is replaced by s E V z: after the solve with s E - A, the two differ by V z, which
        # lies in the basis.
        shifted = (shift * states.view(complex)).view(float) if shift.imag else shift.real * states
        return Residuals(shift, runs.adjoint, shifted - rates, sources, fed)

    def _mix(self, runs: Snapshots, shift: complex, count: int) -> Array:
        """Weights (traces, steps, samples) for random sums of means over intervals of 1 / Re s."""
        lengths, traces = np.diff(runs.times), len(runs.states)
        middles = runs.times[1:] - runs.times[0] - lengths / 2
        _, cells, members = np.unique(
            np.floor(middles * shift.real), return_inverse=True, return_counts=True
        )
        shares = np.sqrt(members / (len(lengths) * traces * count)) / np.bincount(cells, lengths)
        noise = self._rng.standard_normal(
            (traces, len(members), count + bool(shift.imag) * count % 2)
        )
        mix = np.ascontiguousarray(noise[:, cells] * (shares[cells] * lengths)[:, None])
        if shift.imag:
            turns = shift.imag * middles[:, None]
            mix.view(complex)[:] *= np.exp(1j * turns if runs.adjoint else -1j * turns)
        return mix
