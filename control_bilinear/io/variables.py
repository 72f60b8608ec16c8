"""The description of a file's contents that all readers share.

A reader returns a tree of `Variable` objects, whose values are read only on request.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NoReturn

import numpy as np

from .._arguments.alignment import Labelled
from .._runtime.memory import require_memory


class Refusal(ValueError):
    """An error with a message for the user about a file. `reading` passes it on unchanged."""


COMPLEX = "it is complex; only real models are supported"


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """Convert any exception that a parser raises on a damaged file into a `Refusal`."""
    try:
        yield
    except (Refusal, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise Refusal(f"it is cut short or damaged ({type(error).__name__}: {error})") from error


@dataclass(frozen=True)
class Variable:
    """A whole file or one item in it, described by its kind and shape before its value is read.

    The kind 'fault' marks an unreadable item, and 'other' an item of a type that `load` cannot use.
    """

    kind: Literal[
        "dense", "sparse", "text", "cell", "struct", "object", "archive", "folder", "other", "fault"
    ]
    shape: tuple[int, ...] = ()
    #: A function that reads the value: an array, a sparse array or a string.
    read: Callable[[], Any] = lambda: None
    #: The fields of a struct or an object, the items "1", "2", ... of a cell, or a file's
    #: variables.
    members: Mapping[str, Variable] = field(default_factory=dict)
    #: For a numeric variable, a warning about how it is read, such as transposed. For any other,
    #: advice on how to store it in a readable form.
    note: str = ""
    #: For a table that may list triplets (row, column, value), advice on loading it as such. It is
    #: added to error messages about the table's shape.
    hint: str = ""
    #: Whether the table is more likely a list of triplets than a dense matrix.
    is_doubtful: bool = False
    #: A table's labels, as pairs (axis, labels); the axis is 0 for rows and 1 for columns.
    labels: Sequence[tuple[int, list[str]]] = ()
    #: Whether matrix k of a 3-D array is N[:, :, k], as in MATLAB, rather than N[k].
    pages_last: bool = False
    #: Maps other names by which the caller may refer to members, such as file names, to their keys.
    aliases: Mapping[str, str] = field(default_factory=dict)
    #: The full dotted name, such as sys.A. `Scope.member` sets it; readers leave it empty.
    name: str = ""

    def __post_init__(self) -> None:
        if not all(0 <= size < 2**63 for size in self.shape):
            raise ValueError(f"it declares the size {self.shape}")

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("dense", "sparse")

    @property
    def may_be_matrix(self) -> bool:
        return self.is_numeric or self.kind == "fault"

    @property
    def is_scalar(self) -> bool:
        return self.is_numeric and math.prod(self.shape) == 1

    @property
    def is_empty(self) -> bool:
        """Whether the variable is empty, like MATLAB's [] or {}, which mean an absent matrix."""
        return 0 in self.shape

    @property
    def length(self) -> int | None:
        """The number of entries of a numeric vector, row or column; None for anything else."""
        size = math.prod(self.shape)
        return size if self.is_numeric and size == max(self.shape, default=1) else None

    def require_room(self) -> None:
        """Raise if the declared shape would not fit in memory, before anything is allocated."""
        # A dense matrix takes 16 bytes per entry: 8 as read, and 8 for the model's copy. A sparse
        # matrix is assumed to have a few entries, or 200 bytes, per row or column.
        is_sparse = self.kind == "sparse"
        nbytes = 200 * max(self.shape, default=0) if is_sparse else 16 * math.prod(self.shape)
        what = f"{self.name}, with the declared size {self.shape},"
        require_memory(float(nbytes), what, "Store a large matrix as a sparse one.")

    def value(self) -> Any:
        """Read the value. A failure is raised as a `Refusal` that names the variable."""
        self.require_room()
        try:
            with reading():
                return self.read()
        except Refusal as error:
            named = f"{self.name} cannot be read: " if self.name else ""
            raise Refusal(f"{named}{error}") from error

    def labelled(self) -> Any:
        """Read the value, and wrap it in a `Labelled` if its rows or columns have labels."""
        return Labelled(self.value(), self.labels, self.name) if self.labels else self.value()


def fault(error: Exception, note: str = "") -> Variable:
    """A placeholder for an unreadable variable. It raises `error` only when it is read."""

    def read() -> NoReturn:
        raise error

    return Variable("fault", read=read, note=note)


def matlab_object(name: str) -> Variable:
    """A placeholder for an object of the class `name`, whose fields only MATLAB can decode."""
    remedy = "is an ss object, which only MATLAB reads. Save [A, B, C, D, E] = dssdata(sys) instead"
    return Variable("other", note=remedy if name == "ss" else "")


class Listing(Mapping[str, Variable]):
    """A lazy mapping from names to variables: `describe(name)` is called at the first lookup.

    If that call fails, the result is a `fault`, so that a damaged variable stops only a load that
    needs it.
    """

    def __init__(self, names: Iterable[str], describe: Callable[[str], Variable]) -> None:
        self._names, self._describe = dict.fromkeys(names), functools.cache(describe)

    def __getitem__(self, name: str) -> Variable:
        if name not in self:
            raise KeyError(name)
        try:
            with reading():
                return self._describe(name)
        except (Refusal, MemoryError) as error:
            return fault(error)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class _Items(Listing):
    """The items of a cell, under the names "1", "2", ... up to `count`.

    The names are generated on demand, since a cell of logged data may have millions of items.
    """

    def __init__(self, count: int, item: Callable[[int], Variable]) -> None:
        super().__init__((), lambda name: item(int(name) - 1))
        self._numbers = range(1, count + 1)

    def __contains__(self, name: object) -> bool:
        return str(name).isdecimal() and int(str(name)) in self._numbers

    def __iter__(self) -> Iterator[str]:
        return map(str, self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)


def cell(shape: tuple[int, ...], item: Callable[[int], Variable]) -> Variable:
    """Describe a MATLAB cell array. `item(k)` gives entry k, from 0 and in column-major order.

    A cell whose only entry is a struct is replaced by that struct.
    """
    members = _Items(math.prod(shape), item)
    if len(members) == 1 and members["1"].kind == "struct":
        return members["1"]
    return Variable("cell", shape, members=members)


def structs(
    shape: tuple[int, ...],
    fields: Iterable[str],
    member: Callable[[int, str], Variable],
    is_object: bool = False,
) -> Variable:
    """Describe a struct array: as one struct if it has one entry, and else as a cell of structs.

    `member(k, field)` gives a field of entry k, counted in column-major order as in the file. The
    returned cell numbers the structs in row-major order.
    """

    def struct(k: int) -> Variable:
        position = int(np.ravel_multi_index(np.unravel_index(k, shape), shape, order="F"))
        members = Listing(fields, functools.partial(member, position))
        return Variable("object" if is_object else "struct", members=members)

    return struct(0) if math.prod(shape) == 1 else cell(shape, struct)
