"""Reading one matrix from a CSV file.

NumPy's fast parser reads a file of nothing but numbers. A slower, tolerant parser handles headers,
labels, comments and the other common dialects.
"""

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

#: Matches where the letter e belongs in a Fortran exponent. Fortran writes 1.5D+03, and drops the
#: letter from a three-digit exponent, as in 1.5-103.
FORTRAN_EXPONENT = re.compile(r"(?<=[\d.,])(?:[dDqQ](?=[-+]?\d)|(?=[-+]\d{3}\b))")
#: Turns typographic minus signs and apostrophes into ASCII, and deletes invisible characters.
_TO_ASCII = str.maketrans("\u2212\u2013\u2019", "--'", "\ufeff\u200b\x1a")
#: For each decimal mark, the pattern of a number without thousands separators.
_PLAIN = {
    mark: re.compile(rf"[-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?") for mark in ".,"
}
#: For each decimal mark, the pattern of a number with thousands separators, such as 1,234.5.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
#: Matches the start of a title, header or label. Missing values such as NaN or N/A do not match.
_WORD = re.compile(
    r"(?!(?:nan?|inf|infinity|n/a|null|none|true|false|err:\d+)$)[(\[]?[^\W\d]", re.IGNORECASE
)
#: Limit on the table's cells per character of text, once short lines are padded to the longest.
#: Without a limit, the padding could take memory quadratic in the size of the file.
_MAX_CELLS_PER_CHARACTER = 100
#: Matches the comment lines at the start of a text; group 1 is the last of those lines.
_LAST_COMMENT = re.compile(r"(?:\s*[#%]([^\r\n]*))+")


class Table(NamedTuple):
    """The contents of a CSV file, as parsed with one choice of decimal mark."""

    values: Array
    #: Whether the text has thousands separators but no decimal mark. A number such as 1,234 could
    #: then also be meant as 1.234.
    doubtful: bool = False
    #: Whether the text is nothing but numbers and separators.
    clean: bool = False
    #: Pairs (axis, labels), where the axis is 0 for labels of rows and 1 for labels of columns.
    labels: Sequence[tuple[int, list[str]]] = ()


def decoded(raw: bytes) -> str:
    """Decode a file's bytes: by its byte-order mark if any, else as UTF-8, else as Windows-1252."""
    from bs4.dammit import UnicodeDammit

    text = UnicodeDammit(raw, user_encodings=["utf-8", "cp1252", "latin-1"]).unicode_markup or ""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_TO_ASCII)


def read_table(text: str, mark: str) -> Table:
    """Parse CSV text with the decimal mark `mark`, which is '.' or ','."""
    return _read_clean(text, mark) or _read_tolerantly(text, mark)


def _read_clean(text: str, mark: str) -> Table | None:
    """Parse a table of nothing but finite numbers with NumPy; None for any other text."""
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
    """Parse a table that may have titles, headers, row labels and remarks at the ends of rows.

    Those texts are left out of the numbers, and returned as the table's labels.
    """
    rows = _cells(text, mark)
    headings = list(itertools.takewhile(lambda row: _is_heading(row[1], mark), rows))
    # Keep the last three heading lines: the columns' names, and perhaps their symbols and units.
    labels = [(1, cells) for _, cells in headings[-3:]]
    del rows[: len(headings)]
    if not rows:
        raise Refusal("it holds no numbers")
    width = max(len(cells) for _, cells in rows)
    if width * len(rows) > _MAX_CELLS_PER_CHARACTER * len(text):
        raise Refusal("its lines differ widely in length")
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    columns = [k for k in range(width) if any(cells[k] for _, cells in rows)]
    corner, *header = (rows[0][1][k] for k in columns)
    numbers = [str(k) for k in range(max(width, len(rows)) + 1)]
    if has_index := not corner and len(rows) > 1 and header == numbers[: len(header)]:
        labels = [(1, rows.pop(0)[1])]  # the numbered header that pandas writes
    index = [cells[columns[0]] for _, cells in rows]
    # A first column with no heading that counts the rows, from 0 or 1, is an index and not data.
    if len(labels) == 1 and [k for k, name in enumerate(labels[0][1]) if name] == columns[1:]:
        has_index |= {*index} in ({*numbers[: len(rows)]}, {*numbers[1 : len(rows) + 1]})
    if len(columns) > 1 and (has_index or all(map(_WORD.match, index))):
        labels.append((0, index))
        del columns[0]
    while len(columns) > 1 and _is_heading(last := [cells[columns[-1]] for _, cells in rows], mark):
        labels.append((0, last))
        del columns[-1]
    labels = [(k, _column_labels(own, columns, width) if k else own) for k, own in labels]
    if comment := _LAST_COMMENT.match(text):  # numpy.savetxt writes its header as a comment
        cells = re.split(r"\s*[,;\t]\s*", comment[1].strip())
        # Words separated only by spaces may be a sentence. The added empty label makes the list
        # incomplete, so that the words are checked for their order but never become names.
        labels.append((1, cells if len(cells) > 1 else [*cells[0].split(), ""]))
    values, grouped, marked = np.empty((len(rows), len(columns))), False, False
    for row, (line, cells) in zip(values, rows, strict=True):
        for k, cell in enumerate(cells[column] for column in columns):
            number = FORTRAN_EXPONENT.sub("e", cell)
            marked = marked or mark in cell
            if _GROUPED[mark].fullmatch(number):
                grouped, number = True, re.sub(rf"[^-\d{mark}]", "", number)
            if not _PLAIN[mark].fullmatch(number):
                found = f"{cell[:30]!r}, which is no number" if cell else "an empty or missing cell"
                raise Refusal(f"line {line} has {found}, in column {k + 1}")
            row[k] = float(number.replace(",", "."))
    return Table(values, grouped and not marked, labels=labels)


def _column_labels(cells: list[str], columns: list[int], width: int) -> list[str]:
    """The cells of a heading line that label the numeric `columns` of a table `width` cells wide.

    If the heading does not line up with those columns, all its non-empty cells are returned. R, for
    one, writes no cell above the row labels, which shifts its heading to the left.
    """
    own = [cells[k] for k in columns if k < len(cells) and cells[k]]
    is_whole = len(own) == len(columns) and not any(cells[width:])
    return own if is_whole else [cell for cell in cells if cell]


def _is_heading(cells: list[str], mark: str) -> bool:
    numeric = any(_PLAIN[mark].fullmatch(FORTRAN_EXPONENT.sub("e", cell)) for cell in cells)
    return not numeric and all(_WORD.match(cell) for cell in cells if cell)


def _cells(text: str, mark: str) -> list[tuple[int, list[str]]]:
    """Split the text into (line number, cells) for each line that is not blank or a comment."""
    lines = [
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t,;"') and not re.match(r'\s*(%|#(?![A-Z/0]+[!?]|N/A))|"*(?i:sep=)', line)
    ]
    delimiter = _delimiter(lines[-1][1] if lines else "", mark)
    if delimiter == " " and mark == "." and any("," in line for _, line in lines):
        # Other lines have commas, so the last line is too short, and will be reported as such.
        delimiter = ","
    lines = [(k, line.strip() if delimiter == " " else line) for k, line in lines]
    split = functools.partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
    with reading():
        return [(k, [cell.strip() for cell in next(split([line]))]) for k, line in lines]


def _delimiter(line: str, mark: str) -> str:
    bare = re.sub(r'"[^"]*"', "0", line) if '"' in line else line
    comma = "," in bare and (mark == "." or bare != line)
    return next((d for d in ";\t|" if d in bare.strip()), "," if comma else " ")
