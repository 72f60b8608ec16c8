"""A bilinear system in discrete time."""

from typing import Any

import control as ct
import numpy as np

from .._arguments.names import check_labels, check_name
from .._linalg.matrices import Array
from .base import SystemBase
from .derived import chained, fed_through, inherited_names, linearized, padded_vector, read_point
from .hold import Hold

#: At this size one step takes about a second.
_MOST_STATES = 1000
#: The limits of the cache of step matrices. An optimizer varies one input of a run at a time and so
#: asks for the others again; the limits keep a long simulation from filling memory.
_CACHE_BYTES, _CACHE_ENTRIES = 2**25, 4096


def require_hold(method: Any, alpha: Any, prewarp_frequency: Any) -> None:
    """Refuse python-control's other ways to sample."""
    if method != "zoh":
        raise ValueError(
            f"method {method!r} is not offered for a bilinear system. Use 'zoh', which is exact "
            "for held inputs, or sample a linearization."
        )
    if alpha is not None or prewarp_frequency is not None:
        raise ValueError("alpha and prewarp_frequency do not apply to 'zoh'; leave them out")


class SampledSystem(ct.NonlinearIOSystem):
    """What `BilinearSS.sample` returns: the exact steps for held inputs, with exact Jacobians."""

    def __init__(self, sys: SystemBase, Ts: Any, **names: Any) -> None:
        core = sys._bilinear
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

    def _change(self, u: Array) -> Array:
        if not np.isfinite(u).all():
            raise ValueError(f"the input of {self.name} is {u}; every entry must be finite")
        key = u[self._hold.inputs].tobytes()
        if (change := self._changes.get(key)) is None:
            change = self._hold.change(u)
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
        return self._step(x, np.asarray(u, dtype=float))

    def _step(self, x: Array, u: Array) -> Array:
        return x + self._change(u) @ np.concatenate([x, u, [1]])

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        C, D, offset = self._sensors
        return C @ x + D @ u + offset

    def linearize(
        self,
        x0: Any,
        u0: Any = None,
        t: float = 0,
        params: dict[str, Any] | None = None,
        eps: float = 1e-6,
        copy_names: bool = False,
        **kwargs: Any,
    ) -> ct.StateSpace:
        """The exact Jacobians of a step. The arguments are as for `BilinearSS.linearize`."""
        x, u = read_point(self, x0, u0, padded_vector)
        return linearized(self, self._jacobians(x, u), copy_names, kwargs)

    def _jacobians(self, x: Array, u: Array) -> tuple[Array, ...]:
        change, n = self._change(u), self.nstates
        B = change[:, n:-1].copy()
        B[:, self._hold.inputs] += (self._hold.slopes(u) @ np.concatenate([x, u, [1]])).T
        return np.eye(n) + change[:, :n], B, *self._sensors[:2]


class SampledMappedSystem(SampledSystem):
    """What `MappedSS.sample` returns: the same steps, behind the formulas."""

    def __init__(self, sys: SystemBase, Ts: Any, **names: Any) -> None:
        assert sys._input_map is not None
        self._input_map = sys._input_map
        super().__init__(sys, Ts, **names)

    def _step(self, x: Array, u: Array) -> Array:
        return super()._step(x, self._input_map.values(u))

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return super()._output(t, x, fed_through(self._input_map, u, self._sensors[1]), params)

    def _jacobians(self, x: Array, u: Array) -> tuple[Array, ...]:
        return chained(super()._jacobians, self._input_map, x, u)


def sampled(
    sys: SystemBase, Ts: Any, name: str | None, copy_names: bool, names: dict[str, Any]
) -> SampledSystem:
    """The discrete-time system, with the names that `sample` was asked for."""
    names = inherited_names(sys, "sampled", copy_names, names)
    kind = SampledSystem if sys._input_map is None else SampledMappedSystem
    return kind(sys, Ts, **names | ({} if name is None else {"name": name}))
