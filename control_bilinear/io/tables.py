"""One matrix as text: a CSV table in any common dialect, or a Matrix Market file."""

import csv
import io
import re
import unicodedata
from typing import NamedTuple

import numpy as np
import scipy.io

from .._linalg.matrices import Array, Matrix
from .variables import reading, require_room

#: Fortran writes 1.5D+03, and drops the letter from a three-digit exponent: 1.5-103.
_FORTRAN = re.compile(r"(?<=[\d.,])(?:[dDqQ](?=[-+]?\d)|(?=[-+]\d{3}\b))")
_DASHES = str.maketrans("\u2212\u2013\u2019", "--'", "\ufeff\u200b\x1a")
_PLAIN = {
    mark: re.compile(rf"[-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?") for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
#: A word that is not a missing or failed number, so one that marks a title, header or label.
_WORD = re.compile(r"(?!(?:nan?|inf|infinity|n/a|null|none)$)[(\[]?[^\W\d]", re.IGNORECASE)


class Table(NamedTuple):
    """A reading of a CSV file under one decimal mark."""

    values: Array
    #: Whether the reading takes a mark for a thousands separator with no decimal mark in sight.
    doubtful: bool


def decoded(raw: bytes) -> str:
    """The text of a file in UTF-8, UTF-16 or a Western code page."""
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):
        encoding = "utf-16"
    elif 0 in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_DASHES)


def read_table(text: str, mark: str) -> Table:
    """Read CSV with this decimal mark. Titles, a header and row labels are passed over."""
    rows = _cells(text, mark)
    while rows and _is_heading(rows[0][1], mark):
        del rows[0]
    if not rows:
        raise ValueError("it holds no numbers")
    width = max(len(cells) for _, cells in rows)
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    columns = [k for k in range(width) if any(cells[k] for _, cells in rows)]
    corner, *header = (rows[0][1][k] for k in columns)
    if not corner and len(rows) > 1 and header == [str(k) for k in range(len(header))]:
        del rows[0], columns[0]  # the numbered header and index that pandas writes
    elif len(columns) > 1 and all(_WORD.match(cells[columns[0]]) for _, cells in rows):
        del columns[0]
    values, grouped, marked = np.empty((len(rows), len(columns))), False, False
    for row, (line, cells) in zip(values, rows, strict=True):
        for k, cell in enumerate(cells[column] for column in columns):
            number = _FORTRAN.sub("e", cell)
            marked = marked or mark in cell
            if _GROUPED[mark].fullmatch(number):
                grouped, number = True, re.sub(rf"[^-\d{mark}]", "", number)
            if not _PLAIN[mark].fullmatch(number):
                found = f"{cell[:30]!r}, which is no number" if cell else "an empty or missing cell"
                raise ValueError(f"line {line} has {found}, in column {k + 1}")
            row[k] = float(number.replace(",", "."))
    return Table(values, grouped and not marked)


def _is_heading(cells: list[str], mark: str) -> bool:
    numeric = any(_PLAIN[mark].fullmatch(_FORTRAN.sub("e", cell)) for cell in cells)
    return not numeric and all(_WORD.match(cell) for cell in cells if cell)


def _cells(text: str, mark: str) -> list[tuple[int, list[str]]]:
    """The number and the cells of each line that is not blank or a comment."""
    lines = [
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t,;"') and not re.match(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))", line)
    ]
    last = lines[-1][1] if lines else ""
    bare = re.sub(r'"[^"]*"', "", last)
    comma = "," in bare and (mark == "." or bare != last)
    delimiter = next((d for d in ";\t|" if d in bare.strip()), "," if comma else " ")
    if delimiter == " " and mark == "." and any("," in line for _, line in lines):
        delimiter = ","  # a short last line, which is reported as such
    return [
        (number, [cell.strip() for cell in _split(line, delimiter)])
        for number, line in lines
        if not line.lower().lstrip('"').startswith("sep=")
    ]


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    with reading("CSV file"):
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def read_matrix_market(text: str) -> Matrix:
    """Read a Matrix Market file. SciPy's reader stops at a character that it does not know."""
    with reading("Matrix Market file"):
        banner, *lines = text.strip().splitlines()
        _, _, layout, field, symmetry = banner.lower().split()
        sizes, *lines = (line for line in lines if line.strip()[:1] not in ("", "%"))
        rows, columns, *count = map(int, sizes.split())
        require_room("the matrix", [max(rows, columns, *count)] if count else [rows, columns])
        body = "\n".join(lines).replace(",", ".")
        if re.search(r"[^-+.\deE\s]|[\d.][-+]", body):
            body = _FORTRAN.sub("e", body)
        words = np.array(body.split(), dtype=float)
        per_line = 2 * len(count) + {"pattern": 0, "complex": 2}.get(field, 1)
        if count and len(words) != per_line * count[0]:
            raise EOFError(f"it declares {count[0]} entries and has {len(words) / per_line:g}")
        field = field if field in ("pattern", "complex") else "real"
        body = re.sub(r"(?<!\S)\+", "", body)
        if not count:
            if symmetry != "general":
                expected = rows * (rows + (-1 if symmetry.startswith("skew") else 1)) // 2
                if len(words) != per_line * expected:
                    raise EOFError(f"it declares {expected} entries and has {len(words)}")
            body = "\n".join(body.split()) if per_line == 1 else body
        clean = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n{sizes}\n{body}\n"
        return scipy.io.mmread(io.StringIO(clean), spmatrix=False)
