"""Simulation of many runs at once under piecewise constant inputs, and its adjoint.

A level is a pair of a step length and a value of the bilinear inputs. All steps of one level share
a step map [Φ Γ]. So runs with few levels are cheap, and the maps can be nearly exact, which leaves
no integration error for a fit to exploit.
"""

from __future__ import annotations

import collections
import math

import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import TINY, Array, Matrix
from .._runtime.lazy import cached_property
from .model import Model
from .table import HALVINGS, StepTable

#: Maximum number of steps of one level whose gradient terms are summed in one matrix product.
#: Blocks of this size make reasonably efficient products.
_MAX_BLOCK_STEPS = 16
#: Memory, in bytes, for one table of step maps. Above it, the runs are simulated in groups.
_MAX_TABLE_BYTES = 1e8
#: Number of entries from which a step map counts as large. Small maps are copied into a stack, so
#: that one NumPy call advances all runs; copying a large map costs more than a separate call.
_LARGE_MAP_ENTRIES = 2000
#: Minimum number of runs that must share a large map in a step, for one matrix-matrix product to be
#: faster than a matrix-vector product for each run.
_MIN_RUNS_PER_MAP = 3


def march(maps: Array, index: Array, starts: Array, w: Array) -> Array:
    """Run the recurrence x <- Φ x + Γ w from `starts`, with step maps [Φ Γ] from a table.

    Step j of run k takes ``maps[index[j, k]]`` and the inputs ``w[j, k]``. The result
    (steps + 1, runs, columns) holds the row [x, w] before each step, and [x, 0] after the last.
    """
    r = maps.shape[1]
    Z = np.zeros((len(index) + 1, len(starts), maps.shape[2]))
    Z[0, :, :r], Z[:-1, :, r:] = starts, w
    if maps[0].size < _LARGE_MAP_ENTRIES:
        for levels, before, after in zip(index, Z[..., None], Z[1:, :, :r, None], strict=False):
            np.matmul(maps.take(levels, 0), before, out=after)
    elif _share_maps(index):
        for levels, before, after in zip(index, Z, Z[1:, :, :r], strict=False):
            after[:] = row_products(before, maps.mT, levels)
    else:
        for run, levels in zip(Z.swapaxes(0, 1), index.T.tolist(), strict=True):
            for level, before, after in zip(levels, run, run[1:, :r], strict=False):
                maps[level].dot(before, after)
    return Z


def march_back(maps: Array, index: Array, drive: Array) -> Array:
    """The adjoint of `march`: ∂J/∂x_j (steps, runs, order) for J = Σ_j drive_j · x_j.

    x_j is the state after step j, and the derivative includes its effect on all later states.
    """
    flow, L = maps[:, :, : maps.shape[1]], drive[:, :, None].copy()
    if flow[0].size < _LARGE_MAP_ENTRIES:
        flow = np.ascontiguousarray(flow)
        for levels, later, earlier in zip(index[::-1], L[::-1], L[-2::-1], strict=False):
            earlier += later @ flow.take(levels, 0)
    elif _share_maps(index):
        for levels, later, earlier in zip(index[::-1], L[::-1], L[-2::-1], strict=False):
            earlier[:, 0] += row_products(later[:, 0], flow, levels)
    else:
        for run, levels in zip(L.swapaxes(0, 1), index[::-1].T.tolist(), strict=True):
            for level, later, earlier in zip(levels, run[::-1], run[-2::-1], strict=False):
                earlier += later @ flow[level]
    return L[:, :, 0]


def row_products(rows: Array, maps: Array, levels: Array) -> Array:
    """``rows[k] @ maps[levels[k]]`` for each k, without copying large maps."""
    if maps[0].size < _LARGE_MAP_ENTRIES:
        return np.asarray((rows[:, None] @ maps[levels])[:, 0])
    products, order = np.empty((len(rows), maps.shape[2])), np.argsort(levels, kind="stable")
    rows, first = rows[order], 0
    for level, count in sorted(collections.Counter(levels.tolist()).items()):
        products[order[first : first + count]] = rows[first : first + count] @ maps[level]
        first += count
    return products


def _share_maps(index: Array) -> bool:
    """Whether, in an average step, enough runs share each map to pay for grouping them by map."""
    maps_per_step = 1 + np.count_nonzero(np.diff(np.sort(index))) / len(index)
    return bool(_MIN_RUNS_PER_MAP * maps_per_step <= index.shape[1])


