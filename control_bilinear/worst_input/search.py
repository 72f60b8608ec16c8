"""The search for the input that maximizes the error between two models, for each output.

For linear models the peak error is an integral. Otherwise a multistart local search improves
several initial guesses by the adjoint sweeps of `sweeps.Sweeper`, and then refines the time grid.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import Array
from ..stability.points import corners, distinct
from ..stepping.model import Model, poles_at
from ..stepping.region import Region
from ..stepping.runs import HeldRuns
from .climb import climb, spread
from .grid import step_lengths
from .integral import Linearized, linearized_worst
from .runs import Run, ramped
from .slew import slewed
from .sweeps import Runs, Sweeper

#: The initial guesses, as (level, duration). The level is a constant input, or None for a random
#: bang-bang input. The duration is 0 for a run that ends at the window's start, and 1 at its end.
_GUESSES = (1, 1), (-1, 1), (None, 1), (0, 1 / 6), (None, 1 / 40), (0, 1), (None, 1), (None, 1 / 3)
#: Budget of initial guesses, divided among the outputs and the two signs of the error. Each
#: combination of output and sign gets at least two guesses.
_INITIAL_RUNS = 48
#: Maximum number of outputs that get initial guesses of their own. Each other output starts from
#: the run, among those found for these, that gives it the largest error.
_MAX_GUESSED_OUTPUTS = 12
#: Maximum number of outputs whose error is maximized. Further outputs only report their errors in
#: the runs that were found for other outputs.
_MAX_SEARCHED_OUTPUTS = 320
#: Sweep budget of the first stage, which improves all initial guesses.
_INITIAL_SWEEPS = 4
#: Sweep budget of the second stage, which improves up to three best runs of each output.
_SHORTLIST_SWEEPS = 5
#: Sweep budget of the last stage, which improves the best run of each output.
_FINAL_SWEEPS = 12
#: Sweep budget after the time grid was refined, or the parameters (constant inputs) were changed.
_SWEEPS_AFTER_CHANGE = 3
#: Factor on all sweep budgets if an input is rate-limited, as such inputs change less per sweep.
_RATE_LIMITED_SWEEP_FACTOR = 2
#: Relative growth of a run's error in one sweep below which the run has converged.
_SWEEP_RTOL = 1e-3
#: Step size of the rate-limited inputs at which backtracking gives up.
_MIN_STEP_SIZE = 1e-2
#: Relative growth of a peak error that justifies a finer time grid. A smaller gain is not worth
#: simulating twice as many steps on the plant.
_MIN_REFINEMENT_GAIN = 0.04
#: Largest number of time steps, times the square root of the number of runs, at which the grid is
#: still refined.
_MAX_STEPS_TO_HALVE = 2000
#: Fraction of an output's largest error that a run must reach to stand for that output's worst run.
_COVER_FRACTION = 0.97
#: Number of corners of the input box at which the poles are computed, the model is linearized, and
#: the search over parameters starts.
_FEW_CORNERS = 4
#: Number of corners of the input box for the poles in a search for all time, and for trying the
#: landmarks (the special points of input formulas).
_MANY_CORNERS = 16
#: Maximum number of runs that are simulated at each trial value when parameters are tuned.
_MAX_TUNING_RUNS = 4
#: Probability that an input of a random initial guess jumps at a given step.
_JUMP_PROBABILITY = 0.1
#: Maximum number of jumps of an input in a slowly switching initial guess.
_MAX_SLOW_JUMPS = 4
#: In a search for all time, the duration of a run after the window's start, in multiples of the
#: slowest time constant.
_SETTLING_TIME_CONSTANTS = 10
#: In a search for all time, poles that need more than ``_MAX_HORIZON_FACTOR * horizon`` to settle
#: are ignored, because rounding turns a conserved quantity's pole at 0 into a very slow pole.
_MAX_HORIZON_FACTOR = 1e4
#: Factor by which the peak error of an inexact linearization must exceed the result of the sweeps
#: before it is used. The sweeps are then taken to have missed a resonance.
_LINEARIZATION_MARGIN = 1.2


class Worst(NamedTuple):
    """The worst runs found, and their absolute errors (runs, p) at the final time.

    An error is infinite if the simulation overflowed.
    """

    runs: list[Run]
    errors: Array
    #: The same runs with piecewise-constant inputs on one grid. They end together, and the steps
    #: before a run begins have length 0. None if a run comes from `linearized_worst`, whose grid
    #: has too many steps for this form.
    held: HeldRuns | None
    #: Whether some of the errors are estimates from a linearization, and not attained values.
    is_estimate: bool = False


def difference(plant: Model, model: Model) -> Model:
    """The error system: both models under the same input, with the output y_plant - y_model."""
    F = np.array([la.block_diag(*pair) for pair in zip(plant.F, model.F, strict=True)])
    G, C = np.vstack([plant.G, model.G]), np.hstack([plant.C, -model.C])
    return Model(F, G, C, plant.H - model.H, np.hstack([plant.starts, model.starts]))


@np.errstate(all="ignore")
def worst_inputs(
    plant: Model,
    model: Model,
    region: Region,
    window: tuple[float, float],
    report: Callable[[], None] = lambda: None,
    for_all_time: bool = False,
) -> Worst:
    """Find the inputs in `region` that maximize each output's error at a time in `window`.

    With `for_all_time`, the window is extended until the slowest mode has settled. `report` is
    called many times a second, so that the caller can show progress or cancel.
    """
    points = corners(region.bilinear, _MANY_CORNERS if for_all_time else _FEW_CORNERS)
    points = np.vstack([points, region.at_landmarks(points[:3])])
    points = np.pad(points, [(0, 0), (0, len(region.rates) - region.bilinear)])
    poles = np.hstack([poles_at(each.F, region.inputs(points)) for each in (plant, model)]).ravel()
    if for_all_time:
        decays = -poles.real[
            -poles.real * window[1] * _MAX_HORIZON_FACTOR > _SETTLING_TIME_CONSTANTS
        ]
        longest = window[0] + _SETTLING_TIME_CONSTANTS / decays.min(initial=math.inf)
        window = window[0], max(window[1], longest)
    errors, is_few = difference(plant, model), len(plant.C) <= _MAX_SEARCHED_OUTPUTS
    is_linear = is_few and region.is_plain and not region.bilinear
    if is_linear and np.isin(region.rates, [0, np.inf]).all():
        report()
        found = linearized_worst(errors, region, points[0], region.rates >= 0, window)
        return Worst(found.runs, np.diag(found.errors), None, not found.is_exact)
    lengths, is_complete = step_lengths(poles, region.rates, window[1], window[0])
    worst = _swept(Sweeper(errors, region, lengths, window[0], report), window)
    if is_complete or not is_few:
        return worst
    # The grid could not resolve every resonance, so linearizations are tried as well. First the
    # bilinear inputs are fixed at each of a few points while the other inputs vary. Then all inputs
    # that are not parameters vary about the centre of the box.
    moving, is_forcing = region.rates > 0, np.arange(len(region.rates)) >= region.bilinear
    tasks = [(point, is_forcing) for point in points[: 1 + _FEW_CORNERS] if is_forcing.any()]
    for point, active in [*tasks, *[(points[0], moving)] * bool((moving & ~is_forcing).any())]:
        report()
        worst = _joined(worst, linearized_worst(errors, region, point, active, window))
    return worst


def _joined(worst: Worst, found: Linearized) -> Worst:
    """Add to `worst` the runs of a linearization whose errors are clearly larger."""
    margin = 1 + _MIN_REFINEMENT_GAIN if found.is_exact else _LINEARIZATION_MARGIN
    better = np.flatnonzero(found.errors > margin * worst.errors.max(0))
    if not len(better):
        return worst
    errors = np.vstack([worst.errors, np.diag(found.errors)[better]])
    runs = worst.runs + [found.runs[k] for k in better]
    return Worst(runs, errors, None, worst.is_estimate or not found.is_exact)


def _swept(sweeper: Sweeper, window: tuple[float, float]) -> Worst:
    """The multistart search: improve initial guesses in three stages, then refine the time grid."""
    region, count = sweeper.region, len(sweeper.model.C)
    outputs = _evenly_spaced(count, _MAX_GUESSED_OUTPUTS)
    runs = _guesses(sweeper, outputs)
    _improve(sweeper, runs, _INITIAL_SWEEPS, fine=False, any_length=False)
    runs = _best(runs, max(min(3, len(runs) // len(outputs) // 2), 1))
    _improve(sweeper, runs, _SHORTLIST_SWEEPS, fine=False)
    runs = _best_for_outputs(sweeper, runs, _evenly_spaced(count, _MAX_SEARCHED_OUTPUTS))
    if len(sweeper.parameters):
        _tune_parameters(sweeper, runs)
    _improve(sweeper, runs, _FINAL_SWEEPS, fine=True)
    worst = _result(sweeper, runs, window)
    if len(runs) > _MAX_GUESSED_OUTPUTS:
        runs = runs[np.array(_cover(abs(sweeper.final_errors(runs))))]
    # A bilinear input that switches faster than the grid allows can keep raising the error, so the
    # steps are halved while that pays. The gain may appear only at the second halving.
    patience = 2 if region.rates[: region.bilinear].any() else 0
    while patience and len(sweeper.lengths) * math.sqrt(len(runs)) <= _MAX_STEPS_TO_HALVE:
        runs = sweeper.halve(runs[np.tile(np.arange(len(runs)), 2)])
        # A sweep only shifts existing jumps. So each run gets a twin whose inputs jump at every
        # step of the new grid.
        twins = runs[np.arange(len(runs) // 2, len(runs))]
        twins.s[:, :, np.isinf(region.rates)] = (-1.0) ** np.arange(len(sweeper.lengths))[:, None]
        twins.begin[:] = 0
        drifts = sweeper.final_errors(twins)[np.arange(len(twins)), twins.output]
        runs[np.arange(len(twins), len(runs))] = replace(twins, sign=np.copysign(1, drifts))
        runs.value[:] = -np.inf
        _improve(sweeper, runs, _SWEEPS_AFTER_CHANGE, fine=False)
        runs = _best(runs, 1)
        finer = _result(sweeper, runs, window)
        if (finer.errors.max(0) > (1 + _MIN_REFINEMENT_GAIN) * worst.errors.max(0)).any():
            worst, patience = finer, 1
        else:
            patience -= 1
    return worst


def _result(sweeper: Sweeper, runs: Runs, window: tuple[float, float]) -> Worst:
    """Select a few of `runs` that attain all outputs' peak errors, and return them as a `Worst`."""
    errors = abs(sweeper.final_errors(runs))
    needed, found = _cover(errors), []
    for k in needed:
        s, h = runs.s[k, runs.begin[k] :], sweeper.lengths[runs.begin[k] :]
        found.append(Run(*ramped(s, h, sweeper.limited, window), int(runs.start[k])))
    return Worst(found, errors[needed], sweeper.held_runs(runs[np.array(needed)]))


