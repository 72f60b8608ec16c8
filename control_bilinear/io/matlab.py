"""Reading and writing .mat files.

Several formats share this suffix: MATLAB's versions 4, 5 to 7 and 7.3, and Octave's text and HDF5.
The first bytes of a file tell which it is.
"""

import contextlib
import functools
import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from .mat5 import list_mat5
from .octave import list_octave_text
from .variables import COMPLEX, Listing, Refusal, Variable, reading

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@contextlib.contextmanager
def open_mat(path: Path) -> Iterator[Variable]:
    """Open a MATLAB, Octave or HDF5 file, and yield a `Variable` that lists its contents."""
    with path.open("rb") as file, contextlib.ExitStack() as stack:
        head = file.read(4096)
        # The signature is at byte 0, or after a user block such as MATLAB's header.
        if any(head.startswith(_HDF5_SIGNATURE, offset) for offset in (0, 512, 1024, 2048)):
            from .hdf5 import open_hdf5  # so that only an HDF5 file causes h5py to be imported

            yield stack.enter_context(open_hdf5(path, by_matlab=head.startswith(b"MATLAB")))
            return
        if head.startswith((b"Octave-1-", b"\x1f\x8b")):
            raise Refusal("it is in Octave's binary or zipped format; write it with save -v7")
        if head.startswith(b"# "):
            lister = list_octave_text
        elif 0 in head[:4]:
            lister = list_mat4
        elif head[126:128] in (b"IM", b"MI") or head.startswith(b"MATLAB"):
            lister = list_mat5
        else:
            raise Refusal("it is no MAT or HDF5 file" if head else "it is empty")
        data = stack.enter_context(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        with reading():
            members = lister(data)
        yield Variable("struct", members=members)


def list_mat4(data: Any) -> Listing:
    """List a MAT file of version 4, which Modelica tools write.

    `data` is the memory-mapped file. A read from it stops at the file's end, so a damaged header
    that declares a huge size allocates no memory.
    """
    try:
        found = {name: (shape, form) for name, shape, form in scipy.io.whosmat(data)}
    # Version 4 has no signature, so a failure may also mean a file of another kind.
    except (ValueError, TypeError, KeyError) as error:
        raise Refusal(f"it is no MAT or HDF5 file, or a damaged one ({error})") from error

    def read(name: str) -> Any:
        value = scipy.io.loadmat(data, variable_names=[name], spmatrix=False)[name]
        if np.iscomplexobj(value):
            raise Refusal(COMPLEX)
        return "".join(value) if found[name][1] == "char" else value

    def variable(name: str) -> Variable:
        shape, form = found[name]
        kind: Any = {"char": "text", "sparse": "sparse"}.get(form, "dense")
        return Variable(kind, tuple(map(int, shape)), functools.partial(read, name))

    return Listing(found, variable)


def write_mat(file: BinaryIO, variables: dict[str, Any]) -> None:
    """Write version 5 with compression, which MATLAB and Octave read; a list becomes a cell."""
    cells = {k: np.fromiter(v, object)[None] for k, v in variables.items() if isinstance(v, list)}
    scipy.io.savemat(file, variables | cells, do_compression=True)
