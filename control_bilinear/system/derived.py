"""Deriving one python-control system from another: the point to do it about, and the names."""

from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np

from .._arguments.arrays import real_vector
from .._arguments.labelled import ordered, text_labels
from .._linalg.matrices import Array


def read_point(
    sys: ct.InputOutputSystem, x0: Any, u0: Any, read: Callable[..., Array] = real_vector
) -> tuple[Array, Array]:
    """The state and the input; `x0` may be an `OperatingPoint`, and `u0` None."""
    if isinstance(x0, ct.OperatingPoint):
        x0, u0 = x0.states, x0.inputs if u0 is None else u0
    u0 = ordered(0 if u0 is None else u0, sys.input_labels, "u0")
    return read(state_values(x0, sys, "x0"), "x0", sys.nstates), read(u0, "u0", sys.ninputs)


def state_values(states: Any, sys: Any, name: str) -> Any:
    """States with labels in the order of those of `sys`, and an `OperatingPoint` as its state."""
    if isinstance(states, ct.OperatingPoint):
        return states.states
    if getattr(states, "ndim", 0) == 2 and hasattr(states, "iloc"):  # a column for each start
        if text_labels(states.index) is None:
            return states.to_numpy()
        states = states.set_axis(range(states.shape[1]), axis=1)
    is_plain = isinstance(states, int | float) or type(states) is np.ndarray
    return states if is_plain else ordered(states, sys.state_labels, name)


def signal_names(sys: ct.InputOutputSystem) -> dict[str, Any]:
    """The names as keywords. python-control loses those that repeat; they get the defaults."""
    names = {"inputs": sys.input_labels, "outputs": sys.output_labels, "states": sys.state_labels}
    sizes = {kind: getattr(sys, f"n{kind}") for kind in names}
    return {kind: names[kind] if len(names[kind]) == sizes[kind] else sizes[kind] for kind in names}


def derived_name(sys: ct.InputOutputSystem, kind: str) -> str:
    """The name of a 'linearized', 'sampled' or 'indexed' system, by python-control's settings."""
    prefix, suffix = (
        ct.config.defaults[f"iosys.{kind}_system_name_{end}"] for end in ("prefix", "suffix")
    )
    return prefix + sys.name + suffix


def inherited_names(
    sys: ct.InputOutputSystem, kind: str, copy_names: bool, given: dict[str, Any]
) -> dict[str, Any]:
    """The keywords that name a derived system: those given, and else those of `sys` if wanted."""
    inherited = {"name": derived_name(sys, kind), **signal_names(sys)} if copy_names else {}
    return inherited | given
