"""Search for a periodic input (a "cycle") under which a model's state grows.

The search starts from square waves near the model's parametric resonances. It maximizes a Floquet
exponent over the levels and the durations of their steps, by gradient ascent with sign-based,
adaptive step sizes (Rprop).
"""

import math
from collections.abc import Sequence

import numpy as np

from .._linalg.matrices import EPS, TINY, Array
from ..stepping.exponential import expm1
from ..stepping.model import frozen
from ..stepping.region import Region
from .cycles import CYCLE_STEPS, Cycle, checked_rate, modes_along, product
from .points import corners

#: Number of square waves from which the search starts.
_INITIAL_WAVES = 120
#: Above this model order, the number of square waves falls as 1 / order², to bound the time.
_FULL_SEARCH_ORDER = 20
#: Highest model order at which `cycle_near` searches. Above it, optimizing even one periodic input
#: takes many seconds.
_MAX_SEARCH_ORDER = 150
#: For each stage of the search: the fraction of the initial waves that is kept, the most promising
#: first, and the number of ascent iterations that they get.
_STAGES = ((1, 3), (1 / 3, 7), (1 / 10, 20))
#: Initial step size for an input level in [-1, 1]. It is also the upper limit of all step sizes.
_LEVEL_STEP = 0.4
#: Initial step size for the logarithm of the time for which a level is held.
_LOG_LENGTH_STEP = 0.05
#: Factor on a step size while its component of the gradient keeps its sign.
_STEP_GROWTH = 1.3
#: Factor on a step size when its component of the gradient changes sign.
_STEP_SHRINKAGE = 0.5
#: The ascent tracks the largest Floquet multiplier among the eigenvectors whose coefficient in the
#: previously tracked mode is at least this fraction of the largest coefficient. The largest
#: multiplier overall often belongs to a slow mode that no input affects.
_MIN_MODE_OVERLAP = 0.3
#: Finite-difference step for the derivative of the inputs v with respect to the region's
#: coordinates.
_DIFFERENCE_STEP = 1e-6


def growing_cycle(
    F: Array, region: Region, known: Sequence[Cycle] = (), waves: int = _INITIAL_WAVES
) -> Cycle | None:
    """A periodic input in the region under which the model grows, or None if none is found.

    The search starts from the `known` cycles and from up to `waves` random square waves.
    """
    effort, rng = min(_FULL_SEARCH_ORDER / F.shape[1], 1) ** 2, np.random.default_rng(len(known))
    points, lengths, modes = _square_waves(F, region, rng, math.ceil(effort * waves))
    points = np.array([*(cycle.points for cycle in known), *points])
    lengths = np.array([*(cycle.lengths for cycle in known), *lengths])
    modes = np.vstack([np.zeros((len(known), F.shape[1])), modes])
    position = np.dstack([points, np.log(lengths)])
    moves = np.broadcast_to([*[_LEVEL_STEP] * region.bilinear, _LOG_LENGTH_STEP], position.shape)
    best, signs, rates = position.copy(), 0 * position, np.full(len(position), -np.inf)
    promise = np.zeros(len(position))
    for share, iterations in _STAGES:
        kept = np.argsort(-promise, kind="stable")[
            : math.ceil(share * (len(known) + waves * effort))
        ]
        position, moves, best, signs, rates, modes = (
            part[kept] for part in (position, moves, best, signs, rates, modes)
        )
        for _ in range(iterations):
            lengths = np.exp(position[:, :, -1])
            position[:, :, :-1] = points = _allowed(region, position[:, :, :-1], lengths)
            found, followed, slopes, modes = _slopes(F, region, points, lengths, modes)
            best[found > rates], rates = position[found > rates], np.maximum(found, rates)
            # Rank the cycles that do not grow yet by the number of ascent steps that would, to
            # first order, raise the tracked growth rate to zero. Levels at a bound cannot
            # contribute.
            room = position * np.sign(slopes) < np.append(np.ones(region.bilinear), np.inf)
            gains = (abs(slopes) * moves * room).sum((1, 2)) + TINY
            promise = np.where(rates > 0, rates, followed / gains)
            growth = np.where(room, _STEP_GROWTH, 1)
            moves = moves * np.where(slopes * signs < 0, _STEP_SHRINKAGE, growth)
            moves, signs = np.minimum(moves, _LEVEL_STEP), np.sign(slopes)
            position = position + moves * signs
    for k in np.argsort(-rates)[: np.count_nonzero(rates > 0)]:
        points, lengths = best[k, :, :-1], np.exp(best[k, :, -1])
        if (rate := checked_rate(F, region, points, lengths)) > 0:
            return Cycle(points, lengths, float(rate))
    return None


def cycle_near(F: Array, region: Region, cycle: Cycle) -> Cycle | None:
    """The given periodic input if the model grows under it, or else one found by ascent from it."""
    if (rate := checked_rate(F, region, cycle.points, cycle.lengths)) > 0:
        return cycle._replace(rate=float(rate))
    is_affordable = region.bilinear and F.shape[1] <= _MAX_SEARCH_ORDER
    return growing_cycle(F, region, [cycle], 1) if is_affordable else None


