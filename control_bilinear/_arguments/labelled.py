"""Matching signals by name, when they come in a table, a row of a table or a dict.

pandas is never imported: its objects are recognized by attributes such as `iloc`.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrices import Array
from .arrays import real_array

#: Matches default signal names, such as python-control's u[0], which do not identify a signal.
_DEFAULT_NAME = re.compile(r"[uyxq]\[\d+\]'?")


class Columns(NamedTuple):
    """The signals of a labelled container, such as the columns of a table."""

    #: For each signal, its samples or its single value.
    values: list[Any]
    #: The signals' names; None if the labels are not strings, like pandas' default 0, 1, 2.
    names: list[str] | None
    #: Whether the signals may be matched by position when the names do not help. False for a dict.
    is_ordered: bool = True


def signal_name(label: str) -> str:
    """Turn a label into a signal name for python-control, which does not allow dots."""
    return label.strip().replace(".", "_")


def name_key(label: str) -> str:
    """The key by which labels are compared. It ignores case and outer spaces, and reads . as _."""
    return signal_name(label).casefold()


def text_labels(labels: Any) -> list[str] | None:
    """The labels as signal names, or None unless there are some and all are strings."""
    is_text = len(labels) and all(isinstance(label, str) for label in labels)
    return [signal_name(label) for label in labels] if is_text else None


def read_columns(value: Any) -> Columns | None:
    """Split a labelled container into its signals; None for a plain array, number or function."""
    if isinstance(value, Mapping):
        return Columns(list(value.values()), [signal_name(str(key)) for key in value], False)
    if hasattr(value, "iloc"):
        rows = text_labels(value.index)
        if value.ndim == 1:
            return Columns(list(value), rows) if rows else None
        if rows and not text_labels(value.columns):  # a transposed table
            value = value.T
        return Columns([column for _, column in value.items()], text_labels(value.columns))
    if hasattr(value, "_fields"):  # a named tuple, as from itertuples
        return Columns(list(value), text_labels(value._fields))
    fields = getattr(getattr(value, "dtype", None), "names", None)  # NumPy's records
    if fields := fields or getattr(value, "column_names", None) or getattr(value, "columns", None):
        return Columns([value[field] for field in fields], text_labels(fields))
    if isinstance(value, list | tuple) and value and all(hasattr(v, "iloc") for v in value):
        names = text_labels([getattr(column, "name", None) for column in value])
        # A Series that is computed from a column, such as 2 * table.heat, keeps the column's name.
        # So repeated names are not an error, and the signals are then matched by position.
        return Columns(list(value), names if names and len({*names}) == len(names) else None)
    return None


def positions(
    names: Sequence[str] | None, expected: Sequence[str], what: str, is_ordered: bool = True
) -> list[int] | None:
    """Return the index in `names` of each `expected` name, or None to match by position.

    Letter case matters only where it tells two names apart, and extra names are ignored. Matching
    by position applies if `names` is None; or if `is_ordered`, the lengths agree, and every
    mismatch involves a default name such as u[0]. Any other mismatch raises an error about the
    argument `what`.
    """
    if names is None:
        return None
    for key in (str, name_key):
        keys, wanted = [key(name) for name in names], [key(name) for name in expected]
        places = {name: k for k, name in enumerate(keys)}
        if places.keys() >= {*wanted} and len({*wanted}) == len(wanted):
            if len(places) < len(keys) and any(keys.count(name) > 1 for name in wanted):
                raise ValueError(f"{what} repeats a name in {list(names)!r:.200}; keep one of each")
            return [places[name] for name in wanted]
    shared = {*keys} & {*wanted}
    if is_ordered and len(keys) == len(wanted):
        pairs = (pair for pair in zip(keys, wanted, strict=True) if pair[0] != pair[1])
        if all(
            any(map(_DEFAULT_NAME.fullmatch, pair)) and shared.isdisjoint(pair) for pair in pairs
        ):
            return None
    raise ValueError(
        f"{what} has the names {list(names)!r:.200}, where {list(expected)!r:.200} are expected. "
        "Give the same signals under the same names, or as a plain array in that order."
    )


def ordered(value: Any, labels: Sequence[str], what: str) -> Any:
    """Return a labelled container's signals as a list in the order of `labels`.

    Any other value is returned unchanged. `what` names the argument in error messages.
    """
    if (columns := read_columns(value)) is None:
        _check_named_signal(value, labels, what)
        return value
    if len(columns.values) == len(labels) == 1 and columns.is_ordered:
        return columns.values  # a single signal cannot be out of order, so its name is ignored
    places = positions(columns.names, labels, what, columns.is_ordered)
    return columns.values if places is None else [columns.values[k] for k in places]


def _check_named_signal(value: Any, labels: Sequence[str], what: str) -> None:
    """Refuse an array from a python-control response whose labels are `labels` in another order.

    Such an array keeps its labels even after its rows are swapped, so the labels cannot be trusted
    to reorder it.
    """
    names = getattr(value, "signal_labels", None) if isinstance(value, np.ndarray) else None
    if names and names != list(labels) and sorted(names) == sorted(labels):
        raise ValueError(
            f"{what} comes from signals in the order {names!r:.200}, where {list(labels)!r:.200} "
            "is expected. Give a dict by name or, if its rows are in that order, np.asarray of it."
        )


def samples_of(column: Any, what: str) -> Array:
    """A signal's samples, with NaN for those that are missing."""
    if isinstance(name := getattr(column, "name", None), str):
        what = f"the column {name!r} of {what}"
    if getattr(getattr(column, "dtype", None), "kind", "") in ("m", "M"):
        raise TypeError(f"{what} holds dates or durations, and is no signal; give it as the times")
    if hasattr(column, "iloc") and column.dtype.kind != "c":
        try:
            column = column.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{what} must hold numbers: {error}") from None
    if np.ma.isMaskedArray(column):
        column = np.ma.filled(column.astype(float), np.nan)
    return real_array(column, what, finite=False)


def check_same_rows(columns: Sequence[Any], what: str) -> None:
    """Refuse pandas columns of equal length whose indices differ, as their rows would not match."""
    first: dict[str, Any] = {}
    for index in (column.index for column in columns if hasattr(column, "iloc")):
        known = first.setdefault(index.dtype.kind, index)
        if len(index) == len(known) and not index.equals(known):
            for row in np.flatnonzero(np.asarray(index != known))[:1]:
                raise ValueError(
                    f"the indices of {what} differ: row {row} is {known[row]} in one signal and "
                    f"{index[row]} in another. Align them in one table, with pd.concat(..., "
                    "axis=1); or, to pair them by position, give their .to_numpy()."
                )
