"""How many runs a fit gets, how many steps each has, and how many levels their inputs take."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import TINY, Array, is_symmetric
from ...stability.points import corners, far_apart
from ...stepping.model import Model
from ...stepping.runs import HeldRuns
from ...worst_input.runs import Run
from .scenario import MOST_ANGLE, Purpose, Scenario

#: The fewest and the most steps of a run; between them, the fastest signal decides.
_FEWEST_STEPS, _MOST_STEPS = 300, 2048
#: A finer recording is read in up to about so many cells, which take a megabyte for each run.
_MOST_CELLS = 2**16
#: In a tail, the inputs jump at every step. It has up to the first number of time scales, with the
#: second number of steps on each, and each is shorter than the last by the ratio.
_MOST_TAIL_SCALES, _STEPS_PER_SCALE, _TAIL_RATIO = 12, 3, 4.0
#: The corners of the bilinear inputs that it jumps among, as each costs a map on every scale.
_TAIL_CORNERS = 8
#: Its weight in the squared error, beside that of a span.
TAIL_WEIGHT = 0.03
#: A run that is repeated on a large plant has this number of steps on each time scale of a tail.
_REPLAY_STEPS_PER_SCALE = 6
#: The lengths of the first step of a pair, in turn from run to run, in even steps.
_FIRST_OF_PAIR = (1, 1 / 4, 1 / 20)
#: The angle per step of the plant's resonances, which are only sampled.
_RESONANCE_ANGLE = 1.5
#: A resonance counts if it makes up this share of a step response.
_RESONANCE_SHARE = 0.01
#: The training runs for one input, those for each further input or parameter, and the most.
_RUNS, _MORE_RUNS, _MOST_RUNS = 64, 16, 128
#: The runs that steer a basis; the probes, two of each kind; and more for each further input.
_BASIS_RUNS, _PROBE_RUNS, _PER_INPUT = 32, 16, 8
#: In one of this number of a basis's runs, the bilinear inputs jump at every step.
_RUNS_PER_FAST_RUN = 8
#: The probes' levels for each bilinear input, which all runs share; and those within one design.
_PROBE_LEVELS, _PROBE_LEVELS_PER_DESIGN = 6, 3
#: The levels of the bilinear inputs, per run; more where steps in them would be foreign.
_LEVELS, _SMOOTH_LEVELS = 12, 24
#: The grids that the levels may lie on, as cells in half of the range. On the coarse ones a smooth
#: input becomes a staircase.
_FINE, _COARSE = (64, 32, 16, 8), (4, 2, 1)
#: A mode that lasts for less than this share of a run counts less, by the root of its duration.
_BRIEF = 1 / 30


class Plan(NamedTuple):
    """Held runs, and how their samples count."""

    held: HeldRuns
    #: The group of each run, and the span of each step. A tail counts as one more span.
    groups: Array
    spans: Array
    #: The weight (steps, runs) of each sample: by its duration, with the same sum in each group and
    #: span but the tail. The weights add up to 1.
    shares: Array
    #: The coordinates that each run begins with.
    firsts: Array


def fit_runs(scenario: Scenario, plant: Model, tail_weight: float | None) -> list[Plan]:
    """The runs to train on; and half as many for validation, or as many to try more designs.

    Even steps hide how fast a mode is that dies out within one. So the runs end in a tail of ever
    shorter steps, which has this weight beside a span. Without a weight, they take their steps in
    pairs instead: the two have one level, and the first is short. A step of no length then shows
    the outputs at the start.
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
        # A parameter keeps its value, which may lie decades below the spacing of any grid.
        free, is_smooth = _free_inputs(scenario)
        sharing = 1 if len(free) < scenario.scaling.bilinear else count
        levels = sharing * (_SMOOTH_LEVELS if is_smooth else _LEVELS)
        for some in (slice(k, k + sharing) for k in range(0, count, sharing)):
            v[:, some, free] = coarsened(v[:, some, free], levels, is_smooth)
        if in_pairs:
            v, lengths = np.vstack([v[:1], v]), np.vstack([0 * lengths[:1], lengths])
        plans.append(_plan(scenario, purpose, v, lengths, fastest, tail_weight or 0))
    return plans


