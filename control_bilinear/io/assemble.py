"""Building a system from a file's variables.

All matrices are first chosen by their names and declared shapes, and only then read.
"""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._arguments.alignment import aligned
from .._runtime.memory import require_memory
from ..system.bilinear import BilinearSS
from ..system.descriptor import without_algebraic_states
from ..system.matrices import AXES, read_matrices
from ..system.second_order import AXES as MECHANICAL
from ..system.second_order import first_order_form, mechanical_system
from ..system.triangles import halves_in_first_order
from .choose import Chooser, Slot
from .couplings import is_n_by_n, pick_couplings, pick_parameters, spare, square
from .names import is_one_of
from .record import KEY
from .scopes import find_model, is_square
from .unused import doubt_unused
from .variables import Refusal, Variable

#: Limit on the inputs of a model that `save` did not write, unless it has more states than this.
#: Each input gets its own N_k, so a tiny file that declares millions would stall the load.
_MAX_INPUTS = 10_000

#: The variable chosen for each matrix, by keyword such as 'A'; None for a matrix that is absent.
Chosen = dict[str, Variable | None]


def assemble(
    file: Variable, overrides: Mapping[str, Any], names: Mapping[str, Any]
) -> tuple[BilinearSS, list[str]]:
    """Return the system in `file`, and the texts of the warnings to issue with it.

    `overrides` holds the matrix keywords given to `load`, such as ``E='M'``. `names` holds the
    system's name and the names of its signals.
    """
    chooser = Chooser(scope := find_model(file, overrides), overrides)
    if any(overrides.get(letter) is not None for letter in "MK"):
        is_second_order = True
    elif "A" in overrides:
        is_second_order = overrides["A"] is None and scope.has("k")
    else:
        is_second_order = scope.is_second_order
    sys = _second_order(chooser, names) if is_second_order else _first_order(chooser, names)
    if chooser.doubts:
        _settle(chooser, file, "K" if is_second_order else "A")
    return sys, chooser.warnings


def _settle(chooser: Chooser, file: Variable, letter: str) -> None:
    """Raise the chooser's doubts as one error, unless the caller has accepted the file as it is.

    A doubt is a reason why the loaded model may differ from the one that the file means. The caller
    accepts the file by passing the state matrix explicitly, as in ``A='A'``; `letter` is 'A', or
    'K' for a second-order model. The doubts then become warnings, except that a plain ``A='A'``
    silences those for which no other keyword exists. If the caller passes a matrix other than the
    one that `load` would pick by itself, doubts that have their own keyword still raise.
    """
    given, doubts, usual = chooser.overrides.get(letter), chooser.doubts, None
    # `usual` is the name of the A or K that `load` picks without keywords. It stays None if the
    # file holds several models, as naming A then only selects a model and accepts nothing.
    with contextlib.suppress(Refusal):
        scope = find_model(file, {})
        # `states` passes over some scalars, such as a lower-case a, that `load` uses all the same.
        squares = filter(is_square, scope.matching(letter).values())
        usual = getattr(scope.states(letter) or next(squares, None), "name", None)
    is_usual = isinstance(given, str) and chooser.scope.named(given).name == usual
    if given is None or (any(doubts.values()) and not is_usual):
        remedy = f" To take the file as it is, pass {letter}={usual!r}." * (given is None)
        raise Refusal(" Also, ".join(doubts) + remedy)
    is_plain = is_usual and is_one_of(rf"(.*\.)?{letter}", str(usual))
    chooser.warnings += [text for text, keyword in doubts.items() if keyword or not is_plain]


def _first_order(chooser: Chooser, names: Mapping[str, Any]) -> BilinearSS:
    """Choose and read A, N, B, C, D, E and the constant terms, and build the system."""
    A = _state_matrix(chooser, "A")
    B, m = _signals(chooser, "B", axis=1)
    C, p = _signals(chooser, "C", axis=0)
    terms = pick_parameters(chooser, m)
    N = pick_couplings(chooser, "N", m)
    m, p = m or (N.shape[0] if N else 1), p or 1
    chosen = {"A": A, "N": N, "B": B, "C": C, "D": chooser.pick(_feedthrough(p, m))}
    chosen |= {"E": chooser.pick(square("E", chooser.order))}
    chosen |= _constants(chooser, chooser.order, p)
    doubt_unused(chooser, chosen)
    _require_room(chooser, A, m + len(terms), p)
    values = _read(chosen) | {"terms": [term.labelled() for term in terms]}
    values, named = aligned(values, AXES | {"terms": "kxx"}, names)
    more, own = values.pop("terms"), read_matrices(**values | {"D": _as_vector(values["D"])})
    # Each term A1, A2, ... is the N_k of a new input, with zero columns in B and D.
    if terms:
        wider = {k: np.pad(getattr(own, k), ((0, 0), (0, len(terms)))) for k in "BD"}
        own = read_matrices(*own._replace(**wider, N=(*own.N, *more)))
        labels = named.get("inputs") or [f"u[{k}]" for k in range(m)]
        named["inputs"] = names.get("inputs") or labels + [t.name.rpartition(".")[2] for t in terms]
    if not chooser.scope.has(KEY) and (cause := halves_in_first_order(own)):
        chooser.doubt(f"{cause}.")
    try:
        return BilinearSS._of(own, **named)
    except ValueError:
        if own.E is None:
            raise
    # The cause may be a singular E. If it was any other fault, this call raises it again.
    sys = without_algebraic_states(own, **named)
    chooser.warnings.append(
        f"E is singular, so the algebraic variables are eliminated, as by descriptor: "
        f"{sys.nstates} of the {chooser.order} states remain."
    )
    return sys


