"""The search for a periodic input under which a model grows.

It begins at square waves near the model's resonances, and moves their levels and the lengths of
their steps uphill.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._linalg.matrices import EPS, TINY, Array
from ..stepping.exponential import expm1
from ..stepping.model import frozen
from ..stepping.region import Region
from .cycles import STEPS, Cycle, checked_rate, modes_along, product
from .points import corners

#: The square waves that a search begins with. Above the order there are fewer, to bound its time.
_WAVES, _FULL_ORDER = 120, 20
#: Above this order, the moves of even one cycle take many seconds.
_HIGHEST_ORDER = 150
#: These shares of the cycles, the most promising, get so many moves in turn.
_STAGES = ((1, 3), (1 / 3, 7), (1 / 10, 20))
#: The first move of a level, and of the logarithm of a length. A move grows by the first factor
#: while its slope keeps its sign, and else shrinks by the second.
_LEVEL_MOVE, _LENGTH_MOVE, _FASTER, _SLOWER = 0.4, 0.05, 1.3, 0.5
#: A cycle follows its largest multiplier among those with this share of the mode that it began
#: with. The largest of all is often a slow mode that no input moves.
_KINSHIP = 0.3
#: The difference in a coordinate that gives the slope of the inputs.
_NUDGE = 1e-6


def growing_cycle(
    F: Array, region: Region, known: Sequence[Cycle] = (), waves: int = _WAVES
) -> Cycle | None:
    """A growing input that the region allows, from so many square waves and the known cycles."""
    effort, rng = min(_FULL_ORDER / F.shape[1], 1) ** 2, np.random.default_rng(len(known))
    points, lengths, modes = _square_waves(F, region, rng, math.ceil(effort * waves))
    points = np.array([*(cycle.points for cycle in known), *points])
    lengths = np.array([*(cycle.lengths for cycle in known), *lengths])
    modes = np.vstack([np.zeros((len(known), F.shape[1])), modes])
    position = np.dstack([points, np.log(lengths)])
    moves = np.broadcast_to([*[_LEVEL_MOVE] * region.bilinear, _LENGTH_MOVE], position.shape)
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
            # How many moves like the next one would take the followed mode to growth.
            room = position * np.sign(slopes) < np.append(np.ones(region.bilinear), np.inf)
            gains = (abs(slopes) * moves * room).sum((1, 2)) + TINY
            promise = np.where(rates > 0, rates, followed / gains)
            moves = moves * np.where(slopes * signs < 0, _SLOWER, np.where(room, _FASTER, 1))
            moves, signs = np.minimum(moves, _LEVEL_MOVE), np.sign(slopes)
            position = position + moves * signs
    for k in np.argsort(-rates)[: np.count_nonzero(rates > 0)]:
        points, lengths = best[k, :, :-1], np.exp(best[k, :, -1])
        if (rate := checked_rate(F, region, points, lengths)) > 0:
            return Cycle(points, lengths, float(rate))
    return None


def cycle_near(F: Array, region: Region, cycle: Cycle) -> Cycle | None:
    """This cycle if the model grows under it, or else a growing one that it leads to."""
    if (rate := checked_rate(F, region, cycle.points, cycle.lengths)) > 0:
        return cycle._replace(rate=float(rate))
    is_affordable = region.bilinear and F.shape[1] <= _HIGHEST_ORDER
    return growing_cycle(F, region, [cycle], 1) if is_affordable else None


def _square_waves(
    F: Array, region: Region, rng: np.random.Generator, count: int
) -> tuple[Array, Array, Array]:
    """Waves between two corners, each at the beat of two poles, and the mode of one of those."""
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
    # Some are slow enough for an input with a limited rate to cross its range.
    slowest = region.rates[:q][region.rates[:q] > 0].min(initial=np.inf)
    periods *= np.where(runs % 3, 1, np.ceil(4 / slowest / periods).clip(1))
    # A part of them has several pulses in a period, which excite the faster modes in passing.
    is_second = np.tile(np.arange(STEPS) < STEPS // 2, (count, 1))
    is_second[::4] = rng.permuted(is_second[::4], axis=1)
    lengths = np.where(is_second, duty, 1 - duty) * periods[:, None] / (STEPS // 2)
    return np.where(is_second[..., None], second[:, None], first[:, None]), lengths, V[runs, :, i]


def _allowed(region: Region, points: Array, lengths: Array) -> Array:
    """Cycles near these that keep to the range and the rates: the mean of two envelopes."""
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
    """Each cycle's largest rate; the followed one, its slopes in the position, and its mode."""
    v, eye, runs = region.inputs_at(points), np.eye(F.shape[1]), np.arange(len(points))
    A, periods = frozen(F, v), lengths.sum(1)
    halves = eye + expm1(A * lengths[:, :, None, None] / 2)
    maps = halves @ halves
    whole = product(maps.swapaxes(0, 1))
    whole[~np.isfinite(whole).all((1, 2))] = 0
    multipliers, V = np.linalg.eig(whole)
    W, rates = np.linalg.pinv(V), np.log(abs(multipliers) + TINY) / periods[:, None]
    shares = abs(W @ modes[:, :, None])[:, :, 0]
    k = np.where(shares >= _KINSHIP * shares.max(1)[:, None], rates, -np.inf).argmax(1)
    x, a = modes_along(maps, V[runs, :, k], W[runs, k])
    x, a = halves @ x, a @ halves
    on_A = (a.mT * x.mT / (multipliers[runs, k, None, None, None] + TINY)).real
    on_A = on_A * (lengths / periods[:, None])[:, :, None, None]
    on_v = np.tensordot(on_A, F[1:], ((2, 3), (1, 2)))
    nudges = -_NUDGE * np.where(points < 0, -1, 1)  # towards the middle, to stay in the range
    nudged = region.inputs_at(points[:, :, None] + nudges[..., None] * np.eye(points.shape[2]))
    on_points = ((nudged - v[:, :, None])[..., : len(F) - 1] @ on_v[..., None])[..., 0] / nudges
    is_fixed = region.rates[: region.bilinear] == 0
    on_points = np.where(is_fixed, on_points.mean(1, keepdims=True), on_points)
    on_lengths = (on_A * A).sum((2, 3)) - (rates[runs, k] / periods)[:, None] * lengths
    slopes = np.nan_to_num(np.dstack([on_points, on_lengths]), posinf=0, neginf=0)
    return rates.max(1), rates[runs, k], slopes, V[runs, :, k]
