"""A bilinear system in discrete time."""

from typing import Any

import numpy as np

from .._arguments.names import check_labels, check_name
from .._linalg.matrices import Array
from .hold import Hold
from .linearizable import Linearizable

#: Maximum number of states of a sampled system. At this size one step takes about a second.
_MAX_STATES = 1000
#: Memory limit, in bytes, of the cache of step matrices, which a long simulation would overfill.
_MAX_CACHE_BYTES = 2**25
#: Maximum number of step matrices in the cache, which is emptied when it reaches either limit.
_MAX_CACHE_ENTRIES = 4096


class SampledSystem(Linearizable):
    """The result of `sample`: the exact zero-order-hold discretization, with exact Jacobians."""

    def __init__(self, sys: Linearizable, Ts: Any, **names: Any) -> None:
        core, self._input_map = sys._bilinear, sys._input_map
        self._hold = Hold.of(core, Ts, "sample", _MAX_STATES)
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
        """`Hold.change(v)`, cached by the values of the inputs that have an N_k.

        An optimizer varies one input sample at a time, and so repeats all the other steps.
        """
        if not np.isfinite(v).all():
            raise ValueError(f"the input of {self.name} is {v}; every entry must be finite")
        key = v[self._hold.inputs].tobytes()
        if (change := self._changes.get(key)) is None:
            change = self._hold.change(v)
            if len(self._changes) >= min(_MAX_CACHE_ENTRIES, _MAX_CACHE_BYTES / change.nbytes):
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
