"""A data set from plain arrays: records of times, inputs and outputs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import TINY, Array
from ..stepping.long_runs import LongRuns
from .data import DataSet, Runs
from .output_error import output_scales

#: This share of a run gives its start, and is not scored. Less would not pin down the slow states,
#: and more would leave too little to judge by.
WARM_UP = 0.1
#: A short run gives up to a third, for so many samples: several for each state of a small model.
_FEW = 10
#: Steps that differ by so many units in the last place of the times are equally long.
_ROUNDING = 4


class Record(NamedTuple):
    """Times (T,), inputs (T, m), and outputs (T, p) or NaN."""

    times: Array
    inputs: Array
    outputs: Array


def data_set(training: Runs, validation: Runs) -> DataSet:
    """Runs from unknown starts, of a model with any feedthrough."""
    horizon = float(training.held.lengths.sum(0).max())
    return DataSet(training, validation, horizon, free_feedthrough=True, free_starts=True)


def padded_runs(
    records: Sequence[Record],
    bilinear: int,
    hold: bool = True,
    exact: bool = False,
    to_v: Callable[[Array], Array] = np.asarray,
) -> Runs:
    """Records of any lengths, in which all samples count, over the variation of them all.

    The first step has the length 0, so that the state after it is the start. Inputs that do not
    `hold` are linear between samples, and each interval then takes two steps. `to_v` gives the
    model's inputs for rows of the records'.
    """
    columns = zip(*(_steps(record, hold, to_v) for record in records), strict=True)
    lengths, w, feed, y, early = map(_padded, columns, (0, 0, 0, np.nan, 0))
    known = ~np.isnan(y)
    sizes = [output_scales(y[known[:, :, k], k][None])[0] for k in range(y.shape[2])]
    mix = np.diag(1 / np.where(np.greater(sizes, TINY), sizes, 1))
    held = LongRuns(w, lengths, bilinear, exact)
    return Runs(held, np.where(known, y, 0), 1.0 * known, mix, feed, known * early[:, :, None])


def scored(runs: Runs) -> Array:
    """Which values (steps, runs, outputs) are measured, and come after the warm-up."""
    return np.greater(runs.weights, np.asarray(runs.warm_up))


def scoring(runs: Runs, samples: Array) -> Runs:
    """The runs in which only these (steps, runs) count, over the same variation as before."""
    weights = runs.weights * samples[:, :, None]
    mix = runs.mix * np.sqrt(runs.weights.sum((0, 1)) / weights.sum((0, 1)))
    return replace(runs, weights=weights, mix=mix)


def _steps(record: Record, hold: bool, to_v: Callable[[Array], Array]) -> tuple[Array, ...]:
    """For each step: its length and inputs w; and at its end w, y and whether that is early."""
    times, u, y = record
    lengths, usual = np.diff(times, prepend=times[0]), np.median(np.diff(times))
    lengths[1:][abs(lengths[1:] - usual) <= _ROUNDING * np.spacing(abs(times).max())] = usual
    measured = np.cumsum(~np.isnan(y).all(1))
    early: Array = measured - 1 < max(WARM_UP * measured[-1], min(_FEW, measured[-1] / 3))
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
