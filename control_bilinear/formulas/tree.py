"""The expression tree of a formula, and its evaluation with a table of operations."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

#: An arithmetic in which to evaluate a tree: one function for each operation named in `VALUES`. The
#: function receives a node's evaluated operands, followed by the node's `data`.
Table: TypeAlias = Mapping[str, Callable[..., Any]]

#: The table that evaluates a formula on NumPy scalars and arrays.
VALUES: Table = {
    "number": np.float64,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": np.power,
    "negative": operator.neg,
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tanh", "abs")},
    "min": np.minimum,
    "max": np.maximum,
    "interp": np.interp,
}


class Node(NamedTuple):
    """A node of an expression tree: an operation and its operands.

    `data` is (index,) for an 'input', (value,) for a 'number', and the table (xs, ys) for 'interp'.
    """

    operation: str
    operands: tuple[Node, ...] = ()
    data: tuple[Any, ...] = ()

    def evaluate(self, table: Table, inputs: Any) -> Any:
        """Evaluate the tree with `table`. ``inputs[k]`` is input k, in the table's number type."""
        if self.operation == "input":
            return inputs[self.data[0]]
        operands = [operand.evaluate(table, inputs) for operand in self.operands]
        return table[self.operation](*operands, *self.data)

    def nodes(self) -> Iterator[Node]:
        """This node and all its descendants."""
        yield self
        for operand in self.operands:
            yield from operand.nodes()

    def degree(self, varying: Sequence[bool]) -> int:
        """0 if the tree is constant in the `varying` inputs, 1 if affine, and otherwise 2 or more.

        The degree is read from the structure of the tree, with no algebraic simplification.
        """
        if self.operation == "input":
            return int(varying[self.data[0]])
        degrees = [operand.degree(varying) for operand in self.operands]
        if self.operation in ("+", "-", "negative"):
            return max(degrees)
        if self.operation == "*" or (self.operation == "/" and not degrees[1]):
            return sum(degrees)
        return 2 * any(degrees)
