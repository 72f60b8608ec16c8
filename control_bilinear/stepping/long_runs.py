"""Runs that are few and long, and in which every step may have a level of its own.

A loop over the steps would cost far more than their arithmetic. So x_j - Φ_j x_(j-1) = Γ_j w_j is
solved for all steps at once, as one banded triangular system, whose transpose gives the adjoints.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import TINY, Array
from .._runtime.lazy import cached_property
from .model import Model
from .runs import HeldRuns
from .table import StepTable

#: The squarings of a step. They leave an error of 4e-8 (h λ)³ in a mode λ.
_HALVINGS = 10
#: Maps are interpolated by the highest degree that needs at most so many nodes, whose sum then
#: costs about as much as the rest of a step. The degrees below the last would be too coarse.
_NODES, _DEGREES = 90, range(8, 2, -1)
#: A step whose length differs from the median by more than this share is not interpolated.
_JITTER = 0.5
#: A polynomial that is this small on the levels is rounding, as v² - 1 is on two levels.
_RANK = 1e-9


class LongRuns(HeldRuns):
    """Unless they are `exact`, most maps are interpolated from those of a few levels."""

    def __init__(self, w: Array, lengths: Array, bilinear: int, exact: bool = False) -> None:
        super().__init__(w, np.arange(w.shape[1]), lengths, bilinear)
        #: The levels whose maps are computed, and the weights of the first few in all others.
        self.nodes, self.shares = np.arange(len(self.levels)), np.zeros((len(self.levels), 0))
        if not exact and len(self.levels) > _NODES:
            self._choose_nodes()

    def _choose_nodes(self) -> None:
        """Approximate Fekete points: the pivots of the Chebyshev polynomials on the levels."""
        h = self.levels[:, 0]
        change = h / np.median(self.lengths[self.lengths > 0]) - 1
        usual = np.flatnonzero(abs(change) <= _JITTER)
        points = np.column_stack([change[usual], self.levels[usual, 1:] / h[usual, None]])
        points = (points / (abs(points).max(0, initial=0) + TINY)).T
        points = points[points.any(1)]
        degree = next((k for k in _DEGREES if math.comb(len(points) + k, k) <= _NODES), None)
        if degree is None or len(usual) <= _NODES:
            return
        axes, angles = range(len(points) + 1), np.arccos(points)
        terms = itertools.combinations_with_replacement(axes, degree)
        powers = (np.bincount(term, minlength=len(axes))[1:, None] for term in terms)
        basis = np.array([np.cos(power * angles).prod(0) for power in powers])
        R, pivots = la.qr(basis, overwrite_a=True, mode="r", pivoting=True)
        rank = np.count_nonzero(abs(R.diagonal()) > _RANK * abs(R[0, 0]))
        self.shares = np.zeros((len(h), rank))
        self.shares[usual[pivots]] = la.solve_triangular(R[:rank, :rank], R[:rank]).T
        self.nodes = np.append(usual[pivots[:rank]], np.flatnonzero(abs(change) > _JITTER))

    def table(self, model: Model, adjoint: bool = False) -> _Table:
        return _Table(self, model, adjoint)

    def forward(self, model: Model, table: StepTable) -> Array:
        assert isinstance(table, _Table)
        r, starts = model.order, model.starts[self.starts]
        Z = np.zeros((len(self.w) + 1, len(starts), table.maps.shape[2]))
        Z[0, :, :r], Z[:-1, :, r:] = starts, self.w
        Z[1:, :, :r] = table.solve(np.einsum("kjab,jkb->kja", table.steps, Z[:-1]), False)
        return Z

    def backward(self, table: StepTable, drive: Array) -> Array:
        assert isinstance(table, _Table)
        return table.solve(drive.swapaxes(0, 1), True)

    def some(self, runs: Array) -> HeldRuns:
        return LongRuns(self.w[:, runs], self.lengths[:, runs], self.bilinear, exact=True)


class _Table(StepTable):
    """The maps of all levels, from those of the nodes."""

    def __init__(self, runs: LongRuns, model: Model, adjoint: bool) -> None:
        super().__init__(model.F, model.G, runs.levels[runs.nodes], _HALVINGS, adjoint)
        self._runs, at_nodes, rank = runs, self.maps, runs.shares.shape[1]
        if rank:
            self.maps = np.tensordot(runs.shares, at_nodes[:rank], 1)
            self.maps[runs.nodes[rank:]] = at_nodes[rank:]
        #: The map of each step, as (runs, steps, order, columns).
        self.steps = self.maps.take(runs.index.T, 0)

    def gradient(self, on_maps: Array) -> tuple[Array, Array]:
        shares, nodes = self._runs.shares, self._runs.nodes
        on_nodes = np.tensordot(shares.T, on_maps, 1), on_maps[nodes[shares.shape[1] :]]
        return super().gradient(np.concatenate(on_nodes))

    @cached_property
    def _band(self) -> Array:
        """The matrix below its unit diagonal, in the band storage of BLAS."""
        r = self.maps.shape[1]
        band = np.zeros((*self.steps.shape[:3], 2 * r))
        for k in range(r):
            np.negative(self.steps[:, 1:, :, k], out=band[:, :-1, k, r - k : 2 * r - k])
        return band.reshape(-1, 2 * r).T

    def solve(self, right: Array, transposed: bool) -> Array:
        """The solution (steps, runs, order), for a right side that has the runs first."""
        band = self._band
        x = la.blas.dtbsv(len(band) - 1, band, right.ravel(), lower=1, trans=transposed, diag=1)
        return x.reshape(right.shape).swapaxes(0, 1)
