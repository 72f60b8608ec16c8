"""A time grid that consists of a few uniformly spaced pieces, each with its own integrator."""

import itertools
from collections.abc import Callable

import numpy as np

from ..._linalg.matrices import EPS, Array
from .batch import Batch, Blocks
from .sweeps import Sweeps
from .table import Table

#: Maximum number of uniform pieces in a grid, as each piece repeats the integrator's set-up.
_MAX_PIECES = 8
#: Minimum average number of samples per piece, if there are several, to repay that set-up.
_MIN_SAMPLES_PER_PIECE = 16


def even_edges(times: Array) -> list[int] | None:
    """The indices that split `times` into a few pieces, each uniform to rounding; else None."""
    rounding = 8 * EPS * abs(times).max()
    edges = [0, *(1 + np.flatnonzero(abs(np.diff(times, 2)) > 4 * rounding)), len(times) - 1]
    if len(edges) - 1 > np.clip(len(times) // _MIN_SAMPLES_PER_PIECE, 1, _MAX_PIECES):
        return None
    for first, last in itertools.pairwise(edges):
        even, step = np.linspace(times[first], times[last], last - first + 1, retstep=True)
        if abs(times[first : last + 1] - even).max() > min(rounding, 1e-9 * step):
            return None
    return edges


class Pieces:
    """Integrates over the uniform pieces of a grid in turn.

    `make` builds the integrator for a piece, given the piece and its fraction of the work budget.
    """

    def __init__(
        self, batch: Batch, times: Array, make: Callable[[Batch, float], Table | Sweeps]
    ) -> None:
        edges, mean = even_edges(times), np.ptp(times) / batch.steps
        assert edges is not None
        self._spans = [
            (first, last, (times[last] - times[first]) / (last - first) / mean)
            for first, last in itertools.pairwise(edges)
        ]
        parts = [batch.piece(*span) for span in self._spans]
        self._methods = [
            make(part, max(part.steps / batch.steps, 1 / len(parts))) for part in parts
        ]
        self.most_passes = self._methods[0].most_passes
        self.wants_guess = self._methods[0].wants_guess

    def run(self, batch: Batch) -> Blocks:
        """Integrate the batch once over the whole grid, more accurately with each call."""
        starts = batch.starts
        for (first, last, length), method in zip(self._spans, self._methods, strict=True):
            part, starts = batch.piece(first, last, length)._replace(starts=starts), starts.copy()
            for traces, times, X in method.run(part):
                starts[traces] = X[:, -1]
                yield traces, slice(first + times.start, first + times.stop), X
