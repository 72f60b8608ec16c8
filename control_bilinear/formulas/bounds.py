"""Interval arithmetic for formulas, vectorized over many boxes of inputs.

Each bound is the operation's own floating-point result at an endpoint or an interior extremum.
Rounding is monotone, so these bounds enclose the computed values without outward rounding. Outward
rounding would be harmful: it would make the argument of sqrt(1 - u**2) negative at u = 1.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrices import Array
from .tree import VALUES, Node, Table

#: Largest argument, in radians, for which sin and cos get tighter bounds than [-1, 1]. Beyond it,
#: rounding could misjudge whether an interval contains a maximum or minimum.
_MAX_ANGLE = 1e6
#: The operations that can return NaN for an infinite operand, as in inf - inf.
_NEED_FINITE = ("+", "-", "*", "/", "sin", "cos")


class Bounds(NamedTuple):
    """An interval [low, high] that contains a value wherever that value is defined.

    `doubtful` is True if the value may be NaN somewhere in the box.
    """

    low: Any
    high: Any
    doubtful: Any = False


def _hull(values: Iterable[Any], doubtful: Any = False) -> Bounds:
    """The smallest interval that contains all the `values`."""
    stack = np.array(np.broadcast_arrays(*values))
    return Bounds(stack.min(0), stack.max(0), doubtful)


def _ends_and_zeros(a: Bounds) -> list[Any]:
    """The endpoints of an interval, and both +0.0 and -0.0 if the interval contains zero.

    Both signs count even if zero is an endpoint, because 1 / -0.0 is minus infinity.
    """
    inside = (a.low <= 0) & (a.high >= 0)
    return [a.low, a.high, *(np.where(inside, zero, a.low) for zero in (0.0, -0.0))]


def _monotone(operation: str, *operands: Bounds) -> Bounds:
    return _hull(VALUES[operation](*(a[end] for a in operands)) for end in (0, 1))


def _from_zero(operation: str, a: Bounds) -> Bounds:
    """Bounds of sqrt or log, which increase for x >= 0 and are undefined for x < 0."""
    return _hull((VALUES[operation](np.maximum(end, 0)) for end in a[:2]), a.low < 0)


def _quotient(a: Bounds, b: Bounds) -> Bounds:
    both_vanish = (a.low <= 0) & (a.high >= 0) & (b.low <= 0) & (b.high >= 0)
    return _hull((x / y for x in a[:2] for y in _ends_and_zeros(b)), both_vanish)


def _power(a: Bounds, b: Bounds) -> Bounds:
    doubtful = (a.low < 0) & ((b.low != b.high) | (b.low != np.floor(b.low)))
    # With a fixed fractional exponent, a negative base is undefined and is clipped to 0. A varying
    # exponent may pass through integers, where a negative base is defined; that case gets NaN,
    # which means no bound.
    clipped = doubtful & (b.low == b.high)
    bases = [np.where(clipped & (x > -np.inf), np.maximum(x, 0), x) for x in _ends_and_zeros(a)]
    bases.append(np.where(doubtful & ~clipped, np.nan, bases[0]))
    return _hull((np.power(x, y) for x in bases for y in b[:2]), doubtful)


def _wave(function: Any, crest: float, a: Bounds) -> Bounds:
    """Bounds of the `function` sin or cos, which has a maximum at the angle `crest`."""
    first, last = ((end - crest) / (2 * np.pi) for end in a[:2])
    is_far = np.maximum(-a.low, a.high) > _MAX_ANGLE
    top, bottom = (is_far | (np.ceil(first - turn) <= last - turn) for turn in (0, 0.5))
    low, high, _ = _hull(map(function, a[:2]))
    return Bounds(np.where(bottom, -1.0, low), np.where(top, 1.0, high))


def _table(a: Bounds, xs: Array, ys: Array) -> Bounds:
    """Bounds of ``interp(a, xs, ys)``, from its values at the endpoints and the knots between."""
    low, high, _ = _hull(np.interp(end, xs, ys) for end in a[:2])
    knots = np.searchsorted(xs, np.stack(a[:2], -1))
    least, most = (
        extreme.reduceat(np.append(ys, 0), knots.ravel())[::2].reshape(low.shape)
        for extreme in (np.minimum, np.maximum)
    )
    return _hull([low, high, *np.where(knots[..., 0] < knots[..., 1], [least, most], low)])


_RULES: Table = {
    **{
        operation: functools.partial(_monotone, operation)
        for operation in ("+", "negative", "exp", "tanh", "min", "max")
    },
    **{operation: functools.partial(_from_zero, operation) for operation in ("sqrt", "log")},
    "number": lambda value: _hull([value]),
    "-": lambda a, b: Bounds(a.low - b.high, a.high - b.low),
    "*": lambda a, b: _hull(x * y for x in a[:2] for y in b[:2]),
    "/": _quotient,
    "**": _power,
    "abs": lambda a: _hull(map(abs, _ends_and_zeros(a))),
    "sin": functools.partial(_wave, np.sin, np.pi / 2),
    "cos": functools.partial(_wave, np.cos, 0),
    "interp": _table,
}


def _apply(operation: str, *arguments: Any) -> Bounds:
    low, high, doubtful = _RULES[operation](*arguments)
    for a in (a for a in arguments if isinstance(a, Bounds)):
        doubtful = doubtful | a.doubtful
        if operation in _NEED_FINITE:
            doubtful = doubtful | np.isinf(a.low) | np.isinf(a.high)
    # A bound that is NaN becomes -inf or +inf.
    return Bounds(np.fmax(low, -np.inf), np.fmin(high, np.inf), doubtful)


_BOUNDS: Table = {operation: functools.partial(_apply, operation) for operation in VALUES}


@np.errstate(all="ignore")
def enclose(tree: Node, first: Array, last: Array) -> Bounds:
    """Bounds of a formula over boxes with the opposite corners `first` and `last`.

    The corners have the shape (..., inputs), and each field of the result has the shape (...).
    """
    ends = (np.moveaxis(end(first, last), -1, 0) for end in (np.minimum, np.maximum))
    bounds = tree.evaluate(_BOUNDS, list(map(Bounds, *ends)))
    return Bounds(*(np.broadcast_to(part, first.shape[:-1]) for part in bounds))
