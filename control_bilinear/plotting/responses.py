"""Plots of the simulated responses of a plant and its models, for `compare` and `worst_case`."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from .._arguments.names import plot_text
from .._linalg.matrices import Array
from ..fitting.output_error import output_errors
from ..intervals import TimeWindow
from ..reduction.printing import describe_models
from ..system.bilinear import BilinearSS
from .canvas import Canvas, check_axes

#: Limit on the outputs shown in a new figure, one per row. More rows would be too flat to read.
_MAX_OUTPUT_ROWS = 12
#: Height of each input's curve when several inputs are stacked 1 apart in one plot. The rest is the
#: gap between neighbouring curves.
_INPUT_HEIGHT = 0.7


def plot_comparison(
    exact: ct.TimeResponseData,
    responses: Sequence[ct.TimeResponseData | None],
    models: Sequence[BilinearSS],
    window: TimeWindow | None,
    ax: Any,
) -> ct.ControlPlot:
    """Plot a row for each output, with the responses on the left and their errors on the right.

    `exact` is the plant's response, and `responses` has the response of each model, or None.
    """
    given, shown = check_axes(ax, (exact.noutputs, 2)), np.arange(exact.noutputs)
    title = f"{exact.sysname} and its reduced models"
    if given is None and exact.noutputs > _MAX_OUTPUT_ROWS:
        shown = _worst_outputs(exact, responses)
        title += f"\nthe {len(shown)} of {exact.noutputs} outputs with the largest errors"
    canvas, labels = Canvas(given, (len(shown), 2), title), describe_models(models)
    for row, output in enumerate(shown):
        name, y = exact.output_labels[output], exact.y[output]
        canvas.draw((row, 0), exact.t, y, color="k", linewidth=2, label=exact.sysname)
        for k, (response, label) in enumerate(zip(responses, labels, strict=True)):
            if response is not None:
                style = {"color": f"C{k}", "label": label}
                canvas.draw((row, 0), exact.t, response.y[output], linestyle="--", **style)
                canvas.draw((row, 1), exact.t, abs(y - response.y[output]), linewidth=1, **style)
        time = "Time [s]" if output == shown[-1] else ""
        canvas.label((row, 0), time, name)
        canvas.label((row, 1), time, f"Absolute error\nin {name}", logarithmic=True)
    intervals = [window] if window else [m.reduction.interval for m in models if m.reduction]
    windows = {(w.start, w.stop) for w in intervals if isinstance(w, TimeWindow)}
    canvas.shade({(exact.t[0] + a, exact.t[0] + b) for a, b in windows}, exact.t, "window")
    return canvas.finish()


def plot_worst_case(
    exact: ct.TimeResponseData,
    response: ct.TimeResponseData | None,
    model: BilinearSS,
    output: int,
    counts: Array,
    ax: Any,
) -> ct.ControlPlot:
    """Plot three rows: the inputs, one output of the plant and the model, and its error.

    The left column is over time. The right column is over the time that remains until the peak of
    the error, on a logarithmic axis. `counts` is a boolean mask of the times among which that peak
    is sought. `response` is None if the model overflows.
    """
    t, y, name = exact.t, exact.y[output], exact.output_labels[output]
    ours = np.full(len(t), np.nan) if response is None else response.y[output]
    peak = int(np.argmax(np.where(counts, np.nan_to_num(abs(y - ours), nan=t), -1)))
    found = f"{abs(y - ours)[peak]:.3g} at {t[peak]:.4g} s" if response else "the model overflows"
    title = f"{exact.sysname}: the worst error found in {name}\n{found}"
    canvas = Canvas(check_axes(ax, (3, 2)), (3, 2), title, share="col")
    traces, ticks = (exact.u, []) if exact.ninputs == 1 else _stacked(exact)
    left = t[peak] - t[:peak]
    for column, (x, some) in enumerate([(t, slice(None)), (left, slice(peak))]):
        for trace in traces:
            canvas.draw((0, column), x, trace[some], color="C2", linewidth=1)
        canvas.draw((1, column), x, y[some], exact.sysname, color="k", linewidth=2)
        canvas.draw((1, column), x, ours[some], describe_models([model])[0], color="C0", ls="--")
        canvas.draw((2, column), x, (y - ours)[some], color="C0", linewidth=1)
        time = "Time until the peak [s]" if column else "Time [s]"
        names = "" if ticks else exact.input_labels[0], name, f"Error in {name}"
        for row, text in enumerate(names):
            canvas.label((row, column), time * (row == 2), "" if column else text)
        if ticks:
            labels = [""] * len(ticks) if column else ticks
            canvas.axes[0, column].set_yticks(-np.arange(len(ticks)), labels, size="x-small")
    for whole, lately in canvas.axes:
        whole.axvline(t[peak], color="C3", linestyle=":", label="peak")
        lately.set_ylim(whole.get_ylim())
        if peak > 1:
            lately.set(xscale="log", xlim=(left[0], left[-1]))
    canvas.draw((2, 0), t[[peak]], (y - ours)[[peak]], color="C3", marker="o")
    if not counts.all():
        canvas.shade({(t[counts][0], t[counts][-1])}, t, "window", canvas.axes[:, 0])
    return canvas.finish((1, 0))


def _stacked(response: ct.TimeResponseData) -> tuple[Array, list[str]]:
    """Scale and shift the inputs so that they can be drawn one below the other in one plot.

    Return the curves, with input k centred at the height -k, and for each a label with its name and
    range.
    """
    u, labels = response.u, []
    lows, highs = u.min(1, keepdims=True), u.max(1, keepdims=True)
    for name, (low,), (high,) in zip(response.input_labels, lows, highs, strict=True):
        labels.append(plot_text(f"{name}: {low:.4g}" + f" to {high:.4g}" * bool(high > low)))
    shares = (u - (lows + highs) / 2) / np.where(highs > lows, highs - lows, 1)
    return _INPUT_HEIGHT * shares - np.arange(len(u))[:, None], labels


def _worst_outputs(
    exact: ct.TimeResponseData, responses: Sequence[ct.TimeResponseData | None]
) -> Array:
    """The sorted indices of the `_MAX_OUTPUT_ROWS` outputs with the largest relative errors."""
    outputs = (response.y for response in responses if response is not None)
    errors = [output_errors(np.where(np.isnan(exact.y), y, exact.y), y) for y in outputs]
    worst = np.max([np.zeros(exact.noutputs), *errors], axis=0)
    return np.sort(np.argsort(-worst, kind="stable")[:_MAX_OUTPUT_ROWS])
