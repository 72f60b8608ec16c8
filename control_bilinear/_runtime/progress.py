"""A progress bar for long work."""

from __future__ import annotations

import sys
import threading
from typing import Any, Self

from .cancel import checkpoint

#: With `show=None`, the bar appears after this many seconds, so that short calls print nothing.
_DELAY = 2.0
#: Seconds between redrawings, so that a clock in whole seconds skips none.
_TICK = 0.5


class Progress:
    """Counts steps and names the stage. `show=None` shows long work in a terminal or notebook."""

    def __init__(self, show: bool | None, title: str = "") -> None:
        self._bar: Any = None
        if show or (show is None and _is_interactive()):
            from tqdm import tqdm

            delay = 0 if show else _DELAY
            self._bar = tqdm(desc=title, unit=" steps", delay=delay, leave=False, miniters=0)
            self._closed = threading.Event()
            self._clock = threading.Thread(target=self._tick, daemon=True)
            self._clock.start()

    def _tick(self) -> None:
        """Keep the time running through a long step, such as a factorization."""
        while not self._closed.wait(_TICK):
            self._bar.update(0)

    def step(self, stage: str) -> None:
        """Count one step of this stage. A worker thread stops here after Ctrl-C."""
        checkpoint()
        if self._bar is not None:
            self._bar.set_postfix_str(stage, refresh=False)
            self._bar.update()

    def __reduce__(self) -> tuple[type[Progress], tuple[bool]]:
        return Progress, (False,)  # another process does not share this terminal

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
