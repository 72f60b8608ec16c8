"""Periodic inputs, and the rates at which a model's modes grow under them.

A model grows under a periodic input if its map over one period has an eigenvalue outside the unit
circle.
"""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, Array
from ..stepping.exponential import expm1
from ..stepping.model import frozen
from ..stepping.region import Region

#: The steps in one period.
STEPS = 12
#: The most entries in the maps of all the pieces of a cycle, which take about 300 MB to make.
_MOST_ENTRIES = 3e6
#: Growth counts if it is this many times the rounding of its eigenvalue. Even a threefold
#: eigenvalue moves by less than the second share of the matrix.
_SAFETY, _MOST_ROUNDING = 1000, 1e-4
#: Ramps are cut into so many pieces, until two exponents in a row agree within the share.
_PIECES, _AGREEMENT = (4, 16, 64, 256), 0.2


class Cycle(NamedTuple):
    """A periodic input, and the rate at which a model grows under it.

    A coordinate that may step is held at each of the `points` for its length of time. One with a
    limited rate passes each point in the middle of that time, and is linear in between.
    """

    points: Array
    lengths: Array
    rate: float

    @property
    def is_constant(self) -> bool:
        """Whether no coordinate moves."""
        return not np.ptp(self.points, axis=0).any()


def growing_constant(F: Array, region: Region, points: Array) -> Cycle | None:
    """The point at which the model grows fastest, if it clearly does."""
    A = frozen(F, region.inputs_at(points))
    k = int(np.linalg.eigvals(A).real.max(1).argmax())
    poles, rounding = _with_rounding(A[k])
    if (poles.real - rounding).max() > 0:
        rate = float(poles.real.max())
        return Cycle(
            points[[k] * STEPS], np.full(STEPS, 1 / (STEPS * max(abs(poles).min(), rate))), rate
        )
    return None


def product(maps: Array) -> Array:
    """The map of these steps, one after the other."""
    while len(maps) > 1:
        even = len(maps) // 2 * 2
        maps = np.concatenate([maps[1:even:2] @ maps[:even:2], maps[even:]])
    return maps[0]


def staircase(region: Region, points: Array, lengths: Array, pieces: int) -> tuple[Array, Array]:
    """A cycle as held inputs v and their lengths, with each step in pieces if there are ramps."""
    ramps = [k for k in np.flatnonzero(np.ptp(points, axis=0)) if region.rates[k] < math.inf]
    pieces, knots = pieces if ramps else 1, lengths.cumsum() - lengths / 2
    steps, levels = np.repeat(lengths / pieces, pieces), np.repeat(points, pieces, axis=0)
    for k in ramps:
        levels[:, k] = np.interp(steps.cumsum() - steps / 2, knots, points[:, k], period=sum(steps))
    return region.inputs_at(levels), steps


def modes_along(maps: Array, modes: Array, adjoints: Array) -> tuple[Array, Array]:
    """For maps (runs, steps, r, r): the mode before each step, and its adjoint after it."""
    x, a = [modes[:, :, None]], [adjoints[:, None]]
    for j in range(maps.shape[1] - 1):
        x.append(maps[:, j] @ x[-1])
        a.append(a[-1] @ maps[:, -1 - j])
    return np.stack(x, 1), np.stack(a[::-1], 1)


def checked_rate(F: Array, region: Region, points: Array, lengths: Array) -> float:
    """The rate of growth with true ramps; minus infinity if it is not clearly positive."""
    last, period = math.inf, lengths.sum()
    for pieces in _PIECES:
        v, steps = staircase(region, points, lengths, pieces)
        if len(v) > STEPS and len(v) * F[0].size > _MOST_ENTRIES:
            break
        A = frozen(F, v)
        whole = product(np.eye(F.shape[1]) + expm1(A * steps[:, None, None]))
        if not np.isfinite(whole).all():
            break
        multipliers, rounding = _with_rounding(whole, abs(A).max() * period)
        if (abs(multipliers) - rounding).max() <= 1:
            break
        rate = math.log(abs(multipliers).max()) / period
        if len(v) == STEPS or (
            abs(rate - last) <= _AGREEMENT * rate and _resolves(A[::pieces], lengths / pieces)
        ):
            return rate
        last = rate
    return -math.inf


def _resolves(A: Array, steps: Array) -> bool:
    """Whether these steps are too short for a staircase to excite a mode that a ramp would not."""
    poles = np.linalg.eigvals(A) * steps[:, None]
    return bool((abs(poles.imag) < 1 - poles.real).all())


def _with_rounding(M: Array, stiffness: float = 0) -> tuple[Array, Array]:
    """The eigenvalues, and how far rounding may have moved each."""
    values, V = np.linalg.eig(M)
    sizes = np.linalg.svd(V, compute_uv=False)
    is_regular = sizes[-1] > EPS * sizes[0]
    conditions = np.linalg.norm(np.linalg.inv(V), axis=1) if is_regular else np.inf
    shares = np.minimum(_SAFETY * EPS * conditions, _MOST_ROUNDING) + EPS * stiffness
    return values, shares * np.linalg.norm(M)
