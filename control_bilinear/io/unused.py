"""Warnings for unused variables that could change the model's meaning, such as a sample time."""

import contextlib
import math
import re

from .choose import Chooser
from .couplings import is_n_by_n, spare
from .names import COMSOL, HIGHER_TERMS, NUMBERED, SAMPLE_TIME, ZERO, is_one_of
from .variables import Refusal, Variable


def mention_unused(chooser: Chooser, chosen: dict[str, Variable | None]) -> None:
    """Add a warning for each such variable, in the model's scope or around it."""
    n, own = chooser.order, chooser.scope
    has_mass = bool(chosen.get("E") or "M" in chosen or "E" in chooser.overrides)
    remedy = "name it N_damping or N_stiffness" if own.is_second_order else "pass its name as N="
    _mention_sample_time(chooser)
    for scope in (s for s in own.outwards() if s is own or not s.states("a")):
        masses = scope.matching("m|mass" if scope is own else "m|mass|e")
        for name, variable in masses.items():
            if not has_mass and is_n_by_n(variable, n) and (n > 1 or name == "M"):
                chooser.ignore(variable, f"If it is the mass matrix, pass E={variable.name!r}.")
        if n == 1:  # with one state, every scalar would match the tests below
            continue
        for variable in scope.matching(HIGHER_TERMS).values():
            if variable.is_numeric and _is_higher_term(variable.shape, n):
                advice = "It looks like a quadratic or cubic term, which a bilinear model lacks."
                chooser.ignore(variable, advice)
        if "N" not in chooser.overrides:
            for variable in scope.matching(f"n|{NUMBERED}").values():
                first = variable.members["1"] if variable.kind == "cell" else variable
                if first.is_numeric and n in first.shape and not math.prod(first.shape) % n**2:
                    chooser.ignore(variable, f"If it is a bilinear term, {remedy}.")
    _mention_terms(chooser, has_mass)
    used = {COMSOL[k]: v.name if v else "I" for k, v in chosen.items() if k in COMSOL}
    forms = {is_one_of(rf"(.*\.)?{pattern}", name) for pattern, name in used.items() if name}
    if len(forms) > 1 and own.has(COMSOL["A"]):
        chooser.warnings.append("COMSOL's MA, MB and Mc are A, B and E, but not all are used.")


def _mention_terms(chooser: Chooser, has_mass: bool) -> None:
    """Warn of matrices named like the model's own: A1 beside A, B1 beside A0, or Er beside Ar."""
    n, is_sum = chooser.order, is_one_of(ZERO, chooser.scope.number)
    letters = "demk" if chooser.scope.is_second_order else "aen"
    found = spare(chooser, rf"[{letters}]_?\d+" + r"|(?-i:A\w+|[B-E]_?\d+)" * is_sum)
    models = set() if is_sum else {name[1:] for name in spare(chooser, r"b_?\d+")}
    found = {name: v for name, v in found.items() if name[1:] not in models}
    A = A.rpartition(".")[2] if isinstance(A := chooser.overrides.get("A"), str) else "A"
    twins = re.escape(A).replace("A", "(?-i:[BCE])") + "|[em].+" * (not has_mass)
    found |= spare(chooser, twins) if A != "A" else {}
    for name, v in found.items():
        is_declined = name[0] in "aAnN" and chooser.overrides.get("N", ...) is None
        if not (v.is_scalar or is_declined) and (is_sum or name[0] in "BC" or is_n_by_n(v, n)):
            more = f" For one more input, end the list N with {v.name!r}." * (name[0] in "aA")
            chooser.ignore(v, f"If it is part of the model, pass it, or a sum, by keyword.{more}")


def _is_higher_term(shape: tuple[int, ...], n: int) -> bool:
    """Whether it multiplies x ⊗ x or x ⊗ x ⊗ x, with or without the repeated products."""
    widths = n**2, n**3, math.comb(n + 1, 2), math.comb(n + 2, 3)
    return len(shape) > 1 and shape[0] == n and math.prod(shape[1:]) in widths


def _mention_sample_time(chooser: Chooser) -> None:
    """Warn of the innermost sample time. An ss object keeps it in `lti`; -1 means unspecified."""
    scopes = list(chooser.scope.outwards())
    if "lti" in chooser.scope.holder.members:
        scopes.insert(0, chooser.scope.inner("lti"))
    for scope in scopes:
        times = [v for v in scope.matching(SAMPLE_TIME).values() if v.is_scalar]
        for variable in times:
            with contextlib.suppress(Refusal):
                if (period := variable.value().sum().real) > 0 or period == -1:
                    advice = "The model is read as continuous-time; discrete time is not supported."
                    chooser.ignore(variable, advice)
        if times:
            return
