"""A data set from plain arrays: records of times, held inputs and outputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import TINY, Array
from ..stepping.runs import HeldRuns
from .data import DataSet, Runs

#: This share of a validation run gives its start, and is not scored. Less would not pin down the
#: slow states, and more would leave too little to judge by.
WARM_UP = 0.1


class Record(NamedTuple):
    """Times (T,), inputs v (T, m) that hold until the next time, and outputs (T, p) or NaN."""

    times: Array
    inputs: Array
    outputs: Array


def data_set(training: Sequence[Record], validation: Sequence[Record]) -> DataSet:
    """Records of any lengths, from unknown starts, in which every input may be bilinear."""
    horizon = max(float(np.ptp(record.times)) for record in training)
    runs = padded_runs(training, 0), padded_runs(validation, WARM_UP)
    return DataSet(*runs, horizon, free_feedthrough=True, free_starts=True)


def padded_runs(records: Sequence[Record], warm_up: float) -> Runs:
    """The first step has the length 0, so that the state after step j is that at sample j."""
    steps = max(len(record.times) for record in records)

    def padded(parts: list[Array], value: float = 0) -> Array:
        table = np.full((steps, len(parts), *parts[0].shape[1:]), float(value))
        for k, part in enumerate(parts):
            table[: len(part), k] = part
        return table

    v = padded([record.inputs for record in records])
    y = padded([record.outputs for record in records], np.nan)
    lengths = padded([np.diff(record.times, prepend=record.times[0]) for record in records])
    early = np.arange(steps)[:, None] < [warm_up * len(record.times) for record in records]
    feed, known = np.insert(v, v.shape[2], 1, axis=2), ~np.isnan(y)
    held = HeldRuns(np.roll(feed, 1, axis=0), np.arange(len(records)), lengths, v.shape[2])
    y, scored = np.where(known, y, 0), known & ~early[:, :, None]
    mean = (scored * y).sum((0, 1)) / scored.sum((0, 1))
    mix = np.diag(1 / (np.linalg.norm(scored * (y - mean), axis=(0, 1)) + TINY))
    return Runs(held, y, 1.0 * scored, mix, feed, 1.0 * (known ^ scored) if warm_up else None)
