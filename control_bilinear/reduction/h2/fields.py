"""The bases that lead from a plant's states to a model's and back, and hold the starts."""

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import Array, biorthogonal
from ...equation.balancing import gramian_factor
from ...equation.error import Candidate
from ...solvers.base import Solution
from ..cautions import HELD
from ..task import Outcome
from .deviations import Deviations

#: To hold a combination of starts that is fainter in the model than the first share bends the
#: field at all other times, so that is a last resort. Below the last share it is rounding.
_FAINT = (1e-2, 1e-4, 1e-6, 1e-9)


class Fields(NamedTuple):
    """V and W in the plant's coordinates, with W' E V = I."""

    V: Array
    W: Array
    #: Whether they hold the starts without the last resort.
    sound: bool = True

    @classmethod
    def of(
        cls, problem: Deviations, solution: Solution, outcome: Outcome, result: Candidate
    ) -> "Fields":
        """With starts, V is the least-squares estimate of the field among those that hold them."""
        finite, has_starts = math.isfinite(result.squared), bool(problem.starts.size)
        if outcome.bases is not None and not (finite and has_starts):
            V, W = outcome.bases
        else:
            # With no cross Gramians, residualization keeps the balanced states.
            balanced = (M[:, : result.order] for M in result.plant.balancing[1:])
            V, W = result.bases() if finite else balanced
            W = biorthogonal(W, V, exactly=False)
        V, W = solution.lift(V), solution.lift(W, adjoint=True)
        if not has_starts:
            return cls(V, W)
        V, sound = _holding(problem, result, V)
        return cls(V, biorthogonal(W, problem.dynamics.mass.times(V), exactly=False), sound)


def _holding(problem: Deviations, result: Candidate, V: Array) -> tuple[Array, bool]:
    """V with the least change that takes the model's starts to the plant's; whether it is small."""
    whitening, B, spec = np.eye(result.order), result.model.B, result.plant.spec
    if math.isfinite(result.squared):
        hsv, _, W = result.balancing
        whitening = (W / np.sqrt(hsv)).T
    images = problem.split(B, spec)[1]
    misses = problem.starts - V @ images
    weights = 1 / problem.split(np.ones((1, B.shape[1])), spec)[1]
    left, values, right = np.linalg.svd(whitening @ images * weights, full_matrices=False)
    for faint in _FAINT if problem.peaks is not None else _FAINT[:1]:
        kept = values > faint * np.linalg.norm(whitening @ B, 2)
        change = (misses * weights) @ (right[kept].T / values[kept]) @ (left[:, kept].T @ whitening)
        if problem.peaks is None or _is_held(misses - change @ images, problem.peaks):
            return V + change, faint == _FAINT[0]
        if faint == _FAINT[0]:
            gentle = change
    return V + gentle, False


def _is_held(misses: Array, peaks: Array) -> bool:
    return bool((abs(misses).max(0) <= 0.9 * HELD * peaks).all())


def start_sensors(problem: Deviations, solution: Solution) -> Array:
    """The fewest outputs that tell the starts apart, and respond as much as the plant's own."""
    assert problem.peaks is not None
    Z = problem.starts
    U = np.linalg.svd(Z / problem.peaks, full_matrices=False)[0]
    spans = (U[:, :count] for count in range(1, U.shape[1] + 1))
    U = next((S for S in spans if _is_held(Z - S @ (S.T @ Z), problem.peaks)), U)
    sizes = np.linalg.norm(U.T @ solution.lift(gramian_factor(solution.plant.P)), axis=1)
    return U.T * solution.plant.norm / np.maximum(sizes, 1e-6 * sizes.max() + 1e-150)[:, None]
