"""Parsing of a formula's text into a tree. Python's parser reads the syntax; no code is run."""

import ast
import difflib
import functools
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from .tree import VALUES, Node

#: Longest accepted formula. It is enough for an interp table of 250 points at full precision, and
#: is parsed in milliseconds.
_MAX_CHARACTERS = 10_000
#: Deepest accepted nesting of operations. Trees are walked by recursion, and Python allows only
#: 1000 stack frames.
_MAX_DEPTH = 100

#: Matches a number, or a name such as flow or u[0]; group 1 is set only for a name. Numbers are
#: matched too so that the e5 in 1e5 is not taken for a name.
TOKEN = re.compile(r"[0-9.][0-9_]*(?:[eE][-+]?[0-9]+)?|([^\W\d]\w*(?:\[[0-9]+\])*)")
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tanh", "abs", "min", "max", "interp")
_LANGUAGE = f"a formula has numbers, names, + - * / **, parentheses, pi, {', '.join(_FUNCTIONS)}"
_TOO_DEEP = f"it has more than {_MAX_DEPTH} levels of operations; group long sums in parentheses"


def quoted(text: str) -> str:
    """The text in quotes for an error message, abridged if it is long."""
    return repr(text if len(text) <= 200 else f"{text[:150]} ... {text[-45:]}")


def nearest(name: str, known: Iterable[str]) -> str:
    """The entry of `known` that is most similar to `name`, ignoring case."""
    return max(known, key=lambda k: difflib.SequenceMatcher(None, k.lower(), name.lower()).ratio())


def parse(text: str, names: Sequence[str]) -> Node:
    """The expression tree of a formula in the inputs `names`.

    A formula that is exactly one input's name is accepted whatever characters that name has.
    """
    if text in names:
        return Node("input", data=(names.index(text),))
    try:
        if len(text) > _MAX_CHARACTERS:
            raise ValueError(f"it has {len(text)} characters, and the limit is {_MAX_CHARACTERS}")
        line = " ".join(text.split())
        with np.errstate(all="ignore"):
            return _Reader(line, names).read(_syntax(line), 0)
    except ValueError as fault:
        raise ValueError(f"bad formula {quoted(text)}: {fault}") from None


def _syntax(line: str) -> ast.expr:
    """Python's syntax tree of the formula, with each name replaced by underscores of equal length.

    Python would otherwise reject `lambda` as a keyword, read `u[0]` as a subscript, and normalize
    `µ` to another character. `_Reader` recovers the names from their column positions.
    """
    masked = TOKEN.sub(lambda token: "_" * len(token[0]) if token[1] else token[0], line)
    if "^" in masked:
        raise ValueError("^ is not a power; write **")
    if stray := re.search(r"[^-+*/()\[\],. _0-9eE]", masked):
        raise ValueError(f"{stray[0]!r} is not allowed; {_LANGUAGE}")
    try:
        return ast.parse(masked, mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"{error.msg}; {_LANGUAGE}" if line else "it is empty") from None
    except (MemoryError, RecursionError):  # Python's parser reached its own nesting limit
        raise ValueError(_TOO_DEEP) from None


class _Reader:
    """Converts Python's syntax tree to `Node`s. It rejects other syntax, and folds constants."""

    def __init__(self, line: str, names: Sequence[str]) -> None:
        self._line, self._names = line, names

    def _text(self, syntax: ast.expr) -> str:
        return self._line[syntax.col_offset : syntax.end_col_offset]

    def read(self, syntax: ast.expr, level: int) -> Node:
        if level > _MAX_DEPTH:
            raise ValueError(_TOO_DEEP)
        node = self._form(syntax, level + 1)
        if node.operation == "input" or any(part.operation != "number" for part in node.operands):
            return node
        if not math.isfinite(value := float(node.evaluate(VALUES, ()))):
            raise ValueError(f"{quoted(self._text(syntax))} is not a finite number")
        return Node("number", data=(value,))

    def _form(self, syntax: ast.expr, level: int) -> Node:
        text = self._text(syntax)
        match syntax:
            case ast.Constant(int() | float()):
                return Node("number", data=(float(text),))
            case ast.Name() if text in self._names:
                return Node("input", data=(self._names.index(text),))
            case ast.Name() if text == "pi":
                return Node("number", data=(math.pi,))
            case ast.Name():
                hint = nearest(text, self._names)
                raise ValueError(f"unknown name {quoted(text)}; the nearest of inputs is {hint!r}")
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.read(operand, level)
            case ast.UnaryOp(ast.USub(), operand):
                return Node("negative", (self.read(operand, level),))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return Node(_OPERATORS[type(op)], (self.read(left, level), self.read(right, level)))
            case ast.Call(ast.Name() as function, arguments, []):
                return self._call(self._text(function), arguments, level)
            case ast.Attribute() | ast.Call(ast.Attribute()):
                raise ValueError(f"{quoted(text)} uses an attribute; {_LANGUAGE}")
        raise ValueError(f"{quoted(text)} is not allowed; {_LANGUAGE}")

    def _call(self, name: str, arguments: list[ast.expr], level: int) -> Node:
        count = len(arguments)
        if name not in _FUNCTIONS:
            raise ValueError(f"unknown function {quoted(name)}; {_LANGUAGE}")
        if name == "interp":
            return self._interp(arguments, level)
        if name in ("min", "max"):
            if count < 2:
                raise ValueError(f"{name} takes two arguments or more, not {count}")
            parts = (self.read(argument, level + count - 2) for argument in arguments)
            return functools.reduce(lambda a, b: Node(name, (a, b)), parts)
        if count != 1:
            raise ValueError(f"{name} takes one argument, not {count}")
        return Node(name, (self.read(arguments[0], level),))

    def _interp(self, arguments: list[ast.expr], level: int) -> Node:
        lists = [a.elts for a in arguments[1:] if isinstance(a, ast.List | ast.Tuple)]
        if (len(arguments), len(lists)) != (3, 2) or not len(lists[0]) == len(lists[1]) > 1:
            raise ValueError("write interp(x, [xs], [ys]), with lists of one length, two or more")
        entries = [self.read(entry, level) for entry in lists[0] + lists[1]]
        if any(entry.operation != "number" for entry in entries):
            raise ValueError("the lists of interp must hold numbers, not inputs")
        xs, ys = np.reshape([entry.data for entry in entries], (2, -1))
        if not (rising := np.diff(xs) > 0).all():
            k = np.argmin(rising)
            raise ValueError(
                f"the x of interp must rise, but {xs[k]:g} is followed by {xs[k + 1]:g}"
            )
        return Node("interp", (self.read(arguments[0], level),), (xs, ys))
