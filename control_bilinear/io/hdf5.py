"""Reading HDF5 files: plain ones, MATLAB's version 7.3, and Octave's.

MATLAB and Octave store arrays in column-major order, so h5py shows their dimensions reversed.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .octave import octave_range, octave_structs
from .sparse import compressed, from_parts
from .variables import COMPLEX, Listing, Refusal, Variable, cell, matlab_object, reading, structs

_EMPTY = Variable("dense", (0, 0))
_MATLAB_CLASSES = ("double", "single", "logical", "char", "cell", "struct", "int", "uint")
_TRANSPOSED_WARNING = (
    "B and C fit A only if the file is by columns, so all its matrices are transposed"
)


@contextlib.contextmanager
def open_hdf5(path: Path, by_matlab: bool) -> Iterator[Variable]:
    """Yield the root group as a `Variable`. `by_matlab` says that the file has MATLAB's header."""
    with contextlib.ExitStack() as stack:
        with reading():
            root = _struct(stack.enter_context(h5py.File(path, "r")), by_matlab)
        yield root


def _child(group: Any, name: str) -> Any:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise Refusal("it is a link, and links are not followed")
    return group[name]


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _variable(node: Any, by_matlab: bool) -> Variable:
    if "OCTAVE_NEW_FORMAT" in node.attrs:
        return _octave(node)
    if by_matlab or "MATLAB_class" in node.attrs or "MATLAB_sparse" in node.attrs:
        return _matlab(node)
    if hasattr(node, "dtype"):
        return _dataset(node, reverse=False)
    group = _struct(node, by_matlab)
    if "data" in node and "indptr" in node:
        named = group.members.get("format")
        return from_parts(group.members, named.value() if named else None)
    return group


def _struct(group: Any, by_matlab: bool) -> Variable:
    """Describe an HDF5 group as a struct.

    Its members are the group's datasets and subgroups, and also its attributes, because a sample
    time is often stored as an attribute.
    """
    by_columns = not by_matlab and _is_column_major(group)

    def member(name: str) -> Variable:
        if name not in children:
            value = group.attrs[name]
            if isinstance(value, str | bytes):
                return Variable("text", read=lambda: _text(value))
            value = np.asarray(value)
            is_real = value.dtype.kind in "biuf"
            return Variable("dense" if is_real else "other", value.shape, value.copy)
        found = _variable(_child(group, name), by_matlab or by_columns)
        return (
            dataclasses.replace(found, note=_TRANSPOSED_WARNING)
            if by_columns and name in "Aa"
            else found
        )

    children = dict.fromkeys(name for name in group if not name.startswith("#"))
    attributes = (name for name in group.attrs if not name.startswith(("MATLAB_", "OCTAVE_")))
    return Variable("struct", members=Listing([*children, *attributes], member))


def _is_column_major(group: Any) -> bool:
    """Whether the group's B and C fit its A only when transposed.

    That shows a plain HDF5 file in column-major order, as from Fortran, Julia or MATLAB's h5write.
    """
    names = {name.upper(): name for name in sorted(group, reverse=True)}
    links = [group.get(names.get(letter, letter), getlink=True) for letter in "ABC"]
    if not all(isinstance(link, h5py.HardLink) for link in links):
        return False
    nodes = [group[names[letter]] for letter in "ABC"]
    if any(getattr(node, "ndim", 0) != 2 or "MATLAB_class" in node.attrs for node in nodes):
        return False
    (n, _), B, C = (node.shape for node in nodes)
    return B[1] == C[0] == n and (B[0], C[1]) != (n, n)


def _array(node: Any) -> Any:
    if node.external or node.is_virtual:
        raise Refusal("it keeps its data in another file")
    pipeline = node.id.get_create_plist()
    for code, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise Refusal(f"it is packed with HDF5 filter {code}; import hdf5plugin first")
    Variable("dense", node.shape, name=node.name).require_room()
    return np.asarray(node[()])


