"""Plans runs with piecewise constant inputs: their number, time steps and input levels.

A level is one value of the bilinear inputs. Each pair of a level and a step length costs one
time-step matrix, so the inputs are rounded to few levels.

If the inputs may jump, a run ends in a tail: a few geometrically shrinking steps, with a jump of
the inputs at each. The tail reveals modes that decay within one regular step.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import TINY, Array, is_symmetric
from ...stability.points import corners, far_apart
from ...stepping.model import Model
from ...stepping.runs import HeldRuns
from ...worst_input.runs import Run
from .scenario import MAX_RUN_RADIANS, Purpose, Scenario

#: Limits on the number of time steps in a run, on each of its time scales. Between them, the
#: fastest input or resonance sets the number.
_MIN_STEPS, _MAX_STEPS = 300, 2048
#: Approximate limit on the samples per run at which a finely sampled recording is read. That takes
#: about a megabyte for each run.
_MAX_RECORDING_SAMPLES = 2**16
#: Largest number of different step lengths in the tail, the shrinking steps at the end of a run.
_MAX_TAIL_SCALES = 12
#: Number of steps of each length in the tail of a run.
_TAIL_STEPS_PER_SCALE = 3
#: Ratio of successive step lengths in the tail of a run.
_TAIL_STEP_RATIO = 4.0
#: Number of corners of the range among which the bilinear inputs jump in the tail of a run. Each
#: corner costs one time-step matrix for every step length.
_TAIL_CORNERS = 8
#: Weight of a run's tail (its final, shrinking steps) in the squared error, where each regular time
#: scale has the weight 1.
TAIL_WEIGHT = 0.03
#: Number of steps of each length when a worst-case run is replayed on a large plant.
_REPLAY_STEPS_PER_SCALE = 6
#: Length of the first step of each pair (see `fit_runs`), relative to the mean step length.
#: Successive runs cycle through these values.
_FIRST_OF_PAIR_LENGTHS = (1, 1 / 4, 1 / 20)
#: Phase advance per time step of the plant's fastest resonance, in radians. It can be large,
#: because the steps only have to sample the oscillation, not to integrate it.
_RESONANCE_RADIANS_PER_STEP = 1.5
#: Fraction of an output's step response that a resonance must make up to affect the step length.
_MIN_RESONANCE_FRACTION = 0.01
#: Number of training runs for a plant with one input. Runs with more than `_MIN_STEPS` steps are
#: fewer in proportion, down to half.
_TRAINING_RUNS = 64
#: Additional training runs for each input after the first, and again for each parameter.
_EXTRA_TRAINING_RUNS = 8
#: Largest number of training runs.
_MAX_TRAINING_RUNS = 128
#: Number of runs whose residuals build the projection basis of a large plant.
_BASIS_RUNS = 32
#: Number of probe runs for a plant with one input: two for each entry of `shapes.HARSH`.
_PROBE_RUNS = 16
#: Additional probe runs for each further input, and additional basis runs for each parameter.
_EXTRA_RUNS_PER_INPUT = 8
#: In every eighth run that builds a basis, the bilinear inputs switch between their limits at every
#: step.
_RUNS_PER_FAST_RUN = 8
#: Number of input levels per bilinear input that all probe runs share. It is doubled for inputs
#: that cannot jump.
_PROBE_LEVELS = 6
#: Number of input levels per bilinear input in the probe runs of a plant with parameters, where
#: each set of parameter values needs its own time-step matrices.
_PROBE_LEVELS_PER_DESIGN = 3
#: Number of distinct values of the bilinear inputs, per training run.
_LEVELS_PER_RUN = 12
#: Number of distinct values of the bilinear inputs, per training run, if the inputs cannot jump. A
#: coarse staircase would misrepresent them.
_LEVELS_PER_SMOOTH_RUN = 24
#: Grids to which the inputs may be rounded, finest first, as numbers of intervals in [0, 1].
_FINE_GRIDS = (64, 32, 16, 8)
#: Further grids that are used only for inputs that may jump, as they turn a smooth input into a
#: staircase.
_COARSE_GRIDS = (4, 2, 1)
#: A resonance whose time constant τ is below 1/30 of the run's length T is discounted by the factor
#: √(30 τ / T).
_SHORT_LIVED_FRACTION = 1 / 30


class Plan(NamedTuple):
    """Runs with piecewise constant inputs, and the weight of each sample in the error."""

    held: HeldRuns
    #: The index of each run's group; see `Scenario.groups`.
    groups: Array
    #: The index of each step's time scale in `Scenario.spans`. The tail has the next higher index.
    spans: Array
    #: The weight (steps, runs) of each sample, in proportion to the length of its step. Every pair
    #: of a group and a time scale, except the tail, has the same total. All weights sum to 1.
    shares: Array
    #: The scaled inputs (runs, count) in the first step, which include each run's parameter values.
    firsts: Array


def fit_runs(scenario: Scenario, plant: Model, tail_weight: float | None) -> list[Plan]:
    """The plans of the training runs and of the validation runs.

    There are half as many validation runs, or equally many if there are parameter values to cover.

    Equal steps cannot show how fast a mode is that decays within one step. So each run ends in a
    tail of shrinking steps, whose weight in the squared error is `tail_weight`. If that is None,
    the steps come in pairs instead, which share their input, and of which the first is short. Such
    a run begins with a step of length 0, which samples the initial outputs.
    """
    in_pairs = tail_weight is None
    resonance = _fastest_resonance(plant, scenario.horizon * scenario.spans[0])
    steps = count_steps(scenario, resonance * (1 + in_pairs))
    steps += steps % 2 * in_pairs
    runs = count_runs(scenario, steps)
    fastest = 0 if in_pairs else abs(np.linalg.eigvals(plant.F[0])).max()
    plans = []
    for purpose, count in enumerate([runs, runs if scenario.has_designs else runs // 2]):
        v, lengths = _steps(scenario, purpose, count, steps, in_pairs)
        # Parameters are not rounded, as their values may be decades below any grid's spacing.
        free, is_smooth = _free_inputs(scenario)
        sharing = 1 if len(free) < scenario.scaling.bilinear else count
        levels = sharing * (_LEVELS_PER_SMOOTH_RUN if is_smooth else _LEVELS_PER_RUN)
        for some in (slice(k, k + sharing) for k in range(0, count, sharing)):
            v[:, some, free] = coarsened(v[:, some, free], levels, is_smooth)
        if in_pairs:
            v, lengths = np.vstack([v[:1], v]), np.vstack([0 * lengths[:1], lengths])
        plans.append(_plan(scenario, purpose, v, lengths, fastest, tail_weight or 0))
    return plans


def probe_runs(scenario: Scenario, fastest_rate: float) -> Plan:
    """The plan of the probe runs, which are fewer and have fewer levels than those of a fit.

    They suit a large model. `fastest_rate` bounds the magnitude of its poles, in rad/s.
    """
    runs = _PROBE_RUNS + _EXTRA_RUNS_PER_INPUT * (len(scenario.rates) - 1)
    runs = max(min(runs, _MAX_TRAINING_RUNS // 2), len(scenario.starts))
    v, lengths = _steps(scenario, Purpose.VALIDATION, runs, count_steps(scenario), False)
    free, is_smooth = _free_inputs(scenario)
    levels = _PROBE_LEVELS_PER_DESIGN if scenario.has_designs else _PROBE_LEVELS * (1 + is_smooth)
    v[:, :, free] = _palette(v[:, :, free], levels * len(free) or 1)
    return _plan(scenario, Purpose.VALIDATION, v, lengths, fastest_rate, TAIL_WEIGHT)


def basis_runs(scenario: Scenario, fastest_rate: float) -> HeldRuns:
    """The runs that build the basis of a large plant, at least one for each initial state."""
    runs = _BASIS_RUNS + _EXTRA_RUNS_PER_INPUT * len(scenario.designs.columns)
    runs = max(runs, len(scenario.starts))
    v, lengths = _steps(scenario, Purpose.TRAINING, runs, count_steps(scenario), False)
    if scenario.may_step:  # The worst input is often bang-bang at a high rate.
        switching = np.flatnonzero(np.isinf(scenario.rates[: scenario.scaling.bilinear]))
        v[:, 1::_RUNS_PER_FAST_RUN, switching] = (-1.0) ** np.arange(len(v))[:, None, None]
    return _plan(scenario, Purpose.TRAINING, v, lengths, fastest_rate, TAIL_WEIGHT).held


def replay_runs(scenario: Scenario, runs: list[Run], fastest_rate: float) -> HeldRuns:
    """Coarse versions of `runs`, for simulation on a large plant.

    They have few input levels and step lengths, as each pair of them needs a sparse factorization.
    The steps shrink towards the end of the run.
    """
    longest = scenario.horizon * (1 - 1 / _TAIL_STEP_RATIO) / _REPLAY_STEPS_PER_SCALE
    scales = np.append(longest, _tail_scales(longest, fastest_rate))
    s, lengths = _resampled(runs, np.repeat(scales, _REPLAY_STEPS_PER_SCALE))
    free = _free_inputs(scenario)[0]
    s[:, :, free] = _palette(s[:, :, free], 1 + len(free))
    held = _held(scenario, s, np.array([run.start for run in runs]), lengths)
    held.halvings = 0
    return held


def on_steps(scenario: Scenario, runs: list[Run], steps: Array) -> HeldRuns:
    """`runs` with piecewise constant inputs on the step lengths `steps`, aligned at their ends."""
    s, lengths = _resampled(runs, steps)
    return _held(scenario, s, np.array([run.start for run in runs]), lengths)


def _resampled(runs: list[Run], steps: Array) -> tuple[Array, Array]:
    """Sample `runs` on the step lengths `steps`, so that all runs end with the last step.

    Returns the scaled inputs (steps, runs, count) at the midpoints of the steps, or for the last
    step at its end, and the lengths (steps, runs). A step before the beginning of a run has length
    0.
    """
    left = np.append((np.cumsum(steps[::-1])[::-1] - steps / 2)[:-1], 0)
    s = [run.s[np.searchsorted(run.times, run.times[-1] - left)] for run in runs]
    return np.stack(s, 1), steps[:, None] * (left[:, None] <= [run.times[-1] for run in runs])


def _tail_scales(longest: float, fastest_rate: float) -> Array:
    """Step lengths that shrink geometrically from below `longest` to about 1 / fastest_rate."""
    count = math.ceil(math.log(max(longest * fastest_rate, 1), _TAIL_STEP_RATIO))
    return np.asarray(longest / _TAIL_STEP_RATIO ** np.arange(1, min(count, _MAX_TAIL_SCALES) + 1))


def _held(scenario: Scenario, s: Array, starts: Array, lengths: Array) -> HeldRuns:
    w = np.insert(scenario.region.inputs(s), len(scenario.derived.moving), 1, axis=2)
    return HeldRuns(w, starts, lengths, scenario.derived.bilinear)


def _free_inputs(scenario: Scenario) -> tuple[Array, bool]:
    """The indices of the bilinear inputs that are not parameters, and whether any cannot jump."""
    free = np.setdiff1d(np.arange(scenario.scaling.bilinear), scenario.designs.columns)
    return free, bool(len(scenario.bands) or np.isfinite(scenario.rates[free]).any())


def _steps(
    scenario: Scenario, purpose: int, runs: int, steps: int, in_pairs: bool
) -> tuple[Array, Array]:
    """Random scaled inputs (steps, runs, count), and the step lengths (steps, runs) in seconds."""
    cells, wanted = steps, min(count_samples(scenario), _MAX_RECORDING_SAMPLES // 2)
    if wanted > steps:
        cells = steps // 2 * 2 ** math.ceil(math.log2(2 * wanted / (steps // 2)))
    v = scenario.draw(purpose, runs, (np.arange(cells) + 0.5) / cells)
    lengths = np.repeat(scenario.spans, steps)[:, None] * np.ones(runs)
    if cells > steps:
        fine, v = v, np.empty((len(lengths), *v.shape[1:]))
        for span, run in np.ndindex(len(scenario.spans), runs):
            some = slice(span * steps, (span + 1) * steps)
            v[some, run], counts = _graded(fine[span * cells : (span + 1) * cells, run], steps)
            lengths[some, run] *= counts
    elif in_pairs:
        firsts = np.resize(_FIRST_OF_PAIR_LENGTHS, runs)
        v[1::2] = v[::2]
        lengths[::2] *= firsts
        lengths[1::2] *= 2 - firsts
    return v, lengths * scenario.horizon / cells


def _plan(
    scenario: Scenario, purpose: int, v: Array, lengths: Array, fastest_rate: float, weight: float
) -> Plan:
    """The `Plan` for the scaled inputs v and these step lengths.

    If the inputs may jump, a tail with this `weight` is appended. The tail's steps shrink to the
    time constant 1 / fastest_rate.
    """
    v, (steps, runs) = scenario.with_landmarks(v), lengths.shape
    spans = np.arange(steps) * len(scenario.spans) // steps
    # Renumber the groups so that none is empty.
    groups = np.unique(scenario.groups(purpose, runs), return_inverse=True)[1]
    counts = lengths.cumsum(0) - lengths / 1e6 >= scenario.counts_from
    counts[-2:] = True
    shares = counts * np.where(lengths > 0, lengths, lengths[1:].max(0))
    cells = groups * len(scenario.spans) + spans[:, None]
    shares = shares / np.where(counts, np.bincount(cells.ravel(), shares.ravel())[cells], 1)
    scales = _tail_scales(lengths[: steps // len(scenario.spans)].max(), fastest_rate)
    if scenario.may_step and len(scales):
        jumping, ends = np.isinf(scenario.rates), np.repeat(scales, _TAIL_STEPS_PER_SCALE)
        rng, tail = np.random.default_rng(purpose), np.tile(v[-1], (len(ends), 1, 1))
        tail[:, :, jumping] = rng.choice([-1, 1], (len(ends), runs, jumping.sum()))
        free = np.flatnonzero(jumping[: scenario.scaling.bilinear])
        levels = corners(len(free), _TAIL_CORNERS)[bool(len(free)) :]
        tail[:, :, free] = rng.choice(levels, tail.shape[:2])
        share = weight / len(ends) / np.bincount(groups)[groups]
        v, lengths = np.vstack([v, tail]), np.vstack([lengths, np.outer(ends, np.ones(runs))])
        shares = np.vstack([shares, np.tile(share, (len(ends), 1))])
        spans = np.append(spans, np.full(len(ends), len(scenario.spans)))
    held = _held(scenario, v, scenario.start_of(purpose, runs), lengths)
    return Plan(held, groups, spans, shares / shares.sum(), v[0])


def _graded(v: Array, steps: int) -> tuple[Array, Array]:
    """Average the finely sampled input v over `steps` steps of adaptive length.

    Returns the means, and the number of samples in each step. Starting from steps / 2 equal steps,
    those in which the input changes or has just changed are bisected repeatedly. So a short pulse
    is kept, and the steps after it grow as the fast modes decay.
    """
    size = len(v) // (steps // 2)
    edges, scores, middles = np.arange(0, len(v) + 1, size), [], []
    change = abs(np.diff(v, axis=0, prepend=v[:1] + 1)).max(1, initial=0)
    while size > 1:
        # The second term breaks ties in favour of bisecting the longer step.
        moved = change.reshape(-1, size).sum(1) + size / len(v)
        scores.append(np.convolve(moved, np.ones(3))[:-2])
        middles.append(np.arange(size // 2, len(v), size))
        size //= 2
    cuts = np.concatenate(middles)[np.argsort(-np.concatenate(scores), kind="stable")]
    edges = np.sort(np.append(edges, cuts[: steps - steps // 2]))
    return np.add.reduceat(v, edges[:-1]) / np.diff(edges)[:, None], np.diff(edges)


def count_runs(scenario: Scenario, steps: int) -> int:
    """The number of training runs. Parameters need more, as a run has only one value of each."""
    rates, starts = scenario.rates, len(scenario.starts)
    extra = _EXTRA_TRAINING_RUNS * (max(len(rates) - 1, 0) + int((rates == 0).sum()))
    wanted = max(_TRAINING_RUNS + extra, 2 * starts, 2 * scenario.recordings.count)
    runs = min(wanted, _MAX_TRAINING_RUNS) if len(rates) else 2 * starts
    return max(runs * _MIN_STEPS // (steps * len(scenario.spans)), runs // 2, 2)


def count_samples(scenario: Scenario) -> int:
    """The number of equal steps per run that would resolve the recordings; 0 if there are none."""
    if not (scenario.recordings.count and len(scenario.rates)):
        return 0
    spacing = np.diff(scenario.recordings.times).min()
    return round(min(scenario.horizon / spacing, _MAX_RECORDING_SAMPLES))


def count_steps(scenario: Scenario, resonance: float = 0) -> int:
    """The number of steps per time scale that resolves the inputs and a `resonance` in rad/s."""
    for_inputs = scenario.fastest * _MAX_STEPS / MAX_RUN_RADIANS
    rate = max(for_inputs, resonance / _RESONANCE_RADIANS_PER_STEP)
    return int(np.clip(scenario.horizon * rate, _MIN_STEPS, _MAX_STEPS))


def _fastest_resonance(plant: Model, horizon: float) -> float:
    """The highest frequency, in rad/s, of a lightly damped mode that shows in an output.

    The poles are those for inputs in the middle of the range. Without such a mode, the result is 0.
    """
    if is_symmetric(plant.F[0]):
        return 0.0
    poles, V = la.eig(plant.F[0])
    rates = np.column_stack([plant.G, plant.F[0] @ plant.starts.T])
    shares = abs(plant.C @ V) * np.linalg.norm(np.linalg.lstsq(V, rates)[0], axis=1)
    shares /= np.maximum(abs(poles), 1 / horizon)  # each mode's amplitude in a step response
    totals = shares.sum(1, keepdims=True) + TINY
    lasting = 1 / np.sqrt(np.maximum(-poles.real * horizon * _SHORT_LIVED_FRACTION, 1))
    is_visible = (shares / totals).max(0) * lasting > _MIN_RESONANCE_FRACTION
    return float(poles.imag[is_visible & (poles.imag > -2 * poles.real)].max(initial=0))


def coarsened(v: Array, most: int, is_smooth: bool) -> Array:
    """Round the inputs (steps, runs, count) in [-1, 1] to about `most` distinct rows in all."""
    if not v.shape[2]:
        return v
    # A common grid is tried first, because the runs then share their levels.
    for cells in _FINE_GRIDS if is_smooth else _FINE_GRIDS + _COARSE_GRIDS:
        snapped = np.round(v * cells) / cells
        if len(np.unique(snapped.reshape(-1, v.shape[2]), axis=0)) <= most:
            return snapped
    return np.stack([_palette(run, most // v.shape[1]) for run in v.swapaxes(0, 1)], axis=1)


def _palette(v: Array, count: int) -> Array:
    """Quantize the rows of v to `count` of those rows, chosen by farthest-point sampling."""
    rows = v.reshape(math.prod(v.shape[:-1]), v.shape[-1])
    chosen, nearest = far_apart(rows, count)
    return rows[chosen][nearest].reshape(v.shape)
