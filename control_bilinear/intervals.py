"""Time windows and frequency bands. ``None`` stands for the whole range."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from ._arguments.scalars import real_number
from ._arguments.times import seconds


def _store_limits(interval: Any, lower: str, upper: str, read: Any = real_number) -> None:
    kind = type(interval).__name__
    first, last = (read(getattr(interval, n), f"{kind} {n}") for n in (lower, upper))
    if not 0 <= first < last:
        raise ValueError(
            f"{kind} needs 0 <= {lower} < {upper}, but {lower} = {first:g} and {upper} = {last:g}"
        )
    object.__setattr__(interval, lower, first)
    object.__setattr__(interval, upper, last)


@dataclass(frozen=True)
class TimeWindow:
    """The lags ``start <= t <= stop`` of the Volterra kernels, in seconds.

    For accuracy from rest until time T, use ``TimeWindow(0, T)``. A late window fits the free
    decay after an impulse, and can be poor under a lasting input.

    Parameters
    ----------
    start, stop : float or timedelta
        The limits, with ``0 <= start < stop``. `stop` may be infinite.

    Examples
    --------
    >>> print(cb.TimeWindow(0, 0.5))
    [0, 0.5] s
    """

    start: float
    stop: float

    def __post_init__(self) -> None:
        _store_limits(self, "start", "stop", seconds)

    def __str__(self) -> str:
        return f"[{self.start:g}, {self.stop:g}] s"


@dataclass(frozen=True)
class FrequencyBand:
    """The frequencies ``low <= |omega| <= high``, in rad/s.

    ``band | band`` is their union, a `FrequencyBands`.

    Parameters
    ----------
    low, high : float
        The limits, with ``0 <= low < high``. `high` may be infinite.

    Examples
    --------
    >>> print(cb.FrequencyBand(4, 6))
    [4, 6] rad/s
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        _store_limits(self, "low", "high")

    def __or__(self, other: FrequencyBand | FrequencyBands) -> FrequencyBands:
        return FrequencyBands([self]).__or__(other)

    def __str__(self) -> str:
        return f"[{self.low:g}, {self.high:g}] rad/s"


@dataclass(frozen=True, init=False)
class FrequencyBands:
    """A union of frequency bands, usually written ``band | band``.

    Parameters
    ----------
    bands : iterable of FrequencyBand
        The bands. They are sorted, and those that overlap or touch are merged, so that no
        frequency counts twice.

    Examples
    --------
    >>> print(cb.FrequencyBand(4, 6) | cb.FrequencyBand(0, 1) | cb.FrequencyBand(5, 8))
    [0, 1] rad/s | [4, 8] rad/s
    """

    bands: tuple[FrequencyBand, ...]

    def __init__(self, bands: Iterable[FrequencyBand]) -> None:
        given = list(bands) if isinstance(bands, Iterable) else [None]
        members = [band for band in given if isinstance(band, FrequencyBand)]
        if len(members) < len(given):
            raise TypeError("bands must be a sequence of FrequencyBand")
        if not members:
            raise ValueError("bands is empty; give at least one FrequencyBand")
        merged: list[FrequencyBand] = []
        for band in sorted(members, key=lambda band: band.low):
            if merged and band.low <= merged[-1].high:
                merged[-1] = FrequencyBand(merged[-1].low, max(merged[-1].high, band.high))
            else:
                merged.append(band)
        object.__setattr__(self, "bands", tuple(merged))

    def __or__(self, other: FrequencyBand | FrequencyBands) -> FrequencyBands:
        if not isinstance(other, FrequencyBand | FrequencyBands):
            return NotImplemented
        return FrequencyBands(self.bands + bands_of(other))

    def __iter__(self) -> Iterator[FrequencyBand]:
        return iter(self.bands)

    def __len__(self) -> int:
        return len(self.bands)

    def __str__(self) -> str:
        return " | ".join(map(str, self.bands))


Interval: TypeAlias = TimeWindow | FrequencyBand | FrequencyBands | None


def check_interval(interval: Any) -> Interval:
    """Return `interval` if its type is valid. A plain pair is refused: it could be s or rad/s."""
    if interval is None or isinstance(interval, TimeWindow | FrequencyBand | FrequencyBands):
        return interval
    if is_pair(interval):
        a, b = interval
        raise TypeError(
            f"interval=({a}, {b}) could be seconds or rad/s; "
            f"write TimeWindow({a}, {b}) or FrequencyBand({a}, {b})"
        )
    raise TypeError(
        "interval must be a TimeWindow, a FrequencyBand, a union of bands or None, "
        f"not {type(interval).__name__}"
    )


def is_pair(value: Any) -> bool:
    """Whether `value` is a plain tuple, list or array of two limits, such as (0, 1)."""
    if isinstance(value, tuple | list):
        return len(value) == 2 and not any(isinstance(v, FrequencyBand) for v in value)
    return getattr(value, "shape", None) == (2,)


def bands_of(interval: Interval) -> tuple[FrequencyBand, ...]:
    """The disjoint frequency bands of an interval; () for a time window or the whole range."""
    if isinstance(interval, FrequencyBands):
        return interval.bands
    return (interval,) if isinstance(interval, FrequencyBand) else ()


def finite_bands(interval: Interval) -> tuple[FrequencyBand, ...]:
    """The frequency bands of an interval if all have finite upper limits, and otherwise ()."""
    bands = bands_of(interval)
    return bands if all(math.isfinite(band.high) for band in bands) else ()


def is_finite_window(interval: Interval) -> bool:
    """Whether `interval` is a finite time window, on which unstable models have Gramians too."""
    return isinstance(interval, TimeWindow) and math.isfinite(interval.stop)


def describe(interval: Interval) -> str:
    """The interval as text for a message, such as '[0, 1] s' or 'the whole range'."""
    return "the whole range" if interval is None else str(interval)
