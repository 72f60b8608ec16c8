"""Cooperative cancellation of worker threads whose caller no longer waits for their results."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import Any, Self

#: The cancellation flags of all the nested calls that wait for the current thread.
_awaited: ContextVar[tuple[threading.Event, ...]] = ContextVar("awaited", default=())


class Abandonment(threading.Event):
    """A cancellation flag that is set when its `with` block is left, for example by Ctrl-C.

    Functions started through `run` then stop at their next `checkpoint`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._outer = _awaited.get()

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        # A worker process cannot see this event, so it gets a new one that is never set.
        return type(self), ()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.set()

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call a function, in any thread, so that this flag or an enclosing one can cancel it."""
        token = _awaited.set((*self._outer, self))
        try:
            return function(*args)
        finally:
            _awaited.reset(token)


def checkpoint() -> None:
    """Raise `CancelledError` if the caller that started this work no longer waits for it."""
    if any(block.is_set() for block in _awaited.get()):
        raise CancelledError
