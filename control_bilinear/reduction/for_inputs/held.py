"""Runs whose inputs are held over each step, all advanced together, and their adjoint.

The bilinear inputs take a limited number of levels. So the map of one step is prepared once for
each level, and can afford to be nearly exact: the fit has no integration error to exploit. It is
the two-stage SDIRK method, which damps stiff poles, on a fraction of the step, and then squared.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._linalg.matrices import Array, Matrix
from ..._runtime.lazy import cached_property
from ...simulation.projected.schedule import GAMMA
from .model import Model

_STAGE = (1 - GAMMA) / GAMMA
#: The squarings. With three, the error in a mode is below 0.1% of it per step.
_HALVINGS = 3
#: The steps of one level are summed in blocks of this many, by matrix products.
_BLOCK = 16
#: The tables of a large model are made for a few runs at a time, in this many bytes.
_TABLE_BYTES = 1e8
#: The maps are worked on in chunks of this many entries, which stay in the processor's cache.
_CHUNK = 12_000


class Tables(NamedTuple):
    """The (order, order + inputs + 1) maps of a step, and in chunks those of its parts."""

    whole: Array
    chunks: list[tuple[slice, list[Array]]]


class HeldRuns:
    """The inputs w = (v, 1) as (steps, runs, inputs + 1), and the start of each run."""

    def __init__(self, w: Array, starts: Array, step: float, bilinear: int) -> None:
        self.w, self.starts, self.step, self.bilinear = w, starts, step, bilinear
        rows = np.roll(w, 1, axis=2)[:, :, : 1 + bilinear].reshape(-1, 1 + bilinear)
        self.levels, index = np.unique(rows, axis=0, return_inverse=True)
        self._index = index.reshape(w.shape[:2])

    def _some(self, runs: Array) -> HeldRuns:
        return HeldRuns(self.w[:, runs], self.starts[runs], self.step, self.bilinear)

    def tables(self, model: Model, keep: bool = True) -> Tables:
        """The map of one step for each level; with `keep`, also the maps that lead up to it."""
        h, r = GAMMA * self.step / 2**_HALVINGS, model.order
        whole, chunks = np.empty((len(self.levels), r, r + model.G.shape[1])), []
        count = max(_CHUNK // whole[0].size, 1)
        for some in (slice(k, k + count) for k in range(0, len(whole), count)):
            inverse = np.linalg.inv(np.eye(r) - np.tensordot(h * self.levels[some], model.F, 1))
            stage = np.concatenate([inverse, inverse @ (h * model.G)], axis=2)
            maps = [stage, (1 - _STAGE) * stage + _STAGE * _twice(stage)]
            for _ in range(_HALVINGS):
                maps.append(_twice(maps[-1]))
            whole[some] = maps.pop()
            chunks += [(some, maps)] * keep
        return Tables(whole, chunks)

    def on_rates(self, model: Model, L: Array) -> Array:
        """Adjoints for a push on x' during a step, which a fast mode has forgotten by its end."""
        return L @ np.linalg.inv(np.eye(model.order) - self.step / 2 * model.F[0])

    def forward(self, model: Model, table: Array) -> Array:
        """(x, w) before each step, and x after the last, as (steps + 1, runs, columns)."""
        r = model.order
        Z = np.zeros((len(self.w) + 1, len(self.starts), table.shape[2], 1))
        Z[0, :, :r, 0], Z[:-1, :, r:, 0] = model.starts[self.starts], self.w
        for levels, before, after in zip(self._index, Z, Z[1:, :, :r], strict=False):
            np.matmul(table.take(levels, 0), before, out=after)
        return Z[..., 0]

    def backward(self, table: Array, drive: Array) -> Array:
        """The derivatives of Σ drive · x in the state after each step, as (steps, runs, order)."""
        flow, L = np.ascontiguousarray(table[:, :, : table.shape[1]]), drive[:, :, None].copy()
        for levels, later, earlier in zip(self._index[::-1], L[::-1], L[-2::-1], strict=False):
            earlier += later @ flow.take(levels, 0)
        return L[:, :, 0]

    def respond(self, model: Model, drive: Array | None = None) -> tuple[Array, Array]:
        """The states after each step, and for a drive on the outputs their adjoints."""
        X = np.empty((*self._index.shape, model.order))
        L = np.empty(0 if drive is None else X.shape)
        groups = math.ceil(8 * len(self.levels) * model.order**2 / _TABLE_BYTES)
        for runs in np.array_split(np.arange(len(self.starts)), min(groups, len(self.starts))):
            part = self if groups == 1 else self._some(runs)
            table = part.tables(model, keep=False).whole
            X[:, runs] = part.forward(model, table)[1:, :, : model.order]
            if drive is not None:
                L[:, runs] = part.backward(table, drive[:, runs] @ model.C)
        return X, L

    def gradient(self, tables: Tables, Z: Array, L: Array) -> tuple[Array, Array]:
        """The gradients in F and G, from the results of `forward` and `backward`."""
        blocks, owners = self._blocks
        r = L.shape[2]
        adjoints = np.vstack([L.reshape(-1, r), np.zeros(r)])
        sums = adjoints.take(blocks, 0).mT @ Z.reshape(-1, Z.shape[2]).take(blocks, 0)
        on_maps = (owners @ sums.reshape(len(sums), -1)).reshape(tables.whole.shape)
        total = np.zeros((self.levels.shape[1], *on_maps.shape[1:]))
        for some, (stage, *squared) in tables.chunks:
            on_map = on_maps[some]
            for table in squared[::-1]:
                on_map = _through_twice(table, on_map)
            on_map = (1 - _STAGE) * on_map + _STAGE * _through_twice(stage, on_map)
            on_rate = stage[:, :, :r].mT @ _times_transpose(on_map, stage)
            total += np.tensordot(self.levels[some].T, on_rate, 1)
        total *= GAMMA * self.step / 2**_HALVINGS
        return total[:, :, :r], total[0, :, r:]

    @cached_property
    def _blocks(self) -> tuple[Array, Matrix]:
        """The steps in blocks of one level, padded by the next index; and each level's blocks."""
        index = self._index.ravel()
        counts = np.bincount(index)
        needed, order = -(-counts // _BLOCK), np.argsort(index, kind="stable")
        padding = np.cumsum(needed * _BLOCK - counts) - (needed * _BLOCK - counts)
        blocks = np.full(needed.sum() * _BLOCK, len(index))
        blocks[np.arange(len(index)) + padding[index[order]]] = order
        owners = np.ones(needed.sum()), np.arange(needed.sum()), np.append(0, np.cumsum(needed))
        return blocks.reshape(-1, _BLOCK), sp.csr_array(owners)


def _twice(T: Array) -> Array:
    """Two steps of the maps T = [Φ Γ], which are the top rows of [Φ Γ; 0 I]."""
    r = T.shape[1]
    twice = T[:, :, :r] @ T
    twice[:, :, r:] += T[:, :, r:]
    return twice


def _times_transpose(M: Array, T: Array) -> Array:
    """M [Φ Γ; 0 I]'."""
    return np.concatenate([M @ T.mT, M[:, :, T.shape[1] :]], axis=2)


def _through_twice(T: Array, M: Array) -> Array:
    """The gradient in T, for the gradient M in `_twice(T)`."""
    return T[:, :, : T.shape[1]].mT @ M + _times_transpose(M, T)
