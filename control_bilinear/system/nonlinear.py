"""A general nonlinear plant, treated as a black box whose functions can only be evaluated."""

from collections.abc import Callable
from typing import Any, TypeAlias

import cloudpickle
import control as ct
import numpy as np

from .._linalg.matrices import Array
from ..errors import UnstableSystemError
from .convert import as_system
from .mapped import System
from .provenance import Provenance
from .sampled import SampledSystem


class NonlinearPlant:
    """A wrapper of the user's `NonlinearIOSystem` that checks each value of its functions.

    It has the same attributes for names and sizes as a `BilinearSS`.
    """

    _input_map = None
    #: The number of evaluations of `rate`, a measure of the work spent on the plant.
    calls = 0

    def __init__(self, system: ct.NonlinearIOSystem) -> None:
        if not (system.nstates and system.ninputs and system.noutputs):
            raise ValueError(
                f"{system.name} must declare its states, inputs and outputs, at least one of each, "
                "as in ct.nlsys(update, output, states=3, inputs=1, outputs=1)"
            )
        self.system, self.name, self._provenance = system, system.name, Provenance(system.name)
        self.nstates, self.ninputs, self.noutputs = system.nstates, system.ninputs, system.noutputs
        self.input_labels, self.output_labels = system.input_labels, system.output_labels
        self.state_labels = system.state_labels
        self.shape = self.noutputs, self.ninputs

    def __reduce__(self) -> tuple[Any, ...]:
        """Use cloudpickle, as pickle cannot send lambdas or interconnections to other processes."""
        return _unpickled, (cloudpickle.dumps(self.system),)

    def rate(self, t: float, x: Array, u: Array) -> Array:
        """The state derivative x' = f(t, x, u), of shape (n,)."""
        self.calls += 1
        return self._checked(self.system.dynamics, "update", self.nstates, t, x, u)

    def output(self, t: float, x: Array, u: Array) -> Array:
        """The output y = h(t, x, u), of shape (p,)."""
        return self._checked(self.system.output, "output", self.noutputs, t, x, u)

    def _checked(
        self, function: Callable[..., Array], kind: str, size: int, t: float, x: Array, u: Array
    ) -> Array:
        cause, is_infinite = None, False
        try:
            values = function(t, x.copy(), u.copy())
        except Exception as error:  # the caller's code, which may raise anything
            cause, fault = error, f"raised {error!r}"
        else:
            if len(values) == size and values.dtype.kind in "fiub" and np.isfinite(values).all():
                return values
            fault = f"returned NaN or no real number, {_brief(values)},"
            if len(values) != size:
                fault = f"returned {len(values)} values, and not {size},"
            elif values.dtype.kind == "f" and np.isinf(values).any():
                fault, is_infinite = "blows up to infinity", True
        raise (UnstableSystemError if is_infinite else PlantFault)(
            f"the {kind} function of {self.name} {fault} at t = {t:.6g}, with u = {_brief(u)} and "
            f"x = {_brief(x)}. Narrow the inputs, give another initial state, or guard the "
            "function, as in np.sqrt(np.maximum(x, 0))."
        ) from cause


class PlantFault(ValueError):
    """The update or output function of a plant raised, or returned NaN or a wrong shape or type."""


def _brief(values: Array) -> str:
    return np.array2string(values, precision=6, threshold=8)


def _unpickled(pickled: bytes) -> NonlinearPlant:
    return NonlinearPlant(cloudpickle.loads(pickled))


Plant: TypeAlias = System | NonlinearPlant


def as_plant(sys: Any) -> Plant:
    """Like `as_system`, but wrap any other continuous `NonlinearIOSystem` in a `NonlinearPlant`."""
    if not isinstance(sys, ct.NonlinearIOSystem):
        return as_system(sys)
    if not (sys.isctime() or isinstance(sys, SampledSystem)):
        raise ValueError(
            f"sys is discrete-time (dt = {sys.dt}); only continuous time works. Simulate it with "
            "control.input_output_response, and give its responses to bilinear_fit."
        )
    is_ours = isinstance(sys, System | SampledSystem | ct.StateSpace)
    return as_system(sys) if is_ours else NonlinearPlant(sys)
