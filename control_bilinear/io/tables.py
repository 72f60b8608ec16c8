"""One matrix as a CSV table: by NumPy if the text is clean, and in any common dialect if not."""

import csv
import functools
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array
from .variables import Refusal, reading

#: Fortran writes 1.5D+03, and drops the letter from a three-digit exponent: 1.5-103.
FORTRAN = re.compile(r"(?<=[\d.,])(?:[dDqQ](?=[-+]?\d)|(?=[-+]\d{3}\b))")
_DASHES = str.maketrans("\u2212\u2013\u2019", "--'", "\ufeff\u200b\x1a")
_PLAIN = {
    mark: re.compile(rf"[-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?") for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
#: Text that marks a title, header or label; not a missing value such as NaN or N/A.
_WORD = re.compile(
    r"(?!(?:nan?|inf|infinity|n/a|null|none|true|false|err:\d+)$)[(\[]?[^\W\d]", re.IGNORECASE
)
#: The most cells per character after padding short lines, which would else take quadratic memory.
_MOST_PADDING = 100
_LAST_COMMENT = re.compile(r"(?:\s*[#%]([^\r\n]*))+")


class Table(NamedTuple):
    """A reading of a CSV file under one decimal mark."""

    values: Array
    #: Whether it has thousands separators but no decimal mark, so that they could be decimal marks.
    doubtful: bool = False
    #: Whether the text is nothing but numbers and separators.
    clean: bool = False
    #: Each list of labels, with its axis: 0 for rows, 1 for columns.
    labels: Sequence[tuple[int, list[str]]] = ()


def decoded(raw: bytes) -> str:
    """The text of a file: by its byte-order mark, else as UTF-8, else in the Western code page."""
    from bs4.dammit import UnicodeDammit

    text = UnicodeDammit(raw, user_encodings=["utf-8", "cp1252", "latin-1"]).unicode_markup or ""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_DASHES)


def read_table(text: str, mark: str) -> Table:
    """Read CSV with this decimal mark."""
    return _read_clean(text, mark) or _read_tolerantly(text, mark)


def _read_clean(text: str, mark: str) -> Table | None:
    last = text.rstrip().rpartition("\n")[2].rpartition("\r")[2]
    if not last.strip(' \t,;"') or (mark == "," and "." in text):
        return None
    delimiter = _delimiter(last, mark).strip(" ") or None
    lines = (text if mark == "." else text.replace(",", ".")).splitlines()
    try:
        values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return Table(values, clean=True) if np.isfinite(values).all() else None


def _read_tolerantly(text: str, mark: str) -> Table:
    """Titles, a header, row labels and remarks at the ends of the rows are passed over."""
    rows = _cells(text, mark)
    headings = list(itertools.takewhile(lambda row: _is_heading(row[1], mark), rows))
    labels = [(1, cells) for _, cells in headings[-3:]]  # names, then perhaps symbols and units
    del rows[: len(headings)]
    if not rows:
        raise Refusal("it holds no numbers")
    width = max(len(cells) for _, cells in rows)
    if width * len(rows) > _MOST_PADDING * len(text):
        raise Refusal("its lines differ widely in length")
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    columns = [k for k in range(width) if any(cells[k] for _, cells in rows)]
    corner, *header = (rows[0][1][k] for k in columns)
    numbers = [str(k) for k in range(max(width, len(rows)) + 1)]
    if has_index := not corner and len(rows) > 1 and header == numbers[: len(header)]:
        labels = [(1, rows.pop(0)[1])]  # the numbered header that pandas writes
    index = [cells[columns[0]] for _, cells in rows]
    if len(labels) == 1 and [k for k, name in enumerate(labels[0][1]) if name] == columns[1:]:
        has_index |= {*index} in ({*numbers[: len(rows)]}, {*numbers[1 : len(rows) + 1]})
    if len(columns) > 1 and (has_index or all(map(_WORD.match, index))):
        labels.append((0, index))
        del columns[0]
    while len(columns) > 1 and _is_heading(last := [cells[columns[-1]] for _, cells in rows], mark):
        labels.append((0, last))
        del columns[-1]
    labels = [(k, _above(own, columns, width) if k else own) for k, own in labels]
    if comment := _LAST_COMMENT.match(text):  # where numpy.savetxt writes a header
        cells = re.split(r"\s*[,;\t]\s*", comment[1].strip())
        # Words between spaces may be a sentence, so a blank keeps them from counting as names.
        labels.append((1, cells if len(cells) > 1 else [*cells[0].split(), ""]))
    values, grouped, marked = np.empty((len(rows), len(columns))), False, False
    for row, (line, cells) in zip(values, rows, strict=True):
        for k, cell in enumerate(cells[column] for column in columns):
            number = FORTRAN.sub("e", cell)
            marked = marked or mark in cell
            if _GROUPED[mark].fullmatch(number):
                grouped, number = True, re.sub(rf"[^-\d{mark}]", "", number)
            if not _PLAIN[mark].fullmatch(number):
                found = f"{cell[:30]!r}, which is no number" if cell else "an empty or missing cell"
                raise Refusal(f"line {line} has {found}, in column {k + 1}")
            row[k] = float(number.replace(",", "."))
    return Table(values, grouped and not marked, labels=labels)


def _above(cells: list[str], columns: list[int], width: int) -> list[str]:
    """A heading's cells for the columns of numbers. R writes none above the rows' labels."""
    own = [cells[k] for k in columns if k < len(cells) and cells[k]]
    is_whole = len(own) == len(columns) and not any(cells[width:])
    return own if is_whole else [cell for cell in cells if cell]


def _is_heading(cells: list[str], mark: str) -> bool:
    numeric = any(_PLAIN[mark].fullmatch(FORTRAN.sub("e", cell)) for cell in cells)
    return not numeric and all(_WORD.match(cell) for cell in cells if cell)


def _cells(text: str, mark: str) -> list[tuple[int, list[str]]]:
    """The number and the cells of each line that is not blank or a comment."""
    lines = [
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t,;"') and not re.match(r'\s*(%|#(?![A-Z/0]+[!?]|N/A))|"*(?i:sep=)', line)
    ]
    delimiter = _delimiter(lines[-1][1] if lines else "", mark)
    if delimiter == " " and mark == "." and any("," in line for _, line in lines):
        delimiter = ","  # a short last line, which is reported as such
    lines = [(k, line.strip() if delimiter == " " else line) for k, line in lines]
    split = functools.partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
    with reading():
        return [(k, [cell.strip() for cell in next(split([line]))]) for k, line in lines]


def _delimiter(line: str, mark: str) -> str:
    bare = re.sub(r'"[^"]*"', "0", line) if '"' in line else line
    comma = "," in bare and (mark == "." or bare != line)
    return next((d for d in ";\t|" if d in bare.strip()), "," if comma else " ")
