"""MAT files: versions 4 to 7 through SciPy, and version 7.3 and Octave's HDF5 through h5py."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp

from .octave import read_octave_text
from .variables import Variables, compressed_columns, flattened, reading, require_room

_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_mat(path: Path) -> Variables:
    """The variables of a file in any of the forms that go by the suffix .mat."""
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise ValueError("it is in Octave's binary or zipped format; write it with save -v7")
    with reading("MAT file"):
        if _HDF5 in (head[:8], head[512:]):
            return flattened(_read_hdf5(path))
        if head.startswith(b"# "):
            return flattened(read_octave_text(path.read_text(errors="replace")))
        if head[126:128] in (b"IM", b"MI"):
            _require_whole(path, "<" if head[126:128] == b"IM" else ">")
        for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
            require_room(name, shape[1:] if kind in ("sparse", "logical") else shape)
        stored = scipy.io.loadmat(path, appendmat=False, spmatrix=False)
        return flattened({k: _plain(v) for k, v in stored.items() if not k.startswith("__")})


def write_mat(file: BinaryIO, variables: Variables) -> None:
    """Write version 5 with compression, which MATLAB and Octave read; a list becomes a cell."""

    def cell(items: list[Any]) -> Any:
        array = np.empty((1, len(items)), object)
        for k, item in enumerate(items):
            array[0, k] = item
        return array

    stored = {k: cell(v) if isinstance(v, list) else v for k, v in variables.items()}
    scipy.io.savemat(file, stored, do_compression=True)


def _require_whole(path: Path, order: str) -> None:
    """SciPy stops without a word at some cuts, which would lose the variables behind them."""
    position, size = 128, path.stat().st_size
    with path.open("rb") as file:
        while position < size:
            file.seek(position)
            position += 8 + struct.unpack(order + "II", file.read(8))[1]
    if position > size:
        raise EOFError(f"it declares {position} bytes and has {size}")


def _plain(value: Any) -> Any:
    if sp.issparse(value):
        value = value.tocsc()
        return compressed_columns(value.data, value.indices, value.indptr, value.shape)
    if not isinstance(value, np.ndarray) or isinstance(value, scipy.io.matlab.MatlabOpaque):
        return "a MATLAB object"
    if value.dtype.names:
        structs = [{k: _plain(item[k]) for k in value.dtype.names} for item in value.flat]
        return structs[0] if len(structs) == 1 else {str(k + 1): s for k, s in enumerate(structs)}
    if value.dtype == object:
        return [_plain(item) for item in value.ravel(order="F")]
    return "".join(value.ravel()) if value.dtype.kind == "U" else value


def _read_hdf5(path: Path) -> dict[str, Any]:
    import h5py

    def array(node: Any) -> Any:
        require_room(node.name.lstrip("/"), node.shape)
        if node.external or node.is_virtual:
            raise ValueError(f"{node.name} keeps its data in another file")
        data = np.asarray(node[()]).T  # HDF5 has the dimensions reversed
        return data["real"] + 1j * data["imag"] if data.dtype.names else data

    def members(group: Any) -> dict[str, Any]:
        own = (k for k in group if isinstance(group.get(k, getlink=True), h5py.HardLink))
        return {k: convert(group[k]) for k in own if not k.startswith("#")}

    def convert(node: Any) -> Any:
        if node.attrs.get("MATLAB_empty") or "OCTAVE_EMPTY_MATRIX" in node.attrs:
            return np.zeros((0, 0))
        if isinstance(node, h5py.Group):
            fields = members(node)
            if "MATLAB_sparse" in node.attrs:
                shape = node.attrs["MATLAB_sparse"], fields["jc"].size - 1
                data, rows = fields.get("data", []), fields.get("ir", [])
                return compressed_columns(data, rows, fields["jc"], shape)
            return _from_octave(**fields) if "OCTAVE_NEW_FORMAT" in node.attrs else fields
        if h5py.check_dtype(ref=node.dtype):
            return [convert(node.file[link]) for link in array(node).ravel(order="F")]
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return "".join(map(chr, array(node).ravel()))
        return array(node)

    with h5py.File(path, "r") as file:
        return members(file)


def _from_octave(type: Any, value: Any = None) -> Any:
    kind = type.item().decode()
    if kind.startswith("sparse"):
        shape = value["nr"].item(), value["nc"].item()
        return compressed_columns(value["data"], value["ridx"], value["cidx"], shape)
    if kind == "cell" and isinstance(value, dict):
        return [value[k] for k in sorted(value) if k.startswith("_")]
    return "text" if kind.endswith("string") else value
