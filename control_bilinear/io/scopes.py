"""Finding the group of variables, or scope, that holds the model.

The matrices may be at the top level of a file, or inside a struct or an object. Their names may
share a prefix, called the stem (rail.A, rail.B), or a trailing number (A25, B25).
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from typing import Any

from .names import COMSOL, NUMBERED, ZERO, is_one_of
from .variables import Listing, Refusal, Variable

#: Splits a name that signals a model (A, B, K or COMSOL's MA) into stem, letter and number, as in
#: rail.A or A25.
_AFFIXES = re.compile(rf"(.*\.|)([abk]|{COMSOL['A']}$)(_?\d+|)", re.IGNORECASE)

# The next four limits bound the time that the search for a model spends on a large workspace or a
# cyclic HDF5 file. A model beyond them still loads if the caller names its A.
#: Levels of nested structs and cells that are searched.
_MAX_DEPTH = 8
#: Items that are searched in one cell, and candidate models that are tried in one struct.
_MAX_ITEMS = 1000
#: Numbered matrices A1, A2, ... that are tried as models with one shared, unnumbered B.
_MAX_SHARING_B = 30
#: Variables that are examined in the whole file.
_MAX_VARIABLES = 20_000

#: Limit on the variable names that an error message lists; more would bury its advice.
_MAX_LISTED_NAMES = 30


@dataclasses.dataclass
class Scope:
    """The variables of one struct or file whose names share a prefix and a trailing number.

    With the stem 'rail.' and the number '25', the member rail.A25 has the short name A.
    """

    #: The file, struct, object or cell that holds the variables.
    holder: Variable
    #: The dotted path from the top of the file to the holder, such as "models.2.".
    path: str = ""
    #: The enclosing scope; None at the top of the file.
    outer: Scope | None = None
    stem: str = ""
    number: str = ""
    #: Whether COMSOL's names MA, MB and Mc are used for A, B and E.
    is_comsol: bool = False

    @functools.cached_property
    def _keys(self) -> dict[str, str]:
        """Map each short name, without stem and number, to its key in `holder.members`."""
        # A cell's items have only numbers as names, and may be millions, so they are skipped.
        members = () if self.holder.kind == "cell" else self.holder.members
        keys = {k.removeprefix(self.stem): k for k in members if k.startswith(self.stem)}
        if self.is_comsol:
            keys |= {a: k for a in COMSOL for name, k in keys.items() if is_one_of(COMSOL[a], name)}
        if not self.number:
            return keys
        own = {n.removesuffix(self.number): k for n, k in keys.items() if n.endswith(self.number)}
        own = {name: k for name, k in own.items() if not name[-1:].isdigit()}
        if self.shares_B and sum(is_one_of(NUMBERED, name) for name in keys) > 1:
            return keys | {name: k for name, k in own.items() if name not in ("N", "n")}
        # Leave out the variables that carry the number of any model, then add this model's own.
        numbers = {found[3] for name in keys if (found := _AFFIXES.fullmatch(name)) and found[3]}
        return {name: k for name, k in keys.items() if not name.endswith(tuple(numbers))} | own

    @property
    def shares_B(self) -> bool:
        """Whether no B carries this scope's number, so that numbered models share a plain B.

        The numbers in N1, N2, ... then refer to the inputs, and not to the models.
        """
        return not any(f"{self.stem}{b}{self.number}" in self.holder.members for b in "bB")

    def has(self, pattern: str) -> bool:
        return any(is_one_of(pattern, name) for name in self._keys)

    def matching(self, pattern: str, empty: bool = False) -> dict[str, Variable]:
        """The variables whose short names match `pattern`; empty ones only if `empty` is true."""
        found = {name: self.member(k) for name, k in self._keys.items() if is_one_of(pattern, name)}
        return {name: v for name, v in found.items() if empty or not v.is_empty}

    def spellings(self, pattern: str) -> dict[str, str]:
        """Map each name that matches `pattern` after the stem to its key in `holder.members`.

        Any of the separators ``-._`` or a space may follow the stem, because a folder lists the
        file rail_N_a under the key rail_N.a. Trailing numbers are not removed.
        """
        stem = re.escape(self.stem[:-1]) + "[-._ ]" * bool(self.stem)
        keys = () if self.holder.kind == "cell" else self.holder.members
        found = (re.fullmatch(f"{stem}((?i:{pattern}))", key) for key in keys)
        return {match[1]: match[0] for match in found if match}

    def member(self, key: str) -> Variable:
        return dataclasses.replace(self.holder.members[key], name=self.path + key)

    def inner(self, key: str) -> Scope:
        return Scope(_split_abcd(self.holder.members[key]), f"{self.path}{key}.", self)

    def outwards(self) -> Iterator[Scope]:
        """Yield this scope, and then each enclosing scope up to the top of the file."""
        yield self
        if self.outer:
            yield from self.outer.outwards()

    def named(self, name: str) -> Variable:
        """The variable with a dotted name, relative to this scope or else to the file's top."""
        *_, top = self.outwards()
        if not (place := _locate(top, self.path + self.stem + name) or _locate(top, name)):
            raise Refusal(f"it has no variable {name!r}. {self.listing()}")
        return place[0].member(place[1])

    def listing(self) -> str:
        """A sentence for error messages that lists the file's variables.

        It begins with advice if the file holds a model that cannot be read, such as MATLAB's ss
        object.
        """
        *_, top = self.outwards()
        scopes = [top, self] if self.holder is not top.holder else [top]
        names = [
            s.path + key for s in scopes for key in itertools.islice(s.holder.members, _MAX_ITEMS)
        ]
        listed = ", ".join(names[:_MAX_LISTED_NAMES]) + ", ..." * (len(names) > _MAX_LISTED_NAMES)
        for key in itertools.islice(top.holder.members, _MAX_ITEMS):
            if (variable := top.member(key)).note and not variable.is_numeric:
                return f"{key} {variable.note}. The variables found are: {listed}"
        return f"The variables found are: {listed or 'none'}"

    def states(self, letter: str) -> Variable | None:
        """The variable named `letter`, A or K, if it can be the state matrix; otherwise None.

        A single number counts only if its name is in upper case and any B is a vector.
        """
        for name, variable in self.matching(letter).items():
            if variable.is_scalar:
                inputs = self.matching("b").values()
                if name.isupper() and all(B.length for B in inputs):
                    return variable
            elif variable.kind == "fault" or is_square(variable):
                return variable
        return None

    @property
    def is_second_order(self) -> bool:
        if not (self.has("k") and self.has("m")) or not (K := self.states("k")):
            return False
        return not (A := self.states("a")) or (A.is_scalar and not K.is_scalar)


