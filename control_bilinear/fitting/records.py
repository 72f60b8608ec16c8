"""Convert plain arrays of times, inputs and outputs into the `Runs` and `DataSet` of a fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import TINY, Array
from ..stepping.long_runs import LongRuns
from .data import DataSet, Runs
from .output_error import output_scales

#: Fraction of a run, at its beginning, that is used to estimate the initial state and is left out
#: of the error. Less would not determine the slow states; more would leave too few samples to
#: score.
WARM_UP_FRACTION = 0.1
#: Minimum number of warm-up samples, unless that is over a third of the run. It gives several
#: samples for each state of a small model.
_MIN_WARM_UP_SAMPLES = 10
#: A time step is set to the median step if they differ only by rounding: by at most 4 units in the
#: last place of the largest time.
_STEP_ROUNDING_ULPS = 4


class Record(NamedTuple):
    """One measured run: times (T,), inputs (T, m), and outputs (T, p) with NaN where missing."""

    times: Array
    inputs: Array
    outputs: Array


def data_set(training: Runs, validation: Runs) -> DataSet:
    """A `DataSet` in which the initial states and the feedthrough are unknowns of the fit."""
    horizon = float(training.held.lengths.sum(0).max())
    return DataSet(training, validation, horizon, free_feedthrough=True, free_starts=True)


def padded_runs(
    records: Sequence[Record],
    bilinear: int,
    hold: bool = True,
    exact: bool = False,
    to_v: Callable[[Array], Array] = np.asarray,
) -> Runs:
    """The records as `Runs`, padded to the same number of steps.

    Every measured sample has weight 1, and each output's error is relative to its variation over
    all records. The first step has length 0, so that the state after it is the initial state. If
    `hold` is False, the inputs are linear between samples, and each interval takes two steps.
    `to_v` maps rows of a record's inputs to the model's inputs v. `bilinear` and `exact` are as for
    `LongRuns`.
    """
    columns = zip(*(_steps(record, hold, to_v) for record in records), strict=True)
    lengths, w, feed, y, early = map(_padded, columns, (0, 0, 0, np.nan, 0))
    known = ~np.isnan(y)
    sizes = [output_scales(y[known[:, :, k], k][None])[0] for k in range(y.shape[2])]
    mix = np.diag(1 / np.where(np.greater(sizes, TINY), sizes, 1))
    held = LongRuns(w, lengths, bilinear, exact)
    return Runs(held, np.where(known, y, 0), 1.0 * known, mix, feed, known * early[:, :, None])


def scored(runs: Runs) -> Array:
    """The mask (steps, runs, outputs) of the values that are measured and follow the warm-up."""
    return np.greater(runs.weights, np.asarray(runs.warm_up))


def scoring(runs: Runs, samples: Array) -> Runs:
    """The runs with zero weight outside the mask `samples`, of shape (steps, runs).

    The error becomes a mean over those samples, still relative to the variation of all samples.
    """
    weights = runs.weights * samples[:, :, None]
    mix = runs.mix * np.sqrt(runs.weights.sum((0, 1)) / weights.sum((0, 1)))
    return replace(runs, weights=weights, mix=mix)


def _steps(record: Record, hold: bool, to_v: Callable[[Array], Array]) -> tuple[Array, ...]:
    """The time steps of one record, as five arrays with a row for each step.

    They hold the step's length, the inputs w during the step, the inputs w and the outputs y at its
    end, and whether the step belongs to the warm-up.
    """
    times, u, y = record
    lengths, usual = np.diff(times, prepend=times[0]), np.median(np.diff(times))
    rounding = _STEP_ROUNDING_ULPS * np.spacing(abs(times).max())
    lengths[1:][abs(lengths[1:] - usual) <= rounding] = usual
    measured = np.cumsum(~np.isnan(y).all(1))
    warm_up = max(WARM_UP_FRACTION * measured[-1], min(_MIN_WARM_UP_SAMPLES, measured[-1] / 3))
    early: Array = measured - 1 < warm_up
    before, v = np.vstack([u[:1], u[:-1]]), to_v(u)
    if hold:
        held = to_v(before)
    else:  # the commutator-free Magnus method of order 4, from the two Gauss points
        a, b = (to_v(before + (3 + k * math.sqrt(3)) / 6 * (u - before)) for k in (-1, 1))
        held = np.hstack([(a + b) / 2 + k * (b - a) / math.sqrt(3) for k in (-1, 1)])
        held = held.reshape(-1, v.shape[1])[1:]
        lengths, v, y, early = (part.repeat(2, 0)[1:] for part in (lengths / 2, v, y, early))
        y[1::2] = np.nan
    w, feed = (np.column_stack([rows, np.ones(len(rows))]) for rows in (held, v))
    return lengths, w, feed, y, early


def _padded(parts: Sequence[Array], value: float) -> Array:
    table = np.full((max(map(len, parts)), len(parts), *parts[0].shape[1:]), float(value))
    for k, part in enumerate(parts):
        table[: len(part), k] = part
    return table
