"""A bilinear system in discrete time."""

from typing import Any

import numpy as np

from .._arguments.names import check_labels, check_name
from .._linalg.matrices import Array
from .hold import Hold
from .linearizable import Linearizable

#: At this size one step takes about a second.
_MOST_STATES = 1000
#: The limits of the cache of step matrices. An optimizer varies one input of a run at a time and so
#: asks for the others again; the limits keep a long simulation from filling memory.
_CACHE_BYTES, _CACHE_ENTRIES = 2**25, 4096


class SampledSystem(Linearizable):
    """What `sample` returns: the exact steps for held inputs, with exact Jacobians."""

    def __init__(self, sys: Linearizable, Ts: Any, **names: Any) -> None:
        core, self._input_map = sys._bilinear, sys._input_map
        self._hold = Hold.of(core, Ts, "sample", _MOST_STATES)
        self._sensors = core.C, core.D, core.offset
        self._changes: dict[bytes, Array] = {}
        sizes = {"inputs": sys.ninputs, "outputs": sys.noutputs, "states": sys.nstates}
        for kind, size in sizes.items():
            names[kind] = check_labels(names.get(kind), kind, size)
        check_name(names.get("name"))
        super().__init__(self._update, self._output, dt=self._hold.period, **names)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_changes": {}}

    def _change(self, v: Array) -> Array:
        if not np.isfinite(v).all():
            raise ValueError(f"the input of {self.name} is {v}; every entry must be finite")
        key = v[self._hold.inputs].tobytes()
        if (change := self._changes.get(key)) is None:
            change = self._hold.change(v)
            if len(self._changes) >= min(_CACHE_ENTRIES, _CACHE_BYTES / change.nbytes):
                self._changes.clear()
            self._changes[key] = change
        return change

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        if (len(x), len(u)) != (self.nstates, self.ninputs):
            raise ValueError(
                f"{self.name} has {self.nstates} states and {self.ninputs} inputs, "
                f"but was given {len(x)} and {len(u)}"
            )
        v = self._values(np.asarray(u, dtype=float))
        return x + self._change(v) @ np.concatenate([x, v, [1]])

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        C, D, offset = self._sensors
        return C @ x + D @ self._fed_through(u, D) + offset

    def _jacobians(self, x: Array, v: Array) -> tuple[Array, ...]:
        change, n = self._change(v), self.nstates
        B = change[:, n:-1].copy()
        B[:, self._hold.inputs] += (self._hold.slopes(v) @ np.concatenate([x, v, [1]])).T
        return np.eye(n) + change[:, :n], B, *self._sensors[:2]
