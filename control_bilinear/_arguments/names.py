"""Names of systems and signals."""

import numbers
from collections.abc import Iterable
from typing import Any


def check_name(name: Any) -> str | None:
    """Return a system name that python-control accepts."""
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string, not {type(name).__name__}")
    if name is not None and "." in name:
        raise ValueError(f"name {name!r} has a '.', which python-control does not allow")
    return name


def check_labels(labels: Any, name: str, size: int) -> int | list[str]:
    """Return a list of `size` distinct signal names, or `size` itself to get default names."""
    if labels is None:
        return size
    if isinstance(labels, numbers.Integral):
        if labels != size:
            raise ValueError(f"{name} is {labels}, but the matrices have {size}")
        return size
    is_list = isinstance(labels, Iterable) and not isinstance(labels, str)
    names = list(labels) if is_list else [labels]
    if not all(isinstance(label, str) for label in names):
        raise TypeError(f"{name} must be a list of strings")
    if len(names) != size:
        raise ValueError(f"{name} has {len(names)} names; expected {size}")
    if len(set(names)) != size:
        raise ValueError(f"{name} repeats a name; each signal needs its own")
    return [str(label) for label in names]


def plot_text(text: str) -> str:
    """Escape $, which occurs in python-control's names and starts mathtext in matplotlib."""
    return text.replace("$", r"\$")
