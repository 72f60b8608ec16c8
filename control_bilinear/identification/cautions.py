"""The warnings of `bilinear_fit`, each under the name of its cause."""

import numpy as np

from ..errors import warn
from ..reduction.cautions import warn_unconverged
from .pieces import Tested

#: No sensor resolves an error below this, so no further state is sought for it.
EXACT = 1e-4
#: An error above this explains less than half of an output's variance.
_POOR = 0.7
#: An error that rises by more than this factor shows that the data call for growth.
_DEAR = 2
#: An input with no more levels than this leaves the model between them open.
_FEW_LEVELS = 4


def warn_of_dead_time(name: str, index: int, samples: int, step: float) -> None:
    """With the call that takes it out."""
    warn(
        f"the input {name} acts after a dead time of {samples} samples, or {samples * step:.4g} s, "
        "which a bilinear model can only imitate with many states. Shift it, as by "
        f"u[{index}, {samples}:] = u[{index}, :-{samples}].copy() or by its column's "
        f".shift({samples}), and fit the samples from {samples} on. Delay the model's input alike."
    )


def warn_of_model(tested: Tested, error_tol: float | None, v: np.ndarray, cause: str) -> None:
    """`v` are the inputs in the log, and `cause` is "feedback", "dead time" or empty."""
    order = tested.result.model.order
    subject, figure = f"the fit of order {order}", f"simulated error is {tested.error:.3g}"
    if not tested.result.converged:
        warn_unconverged(subject, tested.result.shortfall, figure)
    if tested.price > _DEAR and tested.error > EXACT:
        warn(
            f"{subject} grew under inputs that switch within the range, and preventing that cost "
            f"accuracy: its {figure}. keep_stable=False accepts the growth."
        )
    if tested.spread > max(tested.error, EXACT) and tested.error <= _POOR and cause != "dead time":
        lack, remedy = "hold too few transients", "Add runs with more steps, of all sizes"
        if cause == "feedback":
            lack, remedy = "come from feedback with too few set-point changes", "Add larger ones"
        elif min(len(np.unique(u)) for u in v.T) <= _FEW_LEVELS:
            lack, remedy = "hold too few levels of an input", "Add steps to more levels"
        warn(
            f"the data {lack} to determine {subject}: its error is {tested.error:.3g} in held-out "
            f"samples, but models that fit them as well differ by {tested.spread:.2g} under other "
            f"inputs in the range. The true error may be several times that. {remedy}, also in "
            f"quick succession{', or lower the order' * (order > 1)}."
        )
    if error_tol is not None and tested.error > error_tol:
        warn(f"{subject} met error_tol in the samples that chose it, but in others its {figure}")
    elif tested.error > _POOR and cause != "dead time":
        remedy = "Check that the data hold all inputs that matter, or try another order"
        if cause == "feedback":
            remedy = "The log comes from feedback, whose loads outweigh its set-point changes"
        warn(f"{subject} explains little: its {figure} of an output's variation. {remedy}.")
