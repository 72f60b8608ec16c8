"""Plots. Like python-control's, they take `ax`, return a `ControlPlot` and never call `show`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from ._arguments.arrays import real_array
from ._linalg.matrices import Array
from .analysis.frequency import default_frequencies, linear_response
from .analysis.gramians import hankel_singular_values
from .intervals import Interval, TimeWindow, bands_of, describe
from .reduction.report import describe_models
from .system.bilinear import BilinearSS
from .system.convert import as_bilinear, as_models_of

#: Of a large plant's Hankel values, only so many are drawn.
_MOST_VALUES = 100


def hsv_plot(
    sys: BilinearSS | ct.StateSpace,
    interval: Interval = None,
    *,
    terms: int | None = None,
    input_scale: Any = None,
    solver: str = "auto",
    ax: Any = None,
) -> ct.ControlPlot:
    r"""Plot the leading Hankel singular values; a drop shows a good order.

    .. math:: \sigma_i = \sqrt{\lambda_i(P E^T Q E)}

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The system.
    interval, terms, input_scale, solver : optional
        As for `gram`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    control.ControlPlot
        The line, the axes and the figure.

    Examples
    --------
    >>> cb.hsv_plot(cb.models.heat(5)).axes[0, 0].get_yscale()
    'log'
    """
    given = _check_axes(ax, (1, 1))
    hsv = hankel_singular_values(sys, interval, terms=terms, input_scale=input_scale, solver=solver)
    hsv = hsv[hsv >= 1e-12 * hsv[0]][:_MOST_VALUES]
    canvas = _Canvas(given, (1, 1), f"Hankel singular values of {sys.name}")
    label = f"{sys.name} on {describe(interval)}"
    canvas.draw((0, 0), np.arange(1, len(hsv) + 1), hsv, marker="o", markersize=4, label=label)
    canvas.label((0, 0), "State", "Hankel singular value", logarithmic=True)
    canvas.axes[0, 0].locator_params("x", integer=True)
    return canvas.finish()


def error_sigma_plot(
    sys: BilinearSS | ct.StateSpace,
    roms: BilinearSS | ct.StateSpace | Sequence[BilinearSS | ct.StateSpace],
    omega: Any = None,
    *,
    ax: Any = None,
) -> ct.ControlPlot:
    r"""Plot the singular values of the linearized error, with the models' bands shaded.

    .. math:: \sigma\big(G(j\omega) - \tilde G(j\omega)\big), \qquad G(s) = C (s E - A)^{-1} B + D

    The largest is drawn solid and the others faint, beside the plant's own largest. The plot
    says nothing about the N_k.

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The plant. A sparse one takes one factorization per frequency.
    roms : BilinearSS or StateSpace, or a sequence of them
        The reduced models.
    omega : array_like, optional
        Positive frequencies in rad/s; by default they span the models' poles and bands.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    control.ControlPlot
        The lines, the axes and the figure.

    Examples
    --------
    >>> plant = cb.models.heat(5)
    >>> rom = cb.bilinear_reduce(plant, 2, "truncate", cb.FrequencyBand(1, 10))
    >>> cb.error_sigma_plot(plant, rom).axes[0, 0].get_xlabel()
    'Frequency [rad/s]'
    """
    sys = as_bilinear(sys)
    models, given = as_models_of(sys, roms), _check_axes(ax, (1, 1))
    bands = {band for interval in _intervals(models) for band in bands_of(interval)}
    if omega is None:
        omega = default_frequencies(sys, models, bands)
    omega = real_array(omega, "omega")
    if omega.ndim != 1 or not omega.size or omega.min() <= 0:
        raise ValueError("omega must be a vector of positive frequencies, in rad/s")
    exact = linear_response(sys, omega)
    errors = [_singular_values(exact - linear_response(model, omega)) for model in models]
    canvas = _Canvas(given, (1, 1), f"Error of the linear part of {sys.name}")
    for error, label in zip(errors, describe_models(models), strict=True):
        color = canvas.draw((0, 0), omega, error[:, 0], label=label).get_color()
        for smaller in error.T[1:]:
            canvas.draw((0, 0), omega, smaller, color=color, alpha=0.3, linewidth=0.8)
    own = _singular_values(exact)[:, 0]
    canvas.draw((0, 0), omega, own, color="k", linestyle=":", label=f"{sys.name} itself")
    canvas.axes[0, 0].set_xscale("log")
    canvas.label((0, 0), "Frequency [rad/s]", "Singular values of the error", logarithmic=True)
    canvas.shade({(band.low, band.high) for band in bands}, omega, "band")
    return canvas.finish()


def _singular_values(responses: Array) -> Array:
    finite = np.array(np.isfinite(responses).all((1, 2)))  # a frequency may meet a pole
    values = np.linalg.svd(np.where(finite[:, None, None], responses, 0), compute_uv=False)
    return np.where(finite[:, None], values, np.nan)


def convergence_plot(roms: BilinearSS | Sequence[BilinearSS], *, ax: Any = None) -> ct.ControlPlot:
    r"""Plot the H2 error after each iteration of the last stage.

    .. math:: k \mapsto \|S - R_k\|_{H_2}

    An iterate with no finite error leaves a gap. A method that does not iterate gives one point.

    Parameters
    ----------
    roms : BilinearSS or sequence of BilinearSS
        Results of `bilinear_reduce`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    control.ControlPlot
        The lines, the axes and the figure.

    Examples
    --------
    >>> rom = cb.bilinear_reduce(cb.models.heat(5), 2, "irka")
    >>> cb.convergence_plot(rom).axes[0, 0].get_xlabel()
    'Iteration'
    """
    models, given = as_models_of(None, roms), _check_axes(ax, (1, 1))
    reports = [model.reduction for model in models if model.reduction is not None]
    if len(reports) < len(models):
        raise ValueError("roms holds a system with no reduction report; use bilinear_reduce")
    canvas = _Canvas(given, (1, 1), "Convergence")
    for report, label in zip(reports, describe_models(models), strict=True):
        history = np.array([report.error]) if report.history is None else report.history
        canvas.draw((0, 0), np.arange(len(history)), history, marker=".", label=label)
    canvas.label((0, 0), "Iteration", "H2 error", logarithmic=True)
    canvas.axes[0, 0].locator_params("x", integer=True)
    return canvas.finish()


def plot_comparison(
    exact: ct.TimeResponseData,
    responses: Sequence[ct.TimeResponseData | None],
    models: Sequence[BilinearSS],
    ax: Any,
) -> ct.ControlPlot:
    """A row for each output, with the responses on the left and their errors on the right."""
    shape = exact.noutputs, 2
    canvas = _Canvas(_check_axes(ax, shape), shape, f"{exact.sysname} and its reduced models")
    labels = describe_models(models)
    for row, (name, y) in enumerate(zip(exact.output_labels, exact.y, strict=True)):
        canvas.draw((row, 0), exact.t, y, color="k", linewidth=2, label=exact.sysname)
        for k, (response, label) in enumerate(zip(responses, labels, strict=True)):
            if response is not None:
                style = {"color": f"C{k}", "label": label}
                canvas.draw((row, 0), exact.t, response.y[row], linestyle="--", **style)
                canvas.draw((row, 1), exact.t, abs(y - response.y[row]), linewidth=1, **style)
        time = "Time [s]" if row == shape[0] - 1 else ""
        canvas.label((row, 0), time, name)
        canvas.label((row, 1), time, f"Absolute error in {name}", logarithmic=True)
    windows = {(w.start, w.stop) for w in _intervals(models) if isinstance(w, TimeWindow)}
    canvas.shade({(exact.t[0] + a, exact.t[0] + b) for a, b in windows}, exact.t, "window")
    return canvas.finish()


def _intervals(models: Sequence[BilinearSS]) -> list[Interval]:
    return [model.reduction.interval for model in models if model.reduction is not None]


def _check_axes(ax: Any, shape: tuple[int, int]) -> Array | None:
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


class _Canvas:
    """A grid of axes, and the lines that one plot draws on it."""

    def __init__(self, axes: Array | None, shape: tuple[int, int], title: str) -> None:
        self._is_own = axes is None
        if axes is None:
            import matplotlib.pyplot as plt

            size = 3.4 + 3.4 * shape[1], 2.2 + 2 * shape[0]
            figure, axes = plt.subplots(
                *shape, squeeze=False, sharex=True, figsize=size, layout="constrained"
            )
            figure.suptitle(_literal(title))
        self.axes: Array = axes
        self._lines = np.empty(shape, dtype=object)
        for place in np.ndindex(shape):
            self._lines[place] = []

    def draw(
        self, place: tuple[int, int], x: Array, y: Array, label: str = "", **style: Any
    ) -> Any:
        """Add a line."""
        self._lines[place] += self.axes[place].plot(x, y, label=_literal(label), **style)
        return self._lines[place][-1]

    def label(self, place: tuple[int, int], x: str, y: str, logarithmic: bool = False) -> None:
        """Name the axes, once their lines are drawn."""
        axes = self.axes[place]
        axes.set(xlabel=x, ylabel=_literal(y))
        axes.grid(True, alpha=0.3)
        if logarithmic and any((line.get_ydata() > 0).any() for line in self._lines[place]):
            axes.set_yscale("log", nonpositive="mask")

    def shade(self, spans: set[tuple[float, float]], x: Array, label: str) -> None:
        """Shade what the range of x shows of these spans, on all axes."""
        visible = [(max(a, x.min()), min(b, x.max())) for a, b in sorted(spans)]
        for axes in self.axes.flat:
            for first, last in (span for span in visible if span[0] < span[1]):
                axes.axvspan(first, last, color="0.9", zorder=0, label=label)

    def finish(self) -> ct.ControlPlot:
        """Add the legend: below a figure of our own, or else inside the first axes."""
        first = self.axes[0, 0]
        handles, labels = first.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True))
        legends = np.full(self.axes.shape, None)
        if self._is_own and self.axes.size > 1:
            place = {"loc": "outside lower center", "ncols": min(len(entries), 4), "frameon": False}
            legends[0, 0] = first.figure.legend(entries.values(), entries, **place)
        else:
            legends[0, 0] = first.legend(entries.values(), entries, fontsize="small")
        return ct.ControlPlot(self._lines, self.axes, first.figure, legend=legends)


def _literal(text: str) -> str:
    """python-control's derived names have a $, which matplotlib would read as mathematics."""
    return text.replace("$", r"\$")
