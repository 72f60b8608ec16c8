"""The note and the warning by which an export states a reduced model's reported errors."""

from .._linalg.matrices import Array
from ..errors import warn
from ..reduction.cautions import holds_for_all_time
from ..system.mapped import System

#: An export warns if an output's steady-state error is more than twice its peak error within the
#: time window that the model was reduced for.
_MAX_STEADY_TO_PEAK_RATIO = 2
#: Largest number of outputs whose errors are listed one by one. With more outputs, only the largest
#: error is given.
_MAX_LISTED_OUTPUTS = 8


def validity(sys: System) -> str:
    """Sentences that state the model's peak errors, and the time for which they hold.

    The text is empty if the model's report has no peak errors. It is plain ASCII and contains none
    of the user's names, so it needs no escaping.
    """
    report = sys.reduction
    if report is None or report.peak_errors is None or report.horizon is None:
        return ""
    if holds_for_all_time(report):
        return f"Its peak error, for all time, is {_listed(report.peak_errors)}."
    after = "The plant does not settle, so the error may grow after that."
    if report.steady_errors is not None:
        after = f"Its error in a steady state is {_listed(report.steady_errors)}."
    return (
        f"The model was made for runs of {report.horizon:.4g} s, and its peak error holds in those "
        f"alone: {_listed(report.peak_errors)}. {after}"
    )


def warn_of_window(sys: System) -> None:
    """Warn if a steady-state error far exceeds the peak error in the model's time window."""
    report = sys.reduction
    if report is None or report.peak_errors is None or report.steady_errors is None:
        return
    excess = report.steady_errors - _MAX_STEADY_TO_PEAK_RATIO * report.peak_errors
    if excess[k := excess.argmax()] > 0:
        warn(
            f"{sys.name} was made for runs of {report.horizon:.4g} s, in which "
            f"{report.output_labels[k]} errs by {report.peak_errors[k]:.3g}. In a steady state it "
            f"errs by {report.steady_errors[k]:.3g}. If it is to run for longer, reduce the plant "
            "for an InputRange and with no interval, so that the peak error holds for all time."
        )


def _listed(errors: Array) -> str:
    if len(errors) > _MAX_LISTED_OUTPUTS:
        return f"at most {errors.max():.3g}"
    return ", ".join(f"{error:.3g} in y[{k}]" for k, error in enumerate(errors))