def _guesses(sweeper: Sweeper, outputs: Array) -> Runs:
    """The initial runs: several guesses for each of the `outputs` and each sign of its error.

    In the first few guesses, the parameters (inputs that are constant in a run) take the values
    that maximize the error of some trial runs. In the others they are at corners of their range.
    """
    fixed, rng = sweeper.parameters, np.random.default_rng(0)
    count = int(np.clip(_INITIAL_RUNS // (2 * len(outputs)), 2, len(_GUESSES)))
    shape = len(sweeper.lengths), len(sweeper.region.rates)
    s, begin = [], []
    for level, part in _GUESSES:
        is_jump = rng.random(shape) < _JUMP_PROBABILITY
        jumps = np.cumsum(is_jump, axis=0) + rng.integers(2, size=shape[1])
        guess = (-1.0) ** jumps if level is None else np.full(shape, float(level))
        guess[:, sweeper.limited] = slewed(guess[:, sweeper.limited], sweeper.moves)
        guess[:, fixed] = guess[0, fixed]
        s.append(guess)
        duration = sweeper.durations[sweeper.latest] * (1 - part) + sweeper.durations[0] * part
        begin.append(abs(sweeper.durations - duration).argmin())
    zeros, ones = np.zeros(len(s), int), np.ones(len(s))
    kinds = Runs(np.array(s), np.array(begin), zeros, zeros, ones, -np.inf * ones, ones)
    # Add runs over the whole horizon, to try slowly switching inputs and more corners of the
    # parameters' range.
    others, rates = corners(len(fixed), 2 * count), sweeper.region.rates
    switched = np.flatnonzero(np.isinf(rates[: sweeper.region.bilinear]))
    more = count if len(switched) or 0 < len(fixed) < len(rates) else 0
    output, sign, kind = np.indices((len(outputs), 2, count + more)).reshape(3, -1)
    runs = replace(kinds[kind * (kind < count)], output=outputs[output], sign=1.0 - 2 * sign)
    for k in np.flatnonzero(kind >= count):
        runs.s[k][:, switched] = _slow_switching(rng, sweeper.durations, len(switched))
    if len(fixed):
        starts = np.arange(max(3, min(len(sweeper.model.starts), len(_GUESSES))))
        trials = replace(kinds[starts], start=starts % len(sweeper.model.starts))
        where = _worst_parameters(sweeper, trials, spread(len(fixed), _FEW_CORNERS))
        is_tuned = kind < min(count, 3)
        values = np.where(is_tuned[:, None], where[runs.output], others[-kind % len(others)])
        runs.s[:, :, fixed] = values[:, None]
    if len(points := sweeper.region.at_landmarks(corners(shape[1], _MANY_CORNERS))):
        trials = kinds[np.zeros(len(points), int)]
        trials.s[:] = points[:, None]
        errors = sweeper.largest_errors(trials)
        # Replace the last of each output's `_GUESSES` by the constant input at the landmark (a
        # special point of the input formulas) where that output's error is largest.
        last = np.flatnonzero(kind == count - 1)
        best = trials[errors.argmax(0)[runs.output[last]]]
        runs[last] = sweeper.at_best_lengths(
            replace(best, output=runs.output[last], sign=runs.sign[last])
        )
    return runs


def _slow_switching(rng: np.random.Generator, durations: Array, inputs: int) -> Array:
    """A random bang-bang signal (steps, inputs) with a few jumps, more likely near its end.

    A sweep only shifts the jumps of a bilinear input, so each switching pattern leads to its own
    local maximum.
    """
    jumps = rng.random((rng.integers(1, _MAX_SLOW_JUMPS + 1), inputs)) ** rng.choice([2, 4])
    passed = (durations[:, None, None] < jumps * durations[0]).sum(1)
    return (-1.0) ** (passed + rng.integers(2, size=inputs))


def _worst_parameters(sweeper: Sweeper, trials: Runs, points: Array) -> Array:
    """The parameter values (p, parameters) that maximize each output's peak error over `trials`.

    The coordinate search starts from `points`, and leaves the other inputs of the trial runs
    unchanged.
    """

    def errors(points: Array) -> Array:
        runs = trials[np.tile(np.arange(len(trials)), len(points))]
        runs.s[:, :, sweeper.parameters] = np.repeat(points, len(trials), axis=0)[:, None]
        return sweeper.largest_errors(runs).reshape(len(points), len(trials), -1).max(1)

    return climb(errors, points)[1]


def _tune_parameters(sweeper: Sweeper, runs: Runs) -> None:
    """Optimize the parameters with the other inputs fixed, and update runs whose error grows."""
    fixed, each = sweeper.parameters, np.arange(len(runs))
    tuned, some = runs[each], each[:: -(-len(runs) // _MAX_TUNING_RUNS)]
    where = _worst_parameters(sweeper, runs[some], distinct(runs.s[:, 0, fixed]))
    tuned.s[:, :, fixed] = where[runs.output, None]
    tuned.sign = np.copysign(1, sweeper.final_errors(tuned)[each, runs.output])
    _improve(sweeper, tuned, _SWEEPS_AFTER_CHANGE, fine=False)
    gains = tuned.value > runs.value
    runs[gains] = tuned[gains]


def _improve(
    sweeper: Sweeper, runs: Runs, sweeps: int, fine: bool, any_length: bool = True
) -> None:
    """Improve `runs` in place, each until its error stops growing or its budget of sweeps ends."""
    active, runs.stride[:] = np.flatnonzero(runs.value < np.inf), 1
    for _ in range(sweeps * (_RATE_LIMITED_SWEEP_FACTOR if len(sweeper.limited) else 1)):
        if not len(active):
            return
        some = runs[active]
        sweeper.improve(some, fine, any_length)
        goes_on = some.value - runs.value[active] > _SWEEP_RTOL * abs(some.value)
        goes_on |= (some.stride < runs.stride[active]) & (some.stride > _MIN_STEP_SIZE)
        runs[active], active = some, active[goes_on]


def _best(runs: Runs, count: int) -> Runs:
    """Keep the `count` runs with the largest errors for each output."""
    order = np.lexsort((-runs.value, runs.output))
    outputs = runs.output[order]
    return runs[order[np.arange(len(runs)) - np.searchsorted(outputs, outputs) < count]]


def _evenly_spaced(count: int, most: int) -> Array:
    """Up to `most` of the indices below `count`, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def _best_for_outputs(sweeper: Sweeper, runs: Runs, outputs: Array) -> Runs:
    """For each of the `outputs`, a copy of the run that gives it the largest final error.

    That run may have been optimized for another output.
    """
    errors = sweeper.final_errors(runs)
    best = abs(errors[:, outputs]).argmax(0)
    value = errors[best, outputs]
    return replace(runs[best], output=outputs, sign=np.copysign(1, value), value=abs(value))


def _cover(errors: Array) -> list[int]:
    """The indices of a few runs that together nearly attain every output's largest error.

    This is a greedy set cover on `errors` (runs, p). Few runs are wanted, because each must be
    simulated again on the plant.
    """
    serves, chosen = errors >= _COVER_FRACTION * errors.max(0), []
    while serves.any():
        chosen.append(int(serves.sum(1).argmax()))
        serves = serves[:, ~serves[chosen[-1]]]
    return chosen
