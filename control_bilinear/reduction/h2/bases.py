"""The bases V and W between a plant's states and a model's, corrected to reproduce the starts."""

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

#: Cut-offs on the singular values of the model's starts, tried in turn. Inverting one below the
#: first distorts the reconstruction at all other times; below the last it is rounding.
_CUTOFFS = (1e-2, 1e-4, 1e-6, 1e-9)


class Bases(NamedTuple):
    """V and W in the plant's coordinates, with W' E V = I."""

    V: Array
    W: Array
    #: Whether V reproduces the starts at the first of `_CUTOFFS`.
    fits_starts: bool = True

    @classmethod
    def of(
        cls, problem: Deviations, solution: Solution, outcome: Outcome, result: Candidate
    ) -> "Bases":
        """With starts, V is the least-squares estimator of the state that reproduces them."""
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
        V, fits_starts = _corrected(problem, result, V)
        return cls(V, biorthogonal(W, problem.dynamics.mass.times(V), exactly=False), fits_starts)


def _corrected(problem: Deviations, result: Candidate, V: Array) -> tuple[Array, bool]:
    """V, changed least so that it maps the model's starts to the plant's; and `fits_starts`."""
    whitening, B, spec = np.eye(result.order), result.model.B, result.plant.spec
    if math.isfinite(result.squared):
        hsv, _, W = result.balancing
        whitening = (W / np.sqrt(hsv)).T
    images = problem.split(B, spec)[1]  # the model's starts
    errors = problem.starts - V @ images
    weights = 1 / problem.split(np.ones((1, B.shape[1])), spec)[1]
    left, values, right = np.linalg.svd(whitening @ images * weights, full_matrices=False)
    for cutoff in _CUTOFFS if problem.peaks is not None else _CUTOFFS[:1]:
        kept = values > cutoff * np.linalg.norm(whitening @ B, 2)
        change = (errors * weights) @ (right[kept].T / values[kept]) @ (left[:, kept].T @ whitening)
        if problem.peaks is None or _is_reproduced(errors - change @ images, problem.peaks):
            return V + change, cutoff == _CUTOFFS[0]
        if cutoff == _CUTOFFS[0]:
            smallest = change
    return V + smallest, False


def _is_reproduced(errors: Array, peaks: Array) -> bool:
    return bool((abs(errors).max(0) <= 0.9 * HELD * peaks).all())


def start_sensors(problem: Deviations, solution: Solution) -> Array:
    """The fewest rows of C that span the starts, each scaled to the plant's H2 norm."""
    assert problem.peaks is not None
    Z = problem.starts
    U = np.linalg.svd(Z / problem.peaks, full_matrices=False)[0]
    spans = (U[:, :count] for count in range(1, U.shape[1] + 1))
    U = next((S for S in spans if _is_reproduced(Z - S @ (S.T @ Z), problem.peaks)), U)
    sizes = np.linalg.norm(U.T @ solution.lift(gramian_factor(solution.plant.P)), axis=1)
    return U.T * solution.plant.norm / np.maximum(sizes, 1e-6 * sizes.max() + 1e-150)[:, None]
