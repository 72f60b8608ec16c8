"""What exports and filters need to know of a system: its start, range and explicit matrices."""

from typing import Any

import numpy as np

from .._linalg.matrices import Array, dense
from ..input_range import InputRange, in_order_of, limits_of
from .bilinear import BilinearSS
from .mapped import System


def starts_of(sys: System) -> Array:
    """The starts (count, n) that the model was made for, or else zero."""
    for report in (sys.reduction, sys._bilinear.reduction):
        if report is not None and report.initial_states is not None:
            return report.project(report.initial_states).T
    return np.zeros((1, sys.nstates))


def range_of(sys: System, inputs: Any = None) -> Array | None:
    """The limits (2, m) of the inputs: those given, or else the report's, if there are any."""
    if inputs is None and (inputs := getattr(sys.reduction, "inputs", None)) is None:
        return None
    if not isinstance(inputs, InputRange):
        raise TypeError(f"inputs must be an InputRange(low, high), not {type(inputs).__name__}")
    return np.array(limits_of(in_order_of(inputs, sys.input_labels), sys.ninputs)[:2])


def explicit(sys: BilinearSS) -> tuple[Array, dict[int, Array]]:
    """[A B drift] and the N_k that are not zero, each times the inverse of E."""
    rate = sys._mass.solve(np.column_stack([dense(sys.A), sys.B, sys.drift]))
    return rate, {k: sys._mass.solve(dense(sys.N[k])) for k in sys._bilinear_inputs}
