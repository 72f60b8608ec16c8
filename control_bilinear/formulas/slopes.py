"""Exact derivatives of formulas, by forward-mode automatic differentiation.

At a kink, the derivative is the mean of the two one-sided derivatives.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from .._linalg.matrices import Array
from .tree import VALUES, Table


class Dual(NamedTuple):
    """A dual number: a value, and its gradient with one entry for each input."""

    value: Any
    gradient: Any = 0.0
    #: For each input, whether the value depends on that input near this point. If not, the
    #: derivative is 0 even where the chain rule gives 0 times infinity, as it does for
    #: sqrt(max(u, 0)) at u < 0.
    depends: Any = False


def _table_slope(y: Array, x: Array, xs: Array, ys: Array) -> tuple[Array]:
    """The derivative of ``interp(x, xs, ys)`` with respect to x.

    At the first and last knot it is the slope of the segment inside the table, not a mean with the
    slope 0 outside, because those knots are often the limits of the input's range.
    """
    slopes = np.pad(np.diff(ys) / np.diff(xs), 1)
    left, right = (np.searchsorted(xs, x, side) for side in ("left", "right"))
    return ((slopes[left + (x == xs[0])] + slopes[right - (x == xs[-1])]) / 2,)


#: For each operation, its partial derivatives with respect to its operands, as a function of its
#: result y and of the operands.
_PARTIALS: Table = {
    "number": lambda y, value: (),
    "+": lambda y, a, b: (1, 1),
    "-": lambda y, a, b: (1, -1),
    "*": lambda y, a, b: (b, a),
    "/": lambda y, a, b: (1 / b, -y / b),
    "**": lambda y, a, b: (b * a ** (b - (b != 0)), xlogy(y, a)),
    "negative": lambda y, a: (-1,),
    "sqrt": lambda y, a: (0.5 / y,),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1 / a,),
    "sin": lambda y, a: (np.cos(a),),
    "cos": lambda y, a: (-np.sin(a),),
    "tanh": lambda y, a: (np.cosh(a) ** -2,),
    "abs": lambda y, a: (np.sign(a),),
    "min": lambda y, a, b: (np.heaviside(b - a, 0.5), np.heaviside(a - b, 0.5)),
    "max": lambda y, a, b: (np.heaviside(a - b, 0.5), np.heaviside(b - a, 0.5)),
    "interp": _table_slope,
}


def _chain(operation: str, *arguments: Any) -> Dual:
    """Apply an operation to dual numbers, by the chain rule."""
    values = [a.value if isinstance(a, Dual) else a for a in arguments]
    y, gradient, depends = VALUES[operation](*values), np.zeros(1), False
    for partial, operand in zip(_PARTIALS[operation](y, *values), arguments, strict=False):
        acts = operand.depends & (partial != 0 if operation in ("min", "max", "interp") else True)
        gradient = gradient + np.where(acts, partial * operand.gradient, 0)
        depends = depends | acts
    return Dual(y, gradient, depends)


SLOPES: Table = {operation: functools.partial(_chain, operation) for operation in VALUES}