def is_square(variable: Variable) -> bool:
    """Whether the variable is a square matrix or a single number."""
    shape = variable.shape
    return variable.is_scalar or (variable.is_numeric and len(shape) == 2 and shape[0] == shape[1])


def find_model(file: Variable, overrides: Mapping[str, Any]) -> Scope:
    """Find the scope that holds the model.

    If the caller names the variable of A or K, that variable's scope is returned. Otherwise the
    file is searched level by level for the scope that `_rank` puts first. A tie between scopes that
    each have a state matrix and a B is an error.
    """
    top = Scope(_split_abcd(file))
    for letter in "AK":
        if isinstance(overrides.get(letter), str):
            return _scope_of(top, overrides[letter])
    given = any(overrides.get(letter) is not None for letter in "AK")
    ranked: list[tuple[tuple[bool, ...], Scope]] = []
    for depth, level in enumerate(_levels(top)):
        ranked += [(_rank(s, given), s) for h in level for s in _affixed_scopes(h, given)]
        if depth and any(all(rank[:2]) for rank, _ in ranked):
            # A scope with A and B is found. Searching deeper would decompress unrelated data.
            break
    best = max((rank for rank, _ in ranked), default=None)
    scopes = [scope for rank, scope in ranked if rank == best] or [top]
    if len(scopes) > 1 and best and all(best[:2]):
        letter = "k" if scopes[-1].is_second_order else "a"
        names = [v.name for s in scopes for v in s.matching("b" if given else letter).values()]
        listed = ", ".join(names[:_MAX_LISTED_NAMES])
        remedy = f"choose one, as in {letter.upper()}={names[-1]!r}"
        raise Refusal(f"it holds several models ({listed}); {remedy}")
    return scopes[0]


