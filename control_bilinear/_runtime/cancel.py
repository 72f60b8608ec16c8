"""Stopping the work of other threads once nobody waits for it."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import Any, Self

#: The `Abandonment`s of the calls that wait for this thread.
_awaited: ContextVar[tuple[threading.Event, ...]] = ContextVar("awaited", default=())


class Abandonment(threading.Event):
    """Set when its block is left, as by Ctrl-C. Its calls then stop at their next `checkpoint`."""

    def __init__(self) -> None:
        super().__init__()
        self._outer = _awaited.get()

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()  # another process cannot see the event

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.set()

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call a function, in any thread, on behalf of the block."""
        token = _awaited.set((*self._outer, self))
        try:
            return function(*args)
        finally:
            _awaited.reset(token)


def checkpoint() -> None:
    """A cancellation point: stop a worker thread whose result nobody waits for any more."""
    if any(block.is_set() for block in _awaited.get()):
        raise CancelledError
