"""The input under which each output of two models differs most, at any time that counts."""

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

#: The initial guesses: a constant, or None for random jumps; and each one's share of the horizon.
_GUESSES = 1, -1, None, 0, None, 0, None, None
_SHARES = 1, 1, 1, 1 / 6, 1 / 40, 1, 1, 1 / 3
#: The runs to begin with, shared among the outputs and the two signs; each pair gets two or more.
_RUNS = 48
#: The outputs that get guesses of their own; the others go on from the worst of those runs. Beyond
#: the second number, they only take that run's error.
_GUESSED_OUTPUTS, _MOST_OUTPUTS = 12, 320
#: The sweeps of all guesses, of the best three for each output, and of its best; and those after a
#: change of the steps or the parameters.
_SWEEPS, _SWEEPS_AFTER_CHANGE = (4, 5, 12), 3
#: Inputs of limited rate move by shorter steps, and get so many times as many.
_SLEWS = 2
#: A run that gains less than this share in a sweep has converged.
_GAIN = 1e-3
#: The steps are halved while that gains this share, and up to so many for one output. A gain below
#: it is not worth simulating twice the steps on the plant.
_WORTH_HALVING, _MOST_TO_HALVE = 0.04, 2000
#: A run serves each output whose error it brings to this share of the largest found.
_NEARLY = 0.97
#: The corners at which the poles are found, and those that parameters begin at.
_CORNERS = 4
#: The probability that a random guess of an input jumps at a given step.
_JUMP_PROBABILITY = 0.1
#: The most jumps of an input in a slowly switching guess.
_MOST_SLOW_JUMPS = 4
#: For all time, runs last for this number of the slowest time constant; and at most this number of
#: horizons, as rounding gives a conserved quantity a time constant too.
_TIME_CONSTANTS, _MOST_HORIZONS = 10, 1e4
#: A search has lost a resonance if the linearization errs more than this multiple of what it found.
_LOST = 1.2


class Worst(NamedTuple):
    """A few runs, and the errors (runs, p) at their ends, which are infinite after an overflow."""

    runs: list[Run]
    errors: Array
    #: The same runs with held inputs. All end together; a step before a run begins has no length.
    #: Runs that come from an integral have too many steps for that.
    held: HeldRuns | None
    #: Whether some of the errors are only those of a linearization.
    is_estimate: bool = False


def difference(plant: Model, model: Model) -> Model:
    """The two side by side, with the errors as outputs."""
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
    """Search runs that end within the `window`, or for all time from its start on.

    `report` is called many times a second.
    """
    points = corners(region.bilinear, _CORNERS**2 if for_all_time else _CORNERS)
    points = np.vstack([points, region.at_landmarks(points[:3])])
    points = np.pad(points, [(0, 0), (0, len(region.rates) - region.bilinear)])
    poles = np.hstack([poles_at(each.F, region.inputs(points)) for each in (plant, model)]).ravel()
    if for_all_time:
        decays = -poles.real[-poles.real * window[1] * _MOST_HORIZONS > _TIME_CONSTANTS]
        longest = window[0] + _TIME_CONSTANTS / decays.min(initial=math.inf)
        window = window[0], max(window[1], longest)
    errors, is_few = difference(plant, model), len(plant.C) <= _MOST_OUTPUTS
    is_linear = is_few and region.is_plain and not region.bilinear
    if is_linear and np.isin(region.rates, [0, np.inf]).all():
        report()
        found = linearized_worst(errors, region, points[0], region.rates >= 0, window)
        return Worst(found.runs, np.diag(found.errors), None, not found.is_exact)
    lengths, is_complete = step_lengths(poles, region.rates, window[1], window[0])
    worst = _swept(Sweeper(errors, region, lengths, window[0], report), window)
    if is_complete or not is_few:
        return worst
    # The bilinear inputs rest at each point in turn, and then all inputs swing about the middle.
    moving, is_forcing = region.rates > 0, np.arange(len(region.rates)) >= region.bilinear
    tasks = [(point, is_forcing) for point in points[: 1 + _CORNERS] if is_forcing.any()]
    for point, active in [*tasks, *[(points[0], moving)] * bool((moving & ~is_forcing).any())]:
        report()
        worst = _joined(worst, linearized_worst(errors, region, point, active, window))
    return worst


