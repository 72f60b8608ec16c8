"""Reading a folder with one file per matrix, or files with one stem: filter.A, filter.B, ..."""

import contextlib
import dataclasses
import functools
import gzip
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .._runtime.memory import require_memory
from .archive import npy, only_matrix, open_npz
from .decimals import Csv, as_triplets, folder_marks, has_numbered_header, is_numbered
from .market import matrix_market
from .names import COMSOL, FIRST_ORDER, KNOWN, SECOND_ORDER, is_one_of
from .tables import decoded
from .variables import Listing, Refusal, Variable, fault, reading

#: Patterns for four groups of file suffixes, in order of preference: text, NumPy, Harwell-Boeing,
#: and other formats. The last two groups are recognized, but not read.
_FORMS = "csv|tsv|txt|dat|mtx|mm|", "np[yz]", "[rcp][suzr]a|[hr]b", "xlsx?|ods|mat|h5|bin|json|pkl"
#: The index in `_FORMS` of the formats whose files are never opened.
_UNOPENED = 3
_SUFFIX = re.compile(rf"(?:\.(?!$|\.)({'|'.join(_FORMS)}))?(\.gz)?$", re.IGNORECASE)
#: Splits a file's name, without its suffix, into an optional prefix and the role, which is the
#: matrix that the file holds: A for A.csv, N2 for rail_N2.mtx, E for beam.E, B25 for B25.mtx.
_ROLE = re.compile(rf"(?:(.+?)[-._ ])??((?:{KNOWN})(?:_?\d+)?)", re.IGNORECASE)
#: Worst peak memory of parsing, in bytes per byte of text: each short number becomes both a Python
#: string and a float.
_MEMORY_PER_TEXT_BYTE = 20


def files_of(path: Path) -> list[Path]:
    """The files in the folder `path`; or, if `path` is a stem, the files such as `path`.A."""
    if not (folder := path if path.is_dir() else path.parent).is_dir():
        return []
    files = sorted(p for p in folder.iterdir() if p.is_file() and p.name[0] not in ".~")
    return [p for p in files if folder is path or _name(p).rpartition(".")[0] == path.name]


def _stem(path: Path) -> str:
    return _SUFFIX.sub("", path.name, count=1)


def _suffix(path: Path) -> str:
    return path.name[len(_stem(path)) + 1 :].lower().removesuffix(".gz")


def _form(path: Path) -> int:
    """The index in `_FORMS` of the group that the file's suffix belongs to."""
    return next(k for k, form in enumerate(_FORMS) if is_one_of(form, _suffix(path)))


def _has_role(pattern: str, path: Path) -> bool:
    """Whether the file is named after a matrix that matches `pattern`, with or without a number."""
    role = _ROLE.fullmatch(_stem(path))
    return role is not None and is_one_of(rf"(?:{pattern})(?:_?\d+)?", role[2])


def _name(path: Path) -> str:
    """The variable name under which a file is listed, such as rail.A for rail_A.mtx."""
    role = _ROLE.fullmatch(_stem(path))
    return ".".join(filter(None, role.groups())) if role else _stem(path)


@contextlib.contextmanager
def open_folder(path: Path, given: dict[str, Any]) -> Iterator[Variable]:
    """Yield a `Variable` whose members are the files of a folder, or the files with a stem.

    `given` holds the matrix keywords of `load`. A large file that is not named like a matrix is
    read only if one of them names it.
    """
    with contextlib.ExitStack() as stack:
        folder = _Folder(files_of(path), given, stack)
        yield Variable("folder", members=folder.variables, aliases=folder.aliases)


