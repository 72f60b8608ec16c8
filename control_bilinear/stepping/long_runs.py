"""Runs that are few and long, and in which every step may have a level of its own.

A loop over the steps would cost far more than their arithmetic. So x_j - Φ_j x_(j-1) = Γ_j w_j is
solved for all steps at once, as one banded triangular system, whose transpose gives the adjoints.
"""

from __future__ import annotations

import itertools
import math
import weakref
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._linalg.matrices import TINY, Array, Matrix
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
#: The steps whose gradients are summed at a time, which then stay in the processor's cache.
_CHUNK = 1024


class LongRuns(HeldRuns):
    """Unless they are `exact`, most maps are interpolated from those of a few levels."""

    def __init__(self, w: Array, lengths: Array, bilinear: int, exact: bool = False) -> None:
        super().__init__(w, np.arange(w.shape[1]), lengths, bilinear)
        #: The levels whose maps are computed, and the weights of the first few in all others.
        self.nodes, shares = np.arange(len(self.levels)), np.zeros((len(self.levels), 0))
        if not exact and len(self.levels) > _NODES:
            self.nodes, shares = self._interpolation() or (self.nodes, shares)
        # From here on, the steps are counted run after run.
        levels, self.rank = self.index.T.ravel(), shares.shape[1]
        self._shares, own = shares[levels], np.full(len(self.levels), -1)
        own[self.nodes[self.rank :]] = np.arange(self.rank, len(self.nodes))
        #: The steps that have a node of their own, and that node.
        self._own_steps = np.flatnonzero(own[levels] >= 0)
        self._own_nodes = own[levels][self._own_steps]
        #: Bands that no table uses any more. A new one would cost the system more than its solve.
        self.spare_bands: list[Array] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "spare_bands": []}

    def _interpolation(self) -> tuple[Array, Array] | None:
        """Approximate Fekete points: the pivots of the Chebyshev polynomials on the levels."""
        h = self.levels[:, 0]
        change = h / np.median(self.lengths[self.lengths > 0]) - 1
        usual = np.flatnonzero(abs(change) <= _JITTER)
        points = np.column_stack([change[usual], self.levels[usual, 1:] / h[usual, None]])
        points = (points / (abs(points).max(0, initial=0) + TINY)).T
        points = points[points.any(1)]
        degree = next((k for k in _DEGREES if math.comb(len(points) + k, k) <= _NODES), None)
        if degree is None or len(usual) <= _NODES:
            return None
        axes, angles = range(len(points) + 1), np.arccos(points)
        terms = itertools.combinations_with_replacement(axes, degree)
        powers = (np.bincount(term, minlength=len(axes))[1:, None] for term in terms)
        basis = np.array([np.cos(power * angles).prod(0) for power in powers])
        R, pivots = la.qr(basis, overwrite_a=True, mode="r", pivoting=True)
        rank = np.count_nonzero(abs(R.diagonal()) > _RANK * abs(R[0, 0]))
        shares = np.zeros((len(h), rank))
        shares[usual[pivots]] = la.solve_triangular(R[:rank, :rank], R[:rank]).T
        return np.append(usual[pivots[:rank]], np.flatnonzero(abs(change) > _JITTER)), shares

    def at_steps(self, at_nodes: Array, out: Array | None = None) -> Array:
        """A row for each step, from a row for each node that is linear in its map."""
        if not self.rank:
            return at_nodes.take(self._own_nodes, 0, out, "clip")
        rows = np.matmul(self._shares, at_nodes[: self.rank], out=out)
        rows[self._own_steps] = at_nodes[self._own_nodes]
        return rows

    def step_maps(self, table: StepTable) -> Array:
        """The map of each step, as (runs, steps, order, columns)."""
        rows = self.at_steps(table.maps.reshape(len(table.maps), -1))
        return rows.reshape(*self.index.T.shape, *table.maps.shape[1:])

    def table(self, model: Model, adjoint: bool = False) -> LongTable:
        return LongTable(self, model, adjoint)

    def forward(self, model: Model, table: StepTable) -> Array:
        assert isinstance(table, LongTable)
        r, starts, (steps, runs, inputs) = model.order, model.starts[self.starts], self.w.shape
        gains = self.at_steps(table.maps[:, :, r:].reshape(len(table.maps), -1))
        right = np.einsum("kjab,jkb->kja", gains.reshape(runs, steps, r, inputs), self.w)
        right[:, 0] += (table.first_flows @ starts[:, :, None])[:, :, 0]
        Z = np.zeros((steps + 1, runs, r + inputs))
        Z[0, :, :r], Z[:-1, :, r:], Z[1:, :, :r] = starts, self.w, table.solve(right, False)
        return Z

    def backward(self, table: StepTable, drive: Array) -> Array:
        assert isinstance(table, LongTable)
        return table.solve(drive.swapaxes(0, 1), True)

    def on_starts(self, table: StepTable, L: Array) -> Array:
        assert isinstance(table, LongTable)
        return (L[0, :, None] @ table.first_flows)[:, 0]

    def gradient(self, table: StepTable, Z: Array, L: Array) -> tuple[Array, Array]:
        Z, L = (M.swapaxes(0, 1).reshape(-1, M.shape[2]) for M in (Z[:-1], L))
        on_nodes = np.zeros((len(self.nodes), table.maps[0].size))
        for some, selection in self._chunks:
            products = np.einsum("ja,jb->jab", L[some], Z[some]).reshape(-1, on_nodes.shape[1])
            on_nodes[: self.rank] += self._shares[some].T @ products
            if selection is not None:
                on_nodes[selection[0]] += selection[1] @ products
        return table.gradient(on_nodes.reshape(table.maps.shape))

    @cached_property
    def _chunks(self) -> list[tuple[slice, tuple[Array, Matrix] | None]]:
        """Stretches of steps; for each, the nodes that its steps own, and their sums' matrix."""
        chunks: list[tuple[slice, tuple[Array, Matrix] | None]] = []
        total = self.index.size
        for first in range(0, total, _CHUNK):
            inside = slice(*np.searchsorted(self._own_steps, [first, first + _CHUNK]))
            nodes, rows = np.unique(self._own_nodes[inside], return_inverse=True)
            entries = np.ones(len(rows)), (rows, self._own_steps[inside] - first)
            sums = sp.csr_array(entries, shape=(len(nodes), min(_CHUNK, total - first)))
            chunks.append((slice(first, first + _CHUNK), (nodes, sums) if len(nodes) else None))
        return chunks

    def some(self, runs: Array) -> HeldRuns:
        return LongRuns(self.w[:, runs], self.lengths[:, runs], self.bilinear, exact=True)


