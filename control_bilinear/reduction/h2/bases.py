"""The bases V and W that map between a plant's states and a reduced model's.

If the reduction has initial states (starts), V is corrected so that it maps the model's initial
states to the plant's.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import Array, biorthogonal
from ...equation.balancing import gramian_factor
from ...equation.error import Candidate
from ...solvers.base import Solution
from ..cautions import START_TOL
from ..task import Outcome
from .deviations import Deviations

#: Relative cutoffs for the pseudo-inverse of the model's initial states, tried in turn until V
#: reproduces the plant's. Inverting a singular value below the first cutoff distorts the
#: reconstructed state at later times. Values below the last cutoff are rounding errors.
_SINGULAR_VALUE_CUTOFFS = (1e-2, 1e-4, 1e-6, 1e-9)


class Bases(NamedTuple):
    """V and W in the plant's coordinates, with W' E V = I."""

    V: Array
    W: Array
    #: Whether V reproduces the initial states at the first of `_SINGULAR_VALUE_CUTOFFS`.
    fits_starts: bool = True

    @classmethod
    def of(
        cls, problem: Deviations, solution: Solution, outcome: Outcome, result: Candidate
    ) -> "Bases":
        """Return the bases of a reduced model.

        They are the method's own projection bases, if it has any and there are no initial states.
        Otherwise V is the least-squares estimator of the plant's state from the model's, corrected
        to reproduce the initial states.
        """
        finite, has_starts = math.isfinite(result.squared), bool(problem.starts.size)
        if outcome.bases is not None and not (finite and has_starts):
            V, W = outcome.bases
        else:
            # A model with an infinite error has no cross Gramians. If the method gave no bases
            # either, as residualization does not, use those of the leading balanced states.
            balanced = (M[:, : result.order] for M in result.plant.balancing[1:])
            V, W = result.bases() if finite else balanced
            W = biorthogonal(W, V, exactly=False)
        V, W = solution.lift(V), solution.lift(W, adjoint=True)
        if not has_starts:
            return cls(V, W)
        V, fits_starts = _corrected(problem, result, V)
        return cls(V, biorthogonal(W, problem.dynamics.mass.times(V), exactly=False), fits_starts)


def _corrected(problem: Deviations, result: Candidate, V: Array) -> tuple[Array, bool]:
    """Make the smallest change to V that maps the model's initial states to the plant's.

    Returns the new V and the flag `Bases.fits_starts`.
    """
    whitening, B, spec = np.eye(result.order), result.model.B, result.plant.spec
    if math.isfinite(result.squared):
        hsv, _, W = result.balancing
        whitening = (W / np.sqrt(hsv)).T
    images = problem.split(B, spec)[1]  # the model's initial states, as columns
    errors = problem.starts - V @ images
    weights = 1 / problem.split(np.ones((1, B.shape[1])), spec)[1]
    left, values, right = np.linalg.svd(whitening @ images * weights, full_matrices=False)
    cutoffs = _SINGULAR_VALUE_CUTOFFS[: 1 if problem.peaks is None else None]
    for cutoff in cutoffs:
        kept = values > cutoff * np.linalg.norm(whitening @ B, 2)
        change = (errors * weights) @ (right[kept].T / values[kept]) @ (left[:, kept].T @ whitening)
        if problem.peaks is None or _is_reproduced(errors - change @ images, problem.peaks):
            return V + change, cutoff == cutoffs[0]
        if cutoff == cutoffs[0]:
            smallest = change
    return V + smallest, False


def _is_reproduced(errors: Array, peaks: Array) -> bool:
    """Whether each column of `errors` is safely within the tolerance for an initial state."""
    return bool((abs(errors).max(0) <= 0.9 * START_TOL * peaks).all())


def start_sensors(problem: Deviations, solution: Solution) -> Array:
    """Return extra rows for C that make the initial states observable.

    The rows are the fewest leading singular vectors that span the initial states within tolerance.
    Each is scaled so that its output has the same H2 norm as the plant.
    """
    assert problem.peaks is not None
    Z = problem.starts
    U = np.linalg.svd(Z / problem.peaks, full_matrices=False)[0]
    spans = (U[:, :count] for count in range(1, U.shape[1] + 1))
    U = next((S for S in spans if _is_reproduced(Z - S @ (S.T @ Z), problem.peaks)), U)
    sizes = np.linalg.norm(U.T @ solution.lift(gramian_factor(solution.plant.P)), axis=1)
    return U.T * solution.plant.norm / np.maximum(sizes, 1e-6 * sizes.max() + 1e-150)[:, None]
