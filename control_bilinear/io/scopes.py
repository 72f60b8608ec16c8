"""Where in a file the model is: at the top, in a struct or an object, or under a stem or number."""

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

#: The stem and the number around a letter by which a model is known, as in rail.A or A25.
_AFFIXES = re.compile(rf"(.*\.|)([abk]|{COMSOL['A']}$)(_?\d+|)", re.IGNORECASE)
#: Caps on the search's depth, items per cell, numbers that share a B, and variables in all. They
#: bound the time spent on a large workspace or a cyclic HDF5 file; a model beyond can be named.
_DEPTH, _ITEMS, _SHARING, _VARIABLES = 8, 1000, 30, 20_000
#: The most names in a message; more would bury its remedy.
_LISTED = 30


@dataclasses.dataclass
class Scope:
    """The members of one struct or file that share a prefix (stem) and a suffix (number)."""

    holder: Variable
    #: What the names of the holder's members begin with, such as "models.2.".
    path: str = ""
    outer: Scope | None = None
    stem: str = ""
    number: str = ""
    #: Whether MA, MB and Mc stand for A, B and E.
    is_comsol: bool = False

    @functools.cached_property
    def _keys(self) -> dict[str, str]:
        """The map from a name without stem and number to the member's full name."""
        members = () if self.holder.kind == "cell" else self.holder.members  # perhaps millions
        keys = {k.removeprefix(self.stem): k for k in members if k.startswith(self.stem)}
        if self.is_comsol:
            keys |= {a: k for a in COMSOL for name, k in keys.items() if is_one_of(COMSOL[a], name)}
        if not self.number:
            return keys
        own = {n.removesuffix(self.number): k for n, k in keys.items() if n.endswith(self.number)}
        own = {name: k for name, k in own.items() if not name[-1:].isdigit()}
        if self.shares_B and sum(is_one_of(NUMBERED, name) for name in keys) > 1:
            return keys | {name: k for name, k in own.items() if name not in ("N", "n")}
        numbers = {found[3] for name in keys if (found := _AFFIXES.fullmatch(name)) and found[3]}
        return {name: k for name, k in keys.items() if not name.endswith(tuple(numbers))} | own

    @property
    def shares_B(self) -> bool:
        """Whether A or K has a number and B has none. Then N1, N2, ... count the inputs."""
        return not any(f"{self.stem}{b}{self.number}" in self.holder.members for b in "bB")

    def has(self, pattern: str) -> bool:
        return any(is_one_of(pattern, name) for name in self._keys)

    def matching(self, pattern: str, empty: bool = False) -> dict[str, Variable]:
        """The variables with such a name; the empty ones only on request."""
        found = {name: self.member(k) for name, k in self._keys.items() if is_one_of(pattern, name)}
        return {name: v for name, v in found.items() if empty or not v.is_empty}

    def spellings(self, pattern: str) -> dict[str, str]:
        """Members' keys by such a name, after any stem; a folder lists rail_N_a as rail_N.a."""
        stem = re.escape(self.stem[:-1]) + "[-._ ]" * bool(self.stem)
        keys = () if self.holder.kind == "cell" else self.holder.members
        found = (re.fullmatch(f"{stem}((?i:{pattern}))", key) for key in keys)
        return {match[1]: match[0] for match in found if match}

    def member(self, key: str) -> Variable:
        return dataclasses.replace(self.holder.members[key], name=self.path + key)

    def inner(self, key: str) -> Scope:
        return Scope(_split_abcd(self.holder.members[key]), f"{self.path}{key}.", self)

    def outwards(self) -> Iterator[Scope]:
        """This scope, and those around it."""
        yield self
        if self.outer:
            yield from self.outer.outwards()

    def named(self, name: str) -> Variable:
        """The variable that a caller names, from here or from the top."""
        *_, top = self.outwards()
        if not (place := _locate(top, self.path + self.stem + name) or _locate(top, name)):
            raise Refusal(f"it has no variable {name!r}. {self.listing()}")
        return place[0].member(place[1])

    def listing(self) -> str:
        """What the file holds, for a message, and what is known of a model that cannot be read."""
        *_, top = self.outwards()
        scopes = [top, self] if self.holder is not top.holder else [top]
        names = [s.path + key for s in scopes for key in itertools.islice(s.holder.members, _ITEMS)]
        listed = ", ".join(names[:_LISTED]) + ", ..." * (len(names) > _LISTED)
        for key in itertools.islice(top.holder.members, _ITEMS):
            if (variable := top.member(key)).note and not variable.is_numeric:
                return f"{key} {variable.note}. The variables found are: {listed}"
        return f"The variables found are: {listed or 'none'}"

    def states(self, letter: str) -> Variable | None:
        """The A or K that sets the number of states; None if the variable is something else."""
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
    """Whether it is a square matrix, or one number."""
    shape = variable.shape
    return variable.is_scalar or (variable.is_numeric and len(shape) == 2 and shape[0] == shape[1])


