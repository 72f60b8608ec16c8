"""Warnings about a reduced model that is inaccurate, or is used outside what it was made for."""

import math

import numpy as np

from .._arguments.signals import Signal
from .._linalg.matrices import TINY, Array
from ..errors import ConvergenceWarning, warn
from ..input_range import limits_of
from ..intervals import TimeWindow
from ..system.mapped import System
from ..system.nonlinear import Plant
from .report import ReductionReport

#: Relative error above which a model represents an initial state x0 poorly. It applies to the
#: 2-norm of the error over that of x0, and to the largest error over max(x0) - min(x0).
_MAX_START_MISMATCH = 0.1
#: Largest error of reconstruct(project(x0)), relative to max|x0|, at which a model counts as
#: reproducing the initial state x0.
START_TOL = 0.02
#: Relative amount by which an input may exceed its limits without a warning, to allow for rounding.
_INPUT_LIMIT_TOL = 1e-9
#: For a model fitted to data, an input may exceed the recorded range by 5% of its width without a
#: warning. The extremes of two runs of the same experiment differ by about that amount.
_FIT_RANGE_MARGIN = 0.05


def warn_lost_starts(report: ReductionReport, starts: Array | None) -> None:
    """Warn if a new model cannot reproduce all the initial states in the columns of `starts`."""
    if starts is None:
        return
    projected = report.project(starts)
    misses = abs(report.reconstruct(projected) - starts).max(0)
    shares = misses / peaks_of(starts, report.origin)
    if not shares.max() <= START_TOL:
        worst = int(np.argmax(shares))
        warn(
            f"order {len(projected)} cannot hold all of initial_states: column {worst} is off "
            f"by {shares[worst]:.1%} of its peak in reconstruct(project(x0)). Raise the order, or "
            "give fewer starts."
        )


def peaks_of(starts: Array, origin: Array | None) -> Array:
    """Return max|x0| for each column x0 of `starts`, as the scale for its error.

    A zero column has no scale of its own, and gets max|origin| instead.
    """
    peaks = abs(starts).max(0)
    return np.where(peaks > 0, peaks, TINY + (0 if origin is None else abs(origin).max()))


def check_start(x0: Array, field: Array, origin: Array | None, label: str) -> None:
    """Warn if `field`, the plant state reconstructed from a model's start, is far from x0."""
    size = x0 if x0.any() or origin is None else origin  # x0 = 0 gives no scale
    miss = abs(x0 - field).max()
    # States with a large offset, such as temperatures in kelvin, have a small relative error in any
    # case. So also compare the error with the spread max(x0) - min(x0).
    is_far = miss > max(_MAX_START_MISMATCH * np.ptp(x0), START_TOL * abs(size).max())
    if is_far or np.linalg.norm(x0 - field) > _MAX_START_MISMATCH * np.linalg.norm(size):
        warn(
            f"the initial state is poorly represented by {label}: its field is off by up to "
            f"{miss:.3g}, where the state lies in [{x0.min():.4g}, {x0.max():.4g}]. Start from a "
            "state that the model was made for, or give this one to bilinear_reduce as "
            "initial_states."
        )


def check_inputs(model: System, signal: Signal, label: str) -> None:
    """Warn if the inputs leave the range that a model was made for."""
    if model.reduction is None or model.reduction.inputs is None:
        return
    lows, highs, rates = limits_of(model.reduction.inputs, model.ninputs)
    least, most = signal.extremes.min(0), signal.extremes.max(0)
    slack = _INPUT_LIMIT_TOL * np.maximum(abs(lows), abs(highs))
    remedy, faults = "Reduce the plant again, for inputs that include these.", []
    if model.reduction.method == "fit":
        remedy = "Fit it again, with this run too."
        slack = slack + _FIT_RANGE_MARGIN * (highs - lows)
    for k, name in enumerate(model.input_labels):
        span = f"{name} spans [{least[k]:g}, {most[k]:g}]"
        if least[k] < lows[k] - slack[k] or most[k] > highs[k] + slack[k]:
            faults.append(f"{span}, outside [{lows[k]:g}, {highs[k]:g}]")
        elif not rates[k] and most[k] > least[k] + slack[k]:
            faults.append(f"{span}, but is a parameter that is constant within a run")
    if faults:
        warn(f"the inputs leave the range that {label} was made for: {'; '.join(faults)}. {remedy}")


def check_origin(sys: Plant, model: System, label: str) -> None:
    """Warn if the plant and the model measure their signals from different operating points.

    That happens if only one of the two derives from ``plant.shifted(u0)``.
    """
    if model._provenance.is_shifted_from(sys._provenance):
        warn(
            f"{label} and {sys.name} count their inputs and outputs from different operating "
            "points, so the errors mean nothing. A model of plant.shifted(u0) takes u - u0 and "
            "gives y - y0: compare it with plant.shifted(u0). For a model in the plant's own "
            "units, reduce the plant itself, with inputs=InputRange(low, high)."
        )


def warn_unconverged(subject: str, shortfall: str, figure: str) -> None:
    """Warn "<subject> did not converge <shortfall>. Its <figure>.", where `figure` is an error."""
    warn(f"{subject} did not converge {shortfall}. Its {figure}.", ConvergenceWarning)


def holds_for_all_time(report: ReductionReport) -> bool:
    """Whether a model's reported peak errors are valid for runs of any length."""
    interval, peaks, steady = report.interval, report.peak_errors, report.steady_errors
    is_endless = interval is None or (
        isinstance(interval, TimeWindow) and math.isinf(interval.stop)
    )
    if peaks is None or steady is None or report.from_recordings or not is_endless:
        return False
    # In a model loaded from a file, the peak errors may come from a search over a finite horizon
    # only. They are then not valid for all time if a steady-state error exceeds them.
    return bool((peaks >= steady).all())
