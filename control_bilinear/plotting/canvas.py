"""The axes of one plot, with their lines, labels, scales and legend."""

import math
import weakref
from typing import Any

import control as ct
import numpy as np

from .._arguments.names import plot_text
from .._linalg.matrices import Array

#: A new figure's width in inches is the base width, plus the column width for each column of axes.
_BASE_WIDTH, _COLUMN_WIDTH = 3.4, 3.4
#: A new figure's height in inches is the base height, plus the row height for each row of axes.
_BASE_HEIGHT, _ROW_HEIGHT = 2.2, 2.0
#: Limit on the height of a new figure, in inches.
_MAX_HEIGHT = 16
#: The ratio of the largest to the smallest value above which an axis is logarithmic. For a smaller
#: ratio the axis is linear, as a logarithmic axis would have no distinct ticks.
_MIN_LOG_RATIO = 1.5
#: Least range of that linear axis, relative to its values, so that five digits tell ticks apart.
_MIN_RELATIVE_RANGE = 2e-3
#: Columns of a legend below the figure; three entries fit under two columns of axes.
_LEGEND_COLUMNS = 3

#: The lines that `Canvas.draw` has labelled. They are tracked here because matplotlib leaves a
#: label that begins with an underscore out of a legend, and a system's name may begin with one.
_named: "weakref.WeakSet[Any]" = weakref.WeakSet()


def check_axes(ax: Any, shape: tuple[int, int]) -> Array | None:
    """Check the argument `ax`, and return it as an array of Axes of the given shape, or None."""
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

            width = _BASE_WIDTH + _COLUMN_WIDTH * shape[1]
            size = width, min(_BASE_HEIGHT + _ROW_HEIGHT * shape[0], _MAX_HEIGHT)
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
        """Plot y against x on the axes at `place`, a pair (row, column), and return the line."""
        (line,) = self.axes[place].plot(x, y, label=plot_text(label), **style)
        self._lines[place].append(line)
        if label:
            _named.add(line)
        return line

    def label(self, place: tuple[int, int], x: str, y: str, logarithmic: bool = False) -> None:
        """Label the axes at `place`. Call this after drawing, as the y scale depends on data."""
        axes = self.axes[place]
        axes.set(xlabel=x, ylabel=plot_text(y))
        axes.grid(True, alpha=0.3)
        if logarithmic:
            _set_log_scale(axes)

    def shade(
        self, spans: set[tuple[float, float]], x: Array, label: str, on: Array | None = None
    ) -> None:
        """Shade the intervals `spans` of the x axis, clipped to the range of `x`.

        `on` lists the axes to shade; by default all are shaded.
        """
        visible = [(max(a, x.min()), min(b, x.max())) for a, b in sorted(spans)]
        for axes in self.axes.flat if on is None else on:
            for first, last in (span for span in visible if span[0] < span[1]):
                axes.axvspan(first, last, color="0.9", zorder=0, label=label)

    def finish(self, place: tuple[int, int] = (0, 0)) -> ct.ControlPlot:
        """Add a legend for the lines of the axes at `place`, and return the finished plot.

        The legend goes below the figure if this canvas created a figure of several axes, and
        otherwise inside the axes at `place`.
        """
        first = self.axes[place]
        handles = [line for line in first.lines if line in _named]
        entries = {h.get_label(): h for h in handles + first.get_legend_handles_labels()[0]}
        # Set the texts afterwards, so that labels that begin with an underscore are not dropped.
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
    """Make the y axis logarithmic, unless its positive values are nearly equal or absent."""
    values = np.concatenate([[], *(np.ravel(line.get_ydata(orig=False)) for line in axes.lines)])
    values = values[np.isfinite(values) & (values > 0)]
    if not values.size:
        return
    low, high = values.min(), values.max()
    if high > _MIN_LOG_RATIO * low:
        axes.set_yscale("log", nonpositive="mask")
        return
    axes.set_yscale("linear")
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-2, 4))
    margin = _MIN_RELATIVE_RANGE / 2
    axes.update_datalim([(0, low * (1 - margin)), (0, high * (1 + margin))], updatex=False)
    axes.autoscale_view()
