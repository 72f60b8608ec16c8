"""`InputRange`: the limits and bandwidths of the inputs for which a model must be accurate."""

import math
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ._arguments.labelled import positions, read_columns
from ._arguments.scalars import finite_number, real_number
from ._linalg.matrices import Array

Limit: TypeAlias = float | tuple[float, ...]


class _Naming(NamedTuple):
    """The input names of limits given as a dict or a table, kept until `in_order_of` uses them."""

    names: tuple[str, ...]
    #: Whether the order of the names may be meaningful, as in a Series but not in a dict.
    is_ordered: bool
    #: Whether `low`, `high` or `bandwidth` was a plain list, which has no names and goes by order.
    has_list: bool


@dataclass(frozen=True, init=False)
class InputRange:
    """All inputs that stay between two limits.

    Each argument is one number for all inputs, or one for each. A dict or a pandas Series, such as
    ``table.min()``, is matched to the inputs by name.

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
    >>> print(cb.InputRange(0, {"fan": 1, "heat": 40}))
    fan [0, 1], heat [0, 40]
    """

    low: Limit
    high: Limit
    bandwidth: Limit | None
    _naming: _Naming | None = field(default=None, repr=False)

    def __init__(self, low: Any, high: Any, *, bandwidth: Any = None) -> None:
        naming, (low, high, bandwidth) = _named(low=low, high=high, bandwidth=bandwidth)
        object.__setattr__(self, "_naming", naming)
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
        for k in () if naming and naming.has_list else np.flatnonzero(lows > highs):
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
        names = [f"{name} " for name in self._naming.names] if self._naming else [""] * len(parts)
        return ", ".join(map(str.__add__, names, parts))


def in_order_of(inputs: InputRange, labels: Sequence[str]) -> InputRange:
    """An `InputRange` without names, whose limits are in the order of a system's input `labels`."""
    if inputs._naming is None:
        return inputs
    names, is_ordered, has_list = inputs._naming
    is_single = is_ordered and len(names) == len(labels) == 1
    places = None if is_single else positions(names, labels, "the InputRange", is_ordered)
    if has_list and places not in (None, list(range(len(names)))):
        raise ValueError(
            f"the InputRange has limits by name, in the order {list(names)}, and others as a list, "
            f"which may be in that order or in the system's, {list(labels)}. Give all by name."
        )
    low, high, rates = (
        [limit[k] for k in places] if places and isinstance(limit, tuple) else limit
        for limit in (inputs.low, inputs.high, inputs.bandwidth)
    )
    return InputRange(low, high, bandwidth=rates)


def limits_of(inputs: InputRange, ninputs: int) -> tuple[Array, Array, Array]:
    """The lower limit, upper limit and bandwidth of each input."""
    if lengths := inputs._lengths() - {ninputs}:
        raise ValueError(
            f"the InputRange has limits for {lengths.pop()} inputs, but the system has {ninputs}"
        )
    rates = math.inf if inputs.bandwidth is None else inputs.bandwidth
    return np.full(ninputs, inputs.low), np.full(ninputs, inputs.high), np.full(ninputs, rates)


def _named(**limits: Any) -> tuple[_Naming | None, list[Any]]:
    """Separate the input names from the arguments of an `InputRange`.

    Returns the names of the first argument that has any, or None, and the values of all arguments.
    Those with names are reordered to match the first.
    """
    tables = {key: c for key, value in limits.items() if (c := read_columns(value)) and c.names}
    if not tables:
        return None, list(limits.values())
    _, names, is_ordered = next(iter(tables.values()))
    assert names is not None
    has_list = any(np.iterable(limits[key]) for key in limits.keys() - tables.keys())
    for key, (values, own, _) in tables.items():
        assert own is not None
        if key == "bandwidth":  # inputs that it omits get an unlimited bandwidth
            missing = [name for name in names if name not in own]
            values, own = values + [None] * len(missing), own + missing
        if sorted(own) != sorted(names):
            raise ValueError(f"InputRange {key} has the names {own}, where {names} are expected")
        limits[key] = [values[k] for k in positions(own, names, f"InputRange {key}") or ()]
    return _Naming(tuple(names), is_ordered, has_list), list(limits.values())


def _read(value: Any, name: str, number: Callable[[Any, str], float]) -> Limit:
    name = f"InputRange {name}"
    if isinstance(value, Set):
        raise TypeError(f"{name} is a set; give one number, or a list in the inputs' order")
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
