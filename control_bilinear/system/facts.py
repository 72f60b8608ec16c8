"""A system's initial states, input range and explicit form, as exports and filters need them."""

from typing import Any

import numpy as np

from .._linalg.matrices import Array, dense
from ..input_range import InputRange, in_order_of, limits_of
from .bilinear import BilinearSS
from .mapped import System


def starts_of(sys: System) -> Array:
    """The initial states (count, n) that a reduced model was made for, in its own coordinates.

    A system whose report has no initial states gets one row of zeros.
    """
    for report in (sys.reduction, sys._bilinear.reduction):
        if report is not None and report.initial_states is not None:
            return report.project(report.initial_states).T
    return np.zeros((1, sys.nstates))


def range_of(sys: System, inputs: Any = None) -> Array | None:
    """The lower and upper limits (2, m) of the inputs, or None if they are unknown.

    They come from the `InputRange` `inputs` if it is given, and otherwise from the reduction
    report.
    """
    if inputs is None and (inputs := getattr(sys.reduction, "inputs", None)) is None:
        return None
    if not isinstance(inputs, InputRange):
        raise TypeError(f"inputs must be an InputRange(low, high), not {type(inputs).__name__}")
    return np.array(limits_of(in_order_of(inputs, sys.input_labels), sys.ninputs)[:2])


def explicit(sys: BilinearSS) -> tuple[Array, dict[int, Array]]:
    """The dense matrix E⁻¹ [A B drift], and a dict from k to E⁻¹ N_k for each nonzero N_k."""
    rate = sys._mass.solve(np.column_stack([dense(sys.A), sys.B, sys.drift]))
    return rate, {k: sys._mass.solve(dense(sys.N[k])) for k in sys._bilinear_inputs}
