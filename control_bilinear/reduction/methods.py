"""The table of H2 reduction methods, their aliases, and the code that runs a method by name."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._arguments.scalars import choice
from .._runtime.pool import Mapper, serial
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
from .optimal.guesses import optimize
from .order import search_order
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

#: The method names used in the literature, each with its key in `METHODS`.
_ALIASES = {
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
    """Return the method's key in `METHODS`, and the checked interval.

    An alias restricts the interval: 'tl...' needs a time window, 'fl...' needs frequency bands, and
    'bt' and 'homora' allow no interval.
    """
    name = choice(method, "method", [*METHODS, *_ALIASES])
    family = _ALIASES.get(name, name)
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


def run_method(
    task: Task, method: str, orders: list[int], error_tol: float, mapper: Mapper
) -> list[Outcome]:
    """Reduce to each of `orders`, or if there are none, to the smallest order within `error_tol`.

    `mapper` runs the orders in parallel if there are several, and otherwise the initial guesses of
    the method 'optimal'.
    """
    if len(orders) > 1:
        return mapper(functools.partial(_reduce_to, task, method, serial), orders)
    reduce_to = functools.partial(_reduce_to, task, method, mapper)
    if orders:
        return serial(reduce_to, orders)
    iterates = METHODS[method] not in (truncate, residualize)
    return serial(lambda goal: search_order(task, goal, reduce_to, iterates), [error_tol])


def _reduce_to(task: Task, method: str, mapper: Mapper, order: int) -> Outcome:
    if order > task.plant.balancing.rank:
        order, task = task.plant.balancing.rank, replace(task, guess="truncate")
    return optimize(task, order, mapper) if method == "optimal" else METHODS[method](task, order)
