"""What every reader gives: a listing of variables, whose values are read only when asked for."""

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
    """A reader's own error message, which `reading` passes on unchanged."""


COMPLEX = "it is complex; only real models are supported"


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one ValueError."""
    try:
        yield
    except (Refusal, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise Refusal(f"it is cut short or damaged ({type(error).__name__}: {error})") from error


@dataclass(frozen=True)
class Variable:
    """A file, or something in it."""

    kind: Literal[
        "dense", "sparse", "text", "cell", "struct", "object", "archive", "folder", "other", "fault"
    ]
    shape: tuple[int, ...] = ()
    #: Gives the array, sparse array or string.
    read: Callable[[], Any] = lambda: None
    #: The fields of a struct or an object, the items "1", "2", ... of a cell, or all of a file.
    members: Mapping[str, Variable] = field(default_factory=dict)
    #: For numbers, a warning about how they are read. For anything else, a remedy.
    note: str = ""
    #: What else a table may be, to be said if its shape does not fit; and whether that is likely.
    hint: str = ""
    is_doubtful: bool = False
    #: A table's lists of labels, each with its axis.
    labels: Sequence[tuple[int, list[str]]] = ()
    #: Whether a stack of matrices has them along its last axis, as in MATLAB.
    pages_last: bool = False
    #: Other names for members, such as the names of a folder's files.
    aliases: Mapping[str, str] = field(default_factory=dict)
    #: The name by which a caller picks it, once it has been found.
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
        """Whether it is MATLAB's [] or {}, which stand for a matrix that is not given."""
        return 0 in self.shape

    @property
    def length(self) -> int | None:
        """The number of entries of a vector, whichever way it lies; None for anything else."""
        size = math.prod(self.shape)
        return size if self.is_numeric and size == max(self.shape, default=1) else None

    def require_room(self) -> None:
        """Refuse a declared size before anything is allocated for it."""
        # Dense: the doubles as read, and the model's copy. Sparse: a few entries per row or column.
        is_sparse = self.kind == "sparse"
        nbytes = 200 * max(self.shape, default=0) if is_sparse else 16 * math.prod(self.shape)
        what = f"{self.name}, with the declared size {self.shape},"
        require_memory(float(nbytes), what, "Store a large matrix as a sparse one.")

    def value(self) -> Any:
        """Read it."""
        self.require_room()
        try:
            with reading():
                return self.read()
        except Refusal as error:
            named = f"{self.name} cannot be read: " if self.name else ""
            raise Refusal(f"{named}{error}") from error

    def labelled(self) -> Any:
        """Read it, with any labels."""
        return Labelled(self.value(), self.labels, self.name) if self.labels else self.value()


def fault(error: Exception, note: str = "") -> Variable:
    """A placeholder for an unreadable variable, which raises only if the model needs it."""

    def read() -> NoReturn:
        raise error

    return Variable("fault", read=read, note=note)


def matlab_object(name: str) -> Variable:
    """An object whose fields only MATLAB can decode."""
    remedy = "is an ss object, which only MATLAB reads. Save [A, B, C, D, E] = dssdata(sys) instead"
    return Variable("other", note=remedy if name == "ss" else "")


class Listing(Mapping[str, Variable]):
    """Variables of which only the names are known until one is asked for."""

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
    """The names "1" to "count", which are not written out, since a log may have millions."""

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
    """A cell, numbered by columns. One that holds nothing but a struct stands for that struct."""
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
    """An array of structs, numbered by rows. `member` counts them by columns, as files do."""

    def struct(k: int) -> Variable:
        position = int(np.ravel_multi_index(np.unravel_index(k, shape), shape, order="F"))
        members = Listing(fields, functools.partial(member, position))
        return Variable("object" if is_object else "struct", members=members)

    return struct(0) if math.prod(shape) == 1 else cell(shape, struct)
