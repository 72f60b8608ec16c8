"""The warnings of `bilinear_fit` about a dead time and about the quality of the fitted model."""

import numpy as np

from ..errors import warn
from ..reduction.cautions import warn_unconverged
from .pieces import Tested

#: Relative output error below what any sensor resolves. The search for an order stops there.
NEGLIGIBLE_ERROR = 1e-4
#: Relative error above which a model explains less than half of an output's variance (0.7² ≈ 0.5).
_POOR_ERROR = 0.7
#: A warning is given if enforcing stability under switching raised the error by more than this
#: factor, as the data then favour an unstable model.
_MAX_STABILITY_COST = 2
#: An input with at most four distinct values leaves the model undetermined between those values.
_MAX_SPARSE_LEVELS = 4


def warn_of_dead_time(name: str, index: int, samples: int, step: float) -> None:
    """Warn that an input acts with a delay, and show the code that shifts the delay out."""
    warn(
        f"the input {name} acts after a dead time of {samples} samples, or {samples * step:.4g} s, "
        "which a bilinear model can only imitate with many states. Shift it, as by "
        f"u[{index}, {samples}:] = u[{index}, :-{samples}].copy() or by its column's "
        f".shift({samples}), and fit the samples from {samples} on. Delay the model's input alike."
    )


def warn_of_model(tested: Tested, error_tol: float | None, v: np.ndarray, cause: str) -> None:
    """Warn if a fit did not converge, is poorly determined by the data, or has a large error.

    `v` holds the scaled inputs of the log, as (samples, inputs). `cause` is the diagnosed reason
    for a poor fit: "feedback", "dead time" or empty.
    """
    order = tested.result.model.order
    subject, figure = f"the fit of order {order}", f"simulated error is {tested.error:.3g}"
    if not tested.result.converged:
        warn_unconverged(subject, tested.result.shortfall, figure)
    if tested.price > _MAX_STABILITY_COST and tested.error > NEGLIGIBLE_ERROR:
        warn(
            f"{subject} grew under inputs that switch within the range, and preventing that cost "
            f"accuracy: its {figure}. keep_stable=False accepts the growth."
        )
    is_uncertain = tested.spread > max(tested.error, NEGLIGIBLE_ERROR)
    if is_uncertain and tested.error <= _POOR_ERROR and cause != "dead time":
        lack, remedy = "hold too few transients", "Add runs with more steps, of all sizes"
        if cause == "feedback":
            lack, remedy = "come from feedback with too few set-point changes", "Add larger ones"
        elif min(len(np.unique(u)) for u in v.T) <= _MAX_SPARSE_LEVELS:
            lack, remedy = "hold too few levels of an input", "Add steps to more levels"
        warn(
            f"the data {lack} to determine {subject}: its error is {tested.error:.3g} in held-out "
            f"samples, but models that fit them as well differ by {tested.spread:.2g} under other "
            f"inputs in the range. The true error may be several times that. {remedy}, also in "
            f"quick succession{', or lower the order' * (order > 1)}."
        )
    if error_tol is not None and tested.error > error_tol:
        warn(f"{subject} met error_tol in the samples that chose it, but in others its {figure}")
    elif tested.error > _POOR_ERROR and cause != "dead time":
        remedy = "Check that the data hold all inputs that matter, or try another order"
        if cause == "feedback":
            remedy = "The log comes from feedback, whose loads outweigh its set-point changes"
        warn(f"{subject} explains little: its {figure} of an output's variation. {remedy}.")
