"""Which samples of a log train a model, choose it and test it; and what a test shows."""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array
from ..fitting.fit import FitResult
from ..fitting.records import Record, padded_runs, scored

#: The samples after each run's warm-up are cut into pieces that take these roles in turn. Many
#: pieces show each role all operating points, but short ones would resemble their neighbours.
TRAIN, CHOOSE, TEST = range(3)
_ROLES = np.tile([TRAIN, CHOOSE, TRAIN, TRAIN, TEST], 4)
#: A run that is longer than this multiple of the mean is cut, as all are padded to the longest.
_UNEVEN = 3
#: The measured values that a log needs for each unknown, which leaves two of them to train it.
_VALUES_PER_UNKNOWN = 3


class Tested(NamedTuple):
    """A final model, and its figures for the report."""

    result: FitResult
    error: float
    peaks: Array
    linear_error: float
    stable_switching: bool | None
    #: The factor by which stability under switching raised the error.
    price: float
    #: The error under other inputs that is due to what the log leaves undetermined.
    spread: float
    stable_in_range: bool


class Pieces:
    """Records with inputs in [-1, 1], and the part that each of their samples plays.

    Attributes
    ----------
    numbers, roles
        As (steps, runs), the piece of each sample, or -1 in the warm-up; and its role.
    counts
        For each role, the measured values of each output.
    """

    def __init__(self, records: list[Record], hold: bool) -> None:
        longest = _UNEVEN * np.mean([len(record.times) for record in records])
        self.records = [
            Record(*piece)
            for record in records
            for piece in zip(
                *(np.array_split(a, math.ceil(len(a) / longest)) for a in record), strict=True
            )
        ]
        self.hold, self.inputs = hold, records[0].inputs.shape[1]
        self.runs = runs = padded_runs(self.records, 0, hold)
        self.horizon, dealt = float(runs.held.lengths.sum(0).max()), scored(runs).any(2)
        self.numbers = np.full(dealt.shape, -1)
        self.numbers.T[dealt.T] = np.arange(dealt.sum()) * len(_ROLES) // max(dealt.sum(), 1)
        self.roles = np.where(dealt, _ROLES[self.numbers], TRAIN)
        self.counts = [runs.weights[self.roles == k].sum(0) for k in (TRAIN, CHOOSE, TEST)]
        own = zip(self.roles[:: 1 if hold else 2].T, self.records, strict=True)
        #: For each sample of the records in turn, whether it is kept for the test.
        self.is_test = np.concatenate([roles[: len(run.times)] == TEST for roles, run in own])
        self.values = int(np.sum(self.counts))

    def needed(self, order: int) -> int:
        """The measured values that an order needs."""
        m, p = self.inputs, len(self.counts[0])
        unknowns = order * (m * order + m + 1 + p + len(self.records)) + p * (m + 1)
        return _VALUES_PER_UNKNOWN * unknowns

    def of_role(self, role: int) -> list[Array]:
        """The samples of each piece that has this role."""
        return [self.numbers == k for k in np.flatnonzero(role == _ROLES)]

    def worst(self, misses: Array, parts: list[Array]) -> float:
        """The largest simulated error in any part, for misses (models, steps, runs, outputs)."""
        weights = self.runs.weights
        means = [(misses[:, k] ** 2).sum(1) / weights[k].sum(0).clip(1) for k in parts]
        return math.sqrt(np.max(means * self.runs.mix.diagonal() ** 2 * weights.sum((0, 1))))
