"""MAT files of version 4, which Modelica tools still write: a header and numbers, repeated."""

import functools
import struct
from typing import Any

import numpy as np

from .sparse import from_entries
from .variables import COMPLEX, Listing, Refusal, Variable

_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_TEXT, _SPARSE = 1, 2


def list_mat4(data: Any) -> Listing:
    """The variables of a file's bytes."""
    order = "<" if 0 <= struct.unpack_from("<i", data)[0] < 1000 else ">"
    found: dict[str, tuple[Any, ...]] = {}
    position = 0
    while position < len(data):
        code, rows, columns, imaginary, letters = struct.unpack_from(order + "5I", data, position)
        if not position and (code % 1000 > 52 or code >= 2000 or imaginary > 1 or not letters):
            raise Refusal("it is no MAT or HDF5 file")
        dtype, start = np.dtype(order + _TYPES[code % 1000 // 10]), position + 20 + letters
        name = data[position + 20 : start].rstrip(b"\0").decode("latin1")
        found[name] = start, dtype, (rows, columns), code % 10, imaginary
        position = start + rows * columns * dtype.itemsize * (2 if imaginary else 1)
    if position > len(data):
        raise EOFError(f"it declares {position} bytes and has {len(data)}")
    return Listing(found, lambda name: _variable(data, *found[name]))


def _variable(
    data: Any, start: int, dtype: Any, shape: tuple[int, int], form: int, imaginary: int
) -> Variable:
    @functools.cache
    def table() -> Any:
        if imaginary or (form == _SPARSE and shape[1] > 3):
            raise Refusal(COMPLEX)
        raw = data[start : start + shape[0] * shape[1] * dtype.itemsize]
        return np.frombuffer(raw, dtype).reshape(shape, order="F")

    if form == _TEXT:
        return Variable("text", shape, lambda: "".join(map(chr, table().astype("u2").ravel())))
    if form == _SPARSE:  # rows of (row, column, value), and a last one with the size
        size = int(table()[-1, 0]), int(table()[-1, 1])
        rows, columns, values = table()[:-1].T
        return Variable("sparse", size, lambda: from_entries(rows, columns, values * 1.0, size))
    return Variable("dense", shape, table)
