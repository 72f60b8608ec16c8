"""A progress bar for long work."""

from __future__ import annotations

import sys
import threading
from typing import Any, Self

from .cancel import checkpoint

#: Delay before the bar appears with `show=None`, so that short calls print nothing.
_DELAY_SECONDS = 2.0
#: Time between redraws of the bar. It is below 1 s, so that the displayed clock skips no second.
_REDRAW_SECONDS = 0.5


class Progress:
    """A progress bar that counts steps and shows the name of the current stage.

    With `show=None`, the bar appears only for long work in a terminal or notebook.
    """

    def __init__(self, show: bool | None, title: str = "") -> None:
        self._bar: Any = None
        if show or (show is None and _is_interactive()):
            from tqdm import tqdm

            delay = 0 if show else _DELAY_SECONDS
            self._bar = tqdm(desc=title, unit=" steps", delay=delay, leave=False, miniters=0)
            self._closed = threading.Event()
            self._clock = threading.Thread(target=self._tick, daemon=True)
            self._clock.start()

    def _tick(self) -> None:
        """Redraw the bar, so that its clock runs during a long step such as a factorization."""
        while not self._closed.wait(_REDRAW_SECONDS):
            self._bar.update(0)

    def step(self, stage: str) -> None:
        """Count one step of this stage. After Ctrl-C, a worker thread raises `CancelledError`."""
        checkpoint()
        if self._bar is not None:
            self._bar.set_postfix_str(stage, refresh=False)
            self._bar.update()

    def __reduce__(self) -> tuple[type[Progress], tuple[bool]]:
        # A copy in a worker process is silent, as that process does not share this terminal.
        return Progress, (False,)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._closed.set()
            self._clock.join()
            self._bar.close()


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


SILENT = Progress(False)
