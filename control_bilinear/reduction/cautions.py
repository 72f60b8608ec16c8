"""Warnings for a reduced model that falls short, or is run in a way that it was not made for."""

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

#: A start is poorly represented if its miss is this share of it, or of its spread over the states.
_LOST_STATE = 0.1
#: The miss of a start, beside its peak, that counts as holding it.
HELD = 0.02
#: An input may pass its limits by this share of their size, which is rounding.
_SLACK = 1e-9
#: Two runs of one experiment differ in their extremes by about this share of the range.
_SEEN = 0.05


def warn_lost_starts(report: ReductionReport, starts: Array | None) -> None:
    """Warn if a new model does not hold the columns of `initial_states`."""
    if starts is None:
        return
    projected = report.project(starts)
    misses = abs(report.reconstruct(projected) - starts).max(0)
    shares = misses / peaks_of(starts, report.origin)
    if not shares.max() <= HELD:
        worst = int(np.argmax(shares))
        warn(
            f"order {len(projected)} cannot hold all of initial_states: column {worst} is off "
            f"by {shares[worst]:.1%} of its peak in reconstruct(project(x0)). Raise the order, or "
            "give fewer starts."
        )


def peaks_of(starts: Array, origin: Array | None) -> Array:
    """The peak of each column. Zero has no size of its own, and takes that of the origin."""
    peaks = abs(starts).max(0)
    return np.where(peaks > 0, peaks, TINY + (0 if origin is None else abs(origin).max()))


def check_start(x0: Array, field: Array, origin: Array | None, label: str) -> None:
    """Warn if the field that a model starts from is far from the plant's start."""
    size = x0 if x0.any() or origin is None else origin  # zero has no size of its own
    miss = abs(x0 - field).max()
    # The spread tells in kelvin what the size tells in celsius.
    is_far = miss > max(_LOST_STATE * np.ptp(x0), HELD * abs(size).max())
    if is_far or np.linalg.norm(x0 - field) > _LOST_STATE * np.linalg.norm(size):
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
    slack = _SLACK * np.maximum(abs(lows), abs(highs))
    remedy, faults = "Reduce the plant again, for inputs that include these.", []
    if model.reduction.method == "fit":
        remedy, slack = "Fit it again, with this run too.", slack + _SEEN * (highs - lows)
    for k, name in enumerate(model.input_labels):
        span = f"{name} spans [{least[k]:g}, {most[k]:g}]"
        if least[k] < lows[k] - slack[k] or most[k] > highs[k] + slack[k]:
            faults.append(f"{span}, outside [{lows[k]:g}, {highs[k]:g}]")
        elif not rates[k] and most[k] > least[k] + slack[k]:
            faults.append(f"{span}, but is a parameter that is constant within a run")
    if faults:
        warn(f"the inputs leave the range that {label} was made for: {'; '.join(faults)}. {remedy}")


def check_origin(sys: Plant, model: System, label: str) -> None:
    """Warn if one of the two is a `shifted` form of the other's plant."""
    if model._provenance.is_shifted_from(sys._provenance):
        warn(
            f"{label} and {sys.name} count their inputs and outputs from different operating "
            "points, so the errors mean nothing. A model of plant.shifted(u0) takes u - u0 and "
            "gives y - y0: compare it with plant.shifted(u0). For a model in the plant's own "
            "units, reduce the plant itself, with inputs=InputRange(low, high)."
        )


def warn_unconverged(subject: str, shortfall: str, figure: str) -> None:
    """Warn that a method did not converge. `figure` continues the word 'Its'."""
    warn(f"{subject} did not converge {shortfall}. Its {figure}.", ConvergenceWarning)


def holds_for_all_time(report: ReductionReport) -> bool:
    """Whether the peak errors of a model for given inputs hold beyond its horizon too."""
    interval, peaks, steady = report.interval, report.peak_errors, report.steady_errors
    is_endless = interval is None or (
        isinstance(interval, TimeWindow) and math.isinf(interval.stop)
    )
    if peaks is None or steady is None or report.from_recordings or not is_endless:
        return False
    return bool((peaks >= steady).all())  # a stored model may have been searched within its horizon
