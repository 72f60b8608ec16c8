"""`bilinear_fit`, the public function that identifies a bilinear model from measurements."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arguments.names import check_name
from .._arguments.scalars import count, flag, fraction
from .._linalg.matrices import freeze
from .._runtime.pool import make_mapper
from .._runtime.progress import Progress
from .._runtime.threads import one_blas_thread
from ..reduction.for_inputs.translate import to_matrices
from ..reduction.report import ReductionReport
from ..system.bilinear import BilinearSS
from .cautions import warn_of_model
from .logs import read_log
from .pieces import Tested
from .plan import Plan, Settings, chosen_order


def bilinear_fit(
    data: Any,
    orders: int | Sequence[int] | None = None,
    *,
    error_tol: float | None = None,
    hold: bool | None = None,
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

    A log from feedback, or of a plant that integrates or is unstable, is recognized, and fitted by
    the error of a one-step prediction. Outliers, filler values and a sensor at its limit count as
    missing, and a long gap splits a run.

    Parameters
    ----------
    data : run, or list of runs
        A run is a tuple ``(timepts, inputs, outputs)``, or a `control.TimeResponseData` with
        inputs, each of whose traces counts as one. An array has a row for each signal, and a pandas
        table a column, whose name the model takes. Times may be uneven, or dates. NaN in an output
        is a missing sample.
    orders : int or sequence of int, optional
        The number of states. By default, states are added while they clearly lower the error in
        held-out samples.
    error_tol : float, optional
        Without `orders`, the simulated error to meet with the smallest order found. The noise in
        the outputs is a part of that error.
    hold : bool, optional
        Whether the inputs are held between samples, as for ``model.sample(Ts)``, or else linear,
        as for `forced_response`. By default they are held, unless all runs are responses that this
        package has simulated.
    keep_stable : bool, optional
        Whether the model must be stable over the range of the inputs in the data. One pole may
        still lie at zero.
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
        If the samples are too few for the order, or an output or all inputs never move; or if the
        log comes from feedback without set-point changes, and so shows only the controller.
    UnstableSystemError
        If the plant is unstable, and `keep_stable` is True.
    ConvergenceError
        If no order reaches `error_tol`.

    Warns
    -----
    BilinearWarning
        If an input never moves, moves with others, takes only two levels or has a dead time; if the
        data hold too few transients, levels or set-point changes to determine the model; or if it
        explains little of the test samples, or misses `error_tol` in them.

    Examples
    --------
    >>> t = np.linspace(0, 60, 301)
    >>> run = cb.forced_response(cb.BilinearSS(-1, -0.5, 1, 1), t, np.sin(t) * np.cos(0.3 * t))
    >>> model = cb.bilinear_fit(run)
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
    hold = log.hold if hold is None else flag(hold, "hold")
    hold, keep_stable = hold is not False, flag(keep_stable, "keep_stable")
    check_name(name)
    with (
        Progress(None if progress is None else flag(progress, "progress"), "fitting") as bar,
        np.errstate(all="ignore"),
        one_blas_thread(),
    ):
        settings = Settings(hold, keep_stable, bar, make_mapper(executor, bar))
        plan, models = Plan(log, max(wanted, default=None), settings), []
        study = plan.study
        for order in wanted or [chosen_order(study, error_tol)]:
            tested = study.tested(order)
            matrices = to_matrices(tested.result.model, plan.scaling)
            model = BilinearSS._of(matrices, name=name, inputs=log.inputs, outputs=log.outputs)
            model.reduction = _report(tested, plan, hold, model.output_labels)
            warn_of_model(tested, error_tol, plan.signals.v, plan.cause)
            models.append(model)
    return models if several else models[0]


def _report(tested: Tested, plan: Plan, hold: bool, labels: list[str]) -> ReductionReport:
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
        inputs=plan.seen,
        simulated_error=tested.error,
        stable_in_range=tested.stable_in_range,
        peak_errors=freeze(tested.peaks),
        stable_switching=tested.stable_switching,
        output_labels=tuple(labels),
        from_recordings=True,
        linear_error=tested.linear_error,
        hold=hold,
        ignored_samples=tuple(map(freeze, plan.clean.ignored)),
        gaps=tuple(map(freeze, plan.clean.gaps)),
        spread=tested.spread,
        **unused,
    )
