"""Cheap runs of a projection, which only steer its basis.

The inputs are held over each step, and those that act through N are moved to the nearest of a few
levels. Each level needs one matrix, and each step one product with it. A parameter is an input that
is constant in each run. It keeps its exact values, and each set of them is a design.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._arguments.signals import Signal
from ..._linalg.matrices import Array
from ..._linalg.terms import state_matrix
from ...equation.realization import Realization
from ...stability.points import far_apart
from ...stepping.runs import march
from ...stepping.table import StepTable

#: A step holds the mean of this many values of its input, which averages out a faster wave.
_LOOKS = 4
#: Steps whose lengths differ by this factor are as far apart as the ends of an input's range.
_LENGTH_SPAN = 4.0
#: Designs are farther apart than any step lengths. Each has so many levels, as has each gain in it.
_DESIGN_DISTANCE, _DESIGN_LEVELS = 100.0, 4
#: Factors estimate the errors of designs over so many decades; each cluster costs its own factors.
_DECADES, _MOST_CLUSTERS = 2, 6
#: A substep turns an oscillation by this angle at most, so that the method does not damp it.
_ANGLE = 0.25
#: A step is halved this often, at least and at most; fewer substeps leave fast modes ringing.
_FEWEST_DOUBLINGS, _MOST_DOUBLINGS = 2, 14
#: A mode that decays by more than e to this power within a step need not be followed.
_GONE = 10.0


def held_steps(signals: Sequence[Signal], pieces: Array) -> tuple[Array, Array]:
    """The means (traces, steps, m) of signals over equal `pieces` of each interval; the lengths."""
    intervals = np.diff(signals[0].times)
    index = np.repeat(np.arange(len(intervals)), pieces)
    place, counts = np.arange(len(index)) - np.searchsorted(index, index), pieces[index]
    jitter = np.random.default_rng(0).random((len(index), _LOOKS))  # in step with no period
    fractions = (place[:, None] + (np.arange(_LOOKS) + jitter) / _LOOKS) / counts[:, None]
    held = np.array([signal.within(index, fractions).mean(1) for signal in signals])
    return held, np.tile(intervals[index] / counts, (len(signals), 1))


class Schedule:
    """The steps of all traces. `inputs` (traces, steps, m + 1) ends with a 1, for the drift."""

    def __init__(self, held: Array, lengths: Array, bilinear: Sequence[int], levels: int) -> None:
        """For the inputs (traces, steps, m), in steps of these lengths (traces, steps)."""
        self.times, steps = np.append(0, lengths.mean(0).cumsum()), held.shape[1]
        self.inputs = np.concatenate([held, np.ones((*held.shape[:2], 1))], axis=2)
        gains = held[:, :, list(bilinear)].reshape(lengths.size, -1)
        lengths, spans = lengths.ravel(), np.ptp(gains, axis=0)
        places = gains / np.where(spans > 0, spans, 1)
        is_parameter = (spans > 0) & ~np.ptp(held[:, :, list(bilinear)], axis=1).any(0)
        for k in np.flatnonzero(is_parameter):  # so far apart that no design takes another's level
            places[:, k] = _DESIGN_DISTANCE * np.unique(gains[:, k], return_inverse=True)[1]
        #: The traces whose errors count together: all, or each on its own if they are designs.
        self.groups = [slice(None)]
        if is_parameter.any():
            self.groups = [slice(k, k + 1) for k in range(len(held))]
            designs = len(np.unique(gains[::steps, is_parameter], axis=0))
            levels = max(levels, designs * _DESIGN_LEVELS * (1 + (spans[~is_parameter] > 0).sum()))
        places = np.column_stack([places, np.log(lengths) / math.log(_LENGTH_SPAN)])
        chosen, nearest = far_apart(places, levels)
        self.levels = nearest.reshape(held.shape[:2])
        # B takes the moved inputs too, as its terms may cancel large ones of N.
        self.inputs[:, :, list(bilinear)] = gains[chosen][self.levels]
        #: The mean of the inputs that act through N; for a parameter, the middle of its decades.
        self.centre = np.where(is_parameter, np.median(gains[::steps], axis=0), gains.mean(0))
        #: Each level's deviations from the centre, and its step length.
        self.level_gains, self.level_lengths = gains[chosen] - self.centre, lengths[chosen]
        self.gains = self.level_gains[self.levels]
        #: Traces with similar parameters, and the deviation of their middle from the centre.
        self.clusters = [
            (some, is_parameter * (np.median(gains[some * steps], axis=0) - self.centre))
            for some in _clusters(gains[::steps, is_parameter])
        ]

    def doublings(self, model: Realization) -> int:
        """How often to halve the steps, for the oscillations at the first, outermost levels."""
        h, angle = self.level_lengths.max(), _ANGLE * 2**_FEWEST_DOUBLINGS
        for gains in self.level_gains[:2]:
            A = h * frozen(model, gains)
            if np.linalg.norm(A - A.T, 1) > 2 * angle:  # else no pole turns that fast
                poles = np.linalg.eigvals(A)
                angle = poles.imag[poles.real > -_GONE].max(initial=angle)
        return min(math.ceil(math.log2(angle / _ANGLE)), _MOST_DOUBLINGS)


class Propagators:
    """The maps over one step at each level, for a model whose A is that at the centre."""

    def __init__(self, schedule: Schedule, model: Realization, doublings: int) -> None:
        # The integrals of the outputs are further states, whose rows of Φ the adjoints need.
        k, p = model.order, len(model.C)
        F = np.zeros((1 + len(model.N), k + p, k + p))
        F[0, :k, :k], F[0, k:, :k], F[1:, :k, :k] = model.A, model.C, model.N.stack
        levels = np.insert(schedule.level_gains, 0, 1, axis=1) * schedule.level_lengths[:, None]
        maps = StepTable(F, np.pad(model.B, ((0, p), (0, 0))), levels, doublings).maps
        self._schedule, self._with_outputs = schedule, maps[:, :, :k]
        self._forward = np.delete(maps[:, :k], slice(k, k + p), axis=2) if p else maps

    def states(self, starts: Array) -> Array:
        """The states (traces, times, k), from the starts on."""
        return _march(self._forward, self._schedule.levels, starts, self._schedule.inputs)

    def adjoints(self, scales: Array) -> tuple[Array, Array]:
        """The adjoint states at the start of each step, and the noise that drives them.

        Each output's noise is white, in inverse proportion to its scale.
        """
        levels, maps = self._schedule.levels, np.ascontiguousarray(self._with_outputs.mT)
        noise = np.random.default_rng(0).standard_normal((*levels.shape, len(scales))) / scales
        ends = np.zeros((len(levels), maps.shape[1]))
        return _march(maps, levels[:, ::-1], ends, noise[:, ::-1])[:, :0:-1], noise


def _clusters(designs: Array) -> list[Array]:
    """The rows, split so that no parameter of one sign spans many decades within a part."""
    logs = np.log10(abs(designs[:, (designs > 0).all(0) | (designs < 0).all(0)])) / _DECADES
    count = min(np.ceil(np.ptp(logs, axis=0) - 1e-9).clip(1).prod(), _MOST_CLUSTERS)
    nearest = far_apart(logs, int(count))[1]
    return [np.flatnonzero(nearest == k) for k in range(nearest.max() + 1)]


def frozen(model: Realization, gains: Array) -> Array:
    """The state matrix at constant inputs."""
    return state_matrix(model.A, model.N.stack, gains)


def _march(maps: Array, levels: Array, starts: Array, sources: Array) -> Array:
    """`march` for arrays whose first axis is the trace."""
    Z = march(maps, levels.T, starts, sources.swapaxes(0, 1))
    return np.ascontiguousarray(Z[:, :, : starts.shape[1]].swapaxes(0, 1))
