"""Reading NumPy's .npz and .npy files without unpickling anything, and writing .npz files.

An archive stores a sparse matrix M as several arrays, its parts: M.data, M.indices and so on.
"""

import contextlib
import functools
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from .sparse import from_parts
from .variables import Listing, Refusal, Variable, fault, reading

_WRITTEN_PARTS = ("data", "indices", "indptr", "shape")
_PARTS = (*_WRITTEN_PARTS, "format", "row", "col", "coords", "offsets")
#: Matches the name of an index array, such as A.indptr or A_row, which reveals a sparse matrix.
_INDEX_PART = re.compile(r"(.+[._])(indptr|row|coords|offsets)")


@contextlib.contextmanager
def open_npz(path: Path) -> Iterator[Variable]:
    """Open an .npz archive, and yield a `Variable` whose members are its arrays, still unread."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise Refusal("it is no .npz archive")
        with reading():
            archive = zipfile.ZipFile(file)
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        arrays = Listing(names, lambda name: npy(functools.partial(archive.open, f"{name}.npy")))
        yield Variable("archive", members=_with_sparse(arrays))


def _with_sparse(arrays: Mapping[str, Variable]) -> Listing:
    """List `arrays`, with the parts A.data, A.indptr, ... of a sparse matrix merged into one A."""
    found = [match for name in arrays if (match := _INDEX_PART.fullmatch(name))]
    stems = {m[1][:-1]: m[1] for m in found if m[1][:-1] not in arrays and f"{m[1]}data" in arrays}
    parts = {stem + part for stem in stems.values() for part in _PARTS}
    names = [*stems, *(name for name in arrays if name not in parts)]
    return Listing(names, lambda k: _sparse(arrays, stems[k]) if k in stems else arrays[k])


def _sparse(arrays: Mapping[str, Variable], stem: str) -> Variable:
    """The sparse matrix whose parts have names that begin with `stem`, such as 'A.' or 'A_'."""
    parts = {part: arrays[stem + part] for part in _PARTS if stem + part in arrays}
    if "shape" not in parts:
        raise Refusal(f"it is sparse, and {stem}shape is missing")
    named = parts.get("format") or arrays.get("format")
    if named and named.kind == "text":
        return from_parts(parts, named.value().lower())
    # The format is not stored. `save` writes CSC with dotted names; otherwise it is unknown.
    as_written = "csc" if stem.endswith(".") else None
    return from_parts(parts, as_written if "indptr" in parts else "coo")


def only_matrix(archive: Variable) -> Variable:
    """The matrix of an archive that `scipy.sparse.save_npz` wrote, or that holds one array."""
    if "data" in archive.members and "format" in archive.members:
        return _sparse(archive.members, "")
    if len(archive.members) != 1:
        raise Refusal("it holds several arrays; load it by itself, or keep one matrix in each file")
    return next(iter(archive.members.values()))


def npy(opener: Callable[[], IO[bytes]]) -> Variable:
    """Describe one .npy array from its header alone. `opener` opens the file at its start."""
    npy = np.lib.format
    with opener() as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)

    def read() -> Any:
        with opener() as file:
            array = npy.read_array(file, allow_pickle=False)
            file.read(1)  # reaching the end makes zipfile verify the checksum
        return "".join(array.astype(str).ravel()) if dtype.kind in "US" else array

    if dtype.hasobject:
        remedy = "store plain arrays, or write the file with save"
        return fault(Refusal(f"it holds pickled objects, which are never read; {remedy}"))
    if dtype.kind in "US":
        return Variable("text", shape, read)
    return Variable("dense", shape, read) if dtype.kind in "biufc" else Variable("other")


def write_npz(file: BinaryIO, variables: dict[str, Any]) -> None:
    """Write a compressed .npz archive. A list named N is stored as the arrays N1, N2, ..."""
    arrays: dict[str, Any] = {}
    for name, value in variables.items():
        for k, item in enumerate(value, 1) if isinstance(value, list) else [("", value)]:
            if sp.issparse(item):
                arrays |= {f"{name}{k}.{part}": getattr(item, part) for part in _WRITTEN_PARTS}
            else:
                arrays[f"{name}{k}"] = item
    np.savez_compressed(file, **arrays)
