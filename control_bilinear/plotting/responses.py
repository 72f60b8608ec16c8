"""The plot of a comparison: the responses of a plant and its models, and their errors."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from .._linalg.matrices import Array
from ..fitting.output_error import output_errors
from ..intervals import TimeWindow
from ..reduction.report import describe_models
from ..system.bilinear import BilinearSS
from .canvas import Canvas, check_axes

#: With more outputs, the rows of the tallest figure would be too low to read.
_MOST_ROWS = 12


def plot_comparison(
    exact: ct.TimeResponseData,
    responses: Sequence[ct.TimeResponseData | None],
    models: Sequence[BilinearSS],
    ax: Any,
) -> ct.ControlPlot:
    """A row for each output, with the responses on the left and their errors on the right."""
    given, shown = check_axes(ax, (exact.noutputs, 2)), np.arange(exact.noutputs)
    title = f"{exact.sysname} and its reduced models"
    if given is None and exact.noutputs > _MOST_ROWS:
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
    intervals = [model.reduction.interval for model in models if model.reduction]
    windows = {(w.start, w.stop) for w in intervals if isinstance(w, TimeWindow)}
    canvas.shade({(exact.t[0] + a, exact.t[0] + b) for a, b in windows}, exact.t, "window")
    return canvas.finish()


def _worst_outputs(
    exact: ct.TimeResponseData, responses: Sequence[ct.TimeResponseData | None]
) -> Array:
    errors = [output_errors(exact.y, response.y) for response in responses if response is not None]
    worst = np.max([np.zeros(exact.noutputs), *errors], axis=0)
    return np.sort(np.argsort(-worst, kind="stable")[:_MOST_ROWS])