def _second_order(chooser: Chooser, names: Mapping[str, Any]) -> BilinearSS:
    """Choose and read the matrices of M q'' + D q' + K q = B u, and build its first-order form."""
    if any(chooser.overrides.get(key) is not None for key in "AN"):
        raise TypeError("A and N belong to a first-order model, and M and K to a second-order one")
    K, n, scope = _state_matrix(chooser, "K"), chooser.order, chooser.scope
    chosen: Chosen = {"M": chooser.pick(square("M", n, required=True)), "K": K}
    chosen["B"], m = _signals(chooser, "B", axis=1)
    chosen["Cv"], p = _signals(chooser, "Cv", axis=0, required=False)
    pattern = "cp" if scope.has("cp") else "c"
    chosen["C"], rows = _signals(chooser, "C", 0, required=not p, pattern=pattern)
    for keyword in ("N_damping", "N_stiffness"):
        chosen[keyword] = pick_couplings(chooser, keyword, m)
    m, p = m or 1, rows or p or 1
    chosen["D"], D = _damping(chooser, _feedthrough(p, m))
    extras = {"D": D, **_constants(chooser, 2 * n, p)}
    doubt_unused(chooser, chosen)
    _require_room(chooser, K, m, p)
    # The prefix "own" keeps the feedthrough D apart from the damping D.
    values = _read(chosen) | {f"own {key}": value for key, value in _read(extras).items()}
    values, named = aligned(values, MECHANICAL | {"own D": "yu", "own offset": "y"}, names)
    more = {key: v for key in extras if (v := values.pop(f"own {key}")) is not None}
    matrices, cause = first_order_form(**values)
    if cause:
        chooser.doubt(f"{cause}.")
    more |= {"D": _as_vector(more["D"])} if "D" in more else {}
    return mechanical_system(matrices._replace(**more), **named)


def _damping(chooser: Chooser, feedthrough: Slot) -> tuple[Variable | None, Variable | None]:
    """Choose the damping and the feedthrough of a second-order model; either may be None.

    A file may name the damping D or E. Only if the damping is E can D be the feedthrough.
    """
    n, overrides = chooser.order, chooser.overrides

    def squares(letter: str) -> list[str]:
        return [v.name for v in chooser.scope.matching(letter).values() if is_n_by_n(v, n)]

    E = chooser.pick(square("E", n))
    if E and ("E" in overrides or not ("D" in overrides or squares("d"))):
        return E, chooser.pick(feedthrough)
    D = chooser.pick(square("D", n))
    if E and "D" not in overrides:
        advice = f"Say which is the damping, by D='D' or D={E.name!r}."
        chooser.doubt(f"the variable {E.name} would be ignored. {advice}", "D")
    if D and (plain := spare(chooser, "d").get("D")) and feedthrough.fits(plain):
        chooser.leave(plain, f"If it is the feedthrough, pass E={D.name!r}, D={plain.name!r}.", "E")
    if not D and "D" not in overrides:
        for variable in chooser.scope.matching("d").values():
            chooser.leave(variable, f"The model has no damping, which must be {(n, n)}.", "D")
        for name in squares("c"):
            advice = f"If that is {name}, pass D={name!r}, and the outputs as C=."
            chooser.doubt(f"the model has no damping. {advice}", "D")
    return D, None


def _state_matrix(chooser: Chooser, letter: str) -> Variable:
    """Choose A or K, as `letter` says, and set `chooser.order` to its number of rows."""
    found = chooser.pick(Slot(letter, is_square, "a square matrix", required=True))
    if found is None:
        raise TypeError(f"{letter} must be a matrix or the name of one, not None")
    chooser.order, chooser.hint = max((found.shape or (1,))[0], 1), found.hint
    return found


