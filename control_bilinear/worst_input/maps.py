"""The maps of held steps, which all runs and sweeps of a search share."""

import itertools

import numpy as np

from .._linalg.matrices import Array
from ..stepping.exponential import doubled
from ..stepping.model import Model
from ..stepping.region import Region
from ..stepping.table import StepTable

#: The maps that are kept, in bytes.
_TABLE_BYTES = 3e8


class MapCache:
    """The maps of the steps that have been asked for. The first map changes nothing."""

    def __init__(self, model: Model, region: Region) -> None:
        self._model, self._region = model, region
        self._eye = np.eye(model.order, model.order + model.G.shape[1])
        self.capacity = int(_TABLE_BYTES / self._eye.nbytes)
        self.maps, self._slots = self._eye[None], dict[tuple[float, float], int]()
        self._mix = np.random.default_rng(0).uniform(1, 2, len(region.rates))
        self._mix[region.bilinear :] = 0

    def index(self, s: Array, lengths: Array) -> Array:
        """The map for each row of s, whose first axis is the steps. It outdates earlier results."""
        rows = s.reshape(np.prod(s.shape[:-1]), -1)
        names, level = np.unique(np.einsum("jk,k->j", rows, self._mix), return_inverse=True)
        hs, length = np.unique(lengths, return_inverse=True)
        pairs = np.repeat(length, len(rows) // len(s)) * len(names) + level
        pairs, first, index = np.unique(pairs, return_index=True, return_inverse=True)
        h, name = hs[pairs // len(names)], names[pairs % len(names)]
        keys = list(zip(h.tolist(), name.tolist(), strict=True))
        new = [k for k, key in enumerate(keys) if key not in self._slots]
        if len(self._slots) + len(new) > self.capacity:
            self._slots, new = {}, list(range(len(keys)))
        if (size := 1 + len(self._slots) + len(new)) > len(self.maps):
            kept = self.maps[: 1 + len(self._slots)]
            self.maps = np.empty((max(size, min(4 * size, self.capacity)), *self._eye.shape))
            self.maps[: len(kept)] = kept
        for _, group in itertools.groupby(new, lambda k: keys[k][0]):
            some = list(group)
            self._add([keys[k] for k in some], rows[first[some]])
        return np.array([self._slots[key] for key in keys])[index].reshape(s.shape[:-1])

    def _add(self, keys: list[tuple[float, float]], s: Array) -> None:
        """Maps of one length. Most come from those of half that length, by one product."""
        model, first = self._model, 1 + len(self._slots)
        halves = np.array([self._slots.get((h / 2, name), 0) for h, name in keys])
        maps, is_known = self.maps[first : first + len(keys)], halves > 0
        maps[is_known] = doubled(self.maps[halves[is_known]] - self._eye) + self._eye
        if not is_known.all():
            v = self._region.inputs(s[~is_known])[:, : len(model.F) - 1]
            levels = keys[0][0] * np.insert(v, 0, 1, axis=1)
            maps[~is_known] = StepTable(model.F, model.G, levels).maps
        self._slots.update(zip(keys, itertools.count(first), strict=False))

    def times(self, adjoints: Array, index: Array) -> Array:
        """``adjoints[j, k] @ maps[index[j, k, c]]``, with one product for each map."""
        flat, rows = index.ravel(), np.empty((index.size, self.maps.shape[2]))
        order, adjoints = np.argsort(flat, kind="stable"), adjoints.reshape(-1, self._model.order)
        for places in np.split(order, np.flatnonzero(np.diff(flat[order])) + 1):
            rows[places] = adjoints[places // index.shape[2]] @ self.maps[flat[places[0]]]
        return rows.reshape(*index.shape, -1)