def probe_runs(scenario: Scenario, fastest_rate: float) -> Plan:
    """Fewer runs with fewer levels, for a large model whose poles reach up to this rate."""
    runs = _PROBE_RUNS + _PER_INPUT * (len(scenario.rates) - 1)
    runs = max(min(runs, _MOST_RUNS // 2), len(scenario.starts))
    v, lengths = _steps(scenario, Purpose.VALIDATION, runs, count_steps(scenario), False)
    free, is_smooth = _free_inputs(scenario)
    levels = _PROBE_LEVELS_PER_DESIGN if scenario.has_designs else _PROBE_LEVELS * (1 + is_smooth)
    v[:, :, free] = _palette(v[:, :, free], levels * len(free) or 1)
    return _plan(scenario, Purpose.VALIDATION, v, lengths, fastest_rate, TAIL_WEIGHT)


def basis_runs(scenario: Scenario, fastest_rate: float) -> HeldRuns:
    """The runs that steer the basis of a large plant. Each start has one at least."""
    runs = max(_BASIS_RUNS + _PER_INPUT * len(scenario.designs.columns), len(scenario.starts))
    v, lengths = _steps(scenario, Purpose.TRAINING, runs, count_steps(scenario), False)
    if scenario.may_step:  # the worst input often switches fast throughout
        switching = np.flatnonzero(np.isinf(scenario.rates[: scenario.scaling.bilinear]))
        v[:, 1::_RUNS_PER_FAST_RUN, switching] = (-1.0) ** np.arange(len(v))[:, None, None]
    return _plan(scenario, Purpose.TRAINING, v, lengths, fastest_rate, TAIL_WEIGHT).held


def replay_runs(scenario: Scenario, runs: list[Run], fastest_rate: float) -> HeldRuns:
    """Runs like these, with few enough levels and lengths of steps to factor a plant for each.

    The steps shrink towards the end.
    """
    longest = scenario.horizon * (1 - 1 / _TAIL_RATIO) / _REPLAY_STEPS_PER_SCALE
    scales = np.append(longest, _tail_scales(longest, fastest_rate))
    s, lengths = _resampled(runs, np.repeat(scales, _REPLAY_STEPS_PER_SCALE))
    free = _free_inputs(scenario)[0]
    s[:, :, free] = _palette(s[:, :, free], 1 + len(free))
    held = _held(scenario, s, np.array([run.start for run in runs]), lengths)
    held.halvings = 0
    return held


def on_steps(scenario: Scenario, runs: list[Run], steps: Array) -> HeldRuns:
    """The runs, held over steps of these lengths. All end with the last step."""
    s, lengths = _resampled(runs, steps)
    return _held(scenario, s, np.array([run.start for run in runs]), lengths)


def _resampled(runs: list[Run], steps: Array) -> tuple[Array, Array]:
    """Coordinates (steps, runs, count) in the steps' middles; and lengths, 0 before a run."""
    left = np.append((np.cumsum(steps[::-1])[::-1] - steps / 2)[:-1], 0)
    s = [run.s[np.searchsorted(run.times, run.times[-1] - left)] for run in runs]
    return np.stack(s, 1), steps[:, None] * (left[:, None] <= [run.times[-1] for run in runs])


def _tail_scales(longest: float, fastest_rate: float) -> Array:
    """Ever shorter steps, from below the longest down to the time constant of this rate."""
    count = math.ceil(math.log(max(longest * fastest_rate, 1), _TAIL_RATIO))
    return np.asarray(longest / _TAIL_RATIO ** np.arange(1, min(count, _MOST_TAIL_SCALES) + 1))


def _held(scenario: Scenario, s: Array, starts: Array, lengths: Array) -> HeldRuns:
    w = np.insert(scenario.region.inputs(s), len(scenario.derived.moving), 1, axis=2)
    return HeldRuns(w, starts, lengths, scenario.derived.bilinear)


def _free_inputs(scenario: Scenario) -> tuple[Array, bool]:
    """The bilinear coordinates that are no parameters, and whether any of them cannot jump."""
    free = np.setdiff1d(np.arange(scenario.scaling.bilinear), scenario.designs.columns)
    return free, bool(len(scenario.bands) or np.isfinite(scenario.rates[free]).any())


def _steps(
    scenario: Scenario, purpose: int, runs: int, steps: int, in_pairs: bool
) -> tuple[Array, Array]:
    """The coordinates (steps, runs, count) of held runs, and the lengths of their steps."""
    cells, wanted = steps, min(count_samples(scenario), _MOST_CELLS // 2)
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
        firsts = np.resize(_FIRST_OF_PAIR, runs)
        v[1::2], lengths[::2], lengths[1::2] = (
            v[::2],
            lengths[::2] * firsts,
            lengths[1::2] * (2 - firsts),
        )
    return v, lengths * scenario.horizon / cells


def _plan(
    scenario: Scenario, purpose: int, v: Array, lengths: Array, fastest_rate: float, weight: float
) -> Plan:
    """The plan for these steps, and for a tail that reaches this rate if the inputs may jump."""
    v, (steps, runs) = scenario.with_landmarks(v), lengths.shape
    spans = np.arange(steps) * len(scenario.spans) // steps
    groups = np.unique(scenario.groups(purpose, runs), return_inverse=True)[1]  # none is empty
    counts = lengths.cumsum(0) - lengths / 1e6 >= scenario.counts_from
    counts[-2:] = True
    shares = counts * np.where(lengths > 0, lengths, lengths[1:].max(0))
    cells = groups * len(scenario.spans) + spans[:, None]
    shares = shares / np.where(counts, np.bincount(cells.ravel(), shares.ravel())[cells], 1)
    scales = _tail_scales(lengths[: steps // len(scenario.spans)].max(), fastest_rate)
    if scenario.may_step and len(scales):
        jumping, ends = np.isinf(scenario.rates), np.repeat(scales, _STEPS_PER_SCALE)
        rng, tail = np.random.default_rng(purpose), np.tile(v[-1], (len(ends), 1, 1))
        tail[:, :, jumping] = rng.choice([-1, 1], (len(ends), runs, jumping.sum()))
        free = np.flatnonzero(jumping[: scenario.scaling.bilinear])
        tail[:, :, free] = rng.choice(
            corners(len(free), _TAIL_CORNERS)[bool(len(free)) :], tail.shape[:2]
        )
        share = weight / len(ends) / np.bincount(groups)[groups]
        v, lengths = np.vstack([v, tail]), np.vstack([lengths, np.outer(ends, np.ones(runs))])
        shares = np.vstack([shares, np.tile(share, (len(ends), 1))])
        spans = np.append(spans, np.full(len(ends), len(scenario.spans)))
    held = _held(scenario, v, scenario.start_of(purpose, runs), lengths)
    return Plan(held, groups, spans, shares / shares.sum(), v[0])


def _graded(v: Array, steps: int) -> tuple[Array, Array]:
    """The means of fine cells v over fewer steps, and the number of cells in each.

    Half as many even steps are halved again and again where the input moves or has just moved. So
    a short pulse is kept, and the steps after it grow as the fast modes die out.
    """
    size = len(v) // (steps // 2)
    edges, scores, middles = np.arange(0, len(v) + 1, size), [], []
    change = abs(np.diff(v, axis=0, prepend=v[:1] + 1)).max(1, initial=0)
    while size > 1:
        moved = change.reshape(-1, size).sum(1) + size / len(v)  # the longer of two steps is cut
        scores.append(np.convolve(moved, np.ones(3))[:-2])
        middles.append(np.arange(size // 2, len(v), size))
        size //= 2
    cuts = np.concatenate(middles)[np.argsort(-np.concatenate(scores), kind="stable")]
    edges = np.sort(np.append(edges, cuts[: steps - steps // 2]))
    return np.add.reduceat(v, edges[:-1]) / np.diff(edges)[:, None], np.diff(edges)


def count_runs(scenario: Scenario, steps: int) -> int:
    """The number of training runs. A parameter shows only one of its values in each."""
    rates, starts = scenario.rates, len(scenario.starts)
    further = max(len(rates) - 1, 0) / 2 + (rates == 0).sum() / 2
    wanted = max(_RUNS + int(_MORE_RUNS * further), 2 * starts, 2 * scenario.recordings.count)
    runs = min(wanted, _MOST_RUNS) if len(rates) else 2 * starts
    return max(runs * _FEWEST_STEPS // (steps * len(scenario.spans)), runs // 2, 2)


def count_samples(scenario: Scenario) -> int:
    """The even intervals of a run that would show all of a recording; 0 without one."""
    if not (scenario.recordings.count and len(scenario.rates)):
        return 0
    return round(min(scenario.horizon / np.diff(scenario.recordings.times).min(), _MOST_CELLS))


def count_steps(scenario: Scenario, resonance: float = 0) -> int:
    """The steps of each span that resolve the inputs, and a resonance at this frequency."""
    rate = max(scenario.fastest * _MOST_STEPS / MOST_ANGLE, resonance / _RESONANCE_ANGLE)
    return int(np.clip(scenario.horizon * rate, _FEWEST_STEPS, _MOST_STEPS))


def _fastest_resonance(plant: Model, horizon: float) -> float:
    """The highest frequency at which an output rings noticeably, in the middle of the range."""
    if is_symmetric(plant.F[0]):
        return 0.0
    poles, V = la.eig(plant.F[0])
    rates = np.column_stack([plant.G, plant.F[0] @ plant.starts.T])
    shares = abs(plant.C @ V) * np.linalg.norm(np.linalg.lstsq(V, rates)[0], axis=1)
    shares /= np.maximum(abs(poles), 1 / horizon)  # its size in a step response
    totals = shares.sum(1, keepdims=True) + TINY
    lasting = 1 / np.sqrt(np.maximum(-poles.real * horizon * _BRIEF, 1))
    ringing = (poles.imag > -2 * poles.real) & (
        (shares / totals).max(0) * lasting > _RESONANCE_SHARE
    )
    return float(poles.imag[ringing].max(initial=0))


def coarsened(v: Array, most: int, is_smooth: bool) -> Array:
    """Inputs (steps, runs, count) in [-1, 1] that are moved to take about `most` levels in all."""
    if not v.shape[2]:
        return v
    for cells in _FINE if is_smooth else _FINE + _COARSE:  # a grid lets the runs share their levels
        snapped = np.round(v * cells) / cells
        if len(np.unique(snapped.reshape(-1, v.shape[2]), axis=0)) <= most:
            return snapped
    return np.stack([_palette(run, most // v.shape[1]) for run in v.swapaxes(0, 1)], axis=1)


def _palette(v: Array, count: int) -> Array:
    """The rows of v, each moved to the nearest of `count` of them that lie far apart."""
    rows = v.reshape(math.prod(v.shape[:-1]), v.shape[-1])
    chosen, nearest = far_apart(rows, count)
    return rows[chosen][nearest].reshape(v.shape)
