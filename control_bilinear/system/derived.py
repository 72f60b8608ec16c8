"""Helpers for linearized, sampled and indexed systems: reading (x0, u0), and inheriting names."""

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
    """Read the arguments `x0` and `u0` as vectors of shapes (n,) and (m,).

    `x0` may be an `OperatingPoint`. If `u0` is None, it is that point's input, or else zero.
    """
    if isinstance(x0, ct.OperatingPoint):
        x0, u0 = x0.states, x0.inputs if u0 is None else u0
    u0 = ordered(0 if u0 is None else u0, sys.input_labels, "u0")
    return read(state_values(x0, sys, "x0"), "x0", sys.nstates), read(u0, "u0", sys.ninputs)


def state_values(states: Any, sys: Any, name: str) -> Any:
    """Remove the labels from an argument that gives states.

    Labelled values (a dict or a table) are put in the order of the states of `sys`. An
    `OperatingPoint` gives its state vector, and plain numbers are returned unchanged.
    """
    if isinstance(states, ct.OperatingPoint):
        return states.states
    if getattr(states, "ndim", 0) == 2 and hasattr(states, "iloc"):  # a DataFrame (n, count)
        if text_labels(states.index) is None:
            return states.to_numpy()
        states = states.set_axis(range(states.shape[1]), axis=1)
    is_plain = isinstance(states, int | float) or type(states) is np.ndarray
    return states if is_plain else ordered(states, sys.state_labels, name)


def signal_names(sys: ct.InputOutputSystem) -> dict[str, Any]:
    """The keywords `inputs`, `outputs` and `states` that give a new system the names of `sys`.

    python-control drops repeated names. If names of one kind are missing for that reason, the
    keyword holds the number of signals instead, which selects the default names.
    """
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
    """The name keywords of a system of this `kind` that is derived from `sys`.

    The keywords in `given` take precedence. With `copy_names`, the others come from `sys`.
    """
    inherited = {"name": derived_name(sys, kind), **signal_names(sys)} if copy_names else {}
    return inherited | given
