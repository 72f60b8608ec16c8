"""The split of a log into training, validation and test samples, and the result of a test."""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array
from ..fitting.fit import FitResult
from ..fitting.records import Record, padded_runs, scored

#: The roles of a sample: training, validation (which chooses among models), and the final test.
TRAIN, CHOOSE, TEST = range(3)
#: The samples after the runs' warm-ups are cut into 20 contiguous pieces, which get these roles.
#: More pieces let each role see all operating points, but short pieces resemble their neighbours.
_ROLES = np.tile([TRAIN, CHOOSE, TRAIN, TRAIN, TEST], 4)
#: Maximum length of a run relative to the mean length. A longer run is split, because all runs are
#: padded to the length of the longest.
_MAX_LENGTH_RATIO = 3
#: Measured output values that a log needs per unknown of the model; about two of them train it.
_VALUES_PER_UNKNOWN = 3


class Tested(NamedTuple):
    """A final model, with the error measures and stability verdicts for its report."""

    result: FitResult
    error: float
    peaks: Array
    linear_error: float
    stable_switching: bool | None
    #: The factor by which enforcing stability under switching inputs raised the error.
    price: float
    #: The estimated relative output error due to the uncertainty of the fitted coefficients.
    spread: float
    stable_in_range: bool


class Pieces:
    """A log with inputs in [-1, 1], cut into contiguous pieces for training, validation and test.

    Attributes
    ----------
    numbers
        The number of the piece that each sample is in, as (steps, runs); -1 in a run's warm-up.
    roles
        TRAIN, CHOOSE or TEST for each sample, as (steps, runs). The warm-up counts as TRAIN.
    counts
        For each role, the number of measured values of each output.
    """

    def __init__(self, records: list[Record], hold: bool) -> None:
        longest = _MAX_LENGTH_RATIO * np.mean([len(record.times) for record in records])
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
        #: Whether each sample is a test sample, with the records concatenated.
        self.is_test = np.concatenate([roles[: len(run.times)] == TEST for roles, run in own])
        self.values = int(np.sum(self.counts))

    def needed(self, order: int) -> int:
        """The number of measured output values that a fit of this order needs."""
        m, p = self.inputs, len(self.counts[0])
        unknowns = order * (m * order + m + 1 + p + len(self.records)) + p * (m + 1)
        return _VALUES_PER_UNKNOWN * unknowns

    def of_role(self, role: int) -> list[Array]:
        """A mask (steps, runs) of the samples of each piece that has this role."""
        return [self.numbers == k for k in np.flatnonzero(role == _ROLES)]

    def worst(self, misses: Array, parts: list[Array]) -> float:
        """The largest relative RMS error over all models, outputs and `parts` of the log.

        `misses` are residuals, as (models, steps, runs, outputs). Each part is a mask (steps,
        runs).
        """
        weights = self.runs.weights
        means = [(misses[:, k] ** 2).sum(1) / weights[k].sum(0).clip(1) for k in parts]
        return math.sqrt(np.max(means * self.runs.mix.diagonal() ** 2 * weights.sum((0, 1))))
