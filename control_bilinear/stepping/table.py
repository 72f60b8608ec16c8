"""A table of step maps x -> Φ x + Γ w, one for each step length and constant input.

A level is the row h (1, v), for a step of length h with the bilinear inputs held at v. Its map is
one step of length h / 2^s by the two-stage SDIRK method, which damps stiff poles, squared s times.
Unlike `exponential.expm1`, this has a cost that does not grow with the stiffness, and a cheap
gradient.
"""

import math

import numpy as np

from .._linalg.matrices import Array

#: The diagonal coefficient that makes the two-stage SDIRK method L-stable.
GAMMA = 1 - math.sqrt(0.5)
#: An SDIRK step is (1 - STAGE) S + STAGE S², where S is a backward Euler step of length GAMMA h.
STAGE = (1 - GAMMA) / GAMMA
#: Default number of squarings. With three, the error per step in a decaying mode is below 0.1%.
HALVINGS = 3
#: Number of matrix entries in the maps that are processed at once, to stay in the CPU cache.
_CHUNK_ENTRIES = 12_000


class StepTable:
    """The step maps x -> Φ x + Γ w of the model x' = (F_0 + Σ v_k F_k) x + G w.

    Each row h (1, v) of `levels` is a step of length h with v held. `maps` holds its [Φ Γ].
    """

    def __init__(
        self, F: Array, G: Array, levels: Array, halvings: int = HALVINGS, adjoint: bool = False
    ) -> None:
        """With `adjoint`, the intermediate maps of the squarings are stored for `gradient`."""
        r = len(G)
        self._substeps = GAMMA / 2**halvings * levels
        self._chunks: list[tuple[slice, list[Array]]] = []
        self.maps = np.empty((len(levels), r, r + G.shape[1]))
        count = max(_CHUNK_ENTRIES // max(self.maps[0].size, 1), 1)
        for some in (slice(k, k + count) for k in range(0, len(levels), count)):
            h = self._substeps[some]
            inverse = np.linalg.inv(np.eye(r) - np.tensordot(h, F, 1))
            stage = np.concatenate([inverse, h[:, :1, None] * (inverse @ G)], axis=2)
            maps = [stage, (1 - STAGE) * stage + STAGE * _twice(stage)]
            for _ in range(halvings):
                maps.append(_twice(maps[-1]))
            self.maps[some] = maps.pop()
            self._chunks += [(some, maps)] * adjoint

    def gradient(self, on_maps: Array) -> tuple[Array, Array]:
        """The gradients in F and G, by the chain rule from the gradient `on_maps` in `maps`."""
        r = on_maps.shape[1]
        total = np.zeros((self._substeps.shape[1], *on_maps.shape[1:]))
        for some, (stage, *squared) in self._chunks:
            on_map = on_maps[some]
            for table in squared[::-1]:
                on_map = _through_twice(table, on_map)
            on_map = (1 - STAGE) * on_map + STAGE * _through_twice(stage, on_map)
            on_rate = stage[:, :, :r].mT @ _times_transpose(on_map, stage)
            total += np.tensordot(self._substeps[some].T, on_rate, 1)
        return total[:, :, :r], total[0, :, r:]


def _twice(T: Array) -> Array:
    """The map of two steps with T = [Φ Γ]: the top rows of the square of [Φ Γ; 0 I]."""
    r = T.shape[1]
    twice = T[:, :, :r] @ T
    twice[:, :, r:] += T[:, :, r:]
    return twice


def _times_transpose(M: Array, T: Array) -> Array:
    """The product of M with the transpose of [Φ Γ; 0 I], where T = [Φ Γ]."""
    return np.concatenate([M @ T.mT, M[:, :, T.shape[1] :]], axis=2)


def _through_twice(T: Array, M: Array) -> Array:
    """The gradient in T, by the chain rule from the gradient M in `_twice(T)`."""
    return T[:, :, : T.shape[1]].mT @ M + _times_transpose(M, T)