def _dataset(node: Any, reverse: bool) -> Variable:
    def read() -> Any:
        if node.dtype.names:
            raise Refusal(COMPLEX)
        return _array(node).T if reverse else _array(node)

    if node.shape is None:
        return _EMPTY
    if node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"):
        return Variable("dense", node.shape[:: -1 if reverse else 1], read, pages_last=reverse)
    if node.dtype.kind in "SO" and node.size == 1:
        return Variable("text", read=lambda: _text(_array(node).item()))
    return Variable("other")


def _characters(node: Any) -> Variable:
    return Variable("text", read=lambda: "".join(map(chr, _array(node).T.astype("u2").ravel())))


def _matlab(node: Any) -> Variable:
    """Describe a node of a MATLAB 7.3 file, whose attribute MATLAB_class gives its type."""

    def referred(links: Any, k: int) -> Variable:
        return _variable(node.file[links[np.unravel_index(k, links.shape)]], by_matlab=True)

    def holds_links(item: Any) -> bool:
        return hasattr(item, "dtype") and h5py.check_dtype(ref=item.dtype) is not None

    kind = _text(node.attrs.get("MATLAB_class", "double"))
    if node.attrs.get("MATLAB_empty"):
        return _EMPTY
    if kind.rstrip("0123456789") not in _MATLAB_CLASSES:
        return matlab_object(kind)
    if holds_links(node):
        return cell(node.shape[::-1], lambda k: referred(node, k))
    if hasattr(node, "dtype"):
        return _characters(node) if kind == "char" else _dataset(node, reverse=True)
    if "MATLAB_sparse" in node.attrs:
        shape = int(np.asarray(node.attrs["MATLAB_sparse"]).item()), _child(node, "jc").size - 1
        return _sparse(node, ("data", "ir", "jc"), shape)
    # In a struct array, each field is an array of HDF5 references. A cell is such an array too, but
    # has the attribute MATLAB_class, which these fields lack.
    first = next((_child(node, name) for name in node), None)
    if holds_links(first) and "MATLAB_class" not in first.attrs:  # type: ignore[union-attr]
        shape = first.shape[::-1]  # type: ignore[union-attr]
        return structs(shape, list(node), lambda k, name: referred(_child(node, name), k))
    return _struct(node, by_matlab=True)


def _sparse(group: Any, names: tuple[str, str, str], shape: tuple[int, ...]) -> Variable:
    """A CSC matrix. `names` are the datasets of its values, row indices and column pointers."""
    data, ir, jc = names

    def part(name: str) -> Any:  # a zero matrix has no datasets of values and row indices
        return _dataset(_child(group, name), reverse=False).read() if name in group else []

    return Variable("sparse", shape, lambda: compressed(part(data), part(ir), part(jc), shape))


def _octave(node: Any) -> Variable:
    """Describe a variable of Octave's HDF5 format: a group with the members `type` and `value`."""
    kind = _text(_array(_child(node, "type")).item())
    if "value" not in node:
        return Variable("other")
    value = _child(node, "value")
    if "OCTAVE_EMPTY_MATRIX" in node.attrs or "OCTAVE_EMPTY_MATRIX" in value.attrs:
        return _EMPTY
    if kind.startswith("sparse"):
        shape = tuple(_array(_child(value, name)).item() for name in ("nr", "nc"))
        return _sparse(value, ("data", "ridx", "cidx"), shape)
    if kind.endswith("range"):
        return octave_range(*_array(value).item()[:3])
    if kind == "cell":
        shape = tuple(_array(_child(value, "dims"))[::-1].tolist())
        digits = len(str(math.prod(shape)))
        return cell(shape, lambda k: _octave(_child(value, f"_{k:0{digits}}")))
    if kind == "scalar struct":
        return _struct(value, by_matlab=True)
    if kind in ("struct", "class"):
        fields = _child(value, "value") if kind == "class" else value
        return octave_structs(kind, _struct(fields, by_matlab=True).members)
    if not hasattr(value, "dtype"):
        return Variable("other")
    return _characters(value) if kind.endswith("string") else _dataset(value, reverse=True)