def _joined(worst: Worst, found: Linearized) -> Worst:
    """The worst runs, and those of a linearization that beat them."""
    margin = 1 + _WORTH_HALVING if found.is_exact else _LOST
    better = np.flatnonzero(found.errors > margin * worst.errors.max(0))
    if not len(better):
        return worst
    errors = np.vstack([worst.errors, np.diag(found.errors)[better]])
    runs = worst.runs + [found.runs[k] for k in better]
    return Worst(runs, errors, None, worst.is_estimate or not found.is_exact)


def _swept(sweeper: Sweeper, window: tuple[float, float]) -> Worst:
    """The worst runs that sweeps find from several guesses."""
    region, count = sweeper.region, len(sweeper.model.C)
    outputs = _spread(count, _GUESSED_OUTPUTS)
    runs = _guesses(sweeper, outputs)
    _improve(sweeper, runs, _SWEEPS[0], fine=False, any_length=False)
    runs = _best(runs, max(min(3, len(runs) // len(outputs) // 2), 1))
    _improve(sweeper, runs, _SWEEPS[1], fine=False)
    runs = _shared(sweeper, runs, _spread(count, _MOST_OUTPUTS))
    if len(sweeper.parameters):
        _tune(sweeper, runs)
    _improve(sweeper, runs, _SWEEPS[2], fine=True)
    worst = _result(sweeper, runs, window)
    if len(runs) > _GUESSED_OUTPUTS:
        runs = runs[np.array(_cover(abs(sweeper.final_errors(runs))))]
    # A bilinear input that switches faster than the steps can push the error on and on.
    # That may show only at the second halving.
    patience = 2 if region.rates[: region.bilinear].any() else 0
    while patience and len(sweeper.lengths) * math.sqrt(len(runs)) <= _MOST_TO_HALVE:
        runs = sweeper.halve(runs[np.tile(np.arange(len(runs)), 2)])
        # A sweep only moves jumps, so each run gets a twin that jumps at every step.
        twins = runs[np.arange(len(runs) // 2, len(runs))]
        twins.s[:, :, np.isinf(region.rates)] = (-1.0) ** np.arange(len(sweeper.lengths))[:, None]
        twins.begin[:] = 0
        drifts = sweeper.final_errors(twins)[np.arange(len(twins)), twins.output]
        runs[np.arange(len(twins), len(runs))] = replace(twins, sign=np.copysign(1, drifts))
        runs.value[:] = -np.inf
        _improve(sweeper, runs, _SWEEPS_AFTER_CHANGE, fine=False)
        runs = _best(runs, 1)
        finer = _result(sweeper, runs, window)
        if (finer.errors.max(0) > (1 + _WORTH_HALVING) * worst.errors.max(0)).any():
            worst, patience = finer, 1
        else:
            patience -= 1
    return worst


def _result(sweeper: Sweeper, runs: Runs, window: tuple[float, float]) -> Worst:
    errors = abs(sweeper.final_errors(runs))
    needed, found = _cover(errors), []
    for k in needed:
        s, h = runs.s[k, runs.begin[k] :], sweeper.lengths[runs.begin[k] :]
        found.append(Run(*ramped(s, h, sweeper.limited, window), int(runs.start[k])))
    return Worst(found, errors[needed], sweeper.held_runs(runs[np.array(needed)]))


def _guesses(sweeper: Sweeper, outputs: Array) -> Runs:
    """Each guess for each output and sign, with the parameters where trial runs err most."""
    fixed, rng = sweeper.parameters, np.random.default_rng(0)
    count = int(np.clip(_RUNS // (2 * len(outputs)), 2, len(_GUESSES)))
    shape = len(sweeper.lengths), len(sweeper.region.rates)
    s, begin = [], []
    for level, share in zip(_GUESSES, _SHARES, strict=True):
        is_jump = rng.random(shape) < _JUMP_PROBABILITY
        jumps = np.cumsum(is_jump, axis=0) + rng.integers(2, size=shape[1])
        guess = (-1.0) ** jumps if level is None else np.full(shape, float(level))
        guess[:, sweeper.limited] = slewed(guess[:, sweeper.limited], sweeper.moves)
        guess[:, fixed] = guess[0, fixed]
        s.append(guess)
        duration = sweeper.durations[sweeper.latest] * (1 - share) + sweeper.durations[0] * share
        begin.append(abs(sweeper.durations - duration).argmin())
    zeros, ones = np.zeros(len(s), int), np.ones(len(s))
    kinds = Runs(np.array(s), np.array(begin), zeros, zeros, ones, -np.inf * ones, ones)
    # Further runs of full length serve slow switching, and the corners of the parameters.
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
        where = _worst_parameters(sweeper, trials, spread(len(fixed), _CORNERS))
        is_tuned = kind < min(count, 3)
        values = np.where(is_tuned[:, None], where[runs.output], others[-kind % len(others)])
        runs.s[:, :, fixed] = values[:, None]
    if len(points := sweeper.region.at_landmarks(corners(shape[1], _CORNERS**2))):
        trials = kinds[np.zeros(len(points), int)]
        trials.s[:] = points[:, None]
        errors = sweeper.largest_errors(trials)
        last = np.flatnonzero(kind == count - 1)  # these begin at their output's worst landmark
        best = trials[errors.argmax(0)[runs.output[last]]]
        runs[last] = sweeper.at_best_lengths(
            replace(best, output=runs.output[last], sign=runs.sign[last])
        )
    return runs


def _slow_switching(rng: np.random.Generator, durations: Array, inputs: int) -> Array:
    """Values (steps, inputs) with a few jumps, which are likelier towards the end.

    A sweep only moves the jumps of a bilinear input, so each such pattern has its own optimum.
    """
    jumps = rng.random((rng.integers(1, _MOST_SLOW_JUMPS + 1), inputs)) ** rng.choice([2, 4])
    passed = (durations[:, None, None] < jumps * durations[0]).sum(1)
    return (-1.0) ** (passed + rng.integers(2, size=inputs))


def _worst_parameters(sweeper: Sweeper, trials: Runs, points: Array) -> Array:
    """For each output, the parameters with which one of these runs errs most."""

    def errors(points: Array) -> Array:
        runs = trials[np.tile(np.arange(len(trials)), len(points))]
        runs.s[:, :, sweeper.parameters] = np.repeat(points, len(trials), axis=0)[:, None]
        return sweeper.largest_errors(runs).reshape(len(points), len(trials), -1).max(1)

    return climb(errors, points)[1]


def _tune(sweeper: Sweeper, runs: Runs) -> None:
    """Move the parameters of the runs under their present inputs, where that gains."""
    fixed, each = sweeper.parameters, np.arange(len(runs))
    tuned, some = runs[each], each[:: -(-len(runs) // _CORNERS)]
    where = _worst_parameters(sweeper, runs[some], distinct(runs.s[:, 0, fixed]))
    tuned.s[:, :, fixed] = where[runs.output, None]
    tuned.sign = np.copysign(1, sweeper.final_errors(tuned)[each, runs.output])
    _improve(sweeper, tuned, _SWEEPS_AFTER_CHANGE, fine=False)
    gains = tuned.value > runs.value
    runs[gains] = tuned[gains]


def _improve(
    sweeper: Sweeper, runs: Runs, sweeps: int, fine: bool, any_length: bool = True
) -> None:
    """Sweep each run until it gains no more."""
    active, runs.stride[:] = np.flatnonzero(runs.value < np.inf), 1
    for _ in range(sweeps * (_SLEWS if len(sweeper.limited) else 1)):
        if not len(active):
            return
        some = runs[active]
        sweeper.improve(some, fine, any_length)
        goes_on = some.value - runs.value[active] > _GAIN * abs(some.value)
        goes_on |= (some.stride < runs.stride[active]) & (some.stride > 10 * _GAIN)
        runs[active], active = some, active[goes_on]


def _best(runs: Runs, count: int) -> Runs:
    """The best few of each output."""
    order = np.lexsort((-runs.value, runs.output))
    outputs = runs.output[order]
    return runs[order[np.arange(len(runs)) - np.searchsorted(outputs, outputs) < count]]


def _spread(count: int, most: int) -> Array:
    """Up to `most` of the indices below `count`, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def _shared(sweeper: Sweeper, runs: Runs, outputs: Array) -> Runs:
    """One run for each of these outputs, which may have been another's."""
    errors = sweeper.final_errors(runs)
    best = abs(errors[:, outputs]).argmax(0)
    value = errors[best, outputs]
    return replace(runs[best], output=outputs, sign=np.copysign(1, value), value=abs(value))


def _cover(errors: Array) -> list[int]:
    """A few runs that serve all outputs, as each must be repeated on the plant."""
    serves, chosen = errors >= _NEARLY * errors.max(0), []
    while serves.any():
        chosen.append(int(serves.sum(1).argmax()))
        serves = serves[:, ~serves[chosen[-1]]]
    return chosen
