"""Decide whether a model is stable under all time-varying inputs that a `Region` allows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import EPS, TINY, Array
from ..stepping.model import balanced
from ..stepping.region import Region
from .certificate import is_certified
from .cycle_search import growing_cycle
from .cycles import Cycle, growing_constant
from .poles import sample_points

#: A combination c' x of the states counts as conserved if c' [F_0, F_1, ..., G], with each block
#: normalized, is below this tolerance times the order. A projection leaves rounding of that size.
_CONSERVATION_TOLERANCE = 20 * EPS


class Verdict(NamedTuple):
    """The result of a test of stability under switching.

    `stable` is True if a Lyapunov function was verified, False if the state grows under the
    periodic input `cycle`, and None if neither was found.
    """

    stable: bool | None
    cycle: Cycle | None = None


def judge_switching(
    F: Array,
    region: Region,
    G: Array | None = None,
    suspect: Array | None = None,
    known: Sequence[Cycle] = (),
) -> Verdict:
    """Test x' = (F_0 + Σ v_k F_k) x + G w for stability under the inputs v that a region allows.

    The search for growth also tries the constant input `suspect` and the periodic inputs `known`.
    """
    points = sample_points(region)
    points = points if suspect is None else np.vstack([points, suspect])
    even = balanced(F)[0]
    with np.errstate(all="ignore"):
        if cycle := growing_constant(even, region, points):
            return Verdict(False, cycle)
        if is_certified(F, region) or (
            0 < (free := _without_conserved(F, G)).shape[1] < F.shape[1]
            and is_certified(free, region)
        ):
            return Verdict(True)
        cycle = growing_cycle(even, region, known) if region.bilinear else None
    return Verdict(False if cycle else None, cycle)


def _without_conserved(F: Array, G: Array | None) -> Array:
    """F restricted to the subspace on which all conserved combinations c' x of the states are 0.

    A nonzero conserved value only acts as a bounded input, and does not affect stability. A
    combination that is driven through G is an integrator, and is not removed.
    """
    blocks = [*F] if G is None else [*F, G]
    rates = np.hstack([M / (la.norm(M) + TINY) for M in blocks])
    U, sizes, _ = np.linalg.svd(rates, full_matrices=False)
    free = U[:, sizes > _CONSERVATION_TOLERANCE * len(U)]
    return free.T @ F @ free
