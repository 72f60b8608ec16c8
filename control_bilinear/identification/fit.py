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
from ..errors import ConvergenceError, breakdowns, unless_it_breaks_down
from ..input_range import InputRange
from ..optimize.orders import smallest_order
from ..reduction.for_inputs.translate import to_matrices
from ..reduction.report import ReductionReport
from ..system.bilinear import BilinearSS
from .cautions import EXACT, warn_of_dead_time, warn_of_model
from .diagnosis import Loop, dead_times, find_loop
from .logs import examine, read_log
from .pieces import Pieces, Tested
from .predictor_study import PredictorStudy
from .regression import Signals
from .screening import Screened, screened
from .study import Study

#: The search for an order ends here.
_HIGHEST = 20
#: The search aims at this share of `error_tol`, since the test samples are others.
_AIM = 0.9
#: An ARX pole whose rate times a run's length is below this may be an integrator's.
_SLOW = 1
#: A dead time is real if, without it, a model of this order has at most this fraction of the error
#: that one more state gives with it.
_DELAY_ORDER, _DELAY_GAIN = 2, 0.6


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
        The number of states. By default, that beyond which held-out samples gain little.
    error_tol : float, optional
        Without `orders`, the simulated error to meet with the smallest order found. The noise in
        the outputs is a part of that error.
    hold : bool, optional
        Whether the inputs are held between samples, as for ``model.sample(Ts)``, or else linear,
        as for `forced_response`. By default they are held, but in this package's own responses.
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
        mapper, clean = make_mapper(executor, bar), screened(log.records)
        seen, scaling = examine(log._replace(records=clean.records))
        records = [run._replace(inputs=scaling.scaled(run.inputs)) for run in clean.records]
        _check_counts(pieces := Pieces(records, hold), max(wanted, default=1))
        signals = Signals(pieces.records)
        names = [log.inputs[k] if log.inputs else str(k) for k in scaling.moving]
        loop = find_loop(signals)
        _refuse_closed_loop(loop, names)
        study: Study | PredictorStudy = Study(pieces, signals, keep_stable, bar, mapper)
        delays = _dead_times(study, signals)
        if loop.inputs or (1 - signals.slowest_pole) * (signals.age.max() + 1) < _SLOW:
            predictors = PredictorStudy(pieces, signals, keep_stable, loop.has_feedthrough, bar)
            if loop.inputs or not predictors.settles(max(wanted or [_search(predictors, None)])):
                study = predictors
        for name_of_input, k, delay in zip(names, scaling.moving, delays, strict=True):
            if delay:
                warn_of_dead_time(name_of_input, k, delay, signals.step)
        cause, models = "dead time" if any(delays) else "feedback" * bool(loop.inputs), []
        for order in wanted or [_search(study, error_tol)]:
            tested = study.tested(order)
            matrices = to_matrices(tested.result.model, scaling)
            model = BilinearSS._of(matrices, name=name, inputs=log.inputs, outputs=log.outputs)
            model.reduction = _report(tested, clean, seen, hold, model.output_labels)
            warn_of_model(tested, error_tol, signals.v, cause)
            models.append(model)
    return models if several else models[0]


def _check_counts(pieces: Pieces, order: int) -> None:
    if pieces.values < pieces.needed(order):
        raise ValueError(
            f"too few samples for order {order}: the outputs have {pieces.values} measured values, "
            f"and it needs {pieces.needed(order)}. Give more data{', or lower it' * (order > 1)}."
        )
    for k in np.flatnonzero(np.min(pieces.counts, axis=0) == 0):
        raise ValueError(
            f"the output {k} has too few samples, or all in one stretch, so that none can be held "
            "out. Give more data, or drop that output."
        )


def _refuse_closed_loop(loop: Loop, names: list[str]) -> None:
    for k in loop.unexcited:
        raise ValueError(
            f"the input {names[k]} follows from the outputs, by feedback, and has too few moves of "
            "its own. Such a log cannot tell the plant from its controller. Record one with "
            "set-point changes that are large beside the disturbances, or in open loop."
        )


def _dead_times(study: Study, signals: Signals) -> list[int]:
    """Those that least squares suggests, if small linear fits confirm them."""
    if any(delays := dead_times(signals)):
        with unless_it_breaks_down():
            shifted = study.with_delays(delays).fit(_DELAY_ORDER, 0).error
            if shifted < _DELAY_GAIN * study.fit(_DELAY_ORDER + 1, 0).error:
                return delays
    return [0] * len(delays)


def _search(study: Study | PredictorStudy, error_tol: float | None) -> int:
    """The smallest order that meets the tolerance, or else beyond which little is gained."""
    goal, pieces = EXACT if error_tol is None else _AIM * error_tol, study.pieces

    def priced(order: int) -> float:
        try:
            score = study.score(order)
            return 0 if study.expected(order) <= goal else score
        except breakdowns():
            return math.inf

    last = max(k for k in range(1, _HIGHEST + 1) if pieces.needed(k) <= pieces.values)
    order = smallest_order(priced, 0, 1, last, study.patience)[0]
    if error_tol is not None and (error := study.expected(order)) > error_tol:
        raise ConvergenceError(
            f"error_tol={error_tol:g} is out of reach: order {order} has {error:.3g} in held-out "
            "samples, noise included, and more states gain little or need more samples. Raise "
            "error_tol, or leave it out."
        )
    return order


def _report(
    tested: Tested, clean: Screened, seen: InputRange, hold: bool, labels: list[str]
) -> ReductionReport:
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
        simulated_error=tested.error,
        stable_in_range=tested.stable_in_range,
        peak_errors=freeze(tested.peaks),
        stable_switching=tested.stable_switching,
        output_labels=tuple(labels),
        from_recordings=True,
        linear_error=tested.linear_error,
        hold=hold,
        ignored_samples=tuple(map(freeze, clean.ignored)),
        gaps=tuple(map(freeze, clean.gaps)),
        spread=tested.spread,
        **unused,
    )
