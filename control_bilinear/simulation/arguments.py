"""The arguments of the time responses, under python-control's names and aliases."""

from typing import Any

import numpy as np

from .._arguments.arrays import read_states, real_array, real_vector
from .._arguments.labelled import ordered, read_columns
from .._linalg.matrices import Array
from ..system.convert import as_system
from ..system.derived import state_values
from ..system.mapped import System

#: For each short keyword of python-control, the argument's full name and its default value.
_ALIASES = {
    "T": ("timepts", None),
    "U": ("inputs", 0),
    "X0": ("initial_state", 0),
    "T_num": ("timepts_num", None),
    "return_x": ("return_states", False),
    "input": ("input_indices", None),
    "output": ("output_indices", None),
}


def aliased(aliases: dict[str, Any], **values: Any) -> list[Any]:
    """The `values` in order, each replaced by the value in `aliases` under the same keyword.

    Raises TypeError for an unknown alias, or if an argument was also given under its full name.
    """
    for alias in aliases:
        if alias not in values:
            raise TypeError(f"got an unexpected keyword argument {alias!r}")
        (name, default), value = _ALIASES[alias], values[alias]
        if not (value is None or (type(value) is type(default) and value == default)):
            raise TypeError(f"give either {name} or its alias {alias}, not both")
    return list((values | aliases).values())


def is_list(sys: Any) -> bool:
    """Whether the caller gave a list of systems, and so gets a list of responses."""
    return isinstance(sys, list | tuple)


def read_systems(sys: Any) -> list[System]:
    """The argument `sys`, which is one system or a list of them, as a list of checked systems."""
    if not is_list(sys):
        return [as_system(sys)]
    if not sys:
        raise ValueError("sys is an empty list; give one system or more")
    return [as_system(one) for one in sys]


def selected(sys: System, outputs: Any, inputs: Any) -> System:
    """The subsystem with these outputs and inputs (None for all), under the name of `sys`."""
    if outputs is None and inputs is None:
        return sys
    part = sys[
        slice(None) if outputs is None else outputs, slice(None) if inputs is None else inputs
    ]
    part.name = sys.name
    return part


def read_amplitudes(amplitude: Any, whole: System, part: System) -> Array:
    """The step height for each input of the subsystem `part`.

    `amplitude` may list either the inputs of `part` or all inputs of the system `whole`.
    """
    if (columns := read_columns(amplitude)) and len(columns.values) != whole.ninputs:
        whole = part
    heights = real_array(ordered(amplitude, whole.input_labels, "amplitude"), "amplitude")
    if heights.size != whole.ninputs:
        return real_vector(heights, "amplitude", part.ninputs)
    heights = real_vector(heights, "amplitude", whole.ninputs)
    return heights[[whole.input_index[label] for label in part.input_labels]]


def read_starts(initial_state: Any, sys: Any, traces: int) -> Array:
    """The state (traces, n) that each trace starts from."""
    starts = real_array(state_values(initial_state, sys, "initial_state"), "initial_state")
    n = sys.nstates
    if starts.shape == (n, traces):
        return starts.T
    return np.broadcast_to(real_vector(starts, "initial_state", n), (traces, n))


def read_initial_states(states: Any, sys: Any) -> Array:
    """The argument `initial_states` as a checked array (n, count), with a state in each column."""
    states = state_values(states, sys, "initial_states")
    return read_states(states, "initial_states", sys.nstates).reshape(sys.nstates, -1)
