"""Reading MAT files of versions 5 to 7.

Such a file consists of nested elements. Each begins with a tag of 8 bytes, which gives its type and
its length. An array is an element that holds further elements: its flags, shape, name and data.

SciPy's reader is not used, because it cannot list a struct without reading it, stops at MATLAB's
objects and at the lengths that Octave overstates, and crashes on some damaged files.
"""

from __future__ import annotations

import math
import struct
import zlib
from typing import Any

import numpy as np

from .sparse import compressed
from .variables import COMPLEX, Listing, Refusal, Variable, cell, matlab_object, structs

#: The NumPy dtype for each type code of a numeric element. Codes 16 to 18 are UTF-8, -16 and -32.
_DTYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
    16: "u1", 17: "u2", 18: "u4",
}  # fmt: skip
#: The type codes of an element that holds an array, and of one that is compressed with zlib.
_ARRAY, _COMPRESSED = 14, 15
#: The class codes of arrays, in the lowest byte of their flags. Codes 6 to 15 are dense numbers.
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
#: The bits of an array's flags that mark logical and complex values.
_LOGICAL, _COMPLEX = 0x200, 0x800
#: Compressed bytes that are decompressed at a time. Deflate expands data about a thousandfold at
#: most, so one chunk gives at most 16 MB.
_CHUNK_BYTES = 2**14


def list_mat5(data: Any) -> Listing:
    """List the variables in `data`, the bytes of a whole file, reading only their headers."""
    order = {b"IM": "<", b"MI": ">"}[data[126:128]]
    if struct.unpack_from(order + "H", data, 124)[0] != 0x100:
        raise EOFError("the HDF5 part of version 7.3 is missing")
    plain = _Stream(data, order, b"Octave" in data[:116])
    arrays, position = {}, 128
    while position < len(data):
        kind, start, stop, _ = plain.tag(position)
        if kind == _COMPRESSED:
            array, position = _Array(_Inflated(plain, start, stop), 0), stop
        else:
            array = _Array(plain, position)
            position = array.end()
        if array.name:  # the unnamed array is MATLAB's subsystem data
            arrays[array.name] = array
    if position > len(data):
        raise EOFError(f"it declares {position} bytes and has {len(data)}")
    return Listing(arrays, lambda name: arrays[name].variable())


class _Stream:
    """Random access to the elements in uncompressed bytes. `order` is the byte order, < or >."""

    def __init__(self, data: Any, order: str, by_octave: bool) -> None:
        self.data, self.order, self.by_octave = data, order, by_octave

    def read(self, start: int, stop: int) -> Any:
        if stop > len(self.data):
            raise EOFError(f"it declares {stop} bytes and has {len(self.data)}")
        return self.data[start:stop]

    def verify(self) -> None:
        """Raise if the data fail their checksum. Uncompressed data have none."""

    def tag(self, position: int) -> tuple[int, int, int, int]:
        """Parse the tag of the element at the byte offset `position`.

        Return its type code, the offsets where its data start and stop, and the offset of the next
        element.
        """
        kind, size = struct.unpack(self.order + "II", self.read(position, position + 8))
        if kind >> 16:  # the short form, in which up to four bytes of data lie inside the tag
            return kind & 0xFFFF, position + 4, position + 4 + min(kind >> 16, 4), position + 8
        return kind, position + 8, position + 8 + size, position + 8 + size + -size % 8

    def numbers(self, position: int) -> tuple[Any, int]:
        """Return the numeric element at `position` as a vector, and the next element's offset."""
        kind, start, stop, following = self.tag(position)
        dtype = np.dtype(self.order + _DTYPES[kind])
        values = np.frombuffer(self.read(start, stop), dtype)
        return values.astype(dtype.newbyteorder("="), copy=False), following


class _Inflated(_Stream):
    """A compressed variable, which is decompressed only up to the last byte requested.

    Bytes before the requested range are dropped to save memory, so a read that goes backwards
    restarts the decompression.
    """

    def __init__(self, file: _Stream, start: int, stop: int) -> None:
        super().__init__(file.data, file.order, file.by_octave)
        self._start, self._stop, self._verified = start, stop, False
        self._rewind()

    def _rewind(self) -> None:
        self._inflater, self._taken = zlib.decompressobj(), self._start
        self._held, self._offset = bytearray(), 0

    def _inflate(self) -> bytes:
        size = _CHUNK_BYTES if self._taken > self._start else 256  # enough for most headers
        chunk = self.data[self._taken : min(self._taken + size, self._stop)]
        if not chunk or self._inflater.eof:
            raise EOFError("a compressed variable ends early")
        self._taken += len(chunk)
        return self._inflater.decompress(chunk)

    def read(self, start: int, stop: int) -> Any:
        if start < self._offset:
            self._rewind()
        while self._offset + len(self._held) < stop:
            # Drop the bytes before `start`, except for the 8 bytes of the element's tag.
            passed = min(max(start - 8 - self._offset, 0), len(self._held))
            del self._held[:passed]
            self._offset += passed
            self._held += self._inflate()
        return self._held[start - self._offset : stop - self._offset]

    def verify(self) -> None:
        if not self._verified:
            while not self._inflater.eof:  # zlib verifies the checksum at the end of the stream
                self._inflate()
            self._verified = True
            self._rewind()


