"""Reading Matrix Market files.

NumPy's strict parser reads the numbers, because SciPy's `mmread` silently misreads Fortran
exponents such as 1.5D+03.
"""

import io
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import Array, Matrix
from .sparse import from_entries
from .tables import FORTRAN_EXPONENT, decoded
from .variables import COMPLEX, Refusal, Variable, fault

#: Bytes read at first in search of the header, so that listing a folder need not read whole files.
_HEADER_BYTES = 2**14
#: Matches the banner line (group 1), any comment lines, and the line of sizes (group 2).
_HEADER = re.compile(
    r"\s*+(\S++[ \t]++\S++[ \t]++(?:array|coordinate)[^\r\n]*+)(?:\s*%[^\r\n]*+)*+\s*(\d[^\r\n]*)",
    re.IGNORECASE,
)
_ABAQUS = re.compile(r"\s*(?:-?\d+\s*,\s*){4}[-+.\d]")
_IS_ABAQUS = (
    "is in Abaqus's five-column format (node, dof, node, dof, value), not Matrix Market. Number "
    "its degrees of freedom, and write it with scipy.io.mmwrite"
)
_HARWELL_BOEING = re.compile(r".*\n[ \d]+\r?\n([rcpi][suhzr][ae])(?: +\d+){3}", re.IGNORECASE)
#: For each declared symmetry, the sign s in M[j, i] = s M[i, j]; 0 means no symmetry.
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


class _Header(NamedTuple):
    layout: str
    field: str
    mirror: int
    #: The numbers of rows and columns and, in the coordinate layout, of listed entries.
    sizes: tuple[int, ...]


def matrix_market(content: Callable[[int], bytes], expected: bool) -> Variable | None:
    """Describe a Matrix Market file from its header; None if the file may be a plain table.

    `content(k)` returns the first k bytes of the file, or all for k = -1. `expected` says that the
    suffix is .mtx, so that a missing header is an error.
    """
    head = decoded(content(_HEADER_BYTES))
    if not (
        head.lstrip().lower().startswith("%%matrixmarket") or (expected and _HEADER.match(head))
    ):
        if note := other_format(head, expected):
            return fault(Refusal(f"it {note}"), note)
        if expected and head.strip():
            raise Refusal("it does not begin with %%MatrixMarket; for a table or triplets use .txt")
        return None
    found = _HEADER.match(head)
    if not found or found.end() == len(head):
        found = _HEADER.match(decoded(content(-1)))
    if not found:
        raise EOFError("its header is incomplete")
    _, _, layout, field, symmetry = found[1].lower().split()[:5]
    header = _Header(layout, field, _MIRROR_SIGNS[symmetry], tuple(map(int, found[2].split())))
    if len(header.sizes) != {"array": 2, "coordinate": 3}[layout] or min(header.sizes) < 0:
        raise ValueError(f"its line of sizes is {found[2]!r}")

    def read() -> Matrix:
        if field == "complex":
            raise Refusal(COMPLEX)
        raw = content(-1)
        if raw.startswith(found[0].encode()):
            body = raw[len(found[0].encode()) :]
        else:
            body = _HEADER.sub("", decoded(raw), count=1).encode()
        return _array(header, body) if layout == "array" else _coordinates(header, body)

    return Variable("dense" if layout == "array" else "sparse", header.sizes[:2], read)


def other_format(head: str, is_mtx: bool) -> str:
    """If the text `head` begins a Harwell-Boeing or Abaqus file, say so with a remedy; else ''."""
    if found := _HARWELL_BOEING.match(head):
        remedy = "Pass scipy.io.hb_read(file) in its place, or export" * (found[1].upper() == "RUA")
        return f"is in Harwell-Boeing format. {remedy or 'Export'} it as Matrix Market"
    return _IS_ABAQUS if is_mtx and _ABAQUS.match(head) else ""


def _numbers(body: bytes, width: int, *counts: int) -> Array:
    """Parse the text after the header into an array of shape (entries, `width`).

    The number of entries must be one of `counts`. Comments, decimal commas and Fortran exponents
    are accepted, by a slower second attempt.
    """
    try:
        lines = io.BytesIO(body)
        numbers = np.loadtxt(lines, comments=None, ndmin=2) if body.strip() else np.eye(0)
        widths = {numbers.shape[1]}
    except ValueError:
        text = re.sub(r"%[^\r\n]*", "", decoded(body)).replace(",", ".")
        numbers = np.array(FORTRAN_EXPONENT.sub("e", text).split(), dtype=float)
        widths = {len(line.split()) for line in text.splitlines()}
    if numbers.size / width not in counts:
        raise EOFError(f"it declares {counts[0]} entries and has {numbers.size / width:g}")
    if width > 1 and widths - {0, width}:
        raise ValueError(f"not every line has {width} numbers")
    return numbers.reshape(-1, width)


def _array(header: _Header, body: bytes) -> Matrix:
    """Read the dense layout, by columns. A symmetric matrix may list its lower triangle, or all."""
    rows, columns = header.sizes
    if not header.mirror:
        return _numbers(body, 1, rows * columns).reshape(header.sizes, order="F")
    values = _numbers(body, 1, rows * (rows + header.mirror) // 2, rows * rows).ravel()
    if len(values) == rows * rows:
        whole = sp.coo_array(values.reshape(header.sizes).T)
        return _mirrored(whole, header.mirror, is_whole=True).toarray()
    listed = np.zeros(header.sizes)
    listed.T[np.triu_indices(rows, int(header.mirror < 0))] = values
    return listed + header.mirror * np.tril(listed, -1).T


def _coordinates(header: _Header, body: bytes) -> Matrix:
    width, count = 2 if header.field == "pattern" else 3, header.sizes[2]
    rows, columns, *values = _numbers(body, width, count).T
    listed = from_entries(rows, columns, values[0] if values else np.ones(count), header.sizes[:2])
    return _mirrored(listed, header.mirror) if header.mirror else listed


def _mirrored(listed: Any, sign: int, is_whole: bool = False) -> Any:
    """Complete a symmetric (`sign` = 1) or skew-symmetric (`sign` = -1) sparse matrix.

    If `listed` has entries on both sides of the diagonal at the same place, or if `is_whole`, the
    two triangles must agree, and nothing is added.
    """
    if sign < 0 and listed.diagonal().any():
        raise Refusal("it is declared skew-symmetric but has a diagonal; declare it general")
    lower, upper = sp.tril(listed, -1, "csr"), sp.triu(listed, 1, "csr")
    if not (is_whole or lower.astype(bool).multiply(upper.T.astype(bool)).count_nonzero()):
        return listed + sign * (lower + upper).T
    if (lower != sign * upper.T).nnz:
        raise Refusal(
            "it is declared symmetric, but lists two triangles that differ; declare it general"
        )
    return listed
