"""Reading Octave's text format, which Octave's `save` writes by default, whatever the suffix."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .sparse import from_entries
from .variables import Listing, Refusal, Variable, cell, structs

_START = re.compile(rb"\n# name: (.*)\n# type: (?:global )?(.*)")
_KEY = re.compile(rb"\n# (?!name:)(\w+): (.*)")
_SIZES = re.compile(rb"\n([ \d]*)")
_COMMENT = re.compile(rb"#.*")


class _Block(NamedTuple):
    """One variable in the text: its header, the byte range of its values, and nested variables."""

    name: str
    kind: str
    header: dict[str, str]
    shape: tuple[int, ...]
    text: slice
    members: list["_Block"]


def list_octave_text(data: Any) -> Listing:
    """List the variables in `data`, the bytes of a whole file."""
    if b"\r\n" in data[:200]:
        data = data[:].replace(b"\r\n", b"\n")
    if data[:8] == b"# name: ":
        data = b"\n" + data[:]
    if not _START.search(data):
        raise Refusal("it is text, but not as Octave's save writes it")
    if data[-2:] != b"\n\n":
        raise EOFError("the last variable is incomplete")
    blocks = _blocks(data)
    return _listing(data, [_with_members(block, blocks) for block in blocks])


def _blocks(data: Any) -> Iterator[_Block]:
    """Yield every variable in the order of the file, nested ones too, with `members` empty."""
    found = _START.search(data)
    while found:
        name, kind = (part.decode(errors="replace").strip() for part in found.groups())
        header, start = {}, found.end()
        while key := _KEY.match(data, start):
            header[key[1].decode()], start = key[2].decode(errors="replace"), key.end()
            # Skip a string by its declared length, because its content may look like a header.
            if kind.endswith("string") and key[1] == b"length":
                text = slice(start + 1, start := start + 1 + abs(int(key[2])))
        shape = int(header.get("rows", 1)), int(header.get("columns", 1))
        if "ndims" in header and (sizes := _SIZES.match(data, start)):
            shape, start = tuple(map(int, sizes[1].split())), sizes.end()  # type: ignore[assignment]
        found = _START.search(data, start)
        stop = found.start() if found else len(data)
        if not (kind.endswith("string") and "length" in header):
            text = slice(start, stop)
        # The line that gives the number of members may come after other text of the block.
        if kind.endswith(("struct", "handle")):
            header |= {k.decode(): v.decode(errors="replace") for k, v in _KEY.findall(data[text])}
        yield _Block(name, kind, header, shape, text, [])


def _with_members(block: _Block, following: Iterator[_Block]) -> _Block:
    """Fill `block.members`, recursively, from the blocks that follow it in the file."""
    if block.kind == "cell":
        count = math.prod(block.shape)
    elif block.kind.endswith(("struct", "class", "handle")):
        # The members of a function handle are the variables that the function captured.
        parents = int(block.header.get("rows", 0)) * int(block.header.get("columns", 0))
        count = int(block.header.get("length", parents))
    else:
        count = int(block.kind == "lazy_index")
    for _ in range(count):
        if (member := next(following, None)) is None:
            raise EOFError(f"{block.name} has fewer members than it declares")
        block.members.append(_with_members(member, following))
    return block


def _listing(data: Any, blocks: list[_Block]) -> Listing:
    named = {block.name: block for block in blocks}
    return Listing(named, lambda name: _variable(data, named[name]))


def _variable(data: Any, block: _Block) -> Variable:
    kind, shape = block.kind, block.shape

    def numbers() -> Any:
        if "complex" in kind or "permutation" in kind:
            raise Refusal(f"it is a {kind}; store it as a real matrix")
        return np.array(_COMMENT.sub(b"", data[block.text]).replace(b"NA", b"nan").split(), float)

    def matrix() -> Any:
        if kind.startswith("sparse"):
            rows, columns, values = numbers().reshape(int(block.header["nnz"]), 3).T
            return from_entries(rows, columns, values, shape)
        if "diagonal" in kind:
            array = np.zeros(shape)
            np.fill_diagonal(array, numbers().reshape(min(shape)))
            return array
        return numbers().reshape(shape, order="F" if "ndims" in block.header else "C")

    if kind == "cell":
        return cell(shape, lambda k: _variable(data, block.members[k]))
    if kind == "lazy_index":
        return _variable(data, block.members[0])
    if kind == "scalar struct":
        return Variable("struct", members=_listing(data, block.members))
    if kind in ("struct", "class"):
        return octave_structs(kind, _listing(data, block.members))
    if kind.endswith("string"):
        return Variable("text", read=lambda: data[block.text].decode(errors="replace"))
    if kind.endswith("range"):
        return octave_range(*numbers()[:3].tolist())
    if "permutation" in kind:
        shape = (int(block.header["size"]),) * 2
    if kind.endswith(("matrix", "scalar", "bool")):
        form: Any = "sparse" if kind.startswith("sparse") else "dense"
        return Variable(form, shape, matrix, pages_last=True)
    return Variable("other")


def octave_range(base: float, limit: float, step: float) -> Variable:
    """The row vector of Octave's range base:step:limit. If `step` is 0, `limit` is its length."""
    steps = (limit - base) / step * (1 + 4 * np.finfo(float).eps) if step else limit - 1
    if not math.isfinite(steps):
        return Variable("other")
    count = max(math.floor(steps) + 1, 0)
    return Variable("dense", (1, count), lambda: base + step * np.arange(count)[None])


def octave_structs(kind: str, fields: Mapping[str, Variable]) -> Variable:
    """Describe a struct array or an object of Octave.

    Octave stores each of the `fields` as one cell, which holds that field's value for every struct.
    """

    def member(k: int, name: str) -> Variable:
        values = fields[name]
        return values.members[str(k + 1)] if values.kind == "cell" else values

    first = next(iter(fields.values()), Variable("other"))
    return structs(first.shape if first.kind == "cell" else (1,), fields, member, kind == "class")