class _Folder:
    """The files of a folder as variables. Each file is parsed at most once, when first needed."""

    def __init__(self, paths: list[Path], given: dict[str, Any], stack: contextlib.ExitStack):
        self._stack, self._open = stack, functools.cache(self._open_file)
        self._orders = {k for letter in "AK" for k in getattr(given.get(letter), "shape", ())}
        items = (i for v in given.values() for i in (v if isinstance(v, list | tuple) else [v]))
        wanted = {item for item in items if isinstance(item, str)}
        self._wanted = {path for path in paths if path.name in wanted or _stem(path) in wanted}
        self.aliases = {name: _name(p) for p in self._wanted for name in (p.name, _stem(p))}
        self._files: dict[str, list[Path]] = {}
        for path in paths:
            self._files.setdefault(_name(path), []).append(path)
        # If several files hold one variable, prefer the file that the caller names, then the suffix
        # that comes first in `_FORMS`.
        for name, twins in self._files.items():
            named = [path for path in twins if path.name in wanted]
            self._files[name] = named or [p for p in twins if _form(p) == min(map(_form, twins))]
        has_A = any(_has_role(f"a|{COMSOL['A']}", p) for p in paths if _form(p) < _UNOPENED)
        self._square = f"a|{COMSOL['A']}" if has_A else "k"
        self._model = FIRST_ORDER if has_A else f"{FIRST_ORDER}|{SECOND_ORDER}"
        # A file that is not named like a matrix is still read, as it may be a term that the model
        # would miss. But a file over 1 MB and ten times the size of A is taken for a data log.
        sizes = [p.stat().st_size for p in paths if _has_role(self._square, p)]
        self._max_stray_bytes = 10 * max([10**5, *sizes])
        self.variables = Listing(self._files, self._variable)

    def _variable(self, name: str) -> Variable:
        path, *twins = self._files[name]
        if twins and _form(path) < _UNOPENED:
            return fault(Refusal(f"two files hold it; keep one, or name {twins[0].name!r}"))
        is_small = path.stat().st_size <= self._max_stray_bytes or _suffix(path) == "mtx"
        if not (path in self._wanted or _has_role(KNOWN, path) or is_small):
            return Variable("other")
        found = _with_file_name(path, lambda: self._open(path))
        if isinstance(found, Csv):
            found = _with_file_name(path, lambda: self._from_csv(found, path))
        return dataclasses.replace(found, read=lambda: _with_file_name(path, found.read))

    def _open_file(self, path: Path) -> Variable | Csv:
        if _form(path) == _UNOPENED:
            return Variable("other")
        if _suffix(path) == "npy":
            return npy(lambda: path.open("rb"))
        if _suffix(path) == "npz":
            return only_matrix(self._stack.enter_context(open_npz(path)))
        content = functools.partial(_content, path)
        found = matrix_market(content, expected=_suffix(path) == "mtx")
        return found or Csv(decoded(content(-1)), _has_role(self._square, path))

    def _from_csv(self, csv: Csv, path: Path) -> Variable:
        table = csv.table(self._marks)
        values = table.values
        if is_numbered(values) and self._has_numbered_headers():
            values = values[1:]
        hint, is_likely = as_triplets(csv, table, path.name)
        return Variable(
            "dense", values.shape, lambda: values, {}, "", hint, is_likely, table.labels
        )

    @functools.cached_property
    def _model_files(self) -> dict[Path, Variable | Csv]:
        """The parsed files of the model's matrices, needed only to resolve an ambiguous table."""
        found = {}
        for path, *twins in self._files.values():
            if not twins and (path in self._wanted or _has_role(self._model, path)):
                with contextlib.suppress(Refusal, MemoryError), reading():
                    found[path] = self._open(path)
        return found

    def _marks(self) -> set[str]:
        tables = [item for item in self._model_files.values() if isinstance(item, Csv)]
        squares = [v for path, v in self._model_files.items() if _has_role(self._square, path)]
        orders = {k for v in squares if isinstance(v, Variable) for k in v.shape}
        return folder_marks(tables, self._orders or orders)

    def _has_numbered_headers(self) -> bool:
        """Whether A or K has a header row 0, 1, 2, ...; other tables are then taken to have one."""
        for csv in (c for c in self._model_files.values() if isinstance(c, Csv) and c.is_square):
            with contextlib.suppress(Refusal):
                if has_numbered_header(csv.table(self._marks).values):
                    return True
        return False


def _with_file_name(path: Path, step: Callable[[], Any]) -> Any:
    """Return `step()`, and add the file's name to the message of any error in reading."""
    try:
        with reading():
            return step()
    except Refusal as error:
        raise Refusal(f"in {path.name}, {error}") from error


def _content(path: Path, size: int) -> bytes:
    """The first `size` bytes of a file, or all of them if `size` is -1, after any gunzipping."""
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        content = bytearray(file.read(max(size, 0)))
        while size < 0 and (part := file.read(2**24)):
            content += part
            known = max(len(content), path.stat().st_size)
            require_memory(_MEMORY_PER_TEXT_BYTE * known, path.name, "Use a .mat or .npz file.")
    return bytes(content)
