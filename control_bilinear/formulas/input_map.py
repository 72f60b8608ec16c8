"""The map v(u), given by formulas, from a system's inputs u to its bilinear model's inputs v."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .bounds import enclose
from .formula import Formula
from .parse import TOKEN


class InputMap:
    """k formulas in the m inputs `names`. Evaluation raises a `ValueError` if one is not finite."""

    def __init__(self, texts: Iterable[str], names: Sequence[str]) -> None:
        self.names = tuple(names)
        if "pi" in self.names:
            raise ValueError("pi is a number in formulas; give that input another name")
        self.formulas = [Formula(text, self.names) for text in texts]
        self.texts = tuple(formula.text for formula in self.formulas)
        #: A boolean matrix (k, m) that says whether formula i contains input j.
        self.uses = np.array([formula.uses for formula in self.formulas])

    def __reduce__(self) -> tuple[Any, ...]:
        return InputMap, (self.texts, self.names)

    def values(self, u: Any, wanted: Any = None) -> Array:
        """The values (..., k) at the inputs (..., m); zero where the mask `wanted` is False."""
        u = np.asarray(u, float)
        if u.shape[-1:] != (len(self.names),) or not np.isfinite(u).all():
            raise ValueError(
                f"the inputs {list(self.names)} are {u}; each must be one finite number"
            )
        values = np.zeros((*u.shape[:-1], len(self.formulas)))
        for k, formula in enumerate(self.formulas):
            if wanted is None or wanted[k]:
                values[..., k] = formula.values(u)
        return values

    def jacobian(self, u: Array, wanted: Any = slice(None)) -> Array:
        """The Jacobian (k, m) at one input vector u, or its columns for the `wanted` inputs."""
        return np.array(
            [formula.gradient(np.asarray(u, float), wanted) for formula in self.formulas]
        )

    def affine(self, varying: Any = True) -> Array:
        """A mask (k,) of the formulas that are affine in the inputs marked by `varying`.

        This is judged from the structure of each formula, with no algebraic simplification.
        """
        varying = np.broadcast_to(varying, len(self.names))
        return np.array([formula.tree.degree(varying) <= 1 for formula in self.formulas])

    def bounds(self, low: Any, high: Any) -> tuple[Array, Array]:
        """Lower and upper bounds (..., k) of the formulas over the boxes low <= u <= high (..., m).

        Points at which a formula is undefined are ignored. The bounds come from interval
        arithmetic, and are tight if no input occurs twice in a formula. Otherwise they overestimate
        in proportion to the size of the box, and may be infinite on a large box.
        """
        low, high = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
        lows, highs, _ = zip(*(enclose(f.tree, low, high) for f in self.formulas), strict=True)
        return np.stack(lows, -1), np.stack(highs, -1)

    def check_finite(self, low: Any, high: Any) -> None:
        """Check that all formulas are finite throughout the box low <= u <= high, of shape (m,).

        A `ValueError` names an input at which a formula is not. If the check cannot decide, it
        warns.
        """
        for formula in self.formulas:
            formula.check_box(np.asarray(low, float), np.asarray(high, float))

    def substituted(self, texts: Sequence[str], names: Sequence[str]) -> Iterator[str]:
        """The texts of the formulas, with input j replaced by ``texts[j]``.

        Each of `texts` is itself a formula in the new inputs `names`.
        """

        def operand(text: str) -> str:
            if (token := TOKEN.fullmatch(text)) and (token[1] or text not in names):
                return text
            # An input name such as T-1 is quoted, so that it is not read as a subtraction.
            return repr(text) if text in names else f"({text})"

        whole = dict(zip(self.names, texts, strict=True))
        parts = {name: operand(text) for name, text in whole.items()}

        def put(token: re.Match[str]) -> str:
            is_call = token.string[token.end() :].lstrip().startswith("(")
            return token[0] if is_call else parts.get(token[0], token[0])

        return (whole[text] if text in whole else TOKEN.sub(put, text) for text in self.texts)

    def after(self, first: InputMap) -> InputMap:
        """The composition that applies `first` and then this map.

        The composed formulas must meet the parser's limits on length and nesting.
        """
        try:
            return InputMap(self.substituted(first.texts, first.names), first.names)
        except ValueError as error:
            raise ValueError(
                f"the formulas cannot be composed: {error}. Write them in one step, for .bilinear."
            ) from None
