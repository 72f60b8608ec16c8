"""Conversion of python-control systems and of function arguments to a `BilinearSS`."""

from collections.abc import Iterable
from typing import Any

import control as ct

from .bilinear import BilinearSS
from .derived import signal_names
from .mapped import MappedSS, System
from .matrices import read_statespace


def bilinear_ss(*args: Any, **kwargs: Any) -> BilinearSS:
    r"""Create a bilinear system, as `control.ss` creates a linear one.

    .. math:: E \dot x = A x + \sum_k u_k N_k x + B u + \text{drift}, \qquad
              y = C x + D u + \text{offset}

    Call it as ``bilinear_ss(A, N, B, C[, D])`` or as ``bilinear_ss(statespace, N)``. The second
    form keeps the signal names of the linear system.

    Parameters
    ----------
    *args
        The matrices, shaped as for `BilinearSS`, or a continuous-time `control.StateSpace`
        and `N`.
    **kwargs
        `E`, `drift`, `offset` and the names, as for `BilinearSS`.

    Returns
    -------
    BilinearSS
        The system.

    Examples
    --------
    >>> lag = ct.ss(-1, 1, 1, 0, inputs="valve", outputs="level")
    >>> cb.bilinear_ss(lag, 0.5, name="tank")
    <BilinearSS tank: 1 states, ['valve'] -> ['level']>
    """
    if not args or not isinstance(args[0], ct.InputOutputSystem):
        return BilinearSS(*args, **kwargs)
    linear, *rest = args
    if not isinstance(linear, ct.StateSpace):
        raise TypeError(
            f"bilinear_ss(statespace, N) needs a StateSpace, not a {type(linear).__name__}: "
            "N refers to its states"
        )
    if "N" in kwargs:
        rest.append(kwargs.pop("N"))
    if len(rest) != 1:
        raise TypeError("call bilinear_ss(statespace, N) or bilinear_ss(A, N, B, C, D)")
    A, _, B, C, D, *_ = read_statespace(linear, "the StateSpace")
    return BilinearSS(A, rest[0], B, C, D, **{**signal_names(linear), **kwargs})


def as_bilinear(sys: Any, name: str = "sys") -> BilinearSS:
    """Return the argument called `name` as a `BilinearSS`; a `StateSpace` has N = 0."""
    if isinstance(sys, BilinearSS):
        return sys
    if isinstance(sys, ct.StateSpace):
        return bilinear_ss(sys, None, name=sys.name)
    if isinstance(sys, MappedSS):
        raise TypeError(
            f"{name} is a MappedSS, and Gramians and norms are not defined through its formulas. "
            "Pass its .bilinear, whose inputs are the formulas' values."
        )
    if isinstance(sys, ct.InputOutputSystem) and sys.isdtime(strict=True):
        raise TypeError(
            f"{name} must be a BilinearSS or a StateSpace, and is discrete-time (dt = {sys.dt}); "
            "pass the continuous model. To simulate a sampled one, use ct.input_output_response."
        )
    raise TypeError(
        f"{name} must be a BilinearSS or a StateSpace, not {type(sys).__name__}. Convert a "
        "transfer function with control.ss, and a nonlinear system with bilinear_reduce or "
        "carleman."
    )


def as_system(sys: Any, name: str = "sys") -> System:
    """Like `as_bilinear`, but a `MappedSS` is accepted too, and returned unchanged."""
    return sys if isinstance(sys, MappedSS) else as_bilinear(sys, name)


def as_model_of(sys: Any, rom: Any, name: str = "rom", read: Any = as_bilinear) -> Any:
    """Convert `rom` with the function `read`, and check its numbers of inputs and outputs.

    They must equal those of `sys`, unless `sys` is None. `name` is the argument's name in messages.
    """
    model = read(rom, name)
    if sys is not None and model.shape != sys.shape:
        raise ValueError(
            f"{name} has {model.ninputs} inputs and {model.noutputs} outputs; "
            f"expected {sys.ninputs} and {sys.noutputs}, as sys has"
        )
    return model


def as_models_of(sys: Any, roms: Any, read: Any = as_bilinear) -> list[Any]:
    """Apply `as_model_of` to one model or to a sequence of models, and return a list."""
    several = isinstance(roms, Iterable) and not isinstance(roms, str | ct.InputOutputSystem)
    models = [as_model_of(sys, rom, "roms", read) for rom in (roms if several else [roms])]
    if not models:
        raise ValueError("roms is empty; give at least one model")
    return models
