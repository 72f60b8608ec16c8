"""MAT files of version 4, which Modelica tools still write, through SciPy."""

import functools
from typing import Any

import numpy as np
import scipy.io

from .variables import COMPLEX, Listing, Refusal, Variable


def list_mat4(data: Any) -> Listing:
    """The variables of a mapped file, on which no declared size can make a read allocate."""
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
