"""The names of the methods, and the intervals that each name admits."""

from collections.abc import Callable
from typing import Any

from .._arguments.scalars import choice
from ..intervals import (
    FrequencyBand,
    Interval,
    TimeWindow,
    bands_of,
    check_interval,
    describe,
    is_pair,
)
from .iteration import iterate
from .optimal.starts import optimize
from .pseudo import pseudo_optimal
from .task import Outcome, Task
from .truncation import residualize, truncate

METHODS: dict[str, Callable[[Task, int], Outcome]] = {
    "truncate": truncate,
    "matchdc": residualize,
    "irka": iterate,
    "pseudo": pseudo_optimal,
    "optimal": optimize,
}

_OTHER_NAMES = {
    "bt": "truncate",
    "tlbt": "truncate",
    "flbt": "truncate",
    "birka": "irka",
    "homora": "irka",
    "tlhmora": "irka",
    "flhmora": "irka",
    "tlphmora": "pseudo",
    "flphmora": "pseudo",
}


def read_method(method: Any, interval: Any) -> tuple[str, Interval]:
    """The method's own name and the checked interval. A name from the paper fixes its kind."""
    name = choice(method, "method", [*METHODS, *_OTHER_NAMES])
    family = _OTHER_NAMES.get(name, name)
    kind = {"tl": TimeWindow, "fl": FrequencyBand}.get(name[:2])
    interval = check_interval(kind(*interval) if kind and is_pair(interval) else interval)
    if name in ("bt", "homora") and interval is not None:
        needs = "no interval"
    elif kind is TimeWindow and not isinstance(interval, TimeWindow):
        needs = "interval=TimeWindow(start, stop)"
    elif kind is FrequencyBand and not bands_of(interval):
        needs = "interval=FrequencyBand(low, high)"
    else:
        return family, interval
    raise ValueError(
        f"method {method!r} needs {needs}, but got {describe(interval)}; "
        f"method={family!r} takes any interval"
    )
