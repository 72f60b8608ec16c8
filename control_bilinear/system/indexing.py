"""Parsing of the index in ``sys[outputs, inputs]``."""

import numbers
from typing import Any

import control as ct
import numpy as np

from .derived import derived_name, signal_names


def read_index(sys: ct.InputOutputSystem, key: Any) -> tuple[list[int], list[int], dict[str, Any]]:
    """The output indices and input indices that `key` selects, and the result's name keywords."""
    if not isinstance(key, tuple) or len(key) != 2:
        raise TypeError("index a system as sys[outputs, inputs], with : for all of either")
    rows, outputs = _chosen(key[0], sys.output_labels, "output")
    columns, inputs = _chosen(key[1], sys.input_labels, "input")
    names = {"name": derived_name(sys, "indexed"), "inputs": inputs, "outputs": outputs}
    return rows, columns, signal_names(sys) | names


def _chosen(key: Any, labels: list[str], kind: str) -> tuple[list[int], list[str] | None]:
    """The indices and names of the signals that `key` selects; names are None if one repeats."""

    def number(item: Any) -> int:
        if isinstance(item, str):
            if item not in labels:
                raise ValueError(f"unknown {kind} name {item!r}; choose from {labels!s:.200}")
            return labels.index(item)
        if isinstance(item, bool) or not isinstance(item, numbers.Integral):
            raise TypeError(f"pick an {kind} by its number or name, not by {item!r:.40}")
        if not -len(labels) <= int(item) < len(labels):
            raise IndexError(f"there is no {kind} {item}; the system has {len(labels)}")
        return int(item) % len(labels)

    if isinstance(key, slice):
        key = range(len(labels))[key]
    picked = list(map(number, key if np.iterable(key) and not isinstance(key, str) else [key]))
    if not picked:
        raise ValueError(f"the index picks no {kind}; a system needs at least one")
    return picked, [labels[i] for i in picked] if len(set(picked)) == len(picked) else None
