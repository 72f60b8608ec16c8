"""How many runs a fit gets, how many steps each has, and how many levels their inputs take."""

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import TINY, Array, is_symmetric
from ...stability.points import far_apart
from ...stepping.model import Model
from ...stepping.runs import HeldRuns
from .scenario import MOST_ANGLE, Purpose, Scenario

#: The fewest and the most steps of a run; between them, the fastest signal decides.
_FEWEST_STEPS, _MOST_STEPS = 300, 2048
#: The angle per step of the plant's resonances, which are only sampled.
_RESONANCE_ANGLE = 1.5
#: A resonance counts if it makes up this share of a step response.
_RESONANCE_SHARE = 0.01
#: The training runs for one input, those for each further input or parameter, and the most.
_RUNS, _MORE_RUNS, _MOST_RUNS = 64, 16, 128
#: The levels of the bilinear inputs, per run; more where steps in them would be foreign.
_LEVELS, _SMOOTH_LEVELS = 12, 24
#: The grids that the levels may lie on, as cells in half of the range. On the coarse ones a smooth
#: input becomes a staircase.
_FINE, _COARSE = (64, 32, 16, 8), (4, 2, 1)
#: A mode that lasts for less than this share of a run counts less, by the root of its duration.
_BRIEF = 1 / 30


def held_runs(scenario: Scenario, plant: Model) -> tuple[HeldRuns, HeldRuns]:
    """The runs to train on, and half as many for validation."""
    steps = count_steps(scenario, _fastest_resonance(plant, scenario.horizon))
    runs = _count_runs(scenario)
    runs = max(runs * _FEWEST_STEPS // steps, runs // 2, 2)
    return _held(scenario, Purpose.TRAINING, runs, steps), _held(
        scenario, Purpose.VALIDATION, runs // 2, steps
    )


def _held(scenario: Scenario, purpose: int, runs: int, steps: int) -> HeldRuns:
    v, q = scenario.draw(purpose, runs, (np.arange(steps) + 0.5) / steps), scenario.scaling.bilinear
    is_smooth = bool(len(scenario.bands) or np.isfinite(scenario.rates[:q]).any())
    levels = runs * (_SMOOTH_LEVELS if is_smooth else _LEVELS)
    v[:, :, :q] = coarsened(v[:, :, :q], levels, is_smooth)
    w = np.insert(v, v.shape[2], 1, axis=2)
    return HeldRuns(w, scenario.start_of(purpose, runs), scenario.horizon / steps, q)


def _count_runs(scenario: Scenario) -> int:
    """The number of training runs. A parameter shows only one of its values in each."""
    rates = scenario.rates
    further = max(len(rates) - 1, 0) / 2 + (rates == 0).sum() / 2
    wanted = max(
        _RUNS + int(_MORE_RUNS * further), 2 * len(scenario.starts), 2 * len(scenario.recordings)
    )
    return min(wanted, _MOST_RUNS) if len(rates) else 2 * len(scenario.starts)


def count_steps(scenario: Scenario, resonance: float = 0) -> int:
    """The steps of a run that resolve the inputs, and a resonance at this frequency."""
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