class LongTable(StepTable):
    """The maps of the nodes, and the banded system that they give."""

    def __init__(self, runs: LongRuns, model: Model, adjoint: bool) -> None:
        super().__init__(model.F, model.G, runs.levels[runs.nodes], _HALVINGS, adjoint)
        self._runs, firsts = runs, runs.levels[runs.index[0]]
        #: Φ of the first step of each run, which in a log has no length.
        self.first_flows = np.eye(model.order)
        if firsts.any():
            maps = StepTable(model.F, model.G, firsts, _HALVINGS).maps
            self.first_flows = maps[..., : model.order]

    @cached_property
    def _rows(self) -> Array:
        runs, r = self._runs, self.maps.shape[1]
        shape = runs.index.size + 1, 2 * r * r
        try:
            rows = runs.spare_bands.pop()
        except IndexError:
            rows = np.empty(0)
        rows = rows if rows.shape == shape else np.empty(shape)
        weakref.finalize(self, runs.spare_bands.append, rows)
        runs.at_steps(band_rows(self.maps[:, :, :r]), rows[:-1])
        return rows

    def solve(self, right: Array, transposed: bool) -> Array:
        """`solve_chain`, with these maps."""
        return solve_chain(self._rows, right, transposed)


def band_rows(flows: Array) -> Array:
    """For each Φ of a stack, its entries in the band storage of BLAS, as one row."""
    r = flows.shape[-1]
    rows = np.zeros((*flows.shape[:-1], 2 * r))
    for k in range(r):
        np.negative(flows[..., k], out=rows[..., k, r - k : 2 * r - k])
    return rows.reshape(-1, 2 * r * r)


def solve_chain(rows: Array, right: Array, transposed: bool = False) -> Array:
    """The x (steps, runs, order) with x_j = Φ_j x_(j-1) + right_j, or the adjoint of that.

    `right` has the runs first. `rows` are the `band_rows` of all steps, run after run, and one
    more. Those that would link a run to the next are set to zero.
    """
    _, steps, r = right.shape
    rows[::steps] = 0
    band = rows[1:].reshape(-1, 2 * r).T
    x = la.blas.dtbsv(2 * r - 1, band, right.ravel(), lower=1, trans=transposed, diag=1)
    return x.reshape(right.shape).swapaxes(0, 1)
