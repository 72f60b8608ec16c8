"""Deriving one python-control system from another: the point to do it about, and the names."""

from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np

from .._arguments.arrays import real_array, real_vector
from .._linalg.matrices import Array
from ..errors import warn
from ..formulas.input_map import InputMap


def read_point(
    sys: ct.InputOutputSystem, x0: Any, u0: Any, read: Callable[..., Array] = real_vector
) -> tuple[Array, Array]:
    """The state and the input; `x0` may be an `OperatingPoint`, and `u0` None."""
    if isinstance(x0, ct.OperatingPoint):
        x0, u0 = x0.states, x0.inputs if u0 is None else u0
    return read(x0, "x0", sys.nstates), read(0 if u0 is None else u0, "u0", sys.ninputs)


def padded_vector(value: Any, name: str, size: int) -> Array:
    """A vector as python-control's `linearize` reads it: pieces are joined, and zeros appended."""
    if isinstance(value, list | tuple) and value:
        value = np.concatenate([real_array(piece, name).ravel() for piece in value])
    vector = real_array(value, name)
    if vector.ndim and 0 < vector.size <= size:
        if vector.size < size and vector.flat[-1]:
            warn(f"{name} is too short, with {vector.size} of {size} entries; padding with zeros")
        vector = np.append(vector, np.zeros(size - vector.size))
    return real_vector(vector, name, size)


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


def chained(
    jacobians: Callable[[Array, Array], tuple[Array, ...]], formulas: InputMap, x: Array, u: Array
) -> tuple[Array, ...]:
    """The Jacobians (A, B, C, D) of a system behind formulas, by the chain rule."""
    J, (A, B, C, D) = formulas.jacobian(u), jacobians(x, formulas.values(u))
    return A, B @ J, C, D @ J


def fed_through(formulas: InputMap, u: Array, D: Array) -> Array:
    """Only the values that D needs, as python-control opens a loop with inputs of zero."""
    return formulas.values(u, D.any(0))


def linearized(
    sys: ct.InputOutputSystem, matrices: tuple[Array, ...], copy_names: bool, names: dict[str, Any]
) -> ct.StateSpace:
    """The `StateSpace` with these Jacobians of `sys`."""
    names = inherited_names(sys, "linearized", copy_names, names)
    return ct.StateSpace(*matrices, sys.dt, remove_useless_states=False, **names)
