"""Building sparse matrices from the arrays of values and indices in a file.

The indices are checked first, because invalid ones could crash SciPy.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import Matrix
from .variables import Refusal, Variable

_COMPRESSED = {"csc": sp.csc_array, "csr": sp.csr_array, "bsr": sp.bsr_array}


def compressed(data: Any, indices: Any, indptr: Any, shape: Any, layout: str = "csc") -> Matrix:
    """A CSC, CSR or BSR matrix. `data` and `indices` may be longer than `indptr` needs."""
    indices, indptr = _integers(indices), _integers(indptr)
    # SciPy checks this order only if indptr[-1] > 0
    if (np.diff(indptr) < 0).any():
        raise ValueError("the starts of a sparse matrix are out of order")
    data = data if layout == "bsr" else np.ravel(data)
    parts = data[: indptr[-1]], indices[: indptr[-1]], indptr
    matrix = _COMPRESSED[layout](parts, shape=shape)
    matrix.check_format(full_check=True)
    return matrix


def from_entries(rows: Any, columns: Any, data: Any, shape: Any, first: int = 1) -> Matrix:
    """A COO matrix from the coordinates of its entries, which count from `first` (0 or 1)."""
    return sp.coo_array((data, (_integers(rows) - first, _integers(columns) - first)), shape=shape)


def from_parts(parts: Mapping[str, Variable], layout: str | None) -> Variable:
    """Describe a sparse matrix that is stored as arrays under the names of SciPy's attributes.

    `parts` has `data`, `shape` and the index arrays of the format `layout`, such as `indices` and
    `indptr` for 'csr'.
    """
    shape = tuple(_integers(parts["shape"].value()).tolist())
    if len(shape) != 2:
        raise Refusal(f"it is a sparse array of shape {shape}; store it as a matrix")
    if layout not in (*_COMPRESSED, "coo", "dia"):
        raise Refusal("its parts do not say which way they run; add its format, 'csr' or 'csc'")

    def read() -> Matrix:
        data = parts["data"].value()
        if layout == "dia":
            return sp.dia_array((data, _integers(parts["offsets"].value())), shape=shape)
        if layout == "coo" and "coords" in parts:
            rows, columns = parts["coords"].value()
            return from_entries(rows, columns, data, shape, first=0)
        if layout == "coo":
            return from_entries(parts["row"].value(), parts["col"].value(), data, shape, first=0)
        return compressed(data, parts["indices"].value(), parts["indptr"].value(), shape, layout)

    return Variable("sparse", shape, read)


def _integers(values: Any) -> Any:
    values = np.ravel(values)
    if values.dtype.kind == "f" and not ((abs(values) < 2**53) & (values == values.round())).all():
        raise ValueError("an index is not a whole number")
    return values.astype(np.int64)