def find_model(file: Variable, overrides: Mapping[str, Any]) -> Scope:
    """The scope of the matrix that the caller names, or else of the file's one best model."""
    top = Scope(_split_abcd(file))
    for letter in "AK":
        if isinstance(overrides.get(letter), str):
            return _scope_of(top, overrides[letter])
    given = any(overrides.get(letter) is not None for letter in "AK")
    ranked: list[tuple[tuple[bool, ...], Scope]] = []
    for depth, level in enumerate(_levels(top)):
        ranked += [(_rank(s, given), s) for h in level for s in _affixed_scopes(h, given)]
        if depth and any(all(rank[:2]) for rank, _ in ranked):
            break  # to go deeper would mean to unpack whatever else the file holds
    best = max((rank for rank, _ in ranked), default=None)
    scopes = [scope for rank, scope in ranked if rank == best] or [top]
    if len(scopes) > 1 and best and all(best[:2]):
        letter = "k" if scopes[-1].is_second_order else "a"
        names = [v.name for s in scopes for v in s.matching("b" if given else letter).values()]
        listed = ", ".join(names[:_LISTED])
        remedy = f"choose one, as in {letter.upper()}={names[-1]!r}"
        raise Refusal(f"it holds several models ({listed}); {remedy}")
    return scopes[0]


def _rank(scope: Scope, given: bool) -> tuple[bool, ...]:
    """A sort key: the signs that a scope holds the model, the strongest first."""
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
    """A scope for each stem and number that has an A or K, or a B if the caller gives those."""
    found = [match for key in scope.holder.members if (match := _AFFIXES.fullmatch(key))]
    with_B = {(match[1], match[3], False) for match in found if match[2] in "bB"}
    with_A = {(match[1], match[3], len(match[2]) > 1) for match in found if match[2] not in "bB"}
    for k, (stem, number, is_comsol) in enumerate(sorted(with_B if given else with_A)[:_ITEMS]):
        has_B = (stem, "", False) in with_B
        if not number or (stem, number, False) in with_B or (has_B and k < _SHARING):
            yield _affixed(scope, stem, number, is_comsol)


def _affixed(scope: Scope, stem: str, number: str, is_comsol: bool = False) -> Scope:
    return Scope(scope.holder, scope.path, scope if stem else scope.outer, stem, number, is_comsol)


def _levels(top: Scope) -> Iterator[list[Scope]]:
    """The file, then the structs and objects in it, then those in them or in its cells."""

    def inside(scope: Scope) -> Iterator[Scope]:
        is_cell = scope.holder.kind == "cell"
        for key in itertools.islice(scope.holder.members, _ITEMS if is_cell else None):
            if next(budget, None) is None:
                return
            if scope.holder.members[key].members:
                yield scope.inner(key)

    budget, level = iter(range(_VARIABLES)), [top]
    yield level
    for _ in range(_DEPTH if top.holder.kind == "struct" else 0):
        level = [found for scope in level for found in inside(scope)]
        yield [scope for scope in level if scope.holder.kind != "cell"]


def _locate(scope: Scope, name: str) -> tuple[Scope, str] | None:
    """The scope and the key of a dotted name."""
    if (key := scope.holder.aliases.get(name, name)) in scope.holder.members:
        return scope, key
    first, _, rest = name.partition(".")
    return _locate(scope.inner(first), rest) if rest and first in scope.holder.members else None


def _scope_of(top: Scope, name: str) -> Scope:
    top.named(name)
    scope, key = _locate(top, name)  # type: ignore[misc]
    found = _AFFIXES.fullmatch(key)
    plain = _affixed(scope, key[: key.rfind(".") + 1], "", bool(found and len(found[2]) > 1))
    if not (found and found[3]):
        return plain
    # A name such as A2 replaces only A where the other matrices exist without the number too.
    twins = [x for x in ("bcde" if found[2] in "aA" else "bc") if plain.has(x + found[3])]
    is_plain = plain.has("b") and (any(map(plain.has, twins)) or plain.states(found[2]))
    return plain if is_plain else _affixed(scope, found[1], found[3])


def _split_abcd(holder: Variable) -> Variable:
    """Modelica tools write [A, B; C, D] as ABCD, and the number of states as nx."""
    members = holder.members
    if "ABCD" not in members or "nx" not in members or "A" in members:
        return holder

    def block(letter: str) -> Variable:
        whole, n = members["ABCD"], int(members["nx"].value().item())
        rows, columns = (slice(n) if letter in part else slice(n, None) for part in ("AB", "AC"))
        shape = len(range(whole.shape[0])[rows]), len(range(whole.shape[1])[columns])
        return dataclasses.replace(whole, shape=shape, read=lambda: whole.value()[rows, columns])

    return dataclasses.replace(holder, members=ChainMap(Listing("ABCD", block), members))  # type: ignore[arg-type]
