"""Cheap approximate runs of a projection, which serve only to choose its basis.

The inputs are constant over each step. The bilinear inputs (the gains) and the step length are
rounded to the nearest of a few levels. Each level needs one step matrix, and each step one product
with it. A parameter is a bilinear input that is constant within each run, and is not rounded. A
design is one set of values of the parameters.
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

#: Number of input values that are averaged in each step, so that a faster oscillation cancels.
_VALUES_PER_STEP = 4
#: In choosing the levels, two step lengths with this ratio are as far apart as the two ends of an
#: input's range.
_LENGTH_RATIO = 4.0
#: Distance between designs in choosing the levels; it exceeds any distance between step lengths.
_DESIGN_DISTANCE = 100.0
#: Number of input levels for each design, and again for each of its gains that varies in time.
_LEVELS_PER_DESIGN = 4
#: Decades of a parameter over which one set of LU factors can estimate the designs' errors.
_DECADES_PER_CLUSTER = 2
#: Maximum number of clusters of designs, as each cluster needs its own LU factors.
_MAX_CLUSTERS = 6
#: Largest phase advance of a mode in one substep, in radians, so that SDIRK does not damp it.
_MAX_RADIANS_PER_SUBSTEP = 0.25
#: A step has at least 2 to this power substeps; with fewer, fast modes would ring.
_MIN_DOUBLINGS = 2
#: A step has at most 2 to this power substeps.
_MAX_DOUBLINGS = 14
#: A mode with -h Re λ above this value dies out within a step h, and need not be resolved.
_MAX_DECAY_EXPONENT = 10.0


def held_steps(signals: Sequence[Signal], pieces: Array) -> tuple[Array, Array]:
    """Split each sample interval j into `pieces[j]` equal steps, and average the signals on each.

    Returns the mean inputs (traces, steps, m) and the step lengths (traces, steps).
    """
    intervals = np.diff(signals[0].times)
    index = np.repeat(np.arange(len(intervals)), pieces)
    place, counts = np.arange(len(index)) - np.searchsorted(index, index), pieces[index]
    # The signals are evaluated at randomly shifted times, which alias with no period.
    jitter = np.random.default_rng(0).random((len(index), _VALUES_PER_STEP))
    within = (np.arange(_VALUES_PER_STEP) + jitter) / _VALUES_PER_STEP
    fractions = (place[:, None] + within) / counts[:, None]
    held = np.array([signal.within(index, fractions).mean(1) for signal in signals])
    return held, np.tile(intervals[index] / counts, (len(signals), 1))


class Schedule:
    """The steps of all traces, with their gains and lengths rounded to a few levels.

    `levels` (traces, steps) gives each step's level. `inputs` (traces, steps, m + 1) holds the
    rounded inputs, and a final 1 that multiplies the drift.
    """

    def __init__(self, held: Array, lengths: Array, bilinear: Sequence[int], levels: int) -> None:
        """Round the inputs `held` (traces, steps, m) and `lengths` (traces, steps) to `levels`.

        `bilinear` lists the inputs that have an N_k. Designs may raise the number of levels.
        """
        self.times, steps = np.append(0, lengths.mean(0).cumsum()), held.shape[1]
        self.inputs = np.concatenate([held, np.ones((*held.shape[:2], 1))], axis=2)
        gains = held[:, :, list(bilinear)].reshape(lengths.size, -1)
        lengths, spans = lengths.ravel(), np.ptp(gains, axis=0)
        places = gains / np.where(spans > 0, spans, 1)
        is_parameter = (spans > 0) & ~np.ptp(held[:, :, list(bilinear)], axis=1).any(0)
        # Place the designs so far apart that no step is rounded to a level of another design.
        for k in np.flatnonzero(is_parameter):
            places[:, k] = _DESIGN_DISTANCE * np.unique(gains[:, k], return_inverse=True)[1]
        #: The groups of traces that share an error scale: one group of all traces, or a group for
        #: each trace if there are parameters.
        self.groups = [slice(None)]
        if is_parameter.any():
            self.groups = [slice(k, k + 1) for k in range(len(held))]
            designs = len(np.unique(gains[::steps, is_parameter], axis=0))
            varying = (spans[~is_parameter] > 0).sum()
            levels = max(levels, designs * _LEVELS_PER_DESIGN * (1 + varying))
        places = np.column_stack([places, np.log(lengths) / math.log(_LENGTH_RATIO)])
        chosen, nearest = far_apart(places, levels)
        self.levels = nearest.reshape(held.shape[:2])
        # B u must use the rounded inputs too, because it may cancel large terms u_k N_k x.
        self.inputs[:, :, list(bilinear)] = gains[chosen][self.levels]
        #: The gains at which the plant is factored: their mean, and for a parameter its median,
        #: which suits values that span decades.
        self.centre = np.where(is_parameter, np.median(gains[::steps], axis=0), gains.mean(0))
        #: For each level, its gains minus `centre`, and its step length.
        self.level_gains, self.level_lengths = gains[chosen] - self.centre, lengths[chosen]
        self.gains = self.level_gains[self.levels]
        #: For each cluster of traces with similar parameters: their indices, and their median
        #: parameters minus `centre`.
        self.clusters = [
            (some, is_parameter * (np.median(gains[some * steps], axis=0) - self.centre))
            for some in _clusters(gains[::steps, is_parameter])
        ]

    def doublings(self, model: Realization) -> int:
        """The number of halvings of a step that resolves the model's oscillations.

        Only the first two levels are examined, which lie far apart in the inputs' range.
        """
        h, angle = self.level_lengths.max(), _MAX_RADIANS_PER_SUBSTEP * 2**_MIN_DOUBLINGS
        for gains in self.level_gains[:2]:
            A = h * frozen(model, gains)
            # The norm of the skew-symmetric part bounds |Im λ|, which often saves the eigenvalues.
            if np.linalg.norm(A - A.T, 1) > 2 * angle:
                poles = np.linalg.eigvals(A)
                angle = poles.imag[poles.real > -_MAX_DECAY_EXPONENT].max(initial=angle)
        return min(math.ceil(math.log2(angle / _MAX_RADIANS_PER_SUBSTEP)), _MAX_DOUBLINGS)


class Propagators:
    """The step maps at each level of a schedule, for a model with A taken at `Schedule.centre`."""

    def __init__(self, schedule: Schedule, model: Realization, doublings: int) -> None:
        # The time integrals of the outputs are appended as states. Their rows of Φ give the forcing
        # of the adjoint states over a step.
        k, p = model.order, len(model.C)
        F = np.zeros((1 + len(model.N), k + p, k + p))
        F[0, :k, :k], F[0, k:, :k], F[1:, :k, :k] = model.A, model.C, model.N.stack
        levels = np.insert(schedule.level_gains, 0, 1, axis=1) * schedule.level_lengths[:, None]
        maps = StepTable(F, np.pad(model.B, ((0, p), (0, 0))), levels, doublings).maps
        self._schedule, self._with_outputs = schedule, maps[:, :, :k]
        self._forward = np.delete(maps[:, :k], slice(k, k + p), axis=2) if p else maps

    def states(self, starts: Array) -> Array:
        """The states (traces, times, k) of all runs, including the initial states `starts`."""
        return _march(self._forward, self._schedule.levels, starts, self._schedule.inputs)

    def adjoints(self, scales: Array) -> tuple[Array, Array]:
        """The adjoint states at the start of each step, and the noise that drives them.

        The noise is white, with a channel for each output, divided by that output's scale.
        """
        levels, maps = self._schedule.levels, np.ascontiguousarray(self._with_outputs.mT)
        noise = np.random.default_rng(0).standard_normal((*levels.shape, len(scales))) / scales
        ends = np.zeros((len(levels), maps.shape[1]))
        return _march(maps, levels[:, ::-1], ends, noise[:, ::-1])[:, :0:-1], noise


def _clusters(designs: Array) -> list[Array]:
    """Split the rows of `designs` into clusters, in which each parameter spans few decades.

    Parameters that change sign or take the value 0 are ignored.
    """
    keeps_sign = (designs > 0).all(0) | (designs < 0).all(0)
    logs = np.log10(abs(designs[:, keeps_sign])) / _DECADES_PER_CLUSTER
    count = min(np.ceil(np.ptp(logs, axis=0) - 1e-9).clip(1).prod(), _MAX_CLUSTERS)
    nearest = far_apart(logs, int(count))[1]
    return [np.flatnonzero(nearest == k) for k in range(nearest.max() + 1)]


def frozen(model: Realization, gains: Array) -> Array:
    """The state matrix A + Σ g_k N_k at the constant gains g."""
    return state_matrix(model.A, model.N.stack, gains)


def _march(maps: Array, levels: Array, starts: Array, sources: Array) -> Array:
    """The states of `march`, with the traces on the first axis of the arguments and the result."""
    Z = march(maps, levels.T, starts, sources.swapaxes(0, 1))
    return np.ascontiguousarray(Z[:, :, : starts.shape[1]].swapaxes(0, 1))
