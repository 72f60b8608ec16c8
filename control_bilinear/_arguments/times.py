"""Conversion of times to seconds, whether they are given as numbers, durations or dates."""

import datetime
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .arrays import real_array, refuse_ragged
from .scalars import real_number

_SECOND = np.timedelta64(1, "s")


def seconds(value: Any, name: str) -> float:
    """Return a number or a duration as a float in seconds, which may be infinite."""
    value = value[()] if isinstance(value, np.ndarray) else value
    if isinstance(value, datetime.timedelta):  # this includes pandas' Timedelta
        return value / datetime.timedelta(seconds=1)
    if isinstance(value, np.timedelta64):
        return real_number(float(_durations(value, name)), name)
    if isinstance(value, datetime.date | np.datetime64):
        raise TypeError(f"{name} is a date, but must be a length of time; subtract the first date")
    return real_number(value, name)


def read_times(timepts: Any, name: str = "timepts") -> Array:
    """Return a strictly increasing vector of two or more times, in seconds.

    Dates become the seconds since the first date.
    """
    refuse_ragged(timepts, name)
    times = real_array(_as_numbers(timepts, name), name)
    if times.size < 2 or times.size != max(times.shape):
        raise ValueError(f"{name} has shape {times.shape}; expected a vector of two or more times")
    times = times.ravel()
    if not (rising := np.diff(times) > 0).all():
        row = int(np.argmin(rising)) + 1
        before, after = np.ravel(timepts)[row - 1 : row + 1]
        fault = f"{before} is followed by {after} in row {row}. Sort the rows by their times"
        if times[row] == times[row - 1]:
            fault = f"row {row} repeats the stamp {after}. Keep one row for each time"
        raise ValueError(f"{name} must increase, but {fault}; rows count from 0.")
    return times


def _as_numbers(timepts: Any, name: str) -> Any:
    """Convert dates and durations to seconds, and return anything else unchanged."""
    given = np.asarray(timepts)
    first = given.flat[0] if given.size and given.ndim else None
    if isinstance(first, str | bytes):
        raise TypeError(
            f"{name} holds text, such as {str(first)!r:.40}, where it must hold real numbers, "
            "durations or dates. Convert it with pd.to_datetime, pd.to_timedelta or float."
        )
    if given.dtype.kind in "mM":
        return _durations(given - first if given.dtype.kind == "M" else given, name)
    if given.dtype != object:
        return timepts
    values = [_instant(value) for value in given.flat]
    if isinstance(_instant(first), datetime.date):
        try:
            values = [value - values[0] for value in values]
        except TypeError as error:
            raise TypeError(f"{name} must hold dates of one kind: {error}") from None
    if any(value != value for value in values):
        raise ValueError(f"{name} has a missing time, NaN or NaT; drop its row")
    return np.reshape([seconds(value, f"each of {name}") for value in values], given.shape)


def _instant(value: Any) -> Any:
    """Convert a pandas Period to its start, and a date with a time zone to UTC.

    UTC is needed because Python subtracts two dates of one zone by their wall-clock times, which is
    wrong across a daylight-saving change.
    """
    value = getattr(value, "start_time", value)
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return value.astimezone(datetime.UTC)
    return value


def _durations(values: Any, name: str) -> Any:
    if np.isnat(values).any():
        raise ValueError(f"{name} has a missing time, NaT; drop its row")
    if np.datetime_data(values.dtype)[0] in ("M", "Y"):
        raise ValueError(f"{name} counts months or years, whose lengths vary; give days")
    return values / _SECOND
