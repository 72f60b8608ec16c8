"""NumPy's .npz archives, without pickles. A sparse matrix M is the four arrays M.data, ..."""

import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from .variables import Unreadable, Variables, compressed_columns, reading, require_room

_SPARSE_PARTS = ("data", "indices", "indptr", "shape")


def read_npz(path: Path) -> Variables:
    """The variables of an archive."""
    with reading(".npz archive"), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        variables = {name.removesuffix(".npy"): _member(archive, name) for name in names}
        for name in [key.removesuffix(".indptr") for key in variables if key.endswith(".indptr")]:
            parts = (variables.pop(f"{name}.{part}") for part in _SPARSE_PARTS)
            variables[name] = compressed_columns(*parts)
    return variables


def _member(archive: zipfile.ZipFile, name: str) -> Any:
    npy = np.lib.format
    with archive.open(name) as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        remedy = "store plain arrays, or write the file with save"
        return Unreadable(ValueError(f"it holds pickled objects, which are never read; {remedy}"))
    require_room(name, shape)
    with archive.open(name) as file:
        array = npy.read_array(file, allow_pickle=False)
    return "".join(array.ravel()) if dtype.kind == "U" else array


def write_npz(file: BinaryIO, variables: Variables) -> None:
    """Write an archive; a list N becomes N1, N2, ..."""
    arrays: dict[str, Any] = {}
    for name, value in variables.items():
        for suffix, item in enumerate(value, 1) if isinstance(value, list) else [("", value)]:
            if sp.issparse(item):
                arrays |= {f"{name}{suffix}.{part}": getattr(item, part) for part in _SPARSE_PARTS}
            else:
                arrays[f"{name}{suffix}"] = item
    np.savez_compressed(file, **arrays)
