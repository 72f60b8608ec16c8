"""Whether a model is stable however its inputs change within a region."""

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

#: A combination of the states is conserved if its rate is below this share of its terms, for each
#: state: the rounding of a projection.
_CONSERVED = 20 * EPS


class Verdict(NamedTuple):
    """True with a checked certificate, False with the input that shows growth, and else None."""

    stable: bool | None
    cycle: Cycle | None = None


def judge_switching(
    F: Array,
    region: Region,
    G: Array | None = None,
    suspect: Array | None = None,
    known: Sequence[Cycle] = (),
) -> Verdict:
    """The verdict on x' = (F_0 + Σ v_k F_k) x + G w.

    `suspect` is a constant input, and `known` are cycles, to try among the others.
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
    """F on the states whose conserved combinations are 0. Other values only add a bounded input.

    A combination that an input feeds is an integrator, and stays.
    """
    blocks = [*F] if G is None else [*F, G]
    rates = np.hstack([M / (la.norm(M) + TINY) for M in blocks])
    U, sizes, _ = np.linalg.svd(rates, full_matrices=False)
    free = U[:, sizes > _CONSERVED * len(U)]
    return free.T @ F @ free
