"""A folder with one text file for each matrix."""

import functools
import gzip
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .._runtime.memory import require_memory
from .tables import Table, decoded, read_matrix_market, read_table
from .variables import Unreadable, Variables, reading

_SUFFIX = re.compile(r"\.(csv|tsv|txt|dat|mtx|mm)(\.gz)?$", re.IGNORECASE)
#: A file such as A.csv, rail_N2.mtx or beam.E holds a matrix of a model.
_ROLE = re.compile(r"(?:(.+?)[-._ ])??([a-e]|n_?\d*)", re.IGNORECASE)


def read_folder(folder: Path, wanted: set[str]) -> Variables:
    """The files that are named like matrices or are `wanted`, by name, and the others unread."""
    variables: Variables = {}
    tables: dict[str, _Csv] = {}
    for path in sorted(p for p in folder.iterdir() if p.is_file() and p.name[0] not in ".~"):
        stem = _SUFFIX.sub("", path.name)
        role = _ROLE.fullmatch(stem)
        name = ".".join(filter(None, role.groups())) if role else stem
        name = next((spelt for spelt in (path.name, stem) if spelt in wanted), name)
        if name in variables:
            tables.pop(name, None)
            variables[name] = Unreadable(
                ValueError(f"two files hold it; keep one, or name {path.name!r}")
            )
            continue
        variables[name] = Unreadable(ValueError("it is not named like a matrix"))
        try:
            if role or name in wanted:
                text = _text(path)
                if text.lstrip().lower().startswith("%%matrixmarket") or ".mtx" in path.suffixes:
                    variables[name] = read_matrix_market(text)
                else:
                    tables[name] = _Csv(path.name, text, bool(role and role[2] in "aA"))
        except ValueError as error:
            variables[name] = Unreadable(ValueError(f"in {path.name}, {error}"))
    return variables | _settled(tables)


def _text(path: Path) -> str:
    require_memory(20 * path.stat().st_size, path.name, "Use a .mat or .npz file.")
    with reading("text file"), (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
        return decoded(file.read())


class _Csv:
    """A table's readings under the two decimal marks. One column of 1,5 may be two of 1 and 5."""

    def __init__(self, file: str, text: str, is_A: bool) -> None:
        self.file, self.is_A = file, is_A
        self.readings: dict[str, Table] = {}
        self.errors: dict[str, ValueError] = {}
        for mark in ".,":
            try:
                self.readings[mark] = read_table(text, mark)
            except ValueError as error:
                self.errors[mark] = error
        self.has_semicolons, self.has_commas = ";" in text, "," in text
        if not self.readings:
            raise self.errors["," if self.has_semicolons and self.has_commas else "."]

    @functools.cached_property
    def mark(self) -> str | None:
        """The decimal mark that this file proves, if any."""
        marks = list(self.readings)
        if len(marks) == 2 and self.is_A:  # only a square reading can be right
            marks = [m for m in marks if _is_square(_headless(self.readings[m].values))]
        if marks == [","] and self.readings[","].values.shape[1] == 1 and not self.is_A:
            return None  # or else comma-separated, with a short line
        return marks[0] if len(marks) == 1 else None

    def values(self, marks: set[str]) -> Array:
        """The table, given the decimal marks that the folder points to."""
        first, *other = self.readings.values()
        if self.mark:
            return self.readings[self.mark].values
        if other and np.array_equal(first.values, other[0].values):
            return first.values
        if not (marks or self.has_semicolons or self.has_commas):
            marks = {"."}
        if len(marks) == 1 and (mark := min(marks)):
            if mark in self.errors:
                raise self.errors[mark]
            if not self.readings[mark].doubtful:
                return self.readings[mark].values
        raise ValueError(
            "a comma or point may be a decimal mark or a separator, and the other files do not "
            "settle it. Write all files with decimal points and no thousands separators"
        )


def _is_square(values: Array) -> bool:
    return values.shape[0] == values.shape[1]


def _headless(A: Array) -> Array:
    """A without the header 0, 1, 2, ... that pandas writes."""
    return A[1:] if _is_square(A[1:]) and _is_numbered(A) else A


def _is_numbered(values: Array) -> bool:
    return len(values) > 1 and np.array_equal(values[0], np.arange(values.shape[1]))


def _settled(tables: dict[str, _Csv]) -> Variables:
    marks = {table.mark for table in tables.values() if table.mark}
    if not marks and any(table.has_semicolons for table in tables.values()):
        marks = {","}
    variables: dict[str, Any] = {}
    for name, table in tables.items():
        try:
            variables[name] = table.values(marks)
        except ValueError as error:
            variables[name] = Unreadable(ValueError(f"in {table.file}, {error}"))
    read = {name: v for name, v in variables.items() if not isinstance(v, Unreadable)}
    # A numbered header looks like data. A shows whether this folder's files have one.
    if any(tables[name].is_A and len(_headless(v)) < len(v) for name, v in read.items()):
        variables |= {name: v[1:] for name, v in read.items() if _is_numbered(v)}
    return variables
