"""Plots of a plant and its reduced models that need no simulation."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from .._arguments.arrays import real_array
from .._linalg.matrices import Array
from ..analysis.cancellation import checked_hankel_values
from ..analysis.frequency import default_frequencies, linear_response
from ..analysis.preparation import response_analysis
from ..equation.spec import NormSpec
from ..input_range import limits_of
from ..intervals import Interval, bands_of, describe
from ..reduction.printing import describe_models
from ..solvers.autoscale import solve_with_autoscale
from ..solvers.criteria import Criterion, hankel_settles
from ..system.bilinear import BilinearSS
from ..system.convert import as_bilinear, as_models_of, as_system
from ..system.dynamics import Dynamics
from .canvas import Canvas, check_axes

#: Limit on the Hankel singular values drawn. More would crowd the leading values, from which the
#: user chooses the order.
_MAX_HANKEL_VALUES = 100
#: Smallest Hankel singular value drawn, relative to the largest. Smaller values are rounding noise,
#: and would compress the useful part of the logarithmic axis.
_MIN_RELATIVE_HANKEL_VALUE = 1e-12
#: Limit on the singular values drawn for one model's error; more would hide the other models.
_MAX_ERROR_CURVES = 10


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
        As for `gram`, but a series that diverges gets the input scale that `bilinear_reduce`
        would choose, with its warning.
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
    sys, given = as_bilinear(sys), check_axes(ax, (1, 1))
    spec = NormSpec.read(sys, interval, terms, input_scale)
    with response_analysis(Dynamics.of(sys), spec, solver) as (prepared, _):
        plant = solve_with_autoscale(prepared, spec, Criterion(hankel_settles)).plant
        hsv = checked_hankel_values(prepared.dynamics, plant)
    hsv = hsv[hsv >= _MIN_RELATIVE_HANKEL_VALUE * hsv[0]][:_MAX_HANKEL_VALUES]
    canvas = Canvas(given, (1, 1), f"Hankel singular values of {sys.name}")
    label = f"{sys.name} on {describe(spec.interval)}"
    if input_scale is None and plant.spec.input_scale is not None:
        label += f", input scale {plant.spec.input_scale:g}"
    canvas.draw((0, 0), np.arange(1, len(hsv) + 1), hsv, marker="o", markersize=4, label=label)
    canvas.label((0, 0), "State", "Hankel singular value", logarithmic=True)
    canvas.axes[0, 0].locator_params("x", integer=True, min_n_ticks=1)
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

    Each error's largest singular value is drawn solid and the next ones faint, beside the largest
    of the plant itself. All systems are linearized at their steady states for u = 0, or for the
    middle of the `InputRange` of the first model that has one. If a steady state is not unique or
    does not exist, the models are linearized at their zero state, and the plant at the state that
    corresponds to it. The plot says nothing about other inputs.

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
    models, given = as_models_of(sys, roms), check_axes(ax, (1, 1))
    reports = [model.reduction for model in models if model.reduction is not None]
    bands = {band for report in reports for band in bands_of(report.interval)}
    limits = [limits_of(report.inputs, sys.ninputs) for report in reports if report.inputs]
    middle = (limits[0][0] + limits[0][1]) / 2 if limits else np.zeros(sys.ninputs)
    plant, *linearized = _shifted(middle, sys, models, reports[0].origin if reports else None)
    if omega is None:
        omega = default_frequencies(plant, linearized, bands)
    omega = real_array(omega, "omega")
    if omega.ndim != 1 or not omega.size or omega.min() <= 0:
        raise ValueError("omega must be a vector of positive frequencies, in rad/s")
    exact = linear_response(plant, omega)
    errors = [_singular_values(exact - linear_response(model, omega)) for model in linearized]
    at = f" at u = {np.array2string(middle, precision=3, threshold=6)}" if middle.any() else ""
    canvas = Canvas(given, (1, 1), f"Error of the linear part of {sys.name}{at}")
    for error, label in zip(errors, describe_models(models), strict=True):
        color = canvas.draw((0, 0), omega, error[:, 0], label=label).get_color()
        for smaller in error.T[1:_MAX_ERROR_CURVES]:
            canvas.draw((0, 0), omega, smaller, color=color, alpha=0.3, linewidth=0.8)
    own = _singular_values(exact)[:, 0]
    canvas.draw((0, 0), omega, own, color="k", linestyle=":", label=f"{sys.name} itself")
    canvas.axes[0, 0].set_xscale("log")
    canvas.label((0, 0), "Frequency [rad/s]", "Singular values of the error", logarithmic=True)
    canvas.shade({(band.low, band.high) for band in bands}, omega, "band")
    return canvas.finish()


def _shifted(
    u0: Array, sys: BilinearSS, models: Sequence[BilinearSS], origin: Array | None
) -> list[BilinearSS]:
    """Return the plant and the models, each shifted to its steady state for the input `u0`.

    If any of them has no unique steady state, the models are shifted about their zero state, and
    the plant about `origin`, its state that corresponds to that zero.
    """
    try:
        return [s.shifted(u0) if u0.any() or s.drift.any() else s for s in (sys, *models)]
    except ValueError:
        plant = sys.shifted(u0, np.zeros(sys.nstates) if origin is None else origin)
        return [plant, *(model.shifted(u0, np.zeros(model.nstates)) for model in models)]


def _singular_values(responses: Array) -> Array:
    # The response is not finite at a frequency that coincides with a pole; the result is NaN there.
    finite = np.array(np.isfinite(responses).all((1, 2)))
    values = np.linalg.svd(np.where(finite[:, None, None], responses, 0), compute_uv=False)
    return np.where(finite[:, None], values, np.nan)


def convergence_plot(roms: BilinearSS | Sequence[BilinearSS], *, ax: Any = None) -> ct.ControlPlot:
    r"""Plot the error after each iteration of the last stage.

    .. math:: k \mapsto \|S - R_k\|_{H_2}

    For a model that was fitted to `inputs`, it is the simulated error on the training runs. An
    iterate with no finite error leaves a gap. A method that does not iterate gives one point.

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
    models, given = as_models_of(None, roms, as_system), check_axes(ax, (1, 1))
    reports = [model.reduction for model in models if model.reduction is not None]
    if len(reports) < len(models):
        raise ValueError("roms holds a system with no reduction report; use bilinear_reduce")
    canvas = Canvas(given, (1, 1), "Convergence")
    measures = ["Simulated error" if report.error is None else "H2 error" for report in reports]
    for report, label, measure in zip(reports, describe_models(models), measures, strict=True):
        final = report.simulated_error if report.error is None else report.error
        history = np.array([final], float) if report.history is None else report.history
        label += f": {measure}" * (len(set(measures)) > 1)
        canvas.draw((0, 0), np.arange(len(history)), history, marker=".", label=label)
    canvas.label((0, 0), "Iteration", " or ".join(sorted(set(measures))), logarithmic=True)
    canvas.axes[0, 0].locator_params("x", integer=True, min_n_ticks=1)
    return canvas.finish()