def _square_waves(
    F: Array, region: Region, rng: np.random.Generator, count: int
) -> tuple[Array, Array, Array]:
    """Random square waves between two corners of the input range, as starts of the search.

    Each wave's frequency is the difference |λ_i - λ_j| of two poles, where parametric resonance
    occurs. Return the levels, their durations, and the eigenvector of λ_i for each wave.
    """
    r, q = F.shape[1], region.bilinear
    runs, ends = np.arange(count), corners(q)[1:]
    first = ends[rng.integers(len(ends), size=count)]
    flips = (rng.random((count, q)) < rng.random((count, 1))) | (np.arange(q) == runs[:, None] % q)
    second = np.where(flips, -first, first)
    duty = np.where(runs % 2, 0.5, 0.3 * 0.05 ** rng.random(count))[:, None]
    mean = first + (second - first) * (duty == 0.5) / 2
    poles, V = np.linalg.eig(frozen(F, region.inputs_at(mean)))
    # The slower poles are chosen more often, as they have less decay to overcome.
    ranks = (r * rng.random((2, count)) ** 2).astype(int)
    i, j = np.argsort(-poles.real)[runs, ranks]
    own, other = poles[runs, i], poles[runs, np.where(rng.random(count) < 0.4, i, j)]
    beats = abs(own - np.where(own == other, other.conj(), other))
    beats = np.where(beats > 0.1 * abs(own), beats, abs(own) * 10 ** rng.uniform(0, 1.5, count))
    periods = 2 * np.pi / np.maximum(beats, EPS**0.5 * abs(F).max() + TINY)
    # Every third wave is slowed down until a rate-limited input can cross its whole range.
    slowest = region.rates[:q][region.rates[:q] > 0].min(initial=np.inf)
    periods *= np.where(runs % 3, 1, np.ceil(4 / slowest / periods).clip(1))
    # Every fourth wave has its steps shuffled into several pulses per period, which also excite the
    # faster modes.
    is_second = np.tile(np.arange(CYCLE_STEPS) < CYCLE_STEPS // 2, (count, 1))
    is_second[::4] = rng.permuted(is_second[::4], axis=1)
    lengths = np.where(is_second, duty, 1 - duty) * periods[:, None] / (CYCLE_STEPS // 2)
    return np.where(is_second[..., None], second[:, None], first[:, None]), lengths, V[runs, :, i]


def _allowed(region: Region, points: Array, lengths: Array) -> Array:
    """Adjust the levels of periodic inputs to obey the range [-1, 1] and the rate limits.

    A rate-limited input is replaced by the mean of its upper and lower Lipschitz envelopes.
    """
    points, times = points.clip(-1, 1), lengths.cumsum(1) - lengths / 2
    apart = abs(times[:, :, None] - times[:, None])
    apart = np.minimum(apart, lengths.sum(1)[:, None, None] - apart)
    for k in np.flatnonzero(np.isfinite(region.rates[: region.bilinear])):
        reach, levels = region.rates[k] * apart, points[:, None, :, k]
        points[:, :, k] = ((levels + reach).min(2) + (levels - reach).max(2)) / 2
    return points


def _slopes(
    F: Array, region: Region, points: Array, lengths: Array, modes: Array
) -> tuple[Array, Array, Array, Array]:
    """The Floquet exponents of a batch of periodic inputs, and the gradient of a tracked one.

    For each input, return the largest growth rate, the growth rate of the mode that continues
    `modes`, the gradient of that rate with respect to the levels and the log durations, and the
    mode's new eigenvector.
    """
    v, eye, runs = region.inputs_at(points), np.eye(F.shape[1]), np.arange(len(points))
    A, periods = frozen(F, v), lengths.sum(1)
    halves = eye + expm1(A * lengths[:, :, None, None] / 2)
    maps = halves @ halves
    whole = product(maps.swapaxes(0, 1))
    whole[~np.isfinite(whole).all((1, 2))] = 0
    multipliers, V = np.linalg.eig(whole)
    W, rates = np.linalg.pinv(V), np.log(abs(multipliers) + TINY) / periods[:, None]
    shares = abs(W @ modes[:, :, None])[:, :, 0]
    k = np.where(shares >= _MIN_MODE_OVERLAP * shares.max(1)[:, None], rates, -np.inf).argmax(1)
    x, a = modes_along(maps, V[runs, :, k], W[runs, k])
    x, a = halves @ x, a @ halves
    on_A = (a.mT * x.mT / (multipliers[runs, k, None, None, None] + TINY)).real
    on_A = on_A * (lengths / periods[:, None])[:, :, None, None]
    on_v = np.tensordot(on_A, F[1:], ((2, 3), (1, 2)))
    # The finite differences step towards the centre, to stay within the range.
    nudges = -_DIFFERENCE_STEP * np.where(points < 0, -1, 1)
    nudged = region.inputs_at(points[:, :, None] + nudges[..., None] * np.eye(points.shape[2]))
    on_points = ((nudged - v[:, :, None])[..., : len(F) - 1] @ on_v[..., None])[..., 0] / nudges
    is_fixed = region.rates[: region.bilinear] == 0
    on_points = np.where(is_fixed, on_points.mean(1, keepdims=True), on_points)
    on_lengths = (on_A * A).sum((2, 3)) - (rates[runs, k] / periods)[:, None] * lengths
    slopes = np.nan_to_num(np.dstack([on_points, on_lengths]), posinf=0, neginf=0)
    return rates.max(1), rates[runs, k], slopes, V[runs, :, k]
