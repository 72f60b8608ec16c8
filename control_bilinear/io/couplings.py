"""Choosing the coupling matrices N_k among a file's variables.

A file may hold them as a MATLAB cell, as a 3-D array, as (n, n) blocks of one 2-D matrix, or as the
numbered variables N1, N2, ...
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._arguments.alignment import Labelled
from .choose import Chooser, Slot, refuse
from .names import NUMBERED, TERM, ZERO, is_one_of
from .variables import Refusal, Variable


def pick_couplings(chooser: Chooser, keyword: str, m: int | None) -> Variable | None:
    """Choose the coupling matrices, and return one variable that reads them all; None if absent.

    `keyword` is 'N', 'N_damping' or 'N_stiffness'. `m` is the number of inputs, or None if that is
    not known.
    """
    n = chooser.order
    one = square(keyword, n)
    if isinstance(given := chooser.overrides.get(keyword), list | tuple):
        if not any(isinstance(item, str) for item in given):
            return Variable("cell", (len(given),), lambda: given)
        return _as_cell([chooser.given(item, one) for item in given])
    expected = f"{m or 'one or more'} matrices of shape {(n, n)}, one for each input"
    slot = Slot(keyword, functools.partial(_fits, n=n, m=m), expected)
    numbered = {}
    if keyword == "N" and keyword not in chooser.overrides:
        slot = slot._replace(pattern="(?-i:N)" if _n_is_order(chooser) else "")
        numbered = _numbered(chooser, one)
    found, names = chooser.pick(slot), [variable.name for variable in numbered.values()]
    if numbered and found:
        remedy = f"choose with N={found.name!r} or N={names}"
        raise Refusal(f"it has both {found.name} and {names[0]}; {remedy}")
    if numbered:
        count = m or len(numbered)
        if list(map(_number, numbered)) not in (list(range(count)), list(range(1, count + 1))):
            raise Refusal(
                f"it has {', '.join(names)}, but B has {count} columns. "
                "List one name for each input, with None for a zero matrix, as in N=['N1', None]"
            )
        return _as_cell([None if v.is_empty else chooser.take(v, "N") for v in numbered.values()])
    if found is None:
        return None
    if found.kind != "cell":
        return _split(chooser, found, m)
    if m not in (None, len(found.members)):
        raise Refusal(f"{found.name} holds {len(found.members)} matrices; expected {expected}")
    items = (dataclasses.replace(v, name=f"{found.name}.{k}") for k, v in found.members.items())
    return _as_cell([None if v.is_empty else v if one.fits(v) else refuse(v, one) for v in items])


def pick_parameters(chooser: Chooser, m: int | None) -> list[Variable]:
    """Choose the terms A1, A2, ... of a parametric state matrix A0 + p1 A1 + p2 A2 + ...

    Each term becomes the N_k of a new input p_k, after the `m` inputs of B. Without the keyword N,
    all terms of the file are chosen. If the caller's list N ends in names of terms, only those are
    chosen, and they are removed from that list in `chooser.overrides`.
    """
    scope, given = chooser.scope, chooser.overrides.get("N")
    if "N" not in chooser.overrides and is_one_of(ZERO, scope.number) and scope.shares_B:
        terms = sorted(spare(chooser, r"a_?\d+").items(), key=lambda item: _number(item[0]))
        return [chooser.take(v) for _, v in terms if is_n_by_n(v, chooser.order)]
    if not isinstance(given, list | tuple) or m is None or m == len(given):
        return []
    is_term = [isinstance(item, str) and is_one_of(TERM, item) for item in given]
    if not all(is_term[(first := 0 if all(is_term) else m) :]):
        return []
    chooser.overrides = {**chooser.overrides, "N": given[:first] or [None] * m}
    return [v for name in given[first:] if (v := chooser.given(name, square("N", chooser.order)))]


def spare(chooser: Chooser, pattern: str) -> dict[str, Variable]:
    """The variables whose names match `pattern`, and which are not empty, used or reported.

    Unlike `Scope.matching`, this keeps a name's number, so it also finds A2 beside the model of A1.
    """
    found = (
        (name, chooser.scope.member(k)) for name, k in chooser.scope.spellings(pattern).items()
    )
    return {name: v for name, v in found if name and not (v.is_empty or v.name in chooser.seen)}


def square(letter: str, n: int, required: bool = False) -> Slot:
    """A slot named `letter` for a matrix of shape (n, n)."""
    return Slot(letter, lambda variable: is_n_by_n(variable, n), f"{(n, n)}", required)


def is_n_by_n(variable: Variable, n: int) -> bool:
    """Whether the variable is a numeric matrix of shape (n, n), or one number if n is 1."""
    return variable.is_scalar if n == 1 else variable.is_numeric and variable.shape == (n, n)


def _n_is_order(chooser: Chooser) -> bool:
    """Whether the file has a scalar `n` that equals the number of states, and no lower-case `a`.

    Such a variable must not be taken for N, although its shape fits in a model with one state.
    """
    n = None if chooser.scope.has("(?-i:a)") else chooser.scope.matching("(?-i:n)").get("n")
    return bool(n and n.is_scalar and n.value() == chooser.order)


def _as_cell(items: list[Variable | None]) -> Variable:
    return Variable("cell", (len(items),), lambda: [item and item.labelled() for item in items])


def _fits(variable: Variable, n: int, m: int | None) -> bool:
    """Whether the variable can hold `m` matrices of shape (n, n), or any number if `m` is None."""
    if variable.kind == "cell":
        first = variable.members["1"]
        return first.may_be_matrix or first.is_empty
    m = m or math.prod(variable.shape) // n**2
    forms = (m, n, n), (n, n, m), (n, n * m), (n * m, n)
    return variable.is_numeric and (variable.shape in forms or (n == 1 and variable.length == m))


def _numbered(chooser: Chooser, one: Slot) -> dict[str, Variable]:
    """The variables N1, N2, ... that fit the slot `one` or are empty, sorted by their numbers."""
    found = {}
    for name, variable in chooser.scope.matching(NUMBERED, empty=True).items():
        if variable.is_empty or one.fits(variable):
            found[name] = variable
        else:
            chooser.pass_over(name, variable, one)
    if all(variable.is_empty for variable in found.values()):
        return {}
    return {name: found[name] for name in sorted(found, key=_number)}


def _number(name: str) -> int:
    return int(name.lstrip("aAnN_"))


def _split(chooser: Chooser, found: Variable, m: int | None) -> Variable:
    """Return a variable that reads a 3-D array, or a row or column of blocks, as m matrices."""
    n, shape = chooser.order, found.shape
    m = m or max(math.prod(shape) // n**2, 1)
    if shape == (n, n, n) and n > 1 and found.name:
        page = "N(:, :, k)" if found.pages_last else "N[k]"
        chooser.doubt(
            f"{found.name} has shape {shape}, which does not show the inputs' axis. If {page} "
            f"is the matrix of input k, pass N={found.name!r}; else store N1, N2, ...",
            "N",
        )

    def read() -> Any:
        N = found.value() if m > 1 or len(shape) > 2 else found.labelled()
        if shape == (n, n, m) and (n != m or found.pages_last):
            return np.moveaxis(N, 2, 0)
        if m > 1 and shape in ((n, n * m), (n * m, n)):
            N = sp.csc_array(N) if sp.issparse(N) else N
            return [block(N, slice(k * n, (k + 1) * n)) for k in range(m)]
        return N

    def block(N: Any, cut: slice) -> Labelled:
        labels = [(axis, own[cut] if len(own) == n * m else own) for axis, own in found.labels]
        return Labelled(N[:, cut] if shape[0] == n else N[cut], labels, found.name)

    return Variable("cell", (m,), read)
