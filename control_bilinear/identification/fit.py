"""The front door for measurements."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arguments.names import check_name
from .._arguments.scalars import count, flag, fraction
from .._linalg.matrices import freeze
from .._runtime.pool import make_mapper
from .._runtime.progress import Progress
from .._runtime.threads import one_blas_thread
from ..errors import ConvergenceError, breakdowns, warn
from ..input_range import InputRange
from ..optimize.orders import smallest_order
from ..reduction.cautions import warn_unconverged
from ..reduction.for_inputs.translate import to_matrices
from ..reduction.report import ReductionReport
from ..stability.poles import PoleLimits
from ..stepping.region import Region
from ..system.bilinear import BilinearSS
from .logs import examine, read_log
from .study import Study, Tested

#: The search for an order ends at the first, and after so many more states that gain too little.
_HIGHEST, _PATIENCE = 20, 3
#: A state must lower the validation error by this share, plus the second over the root of the
#: number of independent samples, which is the gain that chance alone may show. Where samples are
#: so few that the third applies, a prior keeps further states harmless.
_GAIN, _CHANCE, _MOST_CHANCE = 0.02, 0.7, 0.12
#: No sensor resolves an error below this, so no further state is sought for it.
_EXACT = 1e-4
#: The search aims at this share of `error_tol`, since the test samples are others.
_AIM = 0.9
#: An error above this explains less than half of an output's variance.
_POOR = 0.7
#: An error that rises by more than this factor shows that the data call for growth.
_DEAR = 2
#: The error under other inputs was about this share of `Tested.uncertainty` on simulated rigs.
_LIKELY = 0.5


def bilinear_fit(
    data: Any,
    orders: int | Sequence[int] | None = None,
    *,
    error_tol: float | None = None,
    hold: bool = True,
    keep_stable: bool = True,
    progress: bool | None = None,
    executor: Any = None,
    name: str | None = None,
) -> Any:
    r"""Fit a bilinear model to measured inputs and outputs.

    .. math:: \min \; \max_i \; \|y_i - \tilde y_i\| / \|y_i - \operatorname{mean}(y_i)\|,

    where the model is simulated through each whole run, from a start that is estimated too. Pieces
    of the runs are held out, to choose the model and others to test it. The tested model is then
    refined on all samples. The same call gives the same result.

    Parameters
    ----------
    data : run, or list of runs
        A run is a tuple ``(timepts, inputs, outputs)``, or a `control.TimeResponseData` with
        inputs, each of whose traces counts as one. An array has a row for each signal, and a pandas
        table a column, whose name the model takes. Times may be uneven, or dates. NaN in an output
        is a missing sample.
    orders : int or sequence of int, optional
        The number of states. By default, that beyond which held-out samples gain little.
    error_tol : float, optional
        Without `orders`, the simulated error to meet with the smallest order found. The noise in
        the outputs is a part of that error.
    hold : bool, optional
        Whether the inputs are held between samples, as for ``model.sample(Ts)``, or else linear,
        as for `forced_response`.
    keep_stable : bool, optional
        Whether the model must be stable over the range of the inputs in the data.
    progress, executor : optional
        As for `bilinear_reduce`.
    name : str, optional
        The name of the model.

    Returns
    -------
    BilinearSS or list of BilinearSS
        A model in the units of the data, or one for each of a sequence of orders. Its ``reduction``
        is a `ReductionReport`. `estimate_state` finds its state in a run.

    Raises
    ------
    ValueError
        If the samples are too few for the order, or an output or all inputs never move.
    ConvergenceError
        If no order reaches `error_tol`.

    Warns
    -----
    BilinearWarning
        If an input never moves, moves with others or takes only two levels; if the data hold too
        few transients to determine the model; or if it explains little of the test samples, or
        misses `error_tol` in them.

    Examples
    --------
    >>> t = np.linspace(0, 60, 301)
    >>> run = cb.forced_response(cb.BilinearSS(-1, -0.5, 1, 1), t, np.sin(t) * np.cos(0.3 * t))
    >>> model = cb.bilinear_fit(run, hold=False)
    >>> model.A.round(3), model.N[0].round(3)
    (array([[-1.]]), array([[-0.5]]))
    """
    if orders is not None and error_tol is not None:
        raise ValueError("give either orders or error_tol, not both")
    several, log = np.iterable(orders) and not isinstance(orders, str), read_log(data)
    given: Any = orders if several else [orders] * (orders is not None)
    if not (wanted := [count(order, "orders") for order in given]) and several:
        raise ValueError("orders is empty; give at least one order, or None to choose it")
    error_tol = None if error_tol is None else fraction(error_tol, "error_tol")
    hold, keep_stable = flag(hold, "hold"), flag(keep_stable, "keep_stable")
    check_name(name)
    with (
        Progress(None if progress is None else flag(progress, "progress"), "fitting") as bar,
        np.errstate(all="ignore"),
        one_blas_thread(),
    ):
        mapper, (seen, scaling) = make_mapper(executor, bar), examine(log)
        records = [run._replace(inputs=scaling.scaled(run.inputs)) for run in log.records]
        study = Study(records, hold, keep_stable, bar, mapper)
        _check_counts(study, max(wanted, default=1))
        models = []
        for order in wanted or [_search(study, error_tol)]:
            tested = study.tested(order)
            matrices = to_matrices(tested.result.model, scaling)
            model = BilinearSS._of(matrices, name=name, inputs=log.inputs, outputs=log.outputs)
            model.reduction = _report(tested, seen, hold, model.output_labels)
            _warn_of_model(tested, error_tol)
            models.append(model)
    return models if several else models[0]


def _check_counts(study: Study, order: int) -> None:
    if study.values < study.needed(order):
        raise ValueError(
            f"too few samples for order {order}: the outputs have {study.values} measured values, "
            f"and it needs {study.needed(order)}. Give more data{', or lower it' * (order > 1)}."
        )
    for k in np.flatnonzero(np.min(study.counts, axis=0) == 0):
        raise ValueError(
            f"the output {k} has too few samples, or all in one stretch, so that none can be held "
            "out. Give more data, or drop that output."
        )


def _search(study: Study, error_tol: float | None) -> int:
    """The smallest order that meets the tolerance, or else beyond which little is gained."""
    goal, m = _EXACT if error_tol is None else _AIM * error_tol, study.inputs
    prices: list[float] = []

    def priced(order: int) -> float:
        try:
            fit = study.fit(order, m)
            chance = min(_CHANCE / math.sqrt(study.independent(fit.model)), _MOST_CHANCE)
            prices.append(1 + _GAIN + chance)
            return 0 if study.expected(order) <= goal else fit.error * math.prod(prices)
        except breakdowns():
            return math.inf

    last = max(k for k in range(1, _HIGHEST + 1) if study.needed(k) <= study.values)
    order = smallest_order(priced, 0, 1, last, _PATIENCE)[0]
    if error_tol is not None and (error := study.expected(order)) > error_tol:
        raise ConvergenceError(
            f"error_tol={error_tol:g} is out of reach: order {order} has {error:.3g} in held-out "
            "samples, noise included, and more states gain little or need more samples. Raise "
            "error_tol, or leave it out."
        )
    return order


def _report(tested: Tested, seen: InputRange, hold: bool, labels: list[str]) -> ReductionReport:
    result, F = tested.result, tested.result.model.F
    unused: dict[str, Any] = dict.fromkeys(("interval", "terms", "input_scale", "error", "hsv"))
    unused |= dict.fromkeys(("relative_error", "optimality", "V", "W", "gramian_factors"))
    return ReductionReport(
        method="fit",
        converged=result.converged,
        iterations=result.iterations,
        history=None if result.history is None else freeze(result.history),
        stable=bool(np.linalg.eigvals(F[0]).real.max() < 0),
        at_margin=result.at_margin,
        inputs=seen,
        simulated_error=max(tested.error, _LIKELY * tested.uncertainty),
        stable_in_range=PoleLimits(Region.of_steps(len(F) - 1), 1).unstable_point(F) is None,
        peak_errors=freeze(tested.peaks),
        stable_switching=tested.stable_switching,
        output_labels=tuple(labels),
        from_recordings=True,
        linear_error=tested.linear_error,
        hold=hold,
        **unused,
    )


def _warn_of_model(tested: Tested, error_tol: float | None) -> None:
    subject = f"the fit of order {tested.result.model.order}"
    figure = f"simulated error is {tested.error:.3g}"
    if not tested.result.converged:
        warn_unconverged(subject, tested.result.shortfall, figure)
    if tested.price > _DEAR and tested.error > _EXACT:
        warn(
            f"{subject} grew under inputs that switch within the range, and preventing that cost "
            f"accuracy: its {figure}. keep_stable=False accepts the growth."
        )
    if tested.uncertainty > max(tested.error, _EXACT) and tested.error <= _POOR:
        warn(
            f"the data hold too few transients to determine {subject}: its error is "
            f"{tested.error:.3g} in held-out samples, but models that fit them as well differ by "
            f"{tested.uncertainty:.2g} under other inputs in the range. The true error may be "
            "several times simulated_error. Add runs with more steps, of all sizes and also in "
            f"quick succession{', or lower the order' * (tested.result.model.order > 1)}."
        )
    if error_tol is not None and tested.error > error_tol:
        warn(f"{subject} met error_tol in the samples that chose it, but in others its {figure}")
    elif tested.error > _POOR:
        warn(
            f"{subject} explains little: its {figure} of an output's variation. Check that the "
            "data hold all inputs that matter, and no outliers; or try another order."
        )
