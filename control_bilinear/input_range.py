"""The inputs that a reduced model must serve."""

import math
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ._arguments.scalars import finite_number, real_number
from ._linalg.matrices import Array

Limit: TypeAlias = float | tuple[float, ...]


@dataclass(frozen=True, init=False)
class InputRange:
    """All inputs that stay between two limits.

    Each argument is one number for all inputs, or one for each.

    Parameters
    ----------
    low, high : float or (m,) array_like
        The limits. An input with ``low == high`` never moves.
    bandwidth : float or (m,) array_like, optional
        How fast an input changes, in rad/s. 0 makes it a parameter, which is constant within a
        run. The default, like infinity, allows steps.

    Examples
    --------
    >>> print(cb.InputRange(0.2, 0.8))
    [0.2, 0.8]
    >>> print(cb.InputRange([0, 500, 1], [40, 5000, 1], bandwidth=[10, 0, 0]))
    [0, 40] up to 10 rad/s, [500, 5000] constant, 1
    """

    low: Limit
    high: Limit
    bandwidth: Limit | None

    def __init__(self, low: Any, high: Any, *, bandwidth: Any = None) -> None:
        object.__setattr__(self, "low", _read(low, "low", finite_number))
        object.__setattr__(self, "high", _read(high, "high", finite_number))
        rates = None if bandwidth is None else _read(bandwidth, "bandwidth", _rate)
        object.__setattr__(self, "bandwidth", rates)
        if len(self._lengths()) > 1:
            raise ValueError(
                f"InputRange got arguments of the lengths {sorted(self._lengths())}; "
                "give each as one number, or as one for each input"
            )
        lows, highs, _ = limits_of(self, max(self._lengths(), default=1))
        for k in np.flatnonzero(lows > highs):
            raise ValueError(
                f"InputRange needs low <= high, but input {k} has low = {lows[k]:g} and "
                f"high = {highs[k]:g}; swap them"
            )

    def _lengths(self) -> set[int]:
        return {len(v) for v in (self.low, self.high, self.bandwidth) if isinstance(v, tuple)}

    def __str__(self) -> str:
        parts = []
        for low, high, rate in zip(*limits_of(self, max(self._lengths(), default=1)), strict=True):
            speed = "" if math.isinf(rate) else f" up to {rate:g} rad/s" if rate else " constant"
            parts.append(f"{low:g}" if low == high else f"[{low:g}, {high:g}]{speed}")
        return ", ".join(parts)


def limits_of(inputs: InputRange, ninputs: int) -> tuple[Array, Array, Array]:
    """The lower limit, upper limit and bandwidth of each input."""
    if lengths := inputs._lengths() - {ninputs}:
        raise ValueError(
            f"the InputRange has limits for {lengths.pop()} inputs, but the system has {ninputs}"
        )
    rates = math.inf if inputs.bandwidth is None else inputs.bandwidth
    return np.full(ninputs, inputs.low), np.full(ninputs, inputs.high), np.full(ninputs, rates)


def _read(value: Any, name: str, number: Callable[[Any, str], float]) -> Limit:
    name = f"InputRange {name}"
    if isinstance(value, Mapping | Set):
        raise TypeError(
            f"{name} is a {type(value).__name__}; give one number, or a list in the inputs' order"
        )
    if isinstance(value, str) or not np.iterable(value):
        return number(value, name)
    if not (entries := tuple(number(entry, name) for entry in value)):
        raise ValueError(f"{name} is empty; give one number, or one for each input")
    return entries


def _rate(value: Any, name: str) -> float:
    rate = math.inf if value is None else real_number(value, name)
    if rate < 0:
        raise ValueError(f"{name} is {rate:g}; give 0 for a parameter, or a positive rate in rad/s")
    return rate
