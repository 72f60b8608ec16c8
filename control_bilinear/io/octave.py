"""Octave's text format, which its `save` writes by default, whatever the suffix."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .variables import Unreadable, require_room

_Entry = tuple[str, dict[str, str], list[str]]


def read_octave_text(text: str) -> dict[str, Any]:
    """The variables, with a dictionary for a struct and a list for a cell."""
    if not text.endswith("\n\n"):
        raise EOFError("the last variable is incomplete")
    entries = map(_entry, re.split(r"^# name: ", text, flags=re.MULTILINE)[1:])
    return dict(_variable(entry, entries) for entry in entries)


def _entry(block: str) -> _Entry:
    name, *lines = block.splitlines()
    header = dict(re.findall(r"^# (\w+): (.*)$", block, flags=re.MULTILINE))
    return name.strip(), header, [w for line in lines if line[:1] != "#" for w in line.split()]


def _variable(entry: _Entry, following: Iterator[_Entry]) -> tuple[str, Any]:
    name, header, words = entry
    kind = header.get("type", "").removeprefix("global ")
    if "ndims" in header:
        shape, words = words[: int(header["ndims"])], words[int(header["ndims"]) :]
    else:
        shape = [header.get("rows", "1"), header.get("columns", "1")]
    if kind == "cell" or kind.endswith("struct"):
        count = math.prod(map(int, shape)) if kind == "cell" else int(header["length"])
        members = [_variable(next(following), following) for _ in range(count)]
        return name, [value for _, value in members] if kind == "cell" else dict(members)
    if "complex" in kind or not kind.endswith(("matrix", "scalar", "bool")) or "permut" in kind:
        return name, Unreadable(ValueError(f"it is a {kind}; store it as a real matrix"))
    sizes, values = tuple(map(int, shape)), np.array(words, dtype=float)
    if kind.startswith("sparse"):
        rows, columns, data = values.reshape(int(header["nnz"]), 3).T
        return name, sp.coo_array((data, (rows.astype(int) - 1, columns.astype(int) - 1)), sizes)
    require_room(name, sizes)
    if "diagonal" in kind:
        return name, sp.diags_array(values, shape=sizes).toarray()
    return name, values.reshape(sizes, order="F" if "ndims" in header else "C")
