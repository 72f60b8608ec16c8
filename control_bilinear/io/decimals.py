"""Resolving CSV tables that can be read in two ways.

The text 1,5 may be two numbers, or one with a decimal comma. A first row 0,1,2 may be data or a
header. A table of three columns may be a dense matrix, or a list of triplets (row, column, value).
"""

import functools
import re
from collections.abc import Callable, Collection

import numpy as np

from .._linalg.matrices import Array
from .tables import Table, read_table
from .variables import Refusal

#: Matches text that rules out decimal commas in a table of plain numbers: a point that cannot be a
#: thousands separator, or two commas in one field.
_PROVES_DECIMAL_POINTS = re.compile(r"\.(?:(?!\d{3}(?!\d))|(?<=\b0\.))|,[^\s,;|]*,")


class Csv:
    """A CSV file, parsed once with decimal points and once with decimal commas.

    `readings` holds the table for each decimal mark, '.' or ',', with which parsing succeeded, and
    `errors` the failure for the other. `is_square` says that the file is A or K, and so must be
    square.
    """

    def __init__(self, text: str, is_square: bool) -> None:
        self.is_square = is_square
        self.has_semicolons, self.has_commas = ";" in text, "," in text
        self.readings: dict[str, Table] = {}
        self.errors: dict[str, Refusal] = {}
        for mark in ".,":
            try:
                self.readings[mark] = table = read_table(text, mark)
            except Refusal as error:
                self.errors[mark] = error
                continue
            if mark == "." and table.clean and _PROVES_DECIMAL_POINTS.search(text):
                break
        if not self.readings:
            raise self.errors["," if self.has_semicolons and self.has_commas else "."]

    @functools.cached_property
    def mark(self) -> str | None:
        """The decimal mark, if only one is consistent with this file."""
        marks = list(self.readings)
        if len(marks) == 2 and self.is_square:
            tables = ((m, table.values) for m, table in self.readings.items())
            marks = [m for m, values in tables if _is_square(values) or has_numbered_header(values)]
        if marks == [","] and self.readings[","].values.shape[1] == 1 and not self.is_square:
            # One column with decimal commas may also be a comma-separated table with a short line.
            return None
        return marks[0] if len(marks) == 1 else None

    def mark_that_fits(self, orders: Collection[int]) -> str | None:
        """The decimal mark, if only one of the two gives a row or column count in `orders`.

        `orders` holds the possible numbers of states.
        """
        marks = [m for m, table in self.readings.items() if set(table.values.shape) & {*orders}]
        return marks[0] if len(marks) == 1 < len(self.readings) else None

    def table(self, marks: Callable[[], set[str]]) -> Table:
        """Return the table as read with the right decimal mark, or raise if the mark is unclear.

        `marks` returns the marks that the folder's files suggest. It is called only if this file
        alone does not decide.
        """
        first, *other = self.readings.values()
        if self.mark:
            return self.readings[self.mark]
        if other and np.array_equal(first.values, other[0].values):
            return first
        found = marks() or (set() if self.has_semicolons or self.has_commas else {"."})
        if len(found) == 1 and (mark := min(found)):
            if mark in self.errors:
                raise self.errors[mark]
            if not self.readings[mark].doubtful:
                return self.readings[mark]
        raise Refusal(
            "a comma or point may be a decimal mark or a separator, and the other files do not "
            "settle it. Write all files with decimal points and no thousands separators"
        )


def folder_marks(tables: Collection[Csv], orders: Collection[int]) -> set[str]:
    """The decimal marks that a folder's tables point to.

    Marks that a table proves come first. Without proof, semicolons suggest decimal commas, and
    otherwise a mark is suggested if it alone gives a table a dimension in `orders`.
    """
    if proved := {table.mark for table in tables if table.mark}:
        return proved
    if any(table.has_semicolons for table in tables):
        return {","}
    return {mark for table in tables if (mark := table.mark_that_fits(orders))}


def as_triplets(csv: Csv, table: Table, name: str) -> tuple[str, bool]:
    """Check whether the table's rows could be the triplets (row, column, value) of a matrix.

    Return advice on loading it as triplets, or '' if it cannot be such a list; and whether triplets
    are more likely than a dense matrix. `name` is the file's name.
    """
    values, pairs = table.values, table.values[:, :2]
    is_named = any({"row", "col"} <= {a.lower()[:3] for a in names} for _, names in table.labels)
    if values.shape[1] != 3 or not (is_named or (pairs == abs(pairs.round())).all()):
        return "", False
    first, delimiter = min(pairs.min(), 1), ";" if csv.has_semicolons else "," * csv.has_commas
    # The first row may give the sizes (rows, columns, entries), as in Matrix Market.
    has_sizes = values[0, 2] == len(values) - 1 and (pairs[0] >= pairs).all()
    skiprows = sum(axis for axis, _ in table.labels) + int(has_sizes)
    hint = (
        f". If {name} lists triplets (row, column, value), let T = numpy.loadtxt(file, delimiter="
        f"{delimiter or None!r}, {skiprows=}, ndmin=2), and pass scipy.sparse.coo_array((T[:, -1], "
        f"T[:, -3:-1].T.astype(int) - {first:.0f})) in its place, with shape= if it ends in zeros"
    )
    distinct = np.unique(pairs, axis=0)
    is_inside = pairs.max() - first < len(values) == len(distinct) > 1
    # Dense B, C and N often have many zeros, which would pass for indices. So they count as
    # triplets only if no value is zero, and the indices either start at 1 or are sorted.
    is_likely = csv.is_square or (values[:, 2].all() and (first or np.array_equal(pairs, distinct)))
    return hint, is_named or bool(is_inside and is_likely and not np.array_equal(values, values.T))


def is_numbered(values: Array) -> bool:
    """Whether the first row is 0, 1, 2, ..., as in the header that pandas writes."""
    return len(values) > 1 and np.array_equal(values[0], np.arange(values.shape[1]))


def has_numbered_header(square: Array) -> bool:
    """Whether a matrix that must be square has an extra first row 0, 1, 2, ...."""
    return _is_square(square[1:]) and is_numbered(square)


def _is_square(values: Array) -> bool:
    return values.shape[0] == values.shape[1]