class HeldRuns:
    """A batch of runs whose inputs are constant within each step.

    `w` (steps, runs, inputs + 1) holds the inputs w = (v, 1), of which the first `bilinear` have an
    F_k. `starts` gives each run's row in `Model.starts`. The step `lengths` broadcast to
    (steps, runs). A step of length 0 changes nothing, and so pads a short run.
    """

    #: Number of squarings in each step map. A fit needs more if its target outputs were not
    #: simulated with the same maps, as the integration errors then do not cancel.
    halvings = HALVINGS

    def __init__(self, w: Array, starts: Array, lengths: Array | float, bilinear: int) -> None:
        self.w, self.starts, self.bilinear = w, starts, bilinear
        self.lengths = np.broadcast_to(lengths, w.shape[:2])
        rows = np.roll(w, 1, axis=2)[:, :, : 1 + bilinear] * self.lengths[:, :, None]
        self.levels, index = np.unique(rows.reshape(-1, 1 + bilinear), axis=0, return_inverse=True)
        self.index = index.reshape(w.shape[:2])

    def some(self, runs: Array) -> HeldRuns:
        """The subset of the runs with these indices."""
        return HeldRuns(self.w[:, runs], self.starts[runs], self.lengths[:, runs], self.bilinear)

    def by_start(self, values: Array) -> Array:
        """Sum `values` (runs, ...) over the runs that share an initial state, to (starts, ...)."""
        sums = np.zeros((self.starts.max() + 1, *values.shape[1:]))
        np.add.at(sums, self.starts, values)
        return sums

    def table(self, model: Model, adjoint: bool = False) -> StepTable:
        """The model's step maps at every level (step length and input) that these runs use."""
        return StepTable(model.F, model.G, self.levels, self.halvings, adjoint)

    def backward(self, table: StepTable, drive: Array) -> Array:
        """The adjoint states (steps, runs, order) for J = Σ drive · x; see `march_back`."""
        return march_back(table.maps, self.index, drive)

    def forward(self, model: Model, table: StepTable) -> Array:
        """The states and inputs of all runs from the model's initial states; see `march`."""
        return march(table.maps, self.index, model.starts[self.starts], self.w)

    def respond(self, model: Model, drive: Array | None = None) -> tuple[Array, Array]:
        """The states (steps, runs, order) after each step, and the adjoint states.

        The adjoints are those of J = Σ drive · C x, and are empty if `drive` is None.
        """
        X = np.empty((*self.index.shape, model.order))
        L = np.empty(0 if drive is None else X.shape)
        groups = math.ceil(8 * len(self.levels) * model.order**2 / _MAX_TABLE_BYTES)
        for runs in np.array_split(
            np.arange(len(self.starts)), np.clip(groups, 1, len(self.starts))
        ):
            part = self if groups <= 1 else self.some(runs)
            table = part.table(model)
            X[:, runs] = part.forward(model, table)[1:, :, : model.order]
            if drive is not None:
                L[:, runs] = part.backward(table, drive[:, runs] @ model.C)
        return X, L

    def on_starts(self, table: StepTable, L: Array) -> Array:
        """The gradient (runs, order) in each run's initial state, from the adjoint states L."""
        return (L[0, :, None] @ table.maps[self.index[0], :, : L.shape[2]])[:, 0]

    def on_rates(self, model: Model, L: Array) -> Array:
        """The gradient in a constant term added to x' during each step, over the longest step.

        It is L (I - h F_0 / 2)⁻¹ h / max h, for the adjoint states L and the step length h. The
        inverse accounts for fast modes, in which most of the term's effect decays within the step.
        Steps whose lengths lie in one octave share an inverse.
        """
        longest, pushed = self.lengths.max(), np.zeros(L.shape)
        for h, steps in self._octaves:
            pushed[steps] = L[steps] @ np.linalg.inv(np.eye(model.order) - h / 2 * model.F[0])
        return pushed * (self.lengths / longest)[:, :, None]

    @cached_property
    def _octaves(self) -> list[tuple[float, Array]]:
        """For each octave of step lengths, its mean length and a mask of the steps in it."""
        octaves = np.frexp(self.lengths / self.lengths.max() + TINY)[1]
        groups = (octaves == octave for octave in np.unique(octaves))
        return [(float(self.lengths[steps].mean()), steps) for steps in groups]

    def gradient(self, table: StepTable, Z: Array, L: Array) -> tuple[Array, Array]:
        """The gradients in F and G, from the states Z of `forward` and adjoints L of `backward`."""
        blocks, owners = self._blocks
        adjoints = np.vstack([L.reshape(-1, L.shape[2]), np.zeros(L.shape[2])])
        sums = adjoints.take(blocks, 0).mT @ Z.reshape(-1, Z.shape[2]).take(blocks, 0)
        return table.gradient((owners @ sums.reshape(len(sums), -1)).reshape(table.maps.shape))

    @cached_property
    def _blocks(self) -> tuple[Array, Matrix]:
        """The step indices (blocks, size), grouped so that each block has a single level.

        Short blocks are padded with the index one past the last step. The second result is the
        sparse 0-1 matrix (levels, blocks) that sums the blocks of each level.
        """
        index = self.index.ravel()
        counts, size = np.bincount(index), min(_MAX_BLOCK_STEPS, len(index) // len(self.levels))
        needed, order = -(-counts // size), np.argsort(index, kind="stable")
        padding = np.cumsum(needed * size - counts) - (needed * size - counts)
        blocks = np.full(needed.sum() * size, len(index))
        blocks[np.arange(len(index)) + padding[index[order]]] = order
        owners = np.ones(needed.sum()), np.arange(needed.sum()), np.append(0, np.cumsum(needed))
        return blocks.reshape(-1, size), sp.csr_array(owners)
