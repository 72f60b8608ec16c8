"""Deriving one python-control system from another: the point to do it about, and the names."""

from collections.abc import Callable
from typing import Any

import control as ct

from .._arguments.arrays import real_vector
from .._linalg.matrices import Array


def read_point(
    sys: ct.InputOutputSystem, x0: Any, u0: Any, read: Callable[..., Array] = real_vector
) -> tuple[Array, Array]:
    """The state and the input; `x0` may be an `OperatingPoint`, and `u0` None."""
    if isinstance(x0, ct.OperatingPoint):
        x0, u0 = x0.states, x0.inputs if u0 is None else u0
    return read(x0, "x0", sys.nstates), read(0 if u0 is None else u0, "u0", sys.ninputs)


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
