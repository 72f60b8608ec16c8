"""Checks of scalar arguments."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

#: Types that are refused as numbers, although Python and NumPy class them as integers.
_NON_NUMERIC_TYPES = bool, np.timedelta64


def real_number(value: Any, name: str) -> float:
    """Return `value` as a float, which may be infinite but not NaN."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()] if value.dtype.kind in "mM" else value.item()
    if isinstance(value, _NON_NUMERIC_TYPES) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    if math.isnan(value):
        raise ValueError(f"{name} is NaN; give a number")
    return float(value)


def finite_number(value: Any, name: str) -> float:
    """Return `value` as a finite float."""
    number = real_number(value, name)
    if math.isinf(number):
        raise ValueError(f"{name} must be finite, not {number}")
    return number


def fraction(value: Any, name: str) -> float:
    """Return a relative tolerance, strictly between 0 and 1."""
    number = real_number(value, name)
    if not 0 < number < 1:
        raise ValueError(f"{name} is relative and must lie between 0 and 1, not {number:g}")
    return number


def count(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    if isinstance(value, _NON_NUMERIC_TYPES) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__} {value!r:.40}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """Return `value` as a bool; truthy strings and numbers are refused."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r:.40}")
    return bool(value)


def choice(value: Any, name: str, options: Iterable[str]) -> str:
    """Return `value` in lower case, after checking that it is one of `options`."""
    known = list(options)
    listed = ", ".join(map(repr, known))
    if not isinstance(value, str):
        raise TypeError(f"{name} must be one of {listed}, not {type(value).__name__}")
    if value.lower() not in known:
        close = difflib.get_close_matches(value.lower(), known, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"unknown {name} {value!r}; choose from {listed}.{hint}")
    return value.lower()
