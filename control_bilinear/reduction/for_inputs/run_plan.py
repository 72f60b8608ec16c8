"""How many runs a fit gets, how many steps each has, and how many levels their inputs take."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._arguments.signals import Signal
from ..._linalg.matrices import TINY, Array, is_symmetric
from ...stability.points import far_apart
from ...stepping.model import Model
from ...stepping.runs import HeldRuns
from .scenario import MOST_ANGLE, Purpose, Scenario

#: The fewest and the most steps of a run; between them, the fastest signal decides.
_FEWEST_STEPS, _MOST_STEPS = 300, 2048
#: A finer recording is read in up to about so many cells, which take a megabyte for each run.
_MOST_CELLS = 2**16
#: A quick design has modes that die out within a step, which a fit could bend at will. So the
#: steps after a jump are shorter, by up to twice this factor.
_AFTER_JUMPS = 4
#: The lengths of the first step of a pair, in turn from run to run, in even steps.
_FIRST_OF_PAIR = (1, 1 / 4, 1 / 20)
#: The angle per step of the plant's resonances, which are only sampled.
_RESONANCE_ANGLE = 1.5
#: A resonance counts if it makes up this share of a step response.
_RESONANCE_SHARE = 0.01
#: The training runs for one input, those for each further input or parameter, and the most.
_RUNS, _MORE_RUNS, _MOST_RUNS = 64, 16, 128
#: A compression is made from two runs of each kind, and more designs for each parameter.
_COMPRESSION_RUNS, _PER_PARAMETER = 16, 8
#: The levels of the bilinear inputs, per run; more where steps in them would be foreign.
_LEVELS, _SMOOTH_LEVELS = 12, 24
#: The grids that the levels may lie on, as cells in half of the range. On the coarse ones a smooth
#: input becomes a staircase.
_FINE, _COARSE = (64, 32, 16, 8), (4, 2, 1)
#: A mode that lasts for less than this share of a run counts less, by the root of its duration.
_BRIEF = 1 / 30


class Plan(NamedTuple):
    """The runs for training and for validation, and the coordinates that each run begins with."""

    held: list[HeldRuns]
    firsts: Array


def held_runs(scenario: Scenario, plant: Model, in_pairs: bool = False) -> Plan:
    """The runs to train on; and half as many for validation, or as many to try more designs.

    Even steps hide how fast a mode is that dies out within one. Steps `in_pairs` show it, to a fit
    that has no projection to begin with: the two have one level, and the first is short. A step
    of no length then shows the outputs at the start.
    """
    resonance = _fastest_resonance(plant, scenario.horizon * scenario.spans[0])
    steps = count_steps(scenario, resonance * (1 + in_pairs))
    steps += steps % 2 * in_pairs
    runs = count_runs(scenario, steps)
    others = runs if scenario.has_designs else runs // 2
    training, first = _held(scenario, Purpose.TRAINING, runs, steps, in_pairs)
    validation, second = _held(scenario, Purpose.VALIDATION, others, steps, in_pairs)
    return Plan([training, validation], np.vstack([first, second]))


def compression_runs(scenario: Scenario) -> tuple[list[Signal], Array]:
    """The signals and the starts that a large plant is compressed for."""
    runs = _COMPRESSION_RUNS + _PER_PARAMETER * len(scenario.designs.columns)
    runs = max(min(runs, _MOST_RUNS), len(scenario.starts))
    steps = max(count_steps(scenario), min(count_samples(scenario), _MOST_STEPS))
    v = scenario.draw(Purpose.TRAINING, runs, np.linspace(0, 1, steps + 1))
    return scenario.signals(v), scenario.starts[np.arange(runs) % len(scenario.starts)]


def _held(
    scenario: Scenario, purpose: int, runs: int, steps: int, in_pairs: bool
) -> tuple[HeldRuns, Array]:
    cells, q = steps, scenario.scaling.bilinear
    wanted = min(count_samples(scenario), _MOST_CELLS // 2)
    if scenario.has_designs and np.isinf(scenario.rates).any() and not in_pairs:
        wanted = _AFTER_JUMPS * steps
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
    # A parameter keeps its value, which may lie decades below the spacing of any grid.
    free = np.setdiff1d(np.arange(q), scenario.designs.columns)
    is_smooth = bool(len(scenario.bands) or np.isfinite(scenario.rates[free]).any())
    sharing = runs if len(free) == q else 1
    levels = sharing * (_SMOOTH_LEVELS if is_smooth else _LEVELS)
    for some in (slice(k, k + sharing) for k in range(0, runs, sharing)):
        v[:, some, free] = coarsened(v[:, some, free], levels, is_smooth)
    w = np.insert(scenario.region.inputs(v), len(scenario.derived.moving), 1, axis=2)
    starts, lengths = scenario.start_of(purpose, runs), lengths * scenario.horizon / cells
    if in_pairs:
        w, lengths = np.vstack([w[:1], w]), np.vstack([0 * lengths[:1], lengths])
    return HeldRuns(w, starts, lengths, scenario.derived.bilinear), v[0]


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


def _palette(rows: Array, count: int) -> Array:
    chosen, nearest = far_apart(rows, count)
    return rows[chosen][nearest]
