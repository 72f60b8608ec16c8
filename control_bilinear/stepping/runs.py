"""Runs whose inputs are held over each step, all advanced together, and their adjoints.

Steps of one length and one value of the bilinear inputs share a map. So runs are cheap if those
take few levels, and the map can be nearly exact: a fit has no integration error to exploit.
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

#: The steps of one level are summed in blocks of up to this many, which make fair matrix products.
_BLOCK = 16
#: The tables of a large model are made for a few runs at a time, in this many bytes.
_TABLE_BYTES = 1e8
#: From this many entries on, copying a map to advance all runs in one call costs more than a call.
_LARGE_MAP = 2000
#: The runs that must share a large map, for one product with it to be faster than one for each.
_RUNS_PER_MAP = 3


def march(maps: Array, index: Array, starts: Array, w: Array) -> Array:
    """(x, w) before each step and x after the last, as (steps + 1, runs, columns).

    Step j of run k takes ``maps[index[j, k]]`` and the inputs ``w[j, k]``.
    """
    r = maps.shape[1]
    Z = np.zeros((len(index) + 1, len(starts), maps.shape[2]))
    Z[0, :, :r], Z[:-1, :, r:] = starts, w
    if maps[0].size < _LARGE_MAP:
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
    """The derivatives of Σ drive · x in the state after each step, as (steps, runs, order)."""
    flow, L = maps[:, :, : maps.shape[1]], drive[:, :, None].copy()
    if flow[0].size < _LARGE_MAP:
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
    if maps[0].size < _LARGE_MAP:
        return np.asarray((rows[:, None] @ maps[levels])[:, 0])
    products, order = np.empty((len(rows), maps.shape[2])), np.argsort(levels, kind="stable")
    rows, first = rows[order], 0
    for level, count in sorted(collections.Counter(levels.tolist()).items()):
        products[order[first : first + count]] = rows[first : first + count] @ maps[level]
        first += count
    return products


def _share_maps(index: Array) -> bool:
    """Whether in a typical step each map serves enough runs to pay for sorting them."""
    maps_per_step = 1 + np.count_nonzero(np.diff(np.sort(index))) / len(index)
    return bool(_RUNS_PER_MAP * maps_per_step <= index.shape[1])


class HeldRuns:
    """The inputs w = (v, 1) as (steps, runs, inputs + 1), and which start each run has.

    The `lengths` of the steps broadcast to (steps, runs). A step of length 0 changes nothing, and
    so pads a short run. The first `bilinear` inputs have an F_k.
    """

    #: The squarings in each map. Targets that were not made with the same maps need more.
    halvings = HALVINGS

    def __init__(self, w: Array, starts: Array, lengths: Array | float, bilinear: int) -> None:
        self.w, self.starts, self.bilinear = w, starts, bilinear
        self.lengths = np.broadcast_to(lengths, w.shape[:2])
        rows = np.roll(w, 1, axis=2)[:, :, : 1 + bilinear] * self.lengths[:, :, None]
        self.levels, index = np.unique(rows.reshape(-1, 1 + bilinear), axis=0, return_inverse=True)
        self.index = index.reshape(w.shape[:2])

    def some(self, runs: Array) -> HeldRuns:
        """These runs alone."""
        return HeldRuns(self.w[:, runs], self.starts[runs], self.lengths[:, runs], self.bilinear)

    def by_start(self, values: Array) -> Array:
        """For each start, the sum of the values of its runs."""
        sums = np.zeros((self.starts.max() + 1, *values.shape[1:]))
        np.add.at(sums, self.starts, values)
        return sums

    def table(self, model: Model, adjoint: bool = False) -> StepTable:
        """A model's maps at the levels of these runs."""
        return StepTable(model.F, model.G, self.levels, self.halvings, adjoint)

    def backward(self, table: StepTable, drive: Array) -> Array:
        """`march_back`, along these runs."""
        return march_back(table.maps, self.index, drive)

    def forward(self, model: Model, table: StepTable) -> Array:
        """`march`, from the model's starts."""
        return march(table.maps, self.index, model.starts[self.starts], self.w)

    def respond(self, model: Model, drive: Array | None = None) -> tuple[Array, Array]:
        """The states after each step, and for a drive on the outputs their adjoints."""
        X = np.empty((*self.index.shape, model.order))
        L = np.empty(0 if drive is None else X.shape)
        groups = math.ceil(8 * len(self.levels) * model.order**2 / _TABLE_BYTES)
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
        """The derivatives in each run's start, from the adjoints after each step."""
        return (L[0, :, None] @ table.maps[self.index[0], :, : L.shape[2]])[:, 0]

    def on_rates(self, model: Model, L: Array) -> Array:
        """The adjoints of a push on x' during each step, in units of the longest step.

        A fast mode has forgotten most of the push by the step's end. Steps within a factor of two
        count as equally long.
        """
        longest, pushed = self.lengths.max(), np.zeros(L.shape)
        for h, steps in self._octaves:
            pushed[steps] = L[steps] @ np.linalg.inv(np.eye(model.order) - h / 2 * model.F[0])
        return pushed * (self.lengths / longest)[:, :, None]

    @cached_property
    def _octaves(self) -> list[tuple[float, Array]]:
        """Each typical length of a step, and which steps are near it."""
        octaves = np.frexp(self.lengths / self.lengths.max() + TINY)[1]
        groups = (octaves == octave for octave in np.unique(octaves))
        return [(float(self.lengths[steps].mean()), steps) for steps in groups]

    def gradient(self, table: StepTable, Z: Array, L: Array) -> tuple[Array, Array]:
        """The gradients in F and G, from the results of `forward` and `march_back`."""
        blocks, owners = self._blocks
        adjoints = np.vstack([L.reshape(-1, L.shape[2]), np.zeros(L.shape[2])])
        sums = adjoints.take(blocks, 0).mT @ Z.reshape(-1, Z.shape[2]).take(blocks, 0)
        return table.gradient((owners @ sums.reshape(len(sums), -1)).reshape(table.maps.shape))

    @cached_property
    def _blocks(self) -> tuple[Array, Matrix]:
        """The steps in blocks of one level, padded by the next index; and each level's blocks."""
        index = self.index.ravel()
        counts, size = np.bincount(index), min(_BLOCK, len(index) // len(self.levels))
        needed, order = -(-counts // size), np.argsort(index, kind="stable")
        padding = np.cumsum(needed * size - counts) - (needed * size - counts)
        blocks = np.full(needed.sum() * size, len(index))
        blocks[np.arange(len(index)) + padding[index[order]]] = order
        owners = np.ones(needed.sum()), np.arange(needed.sum()), np.append(0, np.cumsum(needed))
        return blocks.reshape(-1, size), sp.csr_array(owners)