def _signals(
    chooser: Chooser, keyword: str, axis: int, required: bool = True, pattern: str = ""
) -> tuple[Variable | None, int | None]:
    """Choose an input matrix (`axis` = 1) or an output matrix (`axis` = 0).

    Return the variable and its number of inputs or outputs, or two Nones if there is none.
    """
    n = chooser.order

    def is_oriented(variable: Variable) -> bool:
        return len(variable.shape) == 2 and variable.shape[1 - axis] == n

    def fits(variable: Variable) -> bool:
        is_vector = variable.length == n or (n == 1 and len(variable.shape) < 2)
        return variable.is_numeric and (is_oriented(variable) or is_vector)

    expected = f"{n} rows{chooser.hint}" if axis else f"{n} columns{chooser.hint}"
    found = chooser.pick(Slot(keyword, fits, expected, required, pattern))
    if found is None:
        return None, None
    if not fits(found):  # a matrix passed by the caller; the constructor will check its shape
        return found, found.shape[axis] if len(found.shape) == 2 else 1
    if is_oriented(found) or n == 1:
        return found, math.prod(found.shape) // n
    # A 1-D NumPy array becomes a row or a column arbitrarily when it is saved. So a vector of n
    # entries that lies the wrong way is transposed, and its labels with it.
    labels = [(1 - k, own) for k, own in found.labels]
    return replace(found, shape=(n,), read=lambda: np.transpose(found.value()), labels=labels), 1


def _feedthrough(p: int, m: int) -> Slot:
    """The slot for D, which accepts the shape (p, m), a scalar 0, or a vector if p or m is 1."""

    def fits(variable: Variable) -> bool:
        if min(p, m) == 1 and variable.length == p * m:
            return True
        is_zero = variable.is_scalar and variable.value().sum() == 0
        return is_zero or (variable.is_numeric and variable.shape == (p, m))

    return Slot("D", fits, f"{(p, m)}")


def _constants(chooser: Chooser, n: int, p: int) -> Chosen:
    drift = _constant(chooser, "drift", n, is_unambiguous=n > 1)
    offset = _constant(chooser, "offset", p, is_unambiguous=p > 1 or drift is not None)
    return {"drift": drift, "offset": offset}


def _constant(chooser: Chooser, keyword: str, size: int, is_unambiguous: bool) -> Variable | None:
    """Choose the variable for the drift or the offset, a vector of `size` entries.

    Workspaces often use these two names for other things. So, in a file that `save` did not write,
    a variable of the right length is taken only if `is_unambiguous`, and otherwise raises a doubt.
    """
    slot = Slot(keyword, lambda variable: variable.length in (1, size), f"{size} numbers")
    if keyword in chooser.overrides or chooser.scope.has(KEY):
        return chooser.pick(slot)
    taken = None
    for variable in chooser.scope.matching(keyword).values():
        if variable.length == size and is_unambiguous and not taken:
            taken = chooser.take(variable, keyword)
        elif variable.length == size:
            advice = f"If it is the model's constant term, pass {keyword}={variable.name!r}"
            chooser.leave(variable, f"{advice}, else {keyword}=None.", keyword)
        elif variable.may_be_matrix and not variable.is_scalar:
            chooser.leave(variable, f"It is not {slot.expected}; pass {keyword}=None.", keyword)
    return taken


def _require_room(chooser: Chooser, A: Variable, m: int, p: int) -> None:
    """Refuse a model with m inputs and p outputs that would not fit in memory.

    B, C and D are always stored dense. E and the m matrices N_k are dense if A is dense.
    """
    n = chooser.order
    if m > max(n, _MAX_INPUTS) and not chooser.scope.has(KEY):
        raise Refusal(
            f"B has {m} columns, for {n} states. A file may have {_MAX_INPUTS} inputs, or one for "
            "each state; pass fewer columns as B="
        )
    entries = (n + p) * (n + m) - n * n + (m + 2) * (n if A.kind == "sparse" else n * n)
    what = f"the model, with the declared size of {n} states, {m} inputs and {p} outputs,"
    require_memory(16.0 * entries, what, "Store A as a sparse matrix, or keep fewer signals.")


def _as_vector(D: Any) -> Any:
    """Drop the axes of length 1 from D, so that a row or a column is accepted either way round."""
    return D.squeeze() if isinstance(D, np.ndarray) else D


def _read(chosen: Chosen) -> dict[str, Any]:
    return {key: variable and variable.labelled() for key, variable in chosen.items()}
