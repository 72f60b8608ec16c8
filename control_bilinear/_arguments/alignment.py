"""Matrices whose rows and columns have labels, put into one order of states, inputs and outputs.

The first list of labels of each kind sets the order. An axis with the same labels is permuted to
match, and one without is taken as it lies, unless the labels elsewhere put that in doubt.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .labelled import name_key, signal_name, text_labels

_KINDS = {"x": "states", "u": "inputs", "y": "outputs"}
_NUMBERED = re.compile(r"(\D*)(\d{1,9})\D*")
_REMEDY = "Give all rows and columns the same labels, or put them in one order and drop the labels"


class Labelled(NamedTuple):
    """A table of numbers with its lists of labels, each for the rows (0) or the columns (1).

    An axis may have several, such as names and units, and a list may be incomplete.
    """

    values: Any
    labels: Sequence[tuple[int, list[str]]]
    name: str


def aligned(
    matrices: Mapping[str, Any], axes: Mapping[str, str], names: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The matrices as plain arrays in one order, and `names` completed from their labels.

    `axes` says what the rows and columns of each matrix stand for, as "xu" for B, beginning with
    the matrix that sets the states' order. "uxx" is a matrix for each input.
    """
    order = _Order(names)
    plain = dict(matrices)
    for key, kinds in axes.items():
        value = matrices.get(key)
        if len(kinds) == 3 and isinstance(value, list | tuple):
            if len(value) > 1 and any(item is not None for item in value):
                order.unlabelled.setdefault(kinds[0], f"the matrices of {key}")
            plain[key] = [order.arranged(v, f"{key}[{k}]", kinds[1:]) for k, v in enumerate(value)]
        elif value is not None:
            plain[key] = order.arranged(value, key, kinds[-2:])
    for kind in order.unlabelled.keys() & order.doubts.keys():
        raise ValueError(
            f"{order.doubts[kind]}, and {order.unlabelled[kind]} have no such labels, so the order "
            f"of the {_KINDS[kind]} is unclear. {_REMEDY}"
        )
    return plain, {**names, **{k: v for k, v in order.names.items() if names.get(k) is None}}


class _Order:
    def __init__(self, names: Mapping[str, Any]) -> None:
        #: By kind: the lists of labels met so far, in the model's order, and where each stands.
        self._known: dict[str, dict[tuple[str, ...], str]] = {kind: {} for kind in _KINDS}
        self.names: dict[str, list[str]] = {}
        #: By kind: an axis that is taken as it lies, and a reason why that may be wrong.
        self.unlabelled: dict[str, str] = {}
        self.doubts: dict[str, str] = {}
        self._given = {kind: names.get(keyword) for kind, keyword in _KINDS.items()}
        self._is_first = True

    def arranged(self, value: Any, name: str, kinds: str) -> Any:
        """One matrix, without its labels."""
        (values, labels, name), is_first = _labelled(value, name), self._is_first
        self._is_first = False
        if not labels:
            for kind in kinds if _is_array(values) else "":
                self.unlabelled.setdefault(kind, f"the entries of {name}")
            return values
        if values.ndim == 1:
            kinds = "x" if "x" in kinds else max(kinds)
        elif len(kinds) == 1:  # a vector in a table, as a row or a column
            along = int(len(values) == 1)
            values, labels = values.ravel(), [(0, own) for k, own in labels if k == along]
        moved, blind = False, []
        for axis in reversed(range(values.ndim)):
            where = f"the {('rows', 'columns')[axis]} of {name}"
            lists = [own for k, own in labels if k == axis and not _is_count(own)]
            places = self._places(kinds[axis], lists, values.shape[axis], where)
            if places is None:
                blind.append((kinds[axis], where))
            elif places != sorted(places):
                values, moved = values.take(places, axis), True
                if is_first:
                    self.doubts[kinds[axis]] = f"{where} are in another order than the states"
        for kind, where in blind:
            self.unlabelled.setdefault(kind, where)
            if moved and kinds == kind * 2:
                self.doubts[kind] = f"the labels of {name} are in another order than the states"
        return values

    def _places(self, kind: str, lists: list[list[str]], size: int, where: str) -> list[int] | None:
        """Where the model's signals are along an axis; None if its labels do not say."""
        known, keyword = self._known[kind], _KINDS[kind]
        if not known and isinstance(given := self._given[kind], list | tuple):
            known[tuple(name_key(str(label)) for label in given)] = f"the argument {keyword}"
        whole = [own for own in lists if len(own) == len({*map(name_key, own)} - {""}) == size]
        keys = [{name_key(label): k for k, label in enumerate(own)} for own in whole]
        matches = (
            [own[label] for label in other]
            for own in keys
            for other in known
            if len(other) == size and own.keys() == {*other}
        )
        places = next(matches, None)
        if places is None:
            for own in lists:
                for other, there in known.items():
                    if _disagree([*map(name_key, own)], other):
                        raise ValueError(
                            f"the labels of {where} differ from those of {there}, and seem to be "
                            f"in another order. {_REMEDY}"
                        )
            places = list(range(size)) if whole and not known else None
        for own in lists:
            own = [own[k] for k in places] if places and len(own) == size else own
            known.setdefault(tuple(map(name_key, own)), where)
            if _is_misnumbered(own):
                self.doubts[kind] = f"the labels of {where} do not count upwards"
        # A title or a unit may stand above one column too, and a name has no spaces or brackets.
        for own in sorted(whole, key=lambda own: bool(re.search(r"\s|^[(\[]", own[0])))[:1]:
            if not own[0].isdigit():
                self.names.setdefault(keyword, [signal_name(own[k]) for k in places or range(size)])
        return places


def _labelled(value: Any, name: str) -> Labelled:
    if isinstance(value, Labelled):
        return value
    if not hasattr(value, "iloc"):
        return Labelled(value, (), name)
    lists = enumerate(map(text_labels, value.axes))
    return Labelled(value.to_numpy(), [(axis, own) for axis, own in lists if own], name)


def _is_array(values: Any) -> bool:
    """Whether there are entries whose order could matter."""
    return isinstance(values, list | tuple) or bool(getattr(values, "ndim", 0))


def _is_count(labels: list[str]) -> bool:
    """Whether the labels only number the rows or columns, as pandas and R do by default."""
    numbers = [int(label) for label in labels if label.isdecimal()]
    return len(numbers) == len([*filter(None, labels)]) and numbers == sorted(numbers)


def _is_misnumbered(labels: list[str]) -> bool:
    """Whether they are such as x2, x1, x3: all numbers from 0 or 1 on, but not in order."""
    series: dict[str, list[int]] = {}
    for found in filter(None, map(_NUMBERED.fullmatch, labels)):
        series.setdefault(found[1], []).append(int(found[2]))
    return any(
        numbers != sorted(numbers) and max(numbers) <= len(numbers) == len({*numbers})
        for numbers in series.values()
    )


def _disagree(own: Sequence[str], other: Sequence[str]) -> bool:
    """Whether labels that are the same, or alike as 'hot' and 'dhot/dt', are in another order."""
    places = {label: k for k, label in enumerate(dict.fromkeys(filter(None, own)))}
    shared = [places[label] for label in dict.fromkeys(other) if label in places]
    if shared != sorted(shared):
        return True
    if len(own) != len(other):
        return False
    pairs = zip(own, other, strict=True)
    unlike = [(a, b) for a, b in pairs if a not in b and b not in a]
    alike = np.array([[a in b or b in a for _, b in unlike] for a, _ in unlike])
    # A short label, such as T, is part of many by chance.
    return any(a in other for a, _ in unlike) or bool(alike.size and alike.any(1).all())
