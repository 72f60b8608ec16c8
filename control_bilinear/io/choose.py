"""The one rule by which a variable becomes a matrix of the model: its name, and a fitting shape."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse as sp

from .scopes import Scope
from .variables import Refusal, Variable


class Slot(NamedTuple):
    """A matrix of the model, such as B, and the test of whether a variable can be it."""

    keyword: str
    fits: Callable[[Variable], bool]
    expected: str
    required: bool = False
    #: A regular expression for its names in a file, if not the keyword alone.
    pattern: str = ""


class Chooser:
    """Fills slots from one scope, and collects the warnings and the doubts."""

    def __init__(self, scope: Scope, overrides: Mapping[str, Any]) -> None:
        self.scope, self.overrides = scope, overrides
        #: What the caller should know of a model that is the file's.
        self.warnings: list[str] = []
        #: Why the model may be another than the file's, with the keyword that would settle it.
        self.doubts: dict[str, str] = {}
        #: The names of the variables that have been taken or dealt with.
        self.seen: set[str] = set()
        self.order, self.hint = 0, ""  # both from A or K
        #: Whether the required matrices have lower-case names: True, False or both.
        self._cases: set[bool] = set()

    @property
    def is_lower_case(self) -> bool:
        return True in self._cases

    def pick(self, slot: Slot) -> Variable | None:
        """What the caller gives for a slot, or else the one variable of its name that fits."""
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
        """The caller's matrix, which the constructor checks, or the variable that is named."""
        if not isinstance(value, str):
            return None if value is None else _in_memory(value)
        if (variable := self.scope.named(value)).is_empty and not slot.required:
            return None
        return self.take(variable, slot.keyword) if slot.fits(variable) else refuse(variable, slot)

    def take(self, variable: Variable, keyword: str = "") -> Variable:
        variable.require_room()
        self.seen.add(variable.name)
        if variable.note:
            self.warnings.append(f"{variable.name}: {variable.note.strip()}")
        if variable.is_doubtful:
            remedy = f"If it is a dense matrix, pass {keyword or 'N'}={variable.name!r}"
            self.doubt(f"{variable.name} is ambiguous. {remedy}{variable.hint}.", keyword)
        return variable

    def doubt(self, message: str, keyword: str = "") -> None:
        """Note a reason to refuse the file, unless the caller has given this keyword."""
        if keyword not in self.overrides:
            self.doubts[message] = keyword

    def leave(self, variable: Variable, advice: str, keyword: str = "", sure: bool = False) -> None:
        """Doubt the model for an unused variable, once. If `sure` that it is no part, only warn."""
        if variable.name not in self.seen and keyword not in self.overrides:
            self.seen.add(variable.name)
            if sure:
                self.warnings.append(f"the file's variable {variable.name} is ignored. {advice}")
            else:
                self.doubt(f"the variable {variable.name} would be ignored. {advice}", keyword)

    def pass_over(self, name: str, variable: Variable, slot: Slot) -> None:
        """Deal with a variable that has a matrix's name but does not fit.

        Workspaces hold scalars, logged signals and texts under such names. What may be the matrix
        itself, in another shape or form, is refused.
        """
        in_folder = self.scope.holder.kind == "folder"
        is_own = in_folder or self._case_matches(name, slot)
        length, n = variable.length or 0, self.order
        is_log = length > n and length != n * n  # else it may be a flattened matrix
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
        """Whether a name is a word, or a letter in the case of the model's other letters."""
        return len(slot.keyword) > 1 or name.islower() in (self._cases or {False})

    def _missing(self, found: dict[str, Variable], slot: Slot) -> NoReturn:
        for _, variable in sorted(found.items()):
            if variable.may_be_matrix and not variable.is_scalar:
                refuse(variable, slot)
        near = "".join(f" ({v.name} is {_describe(v)})" for v in found.values())
        raise Refusal(
            f"it has no {slot.keyword}{near}. {self.scope.listing()}. Give the matrix, or the name "
            f"of its variable, as load(path, {slot.keyword}=...)"
        )


def refuse(variable: Variable, slot: Slot) -> NoReturn:
    """Say why a variable cannot fill its slot."""
    variable.require_room()
    if variable.kind == "fault":
        variable.value()
    found = f"has shape {variable.shape}" if variable.is_numeric else f"is {_describe(variable)}"
    remedy = f"If it is not the model's, pass {slot.keyword}={'...' if slot.required else None}"
    raise Refusal(f"{variable.name} {found}; expected {slot.expected}{variable.hint}. {remedy}")


def _describe(variable: Variable) -> str:
    if variable.is_numeric:
        return "one number" if variable.is_scalar else f"of shape {variable.shape}"
    words = {"fault": "unreadable", "text": "text", "cell": "a cell", "struct": "a struct"}
    return words.get(variable.kind, "an object or a function")


def _in_memory(value: Any) -> Variable:
    try:
        shape = tuple(np.shape(value))
    except ValueError:  # ragged; the constructor says so by name
        shape = ()
    return Variable("sparse" if sp.issparse(value) else "dense", shape, lambda: value)
