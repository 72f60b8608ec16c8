"""A checked formula, and its evaluation over a table of operations."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

#: A function for each key of `VALUES`. It takes a node's evaluated operands, and then its data.
Table: TypeAlias = Mapping[str, Callable[..., Any]]

#: The operations on NumPy's numbers and arrays.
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
    """An operation. `data` is (index,) for an 'input', (value,) for a 'number', or (xs, ys)."""

    operation: str
    operands: tuple[Node, ...] = ()
    data: tuple[Any, ...] = ()

    def evaluate(self, table: Table, inputs: Any) -> Any:
        """The result in the table's arithmetic, to which the `inputs` belong too."""
        if self.operation == "input":
            return inputs[self.data[0]]
        operands = [operand.evaluate(table, inputs) for operand in self.operands]
        return table[self.operation](*operands, *self.data)

    def nodes(self) -> Iterator[Node]:
        """This node and all below it."""
        yield self
        for operand in self.operands:
            yield from operand.nodes()

    def degree(self, varying: Sequence[bool]) -> int:
        """0 if its form is constant in the `varying` inputs, 1 if affine, and else 2 or more."""
        if self.operation == "input":
            return int(varying[self.data[0]])
        degrees = [operand.degree(varying) for operand in self.operands]
        if self.operation in ("+", "-", "negative"):
            return max(degrees)
        if self.operation == "*" or (self.operation == "/" and not degrees[1]):
            return sum(degrees)
        return 2 * any(degrees)
