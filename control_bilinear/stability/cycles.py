"""Periodic inputs ("cycles"), and the growth rate of a model's state under them.

The state grows if the monodromy matrix, the state transition matrix over one period, has an
eigenvalue (a Floquet multiplier) outside the unit circle.
"""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, Array
from ..stepping.exponential import expm1
from ..stepping.model import frozen
from ..stepping.region import Region

#: Number of input levels in one period of a cycle.
CYCLE_STEPS = 12
#: Limit on the total entries of the transition matrices of all substeps of a cycle. Computing that
#: many takes about 300 MB.
_MAX_MAP_ENTRIES = 3e6
#: Safety factor on an eigenvalue's estimated rounding error, which growth must exceed to count.
_ROUNDING_SAFETY = 1000
#: Cap on an eigenvalue's estimated rounding error, relative to the matrix norm. Even a defective
#: triple eigenvalue is perturbed by less.
_MAX_RELATIVE_ROUNDING = 1e-4
#: Numbers of constant substeps per step, tried in turn, that approximate a ramp of the input.
_RAMP_SUBSTEPS = (4, 16, 64, 256)
#: Relative difference within which the growth rates of two successive refinements must agree.
_RATE_TOLERANCE = 0.2


class Cycle(NamedTuple):
    """A periodic input, and the exponential growth rate of a model's state under it.

    `points` has a row of input coordinates for each step, and `lengths` has the steps' durations. A
    coordinate without a rate limit is constant during each step. A rate-limited coordinate takes
    its value at the midpoint of each step, and is linear between midpoints.
    """

    points: Array
    lengths: Array
    rate: float

    @property
    def is_constant(self) -> bool:
        """Whether the input is the same in all steps."""
        return not np.ptp(self.points, axis=0).any()


def growing_constant(F: Array, region: Region, points: Array) -> Cycle | None:
    """The most unstable of the constant inputs `points`, as a `Cycle`.

    The result is None unless a pole's real part is positive by more than its rounding error.
    """
    A = frozen(F, region.inputs_at(points))
    k = int(np.linalg.eigvals(A).real.max(1).argmax())
    poles, rounding = _with_rounding(A[k])
    if (poles.real - rounding).max() > 0:
        rate = float(poles.real.max())
        return Cycle(
            points[[k] * CYCLE_STEPS],
            np.full(CYCLE_STEPS, 1 / (CYCLE_STEPS * max(abs(poles).min(), rate))),
            rate,
        )
    return None


def product(maps: Array) -> Array:
    """The product ``maps[-1] @ ... @ maps[0]`` of transition matrices, by pairwise reduction."""
    while len(maps) > 1:
        even = len(maps) // 2 * 2
        maps = np.concatenate([maps[1:even:2] @ maps[:even:2], maps[even:]])
    return maps[0]


def staircase(region: Region, points: Array, lengths: Array, pieces: int) -> tuple[Array, Array]:
    """A piecewise constant approximation of a cycle: the inputs v, and their durations.

    If a rate-limited input varies, each step is divided into `pieces` substeps to follow its ramps.
    """
    ramps = [k for k in np.flatnonzero(np.ptp(points, axis=0)) if region.rates[k] < math.inf]
    pieces, knots = pieces if ramps else 1, lengths.cumsum() - lengths / 2
    steps, levels = np.repeat(lengths / pieces, pieces), np.repeat(points, pieces, axis=0)
    for k in ramps:
        levels[:, k] = np.interp(steps.cumsum() - steps / 2, knots, points[:, k], period=sum(steps))
    return region.inputs_at(levels), steps


def modes_along(maps: Array, modes: Array, adjoints: Array) -> tuple[Array, Array]:
    """Propagate right eigenvectors forwards and left eigenvectors backwards through a period.

    `maps` are the transition matrices, as (cycles, steps, r, r). Return the right eigenvectors
    before each step, and the left eigenvectors after each step.
    """
    x, a = [modes[:, :, None]], [adjoints[:, None]]
    for j in range(maps.shape[1] - 1):
        x.append(maps[:, j] @ x[-1])
        a.append(a[-1] @ maps[:, -1 - j])
    return np.stack(x, 1), np.stack(a[::-1], 1)


def checked_rate(F: Array, region: Region, points: Array, lengths: Array) -> float:
    """The growth rate under a periodic input, or -inf unless it is positive beyond doubt.

    Ramps are approximated by ever finer staircases, until two successive rates agree.
    """
    last, period = math.inf, lengths.sum()
    for pieces in _RAMP_SUBSTEPS:
        v, steps = staircase(region, points, lengths, pieces)
        if len(v) > CYCLE_STEPS and len(v) * F[0].size > _MAX_MAP_ENTRIES:
            break
        A = frozen(F, v)
        whole = product(np.eye(F.shape[1]) + expm1(A * steps[:, None, None]))
        if not np.isfinite(whole).all():
            break
        multipliers, rounding = _with_rounding(whole, abs(A).max() * period)
        if (abs(multipliers) - rounding).max() <= 1:
            break
        rate = math.log(abs(multipliers).max()) / period
        if len(v) == CYCLE_STEPS or (
            abs(rate - last) <= _RATE_TOLERANCE * rate and _resolves(A[::pieces], lengths / pieces)
        ):
            return rate
        last = rate
    return -math.inf


def _resolves(A: Array, steps: Array) -> bool:
    """Whether the substeps are too short for a staircase to excite a mode that a ramp would not.

    The test is |Im λ| h < 1 - h Re λ, for each pole λ of each A and its substep h.
    """
    poles = np.linalg.eigvals(A) * steps[:, None]
    return bool((abs(poles.imag) < 1 - poles.real).all())


def _with_rounding(M: Array, stiffness: float = 0) -> tuple[Array, Array]:
    """The eigenvalues of M, and a bound on the rounding error of each, from its condition number.

    If M is a product of matrix exponentials, `stiffness` is max|A| times their total time, and adds
    the rounding error of M itself.
    """
    values, V = np.linalg.eig(M)
    sizes = np.linalg.svd(V, compute_uv=False)
    is_regular = sizes[-1] > EPS * sizes[0]
    conditions = np.linalg.norm(np.linalg.inv(V), axis=1) if is_regular else np.inf
    shares = np.minimum(_ROUNDING_SAFETY * EPS * conditions, _MAX_RELATIVE_ROUNDING)
    return values, (shares + EPS * stiffness) * np.linalg.norm(M)
