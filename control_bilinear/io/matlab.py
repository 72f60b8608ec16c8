"""The forms that go by the suffix .mat, told apart by their first bytes."""

import contextlib
import functools
import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from .hdf5 import is_hdf5, open_hdf5
from .mat5 import list_mat5
from .octave import list_octave_text
from .variables import COMPLEX, Listing, Refusal, Variable, reading


@contextlib.contextmanager
def open_mat(path: Path) -> Iterator[Variable]:
    """List a file of MATLAB or Octave, or any HDF5 file."""
    with path.open("rb") as file, contextlib.ExitStack() as stack:
        head = file.read(4096)
        if is_hdf5(head):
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
    """Version 4, which Modelica tools write. In a mapped file, a false size allocates nothing."""
    try:
        found = {name: (shape, form) for name, shape, form in scipy.io.whosmat(data)}
    except (ValueError, TypeError, KeyError) as error:  # the format has no signature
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
