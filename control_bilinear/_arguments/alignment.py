"""Reordering labelled matrices, so that all have the same order of states, inputs and outputs.

For each of these three kinds, the first list of labels sets the order. A later axis with the same
labels is permuted to match. An axis without labels is assumed to be in that order already; if
labels elsewhere make this assumption unsafe, the matrices are refused.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .labelled import name_key, signal_name, text_labels

_KINDS = {"x": "states", "u": "inputs", "y": "outputs"}
#: Matches a label with one number in it, such as x12; the groups are the prefix and the number.
_NUMBERED = re.compile(r"(\D*)(\d{1,9})\D*")
_REMEDY = "Give all rows and columns the same labels, or put them in one order and drop the labels"


class Labelled(NamedTuple):
    """A matrix with its labels, and the name by which error messages refer to it.

    `labels` holds pairs (axis, list of labels), where the axis is 0 for rows and 1 for columns. An
    axis may have several lists, such as names and units, and a list may be incomplete.
    """

    values: Any
    labels: Sequence[tuple[int, list[str]]]
    name: str


def aligned(
    matrices: Mapping[str, Any], axes: Mapping[str, str], names: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the matrices without labels and in one common order, and the completed `names`.

    `axes` says for each matrix what its axes stand for: x for states, u for inputs and y for
    outputs. So B has "xu", and "uxx" means a list with one matrix per input. The first matrix in
    `axes` sets the order of the states. `names` holds the caller's `states`, `inputs` and
    `outputs`; those that are missing are filled in from the labels.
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
    """The order of the states ("x"), inputs ("u") and outputs ("y"), learnt matrix by matrix."""

    def __init__(self, names: Mapping[str, Any]) -> None:
        #: For each kind, every list of labels seen up to now, permuted into the model's order, and
        #: where it was found, such as "the rows of B".
        self._known: dict[str, dict[tuple[str, ...], str]] = {kind: {} for kind in _KINDS}
        #: The names taken from labels, under the keys "states", "inputs" and "outputs".
        self.names: dict[str, list[str]] = {}
        #: For each kind, an axis that has no usable labels, and is assumed to be in order.
        self.unlabelled: dict[str, str] = {}
        #: For each kind, a reason why an axis without labels might be in another order.
        self.doubts: dict[str, str] = {}
        self._given = {kind: names.get(keyword) for kind, keyword in _KINDS.items()}
        self._is_first = True

    def arranged(self, value: Any, name: str, kinds: str) -> Any:
        """Return one matrix without its labels, with its axes permuted into the model's order.

        `kinds` has a letter for each axis, such as "xu".
        """
        (values, labels, name), is_first = _labelled(value, name), self._is_first
        self._is_first = False
        if not labels:
            for kind in kinds if _is_array(values) else "":
                self.unlabelled.setdefault(kind, f"the entries of {name}")
            return values
        if values.ndim == 1:
            kinds = "x" if "x" in kinds else max(kinds)
        elif len(kinds) == 1:  # a vector, such as the drift, given as one row or column of a table
            along = int(len(values) == 1)
            values, labels = values.ravel(), [(0, own) for k, own in labels if k == along]
        moved, unmatched = False, []
        for axis in reversed(range(values.ndim)):
            where = f"the {('rows', 'columns')[axis]} of {name}"
            lists = [own for k, own in labels if k == axis and not _is_count(own)]
            places = self._places(kinds[axis], lists, values.shape[axis], where)
            if places is None:
                unmatched.append((kinds[axis], where))
            elif places != sorted(places):
                values, moved = values.take(places, axis), True
                if is_first:
                    self.doubts[kinds[axis]] = f"{where} are in another order than the states"
        for kind, where in unmatched:
            self.unlabelled.setdefault(kind, where)
            if moved and kinds == kind * 2:
                self.doubts[kind] = f"the labels of {name} are in another order than the states"
        return values

    def _places(self, kind: str, lists: list[list[str]], size: int, where: str) -> list[int] | None:
        """The indices that put one axis into the model's order; None if its labels do not tell.

        `lists` holds the axis's lists of labels, `size` is its length, and `where` describes it for
        messages. The labels are recorded for later axes of the same `kind`.
        """
        known, keyword = self._known[kind], _KINDS[kind]
        if not known and isinstance(given := self._given[kind], list | tuple):
            known[tuple(name_key(str(label)) for label in given)] = f"the argument {keyword}"
        # Only a list with a distinct, non-empty label for every entry can define a permutation.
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
        # Take the signals' names from one complete list. Above a single column, a title or a unit
        # is complete too, so prefer a list whose first label has no space or opening bracket.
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
    """Whether `values` is a list or an array, rather than a scalar, whose order cannot be wrong."""
    return isinstance(values, list | tuple) or bool(getattr(values, "ndim", 0))


def _is_count(labels: list[str]) -> bool:
    """Whether the labels only number the rows or columns, as pandas and R do by default."""
    numbers = [int(label) for label in labels if label.isdecimal()]
    return len(numbers) == len([*filter(None, labels)]) and numbers == sorted(numbers)


def _is_misnumbered(labels: list[str]) -> bool:
    """Whether the labels are numbered from 0 or 1 but are out of order, as in x2, x1, x3."""
    series: dict[str, list[int]] = {}
    for found in filter(None, map(_NUMBERED.fullmatch, labels)):
        series.setdefault(found[1], []).append(int(found[2]))
    return any(
        numbers != sorted(numbers) and max(numbers) <= len(numbers) == len({*numbers})
        for numbers in series.values()
    )


def _disagree(own: Sequence[str], other: Sequence[str]) -> bool:
    """Whether two lists of labels seem to name the same signals in different orders.

    Two labels are taken to name the same signal if they are equal, or if one contains the other, as
    with 'hot' and 'dhot/dt'.
    """
    places = {label: k for k, label in enumerate(dict.fromkeys(filter(None, own)))}
    shared = [places[label] for label in dict.fromkeys(other) if label in places]
    if shared != sorted(shared):
        return True
    if len(own) != len(other):
        return False
    pairs = zip(own, other, strict=True)
    unlike = [(a, b) for a, b in pairs if a not in b and b not in a]
    alike = np.array([[a in b or b in a for _, b in unlike] for a, _ in unlike])
    # A short label, such as T, is contained in many others by chance. So containment counts only if
    # every label that differs from its counterpart resembles a label at another position.
    return any(a in other for a, _ in unlike) or bool(alike.size and alike.any(1).all())