class _Array:
    """One MATLAB array. Its header is parsed at once, and its contents only on request."""

    def __init__(self, stream: _Stream, position: int) -> None:
        kind, self._body, self._stop, _ = stream.tag(position)
        if kind != _ARRAY:
            raise ValueError(f"an element of type {kind} stands where an array should")
        self._stream, self._children = stream, list[_Array]()
        self.flags, self.shape, self.name, self.classname = 6, (0, 0), "", ""
        self.fields: dict[str, int] = {}
        self._width = 1  # child arrays per entry: 1 in a cell, one per field in a struct
        if self._body < self._stop:
            self._read_header()

    def _next(self) -> Any:
        values, self._body = self._stream.numbers(self._body)
        return values

    def _read_header(self) -> None:
        self.flags = int(self._next()[0])
        if self.kind != _OPAQUE:
            self.shape = tuple(self._next().astype(np.uint32).tolist())
        self.name = _c_string(self._next())
        if self.kind == _OPAQUE:
            self._next()  # the type system's name, such as MCOS
        if self.kind in (_OBJECT, _OPAQUE):
            self.classname = _c_string(self._next())
        if self.kind in (_STRUCT, _OBJECT):
            letters = int(self._next()[0])
            names = self._next().reshape(-1, max(letters, 1))
            self.fields = {_c_string(name): k for k, name in enumerate(names)}
            self._width = len(names)

    @property
    def kind(self) -> int:
        return self.flags & 0xFF

    def end(self) -> int:
        """The byte offset just after this array.

        Octave overstates the length of an array that holds short text, directly or in a cell or
        struct. In its files, the end of such arrays is therefore found from their contents.
        """
        if self._stream.by_octave and self.kind == _CHAR:
            return self._stream.tag(self._body)[3]
        if self._stream.by_octave and self.kind in (_CELL, _STRUCT, _OBJECT):
            count = math.prod(self.shape) * self._width
            return self._child(count - 1).end() if count else self._body
        return self._stop

    def _child(self, index: int) -> _Array:
        while len(self._children) <= index:
            position = self._children[-1].end() if self._children else self._body
            if position >= self._stop:
                raise EOFError("a cell or struct has fewer members than it declares")
            self._children.append(_Array(self._stream, position))
        return self._children[index]

    def variable(self) -> Variable:
        if 0 in self.shape and self.kind == _CELL and self._stop > self._body:
            raise ValueError("an empty cell has contents")
        if self.kind == _CELL:
            return cell(self.shape, lambda k: self._child(k).variable())
        if self.kind in (_STRUCT, _OBJECT):
            return structs(self.shape, self.fields, self._field, self.kind == _OBJECT)
        if self.kind in (_FUNCTION, _OPAQUE):
            return matlab_object(self.classname)
        if not _CHAR <= self.kind < _FUNCTION:
            raise ValueError(f"there is no class {self.kind}")
        if self.kind == _CHAR:
            return Variable("text", self.shape, self._read)
        if self.flags & _LOGICAL and self._stream.tag(self._body)[3] < self._stop:
            # Octave marks a sparse logical array with a dense class. More than one data element
            # shows that the array is sparse, so correct the class.
            self.flags += _SPARSE - self.kind
        kind: Any = "sparse" if self.kind == _SPARSE else "dense"
        return Variable(kind, self.shape, self._read, pages_last=True)

    def _field(self, position: int, name: str) -> Variable:
        return self._child(position * self._width + self.fields[name]).variable()

    def _read(self) -> Any:
        if self.flags & _COMPLEX:
            raise Refusal(COMPLEX)
        values, position = self._stream.numbers(self._body)
        if self.kind == _SPARSE:
            indptr, position = self._stream.numbers(position)
            # A logical array's stored values are all 1. They are not read, because MATLAB writes
            # them as bytes but tags them as doubles.
            logical = self.flags & _LOGICAL
            data = np.ones(len(values)) if logical else self._stream.numbers(position)[0]
            values = compressed(data, values, indptr, self.shape)
        elif self.kind == _CHAR:
            values = _c_string(values) if values.itemsize == 1 else "".join(map(chr, values))
        else:
            values = values.reshape(self.shape, order="F")
        self._stream.verify()
        return values


def _c_string(letters: Any) -> str:
    return letters.tobytes().partition(b"\0")[0].decode(errors="replace")
