"""A cache of step maps, shared by all runs and sweeps of one search.

The map of a step with held inputs is the matrix M in x_next = M @ (x, w), where w = (v, 1) holds
the inputs. It depends only on the step's length and on the bilinear coordinates.
"""

import itertools

import numpy as np

from .._linalg.matrices import Array
from ..stepping.exponential import doubled
from ..stepping.model import Model
from ..stepping.region import Region
from ..stepping.table import StepTable

#: Memory limit of the cached maps, in bytes.
_MAX_CACHE_BYTES = 3e8


class MapCache:
    """The step maps computed on demand, stacked in the array `maps`.

    ``maps[0]`` leaves the state unchanged, and serves for the steps before a run begins.
    """

    def __init__(self, model: Model, region: Region) -> None:
        self._model, self._region = model, region
        self._eye = np.eye(model.order, model.order + model.G.shape[1])
        self.capacity = int(_MAX_CACHE_BYTES / self._eye.nbytes)
        self.maps, self._slots = self._eye[None], dict[tuple[float, float], int]()
        # A linear combination with random weights serves as a hash of the bilinear coordinates.
        self._weights = np.random.default_rng(0).uniform(1, 2, len(region.rates))
        self._weights[region.bilinear :] = 0

    def index(self, s: Array, lengths: Array) -> Array:
        """The positions in `maps` for the coordinates `s` (steps, ..., count) and step `lengths`.

        Missing maps are computed. A full cache is emptied first, so each call invalidates the
        indices that earlier calls returned.
        """
        rows = s.reshape(np.prod(s.shape[:-1]), -1)
        hashes, level = np.unique(np.einsum("jk,k->j", rows, self._weights), return_inverse=True)
        hs, length = np.unique(lengths, return_inverse=True)
        pairs = np.repeat(length, len(rows) // len(s)) * len(hashes) + level
        pairs, first, index = np.unique(pairs, return_index=True, return_inverse=True)
        h, hashed = hs[pairs // len(hashes)], hashes[pairs % len(hashes)]
        keys = list(zip(h.tolist(), hashed.tolist(), strict=True))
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
        """Compute and store the maps for `keys`, which all have the same step length.

        If the map of half that length is cached, as it mostly is, one matrix product gives the new
        map.
        """
        model, first = self._model, 1 + len(self._slots)
        halves = np.array([self._slots.get((h / 2, hashed), 0) for h, hashed in keys])
        maps, is_known = self.maps[first : first + len(keys)], halves > 0
        maps[is_known] = doubled(self.maps[halves[is_known]] - self._eye) + self._eye
        if not is_known.all():
            v = self._region.inputs(s[~is_known])[:, : len(model.F) - 1]
            levels = keys[0][0] * np.insert(v, 0, 1, axis=1)
            maps[~is_known] = StepTable(model.F, model.G, levels).maps
        self._slots.update(zip(keys, itertools.count(first), strict=False))

    def times(self, adjoints: Array, index: Array) -> Array:
        """``adjoints[j, k] @ maps[index[j, k, c]]`` for all j, k and c, grouped by distinct map."""
        flat, rows = index.ravel(), np.empty((index.size, self.maps.shape[2]))
        order, adjoints = np.argsort(flat, kind="stable"), adjoints.reshape(-1, self._model.order)
        for places in np.split(order, np.flatnonzero(np.diff(flat[order])) + 1):
            rows[places] = adjoints[places // index.shape[2]] @ self.maps[flat[places[0]]]
        return rows.reshape(*index.shape, -1)
