"""The axes of one plot, with their lines, labels, scales and legend."""

import math
import weakref
from typing import Any

import control as ct
import numpy as np

from .._arguments.names import plot_text
from .._linalg.matrices import Array

#: In inches: a figure's base size, what each column or row adds, and the greatest height.
_WIDTH, _COLUMN = 3.4, 3.4
_HEIGHT, _ROW, _TALLEST = 2.2, 2.0, 16
#: Values within this ratio get a linear axis, as a logarithmic one would have no distinct ticks.
_NARROW = 1.5
#: Such an axis spans at least this share of the values, so that five digits tell its ticks apart.
_LEAST_SPAN = 2e-3
#: So many entries of a legend fit side by side below two columns.
_LEGEND_COLUMNS = 3

#: The lines that we labelled. matplotlib's legends skip a label that begins with an underscore.
_named: "weakref.WeakSet[Any]" = weakref.WeakSet()


def check_axes(ax: Any, shape: tuple[int, int]) -> Array | None:
    """The caller's axes in this shape, or None if none were given."""
    from matplotlib.axes import Axes

    if ax is None:
        return None
    axes = np.array(ax, dtype=object)
    if not all(isinstance(item, Axes) for item in axes.flat):
        raise TypeError(f"ax must be matplotlib Axes, or an array of them, not {ax!r:.40}")
    if axes.size != math.prod(shape):
        raise ValueError(
            f"ax has {axes.size} axes; expected {math.prod(shape)}, in the shape {shape}"
        )
    return axes.reshape(shape)


class Canvas:
    """A grid of axes, and the lines that one plot draws on it."""

    def __init__(
        self, axes: Array | None, shape: tuple[int, int], title: str, share: Any = True
    ) -> None:
        self._is_own = axes is None
        if axes is None:
            import matplotlib.pyplot as plt

            size = _WIDTH + _COLUMN * shape[1], min(_HEIGHT + _ROW * shape[0], _TALLEST)
            figure, axes = plt.subplots(
                *shape, squeeze=False, sharex=share, figsize=size, layout="constrained"
            )
            figure.suptitle(plot_text(title))
        self.axes: Array = axes
        self._lines = np.empty(shape, dtype=object)
        for place in np.ndindex(shape):
            self._lines[place] = []

    def draw(
        self, place: tuple[int, int], x: Array, y: Array, label: str = "", **style: Any
    ) -> Any:
        """Add a line."""
        (line,) = self.axes[place].plot(x, y, label=plot_text(label), **style)
        self._lines[place].append(line)
        if label:
            _named.add(line)
        return line

    def label(self, place: tuple[int, int], x: str, y: str, logarithmic: bool = False) -> None:
        """Name the axes, once their lines are drawn."""
        axes = self.axes[place]
        axes.set(xlabel=x, ylabel=plot_text(y))
        axes.grid(True, alpha=0.3)
        if logarithmic:
            _set_log_scale(axes)

    def shade(
        self, spans: set[tuple[float, float]], x: Array, label: str, on: Array | None = None
    ) -> None:
        """Shade what the range of x shows of these spans, by default on all axes."""
        visible = [(max(a, x.min()), min(b, x.max())) for a, b in sorted(spans)]
        for axes in self.axes.flat if on is None else on:
            for first, last in (span for span in visible if span[0] < span[1]):
                axes.axvspan(first, last, color="0.9", zorder=0, label=label)

    def finish(self, place: tuple[int, int] = (0, 0)) -> ct.ControlPlot:
        """Add the legend of one axes: below a figure of our own, or else inside them."""
        first = self.axes[place]
        handles = [line for line in first.lines if line in _named]
        entries = {h.get_label(): h for h in handles + first.get_legend_handles_labels()[0]}
        blanks = [" "] * len(entries)
        if self._is_own and self.axes.size > 1:
            below = {"loc": "outside lower center", "ncols": _LEGEND_COLUMNS, "frameon": False}
            legend = first.figure.legend(entries.values(), blanks, **below)
        else:
            legend = first.legend(entries.values(), blanks, fontsize="small")
        for text, name in zip(legend.get_texts(), entries, strict=True):
            text.set_text(name)
        legends = np.full(self.axes.shape, None)
        legends[place] = legend
        return ct.ControlPlot(self._lines, self.axes, first.figure, legend=legends)


def _set_log_scale(axes: Any) -> None:
    """Make the y axis logarithmic, unless all that it shows is nearly one value, or none."""
    values = np.concatenate([[], *(np.ravel(line.get_ydata(orig=False)) for line in axes.lines)])
    values = values[np.isfinite(values) & (values > 0)]
    if not values.size:
        return
    low, high = values.min(), values.max()
    if high > _NARROW * low:
        axes.set_yscale("log", nonpositive="mask")
        return
    axes.set_yscale("linear")
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-2, 4))
    axes.update_datalim(
        [(0, low * (1 - _LEAST_SPAN / 2)), (0, high * (1 + _LEAST_SPAN / 2))], False
    )
    axes.autoscale_view()
