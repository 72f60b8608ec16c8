"""Subclasses of python-control's responses that allow missing states, and plot any signal name."""

import copy
from typing import Any

import control as ct

from .._arguments.names import plot_text


class Response(ct.TimeResponseData):
    """A time response; see `control.TimeResponseData`."""

    @property
    def states(self) -> Any:
        """The states; None unless they were asked for with ``return_states=True``."""
        return None if self.x is None else super().states

    def plot(self, *args: Any, **kwargs: Any) -> ct.ControlPlot:
        """As `control.time_response_plot`, with all names shown as they are written."""
        return ct.time_response_plot(_for_plots(self), *args, **kwargs)


class ResponseList(ct.TimeResponseList):
    """The responses of several systems; see `control.TimeResponseList`."""

    def plot(self, *args: Any, **kwargs: Any) -> ct.ControlPlot:
        """All responses in one figure, with all names shown as they are written."""
        return ct.TimeResponseList(map(_for_plots, self)).plot(*args, **kwargs)


def _for_plots(response: ct.TimeResponseData) -> ct.TimeResponseData:
    shown = copy.copy(response)
    for name in ("title", "sysname", "output_labels", "input_labels", "trace_labels"):
        if texts := getattr(response, name):
            setattr(shown, name, _label(texts) if isinstance(texts, str) else [*map(_label, texts)])
    return shown


def _label(text: str) -> str:
    """The text escaped for Matplotlib, whose legends also skip labels that start with "_"."""
    return " " * text.startswith("_") + plot_text(text)
