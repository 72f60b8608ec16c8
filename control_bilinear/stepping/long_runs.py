"""Simulation of a few long runs, such as measured logs, whose inputs may change in every step.

A Python loop over the steps would cost far more than their arithmetic. So the recurrence x_j - Φ_j
x_(j-1) = Γ_j w_j is solved for all steps at once, as one banded triangular system. The transposed
system gives the adjoint states.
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

#: Number of squarings in a step map. The error in a mode with the pole λ is then 4e-8 (h λ)³.
_HALVINGS = 10
#: Maximum number of interpolation nodes for the step maps. The weighted sum of that many maps costs
#: about as much as the rest of a step.
_MAX_NODES = 90
#: Polynomial degrees for the interpolation; the highest that needs at most `_MAX_NODES` nodes is
#: used. A degree below 3 would be too inaccurate.
_DEGREES = range(8, 2, -1)
#: Largest relative deviation of a step's length from the median at which its map is interpolated.
_MAX_LENGTH_DEVIATION = 0.5
#: Relative rank tolerance of the pivoted QR that picks the nodes. It drops polynomials that vanish
#: on the data up to rounding, as v² - 1 does for an input that takes only the values ±1.
_RANK_TOL = 1e-9
#: Number of steps whose gradient terms are summed at a time, so that they stay in the CPU cache.
_CHUNK_STEPS = 1024


class LongRuns(HeldRuns):
    """`HeldRuns` with too many levels (step lengths and input values) to compute a map for each.

    Unless `exact` is set, the step maps are computed at a few levels, the nodes, and the others are
    interpolated from them.
    """

    def __init__(self, w: Array, lengths: Array, bilinear: int, exact: bool = False) -> None:
        super().__init__(w, np.arange(w.shape[1]), lengths, bilinear)
        #: `nodes` indexes the levels whose maps are computed. The first `rank` are interpolation
        #: nodes, and `shares` (levels, rank) holds their weights in the map of each level.
        self.nodes, shares = np.arange(len(self.levels)), np.zeros((len(self.levels), 0))
        if not exact and len(self.levels) > _MAX_NODES:
            self.nodes, shares = self._interpolation() or (self.nodes, shares)
        # The arrays below list all steps of the first run, then all of the second, and so on.
        levels, self.rank = self.index.T.ravel(), shares.shape[1]
        self._shares, own = shares[levels], np.full(len(self.levels), -1)
        own[self.nodes[self.rank :]] = np.arange(self.rank, len(self.nodes))
        #: The steps whose map is computed directly, not interpolated, and its index in `nodes`.
        self._own_steps = np.flatnonzero(own[levels] >= 0)
        self._own_nodes = own[levels][self._own_steps]
        #: Band arrays of discarded `LongTable`s, kept for reuse: allocating a new array takes the
        #: operating system longer than the banded solve takes.
        self.spare_bands: list[Array] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "spare_bands": []}

    def _interpolation(self) -> tuple[Array, Array] | None:
        """The nodes and the weights (levels, rank), or None if interpolation does not pay.

        The nodes are approximate Fekete points: the pivots of a QR factorization of the Chebyshev
        polynomials, evaluated at the levels. Levels of unusual step length are appended to them.
        """
        h = self.levels[:, 0]
        change = h / np.median(self.lengths[self.lengths > 0]) - 1
        usual = np.flatnonzero(abs(change) <= _MAX_LENGTH_DEVIATION)
        points = np.column_stack([change[usual], self.levels[usual, 1:] / h[usual, None]])
        points = (points / (abs(points).max(0, initial=0) + TINY)).T
        points = points[points.any(1)]
        degree = next((k for k in _DEGREES if math.comb(len(points) + k, k) <= _MAX_NODES), None)
        if degree is None or len(usual) <= _MAX_NODES:
            return None
        axes, angles = range(len(points) + 1), np.arccos(points)
        terms = itertools.combinations_with_replacement(axes, degree)
        powers = (np.bincount(term, minlength=len(axes))[1:, None] for term in terms)
        basis = np.array([np.cos(power * angles).prod(0) for power in powers])
        R, pivots = la.qr(basis, overwrite_a=True, mode="r", pivoting=True)
        rank = np.count_nonzero(abs(R.diagonal()) > _RANK_TOL * abs(R[0, 0]))
        shares = np.zeros((len(h), rank))
        shares[usual[pivots]] = la.solve_triangular(R[:rank, :rank], R[:rank]).T
        unusual = np.flatnonzero(abs(change) > _MAX_LENGTH_DEVIATION)
        return np.append(usual[pivots[:rank]], unusual), shares

    def at_steps(self, at_nodes: Array, out: Array | None = None) -> Array:
        """Interpolate rows (nodes, k) to all steps. A row must depend linearly on its step map."""
        if not self.rank:
            return at_nodes.take(self._own_nodes, 0, out, "clip")
        rows = np.matmul(self._shares, at_nodes[: self.rank], out=out)
        rows[self._own_steps] = at_nodes[self._own_nodes]
        return rows

    def step_maps(self, table: StepTable) -> Array:
        """The map [Φ Γ] of each step, with the shape (runs, steps, order, columns)."""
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
        """Slices of the steps, each with the scatter operation for its steps with exact maps.

        That is a pair, or None if all maps in the slice are interpolated: the nodes of those steps,
        and a sparse 0-1 matrix (nodes, steps) that sums the gradient terms by node.
        """
        chunks: list[tuple[slice, tuple[Array, Matrix] | None]] = []
        total = self.index.size
        for first in range(0, total, _CHUNK_STEPS):
            inside = slice(*np.searchsorted(self._own_steps, [first, first + _CHUNK_STEPS]))
            nodes, rows = np.unique(self._own_nodes[inside], return_inverse=True)
            entries = np.ones(len(rows)), (rows, self._own_steps[inside] - first)
            sums = sp.csr_array(entries, shape=(len(nodes), min(_CHUNK_STEPS, total - first)))
            scatter = (nodes, sums) if len(nodes) else None
            chunks.append((slice(first, first + _CHUNK_STEPS), scatter))
        return chunks

    def some(self, runs: Array) -> HeldRuns:
        return LongRuns(self.w[:, runs], self.lengths[:, runs], self.bilinear, exact=True)


class LongTable(StepTable):
    """The step maps at the nodes of `LongRuns`, and the banded system that links all steps."""

    def __init__(self, runs: LongRuns, model: Model, adjoint: bool) -> None:
        super().__init__(model.F, model.G, runs.levels[runs.nodes], _HALVINGS, adjoint)
        self._runs, firsts = runs, runs.levels[runs.index[0]]
        #: The transition matrix Φ of each run's first step. It is I in a measured log, whose first
        #: step has the length 0.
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
        """Solve the recurrence of all steps, or its adjoint, by `solve_chain`."""
        return solve_chain(self._rows, right, transposed)


def band_rows(flows: Array) -> Array:
    """The entries of -Φ in the band storage of BLAS, as one row for each Φ of the stack `flows`."""
    r = flows.shape[-1]
    rows = np.zeros((*flows.shape[:-1], 2 * r))
    for k in range(r):
        np.negative(flows[..., k], out=rows[..., k, r - k : 2 * r - k])
    return rows.reshape(-1, 2 * r * r)


def solve_chain(rows: Array, right: Array, transposed: bool = False) -> Array:
    """Solve x_j = Φ_j x_(j-1) + right_j, or the adjoint recurrence, for x (steps, runs, order).

    `right` has the shape (runs, steps, order). `rows` holds the `band_rows` of all steps, run after
    run, and one spare row. The rows that would link one run to the next are overwritten with zeros.
    """
    _, steps, r = right.shape
    rows[::steps] = 0
    band = rows[1:].reshape(-1, 2 * r).T
    x = la.blas.dtbsv(2 * r - 1, band, right.ravel(), lower=1, trans=transposed, diag=1)
    return x.reshape(right.shape).swapaxes(0, 1)
