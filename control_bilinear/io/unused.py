"""Checks for unused variables that could change the model's meaning, such as a sample time.

Each finding goes to the `Chooser`, as a doubt that makes `load` refuse the file, or as a warning.
"""

import contextlib
import math
import re

from .choose import Chooser
from .couplings import is_n_by_n, spare
from .names import COMSOL, HIGHER_TERMS, SAMPLE_TIME, ZERO, is_one_of
from .scopes import Scope
from .variables import Refusal, Variable

_TERM_ADVICE = "If it is part of the model, pass it, or a sum, by keyword."


def doubt_unused(chooser: Chooser, chosen: dict[str, Variable | None]) -> None:
    """Report the unused variables that may belong to the model whose matrices are `chosen`.

    These are sample times, mass matrices, quadratic or cubic terms, couplings and further terms.
    They are sought in the model's scope, and in enclosing scopes that have no A of their own.
    """
    n, own = chooser.order, chooser.scope
    has_mass = bool(chosen.get("E") or "M" in chosen or "E" in chooser.overrides)
    _doubt_sample_time(chooser)
    for scope in (s for s in own.outwards() if s is own or not s.states("a")):
        for name, v in scope.matching("m|mass" if scope is own else "m|mass|e").items():
            if not has_mass and is_n_by_n(v, n) and (n > 1 or name == "M"):
                chooser.leave(v, f"If it is the mass matrix, pass E={v.name!r}, else E=None.", "E")
        for v in scope.matching(HIGHER_TERMS).values():
            if n > 1 and v.is_numeric and _is_higher_term(v.shape, n):
                chooser.leave(v, "It looks like a quadratic or cubic term, which is not bilinear.")
        _doubt_couplings(chooser, scope, n > 1 or not chosen.get("N"))
    _doubt_terms(chooser, has_mass)
    # A, B and E must be either all COMSOL's MA, MB and Mc, or none of them.
    used = {COMSOL[k]: v.name if v else "I" for k, v in chosen.items() if k in COMSOL}
    forms = {is_one_of(rf"(.*\.)?{pattern}", name) for pattern, name in used.items() if name}
    if len(forms) > 1 and own.has(COMSOL["A"]):
        chooser.doubt("COMSOL's MA, MB and Mc are A, B and E, but not all are used.")


def _doubt_couplings(chooser: Chooser, scope: Scope, may_lack_one: bool) -> None:
    """Report unused matrices, 3-D arrays and cells with names like N_fan, Nu, N1 (1) or fan_N.

    `may_lack_one` is False for a model with one state that already has its N, where any scalar
    would fit.
    """
    n, members = chooser.order, scope.holder.members
    remedy = "If it is a bilinear term, pass N= with a name or None for each input, else N=None."
    if chooser.scope.is_second_order:
        remedy = "If it varies a damper or a spring, name it N_damping or N_stiffness."
    for name, key in scope.spellings("n.*|.+[-._ ](?-i:N)_?\\d*").items():
        twins = (re.sub(r"[Nn](?=_?\d*$)", letter, key) for letter in "AaKk")
        if any(twin != key and twin in members for twin in twins) and name.upper() != "N":
            continue  # this N has a matching A or K, so it belongs to another model
        first = (v := scope.member(key)).members.get("1", v) if may_lack_one else Variable("text")
        fits = first.is_numeric and n in first.shape and not math.prod(first.shape) % n**2
        is_plain = is_one_of(r"(?-i:N)[-_ \d].*", name) and first.kind in ("other", "fault")
        if (is_plain or fits) and (n > 1 or not name.islower()) and not v.is_empty:
            is_word = name[:2].isalpha() and name.islower() and not chooser.is_lower_case
            chooser.leave(v, remedy, "N", sure=is_word)


def _doubt_terms(chooser: Chooser, has_mass: bool) -> None:
    """Report unused matrices named like the model's own: A1 or A_fan beside A, or B1 beside A0."""
    n, scope = chooser.order, chooser.scope
    is_sum, letters = is_one_of(ZERO, scope.number), "demk" if scope.is_second_order else "ae"
    # The numbers of the file's other models, each of which has its own B.
    models = set() if is_sum else {name[1:] for name in spare(chooser, r"b_?\d+")}
    A = A.rpartition(".")[2] if isinstance(A := chooser.overrides.get("A"), str) else "A"
    twins = re.escape(A).replace("A", "(?-i:[BCE])") * (A != "A")
    numbered = r"(?-i:A\w+|[B-E]_?\d+)" * is_sum
    # Names that clearly belong to this model: B_x, C_x and E_x if the caller passed A='A_x', and
    # any further term of a sum that begins with A0.
    own = spare(chooser, f"{twins}|{numbered}")
    for name, v in (own | spare(chooser, f"[{letters}bcdm].+")).items():
        letter, is_word = name[0].lower(), name[:2].isalpha() and name[0].islower()
        is_declined = letter == "a" and chooser.overrides.get("N", ...) is None
        fits = is_n_by_n(v, n) or (name in own and (is_sum or letter in "bc"))
        is_comsol = is_one_of("|".join(COMSOL.values()), name)
        is_known = is_comsol or (name[1:] in models and name not in own)
        if fits and not (v.is_scalar or is_declined or is_known):
            is_term = letter in letters + "m" * (not has_mass) and is_word <= chooser.is_lower_case
            more = f" For one more input, end the list N with {v.name!r}." * (letter == "a")
            keyword = "E" * (letter in "em" and not has_mass)
            chooser.leave(v, _TERM_ADVICE + more, keyword, sure=not (is_term or name in own))


def _is_higher_term(shape: tuple[int, ...], n: int) -> bool:
    """Whether an array of this shape could multiply x ⊗ x or x ⊗ x ⊗ x, for n states.

    The products of states may be listed in full, or with each distinct monomial only once.
    """
    widths = n**2, n**3, math.comb(n + 1, 2), math.comb(n + 2, 3)
    return len(shape) > 1 and shape[0] == n and math.prod(shape[1:]) in widths


def _doubt_sample_time(chooser: Chooser) -> None:
    """Report a sample time that marks the model as discrete-time.

    Only the innermost scope that has a sample time counts. Octave's ss object keeps it in the field
    `lti`. A value of 0 means continuous time, and -1 means discrete time with an unspecified
    period.
    """
    scopes = list(chooser.scope.outwards())
    if "lti" in chooser.scope.holder.members:
        scopes.insert(0, chooser.scope.inner("lti"))
    for scope in scopes:
        times = [v for v in scope.matching(SAMPLE_TIME).values() if v.is_scalar]
        for v in times:
            with contextlib.suppress(Refusal):
                if (period := v.value().sum().real) > 0 or period == -1:
                    chooser.leave(v, "As a sample time, it would mean a discrete-time model.")
        if times:
            return
