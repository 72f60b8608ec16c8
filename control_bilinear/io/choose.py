"""Choosing the variable of a file for each matrix of the model, by its name and its shape."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse as sp

from .scopes import Scope
from .variables import Refusal, Variable


class Slot(NamedTuple):
    """One matrix that the model needs, such as B, and the test that a variable must pass for it."""

    #: The matrix's keyword in `load`, such as 'B'.
    keyword: str
    fits: Callable[[Variable], bool]
    #: The required shape in words, for error messages, such as '5 rows'.
    expected: str
    required: bool = False
    #: A regular expression for the names that the variable may have; empty means `keyword` alone.
    pattern: str = ""


class Chooser:
    """Picks a variable from `scope` for each `Slot`, and collects warnings and doubts.

    A doubt is a reason why the loaded model may differ from the one that the file means, such as an
    unused mass matrix. `load` refuses a file with doubts, unless the caller's keywords,
    `overrides`, resolve them.
    """

    def __init__(self, scope: Scope, overrides: Mapping[str, Any]) -> None:
        self.scope, self.overrides = scope, overrides
        #: Texts of the warnings to issue. Unlike doubts, they do not stop the load.
        self.warnings: list[str] = []
        #: The text of each doubt, and the keyword of `load` that resolves it, or '' if none does.
        self.doubts: dict[str, str] = {}
        #: Names of the variables already used or reported, so that none is reported twice.
        self.seen: set[str] = set()
        #: The number of rows of A or K, once that matrix is chosen.
        self.order = 0
        #: The `Variable.hint` of A or K. It is added to errors about the shapes of B and C.
        self.hint = ""
        #: The values of `name.islower()` for the required matrices chosen up to now, such as A, B
        #: and C. The set has both values if the file mixes upper and lower case.
        self._cases: set[bool] = set()

    @property
    def is_lower_case(self) -> bool:
        """Whether any required matrix has a lower-case name in the file."""
        return True in self._cases

    def pick(self, slot: Slot) -> Variable | None:
        """Choose the variable for a slot; None if an optional matrix is absent.

        The caller's keyword comes first. Otherwise the choice is the variable whose name and shape
        fit, and two such variables are an error.
        """
        found = self.scope.matching(slot.pattern or slot.keyword)
        if slot.keyword in self.overrides:
            self.seen |= {variable.name for variable in found.values()}
            return self.given(self.overrides[slot.keyword], slot)
        fitting = {name: variable for name, variable in found.items() if slot.fits(variable)}
        # Prefer any other match to a lower-case scalar, which is usually a parameter.
        fitting = {k: v for k, v in fitting.items() if not (k.islower() and v.is_scalar)} or fitting
        if len(fitting) > 1:
            first, second, *_ = (variable.name for variable in fitting.values())
            remedy = f"choose one, as in {slot.keyword}={first!r}"
            raise Refusal(f"it has both {first} and {second}; {remedy}")
        if slot.required and not fitting:
            self._missing(found, slot)
        if slot.required:
            self._cases |= {name.islower() for name in fitting}
        for name, variable in found.items():
            if not slot.fits(variable) and (self._case_matches(name, slot) or not fitting):
                self.pass_over(name, variable, slot)
        for name, variable in fitting.items():
            if not self._case_matches(name, slot) and (variable.is_scalar or name == "d"):
                self.doubt(
                    f"{variable.name} fits as {slot.keyword}, but the model's other names differ "
                    f"in case. Pass {slot.keyword}={variable.name!r} or {slot.keyword}=None.",
                    slot.keyword,
                )
            return self.take(variable, slot.keyword)
        return None

    def given(self, value: Any, slot: Slot) -> Variable | None:
        """Resolve the value of a keyword of `load`: a variable's name, a matrix, or None.

        A named variable must fit the slot. A matrix is left for the system's constructor to check.
        """
        if not isinstance(value, str):
            return None if value is None else _in_memory(value)
        if (variable := self.scope.named(value)).is_empty and not slot.required:
            return None
        return self.take(variable, slot.keyword) if slot.fits(variable) else refuse(variable, slot)

    def take(self, variable: Variable, keyword: str = "") -> Variable:
        """Accept a variable for the model: check its size, and record its warning or doubt."""
        variable.require_room()
        self.seen.add(variable.name)
        if variable.note:
            self.warnings.append(f"{variable.name}: {variable.note.strip()}")
        if variable.is_doubtful:
            remedy = f"If it is a dense matrix, pass {keyword or 'N'}={variable.name!r}"
            self.doubt(f"{variable.name} is ambiguous. {remedy}{variable.hint}.", keyword)
        return variable

    def doubt(self, message: str, keyword: str = "") -> None:
        """Record a reason to refuse the file, unless the caller resolved it with `keyword`."""
        if keyword not in self.overrides:
            self.doubts[message] = keyword

    def leave(self, variable: Variable, advice: str, keyword: str = "", sure: bool = False) -> None:
        """Report that a variable is left unused, once, and only if `keyword` was not passed.

        The report is a doubt, or only a warning if we are `sure` that the variable is no part of
        the model.
        """
        if variable.name not in self.seen and keyword not in self.overrides:
            self.seen.add(variable.name)
            if sure:
                self.warnings.append(f"the file's variable {variable.name} is ignored. {advice}")
            else:
                self.doubt(f"the variable {variable.name} would be ignored. {advice}", keyword)

    def pass_over(self, name: str, variable: Variable, slot: Slot) -> None:
        """Ignore, report or refuse a variable that has a matrix's name but does not fit its slot.

        Workspaces often hold scalars, logged signals and texts under such names, and those do not
        stop the load. A variable that may be the matrix itself, in another shape or form, is
        refused. The table under "Variables that do not fit" in docs/files.md lists the cases.
        """
        in_folder = self.scope.holder.kind == "folder"
        is_own = in_folder or self._case_matches(name, slot)
        length, n = variable.length or 0, self.order
        # A vector longer than the state is a logged signal, but n² entries may be a flat matrix.
        is_log = length > n and length != n * n
        advice = f"It is {_describe(variable)}, where {slot.keyword} must be {slot.expected}"
        advice += f"{variable.hint}. If it is not the model's, pass {slot.keyword}=None."
        if variable.is_scalar or variable.kind == "text":
            if in_folder and not name.islower():
                self.leave(variable, advice, slot.keyword)
        elif is_own and variable.may_be_matrix and length <= n:
            refuse(variable, slot)
        elif is_own or (variable.may_be_matrix and not length):
            self.leave(variable, advice, slot.keyword, sure=is_log or not is_own)

    def _case_matches(self, name: str, slot: Slot) -> bool:
        """Whether `name` has the letter case of the required matrices, by default upper case.

        Case does not count for a keyword of more than one letter, such as 'drift'.
        """
        return len(slot.keyword) > 1 or name.islower() in (self._cases or {False})

    def _missing(self, found: dict[str, Variable], slot: Slot) -> NoReturn:
        """Raise the error for a required matrix. `found` has its namesakes, none of which fits."""
        for _, variable in sorted(found.items()):
            if variable.may_be_matrix and not variable.is_scalar:
                refuse(variable, slot)
        near = "".join(f" ({v.name} is {_describe(v)})" for v in found.values())
        raise Refusal(
            f"it has no {slot.keyword}{near}. {self.scope.listing()}. Give the matrix, or the name "
            f"of its variable, as load(path, {slot.keyword}=...)"
        )


def refuse(variable: Variable, slot: Slot) -> NoReturn:
    """Raise an error that says why `variable` does not fit `slot`."""
    variable.require_room()
    if variable.kind == "fault":
        variable.value()  # raises the error that made the variable unreadable
    found = f"has shape {variable.shape}" if variable.is_numeric else f"is {_describe(variable)}"
    remedy = f"If it is not the model's, pass {slot.keyword}={'...' if slot.required else None}"
    raise Refusal(f"{variable.name} {found}; expected {slot.expected}{variable.hint}. {remedy}")


def _describe(variable: Variable) -> str:
    if variable.is_numeric:
        return "one number" if variable.is_scalar else f"of shape {variable.shape}"
    words = {"fault": "unreadable", "text": "text", "cell": "a cell", "struct": "a struct"}
    return words.get(variable.kind, "an object or a function")


def _in_memory(value: Any) -> Variable:
    """Wrap a matrix that the caller passed to `load` as a `Variable`."""
    try:
        shape = tuple(np.shape(value))
    except ValueError:  # a ragged list; the system's constructor reports it with the matrix's name
        shape = ()
    return Variable("sparse" if sp.issparse(value) else "dense", shape, lambda: value)