def _rank(scope: Scope, given: bool) -> tuple[bool, ...]:
    """A sort key for how likely `scope` is to hold the model; the larger key wins.

    The strongest evidence comes first: a B, a state matrix, a C. `given` says that the caller
    passed the state matrix itself.
    """
    states = scope.states("k" if scope.is_second_order else "a")
    is_large = states is not None and not states.is_scalar
    has_B, has_C = (
        any(
            v.may_be_matrix and not (is_large and v.is_scalar)
            for v in scope.matching(name).values()
        )
        for name in ("b", "c[pv]?")
    )
    return (
        has_B,
        given or states is not None,
        has_C,
        not (scope.is_comsol or scope.shares_B),
        scope.holder.kind != "object",
        not scope.number,
        scope.shares_B and is_one_of(ZERO, scope.number),
    )


def _affixed_scopes(scope: Scope, given: bool) -> Iterator[Scope]:
    """Yield a candidate scope for each stem and number with which `scope` has an A or a K.

    If the caller has `given` the state matrix itself, the stems and numbers of B are used instead.
    """
    found = [match for key in scope.holder.members if (match := _AFFIXES.fullmatch(key))]
    with_B = {(match[1], match[3], False) for match in found if match[2] in "bB"}
    with_A = {(match[1], match[3], len(match[2]) > 1) for match in found if match[2] not in "bB"}
    for k, (stem, number, is_comsol) in enumerate(sorted(with_B if given else with_A)[:_MAX_ITEMS]):
        has_B = (stem, "", False) in with_B
        if not number or (stem, number, False) in with_B or (has_B and k < _MAX_SHARING_B):
            yield _affixed(scope, stem, number, is_comsol)


def _affixed(scope: Scope, stem: str, number: str, is_comsol: bool = False) -> Scope:
    return Scope(scope.holder, scope.path, scope if stem else scope.outer, stem, number, is_comsol)


def _levels(top: Scope) -> Iterator[list[Scope]]:
    """Yield the scopes at each depth: the file, the structs and objects in it, and so on.

    Cells are searched for structs, but are not yielded themselves.
    """

    def inside(scope: Scope) -> Iterator[Scope]:
        is_cell = scope.holder.kind == "cell"
        for key in itertools.islice(scope.holder.members, _MAX_ITEMS if is_cell else None):
            if next(budget, None) is None:
                return
            if scope.holder.members[key].members:
                yield scope.inner(key)

    budget, level = iter(range(_MAX_VARIABLES)), [top]
    yield level
    for _ in range(_MAX_DEPTH if top.holder.kind == "struct" else 0):
        level = [found for scope in level for found in inside(scope)]
        yield [scope for scope in level if scope.holder.kind != "cell"]


def _locate(scope: Scope, name: str) -> tuple[Scope, str] | None:
    """Find a dotted name: return the scope that holds it and its key there, or None."""
    if (key := scope.holder.aliases.get(name, name)) in scope.holder.members:
        return scope, key
    first, _, rest = name.partition(".")
    return _locate(scope.inner(first), rest) if rest and first in scope.holder.members else None


def _scope_of(top: Scope, name: str) -> Scope:
    """The scope of the model whose A or K the caller has named."""
    top.named(name)  # raises if there is no such variable
    scope, key = _locate(top, name)  # type: ignore[misc]
    found = _AFFIXES.fullmatch(key)
    plain = _affixed(scope, key[: key.rfind(".") + 1], "", bool(found and len(found[2]) > 1))
    if not (found and found[3]):
        return plain
    # A name such as A2 usually selects the model A2, B2, C2. It replaces A alone if the file has a
    # plain B, and also a plain A or some matrix both with and without the number.
    twins = [x for x in ("bcde" if found[2] in "aA" else "bc") if plain.has(x + found[3])]
    is_plain = plain.has("b") and (any(map(plain.has, twins)) or plain.states(found[2]))
    return plain if is_plain else _affixed(scope, found[1], found[3])


def _split_abcd(holder: Variable) -> Variable:
    """Add the members A, B, C and D to a file from a Modelica tool; return any other unchanged.

    Those tools write the block matrix [A, B; C, D] as ABCD, and the number of states as nx.
    """
    members = holder.members
    if "ABCD" not in members or "nx" not in members or "A" in members:
        return holder

    def block(letter: str) -> Variable:
        whole, n = members["ABCD"], int(members["nx"].value().item())
        rows, columns = (slice(n) if letter in part else slice(n, None) for part in ("AB", "AC"))
        shape = len(range(whole.shape[0])[rows]), len(range(whole.shape[1])[columns])
        return dataclasses.replace(whole, shape=shape, read=lambda: whole.value()[rows, columns])

    return dataclasses.replace(holder, members=ChainMap(Listing("ABCD", block), members))  # type: ignore[arg-type]
