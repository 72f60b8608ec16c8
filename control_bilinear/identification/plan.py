"""Decide how to fit a log: which samples to use, which error to minimize, and at which order."""

import math
from typing import NamedTuple

import numpy as np

from .._runtime.pool import Mapper
from .._runtime.progress import Progress
from ..errors import ConvergenceError, breakdowns, unless_it_breaks_down
from ..fitting.records import Record
from ..optimize.orders import smallest_order
from .cautions import NEGLIGIBLE_ERROR, warn_of_dead_time
from .diagnosis import dead_times, find_loop
from .logs import Log, examine
from .pieces import Pieces
from .predictor_study import PredictorStudy
from .screening import screened
from .study import Study

#: Highest order that the automatic choice of the order tries.
_MAX_ORDER = 20
#: The order is chosen for a validation error of this fraction of `error_tol`, since the error in
#: the test samples will differ.
_TOLERANCE_FRACTION = 0.9
#: The plant may have an integrator if the slowest pole z of its ARX model has (1 - |z|) * (samples
#: in the longest run) below this threshold.
_INTEGRATOR_DECAY = 1
#: Order of the small trial fits that confirm a suspected dead time or sensor saturation.
_TRIAL_ORDER = 2
#: A dead time is confirmed if a trial fit to the shifted inputs has less than this fraction of the
#: error of a fit to the unshifted inputs, which is given one more state.
_MAX_DELAY_ERROR_RATIO = 0.6
#: Saturation is attributed to the sensor if leaving the saturated samples out of a trial fit
#: multiplies its error in the other samples by at most this factor.
_MAX_SATURATION_ERROR_RATIO = 0.8


class Settings(NamedTuple):
    """The options of `bilinear_fit` that all its fits share."""

    hold: bool
    keep_stable: bool
    bar: Progress
    mapper: Mapper


class Plan:
    """Screens and diagnoses a log, and chooses the method of fitting it.

    It raises ValueError if the log is too short, or comes from feedback without excitation.

    Attributes
    ----------
    study
        A `PredictorStudy` under feedback or for an integrating or unstable plant; else a `Study`.
    clean
        The log with its bad samples removed, and split at its gaps.
    seen, scaling
        The range of the inputs in the log, and their scaling to [-1, 1].
    signals
        The log as one table, for linear regressions.
    cause
        "dead time" or "feedback" if that was found, which would explain a poor fit; else empty.
    """

    def __init__(self, log: Log, order: int | None, settings: Settings) -> None:
        self._settings, self.clean = settings, screened(log.records)
        self.seen, self.scaling = examine(log._replace(records=self.clean.records))
        free_runs = self._study(self.clean.records)
        _check_counts(free_runs.pieces, order or 1)
        loop = find_loop(free_runs.signals)
        names = [log.inputs[k] if log.inputs else str(k) for k in self.scaling.moving]
        for k in loop.unexcited:
            raise ValueError(
                f"the input {names[k]} follows from the outputs, by feedback, and has too few "
                "moves of its own. Such a log cannot tell the plant from its controller. Record "
                "set-point changes that are large beside the disturbances, or in open loop."
            )
        delays = self._dead_times(free_runs)
        for name, k, delay in zip(names, self.scaling.moving, delays, strict=True):
            if delay:
                warn_of_dead_time(name, k, delay, free_runs.signals.step)
        self.cause = "dead time" if any(delays) else "feedback" * bool(loop.inputs)
        if not self.cause:
            free_runs = self._with_own_limits(log, free_runs)
        self.study: Study | PredictorStudy = free_runs
        self.signals = signals = free_runs.signals
        if loop.inputs or (1 - signals.slowest_pole) * (signals.age.max() + 1) < _INTEGRATOR_DECAY:
            options = settings.keep_stable, loop.has_feedthrough, settings.bar
            predictors = PredictorStudy(free_runs.pieces, signals, *options)
            if loop.inputs or not predictors.settles(order or chosen_order(predictors, None)):
                self.study = predictors

    def _study(self, records: list[Record]) -> Study:
        hold, keep_stable, bar, mapper = self._settings
        scaled = [run._replace(inputs=self.scaling.scaled(run.inputs)) for run in records]
        return Study(Pieces(scaled, hold), keep_stable, bar, mapper)

    def _dead_times(self, study: Study) -> list[int]:
        """Each input's dead time in samples, from a regression; 0 unless trial fits confirm it."""
        if any(delays := dead_times(study.signals)):
            lags, records = np.zeros(len(self.scaling.middle), int), []
            lags[self.scaling.moving] = delays
            for run in self.clean.records:
                earlier = (np.arange(len(run.times))[:, None] - lags).clip(0)
                records.append(run._replace(inputs=np.take_along_axis(run.inputs, earlier, 0)))
            with unless_it_breaks_down():
                shifted = self._study(records).fit(_TRIAL_ORDER, 0).error
                if shifted < _MAX_DELAY_ERROR_RATIO * study.fit(_TRIAL_ORDER + 1, 0).error:
                    return delays
        return [0] * len(delays)

    def _with_own_limits(self, log: Log, study: Study) -> Study:
        """The given study, or one that keeps the saturated samples if the plant itself saturates.

        A plant's own limit, such as the rim of a tank, is behaviour to be fitted. If only the
        sensor saturates, the plant moves on unseen, and those samples spoil the fit of the others.
        """
        if any(map(len, self.clean.ignored)):
            whole = screened(log.records, limits=False)
            if sum(map(len, whole.ignored)) < sum(map(len, self.clean.ignored)):
                with unless_it_breaks_down():
                    other = self._study(whole.records)
                    models = (each.fit(_TRIAL_ORDER, study.inputs).model for each in (study, other))
                    without, with_them = map(study.overall_error, models)
                    if without > _MAX_SATURATION_ERROR_RATIO * with_them:
                        self.clean = whole
                        return other
        return study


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


def chosen_order(study: Study | PredictorStudy, error_tol: float | None) -> int:
    """The smallest order that meets `error_tol`, or else the order with the best `score`."""
    goal = NEGLIGIBLE_ERROR if error_tol is None else _TOLERANCE_FRACTION * error_tol

    def priced(order: int) -> float:
        try:
            score = study.score(order)
            return 0 if study.expected(order) <= goal else score
        except breakdowns():
            return math.inf

    last = max(k for k in range(1, _MAX_ORDER + 1) if study.pieces.needed(k) <= study.pieces.values)
    order = smallest_order(priced, 0, 1, last, study.patience)[0]
    if error_tol is not None and (error := study.expected(order)) > error_tol:
        raise ConvergenceError(
            f"error_tol={error_tol:g} is out of reach: order {order} has {error:.3g} in held-out "
            "samples, noise included, and more states gain little or need more samples. Raise "
            "error_tol, or leave it out."
        )
    return order
