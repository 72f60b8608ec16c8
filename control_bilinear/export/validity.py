"""What an export says of the errors that its model was measured to have, and for how long."""

from .._linalg.matrices import Array
from ..errors import warn
from ..reduction.cautions import holds_for_all_time
from ..system.mapped import System

#: An export warns if a steady error is more than this multiple of the peak error in the window.
_STEADY_OVER_PEAK = 2
#: The most outputs whose errors are listed. Beyond them, only the largest is.
_LISTED = 8


def validity(sys: System) -> str:
    """Plain ASCII, with none of the user's text; empty for a model without such errors."""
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
    """Warn if the model errs far more in a steady state than in the runs that it was made for."""
    report = sys.reduction
    if report is None or report.peak_errors is None or report.steady_errors is None:
        return
    excess = report.steady_errors - _STEADY_OVER_PEAK * report.peak_errors
    if excess[k := excess.argmax()] > 0:
        warn(
            f"{sys.name} was made for runs of {report.horizon:.4g} s, in which "
            f"{report.output_labels[k]} errs by {report.peak_errors[k]:.3g}. In a steady state it "
            f"errs by {report.steady_errors[k]:.3g}. If it is to run for longer, reduce the plant "
            "for an InputRange and with no interval, so that the peak error holds for all time."
        )


def _listed(errors: Array) -> str:
    if len(errors) > _LISTED:
        return f"at most {errors.max():.3g}"
    return ", ".join(f"{error:.3g} in y[{k}]" for k, error in enumerate(errors))
