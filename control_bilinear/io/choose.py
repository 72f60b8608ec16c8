"""The one rule by which a variable becomes a matrix of the model: its name, and a fitting shape."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse as sp

from .scopes import Scope
from .variables import Refusal, Variable

#: What the rows and the columns stand for, if not both for the states (x): inputs or outputs.
_AXES = {"B": "xu", "C": "yx", "Cv": "yx", "D": "yu", "offset": "yy"}


class Slot(NamedTuple):
    """A matrix of the model, such as B, and the test of whether a variable can be it."""

    keyword: str
    fits: Callable[[Variable], bool]
    expected: str
    required: bool = False
    #: A regular expression for its names in a file, if not the keyword alone.
    pattern: str = ""


class Chooser:
    """Fills slots from one scope, and collects the warnings that the caller is to get."""

    def __init__(self, scope: Scope, overrides: Mapping[str, Any]) -> None:
        self.scope, self.overrides = scope, overrides
        self.warnings: list[str] = []
        #: The names of the variables that have been taken or dealt with.
        self.seen: set[str] = set()
        self.order, self.hint = 0, ""  # both from A or K
        #: Whether the required matrices have lower-case names: True, False or both.
        self._cases: set[bool] = set()
        #: For x, u and y, the lists of labels that have been met, and where.
        self._labels: dict[str, dict[tuple[str, ...], str]] = {"x": {}, "u": {}, "y": {}}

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
                self.warnings.append(
                    f"the file's variable {variable.name} is taken as {slot.keyword}, although the "
                    f"model's other names differ in case. If it is not, pass {slot.keyword}=None."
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
        axes = "xx" if keyword == "D" and self.scope.is_second_order else _AXES.get(keyword, "xx")
        for axis, labels in variable.labels:
            is_turned = "x" in axes and variable.shape[axes.index("x")] != self.order  # a vector
            known = self._labels[axes[axis - is_turned]]
            own = {a: k for k, a in enumerate(dict.fromkeys(a.casefold() for a in labels if a))}
            place = f"the {('row', 'column')[axis]} labels of {variable.name}"
            for other, where in known.items():
                if (ranks := [own[a] for a in other if a in own]) != sorted(ranks):
                    advice = "Tables are read by position; reorder them so that they agree."
                    self.warnings.append(f"{place} are in another order than {where}. {advice}")
                    break
            known.setdefault(tuple(own), place)
        return variable

    def ignore(self, variable: Variable, advice: str) -> None:
        """Warn once of a variable that is not used."""
        if variable.name not in self.seen:
            self.seen.add(variable.name)
            self.warnings.append(f"the file's variable {variable.name} is ignored. {advice}")

    def pass_over(self, name: str, variable: Variable, slot: Slot) -> None:
        """Deal with a variable that has a matrix's name but does not fit.

        Workspaces hold scalars, logged signals and texts under such names. What may be the matrix
        itself, with a wrong shape, is an error; or a warning if its letter case differs.
        """
        in_folder = self.scope.holder.kind == "folder"
        is_log = (variable.length or 0) > self.order
        advice = f"It is {_describe(variable)}, where {slot.keyword} must be {slot.expected}"
        advice += f"{variable.hint}."
        if variable.is_scalar or variable.kind == "text":
            if in_folder and not name.islower():
                self.ignore(variable, advice)
        elif variable.may_be_matrix and not is_log:
            if in_folder or self._case_matches(name, slot):
                refuse(variable, slot)
            if not variable.length:
                self.ignore(variable, advice)
        elif in_folder or self._case_matches(name, slot):
            self.ignore(variable, advice)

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
