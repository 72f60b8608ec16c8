"""The choice of the inner product x' M x in which the plant is projected.

Write M = J' E. If the trial basis V has V' M V = I, then the test basis W = J V has W' E V = I.
If x' M x is an energy that the plant dissipates, every such projection is stable. If the plant has
no such energy, M is a diagonal matrix that undoes badly chosen units of the states.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._linalg.arnoldi import Map
from ..._linalg.factor import Factor, is_definite
from ..._linalg.matrices import TINY, Array, Matrix, is_symmetric, is_zero, scale_rows_columns
from ..._linalg.terms import state_matrix
from ...system.dynamics import Dynamics
from ..scaling import StateScaling, gramian_diagonals
from .pencil import Pencil

#: Factor by which scaling the states must lower the estimated rounding error to be applied.
_MIN_SCALING_GAIN = 4
#: Factor by which a diagonal scaling must lower the estimated rounding error to be preferred to an
#: energy inner product. It is large because only the energy keeps every projection stable.
WORTH_THE_ENERGY = 300


def same(X: Array) -> Array:
    """The identity map. Callers test for this very function to skip needless work."""
    return X


class InnerProduct(NamedTuple):
    """An inner product M = J' E, as the maps X -> M X (`metric`), J X (`test`), J⁻¹ X (`trial`)."""

    metric: Map
    test: Map = same
    trial: Map = same
    #: Whether every projection of A is symmetric.
    symmetric: bool = False
    #: Whether the plant's structure proves that every nonzero pole has a negative real part.
    stable: bool = False


def choose_inner_product(
    pencil: Pencil, dynamics: Dynamics, on_N: Array, shifts: Callable[[], list[complex]]
) -> InnerProduct:
    """Return the plant's energy inner product if it has a reliable one, or else a diagonal one.

    `on_N` holds the input scale of each N_k. `shifts` factors the pencil at some real shifts and
    returns them. It is called only if the magnitudes of the states must be estimated.
    """
    energy = energy_product(pencil)
    if energy is not None and is_irreducible(pencil):
        return energy
    return _scaled_product(pencil, dynamics, on_N, shifts(), energy)


def is_irreducible(pencil: Pencil) -> bool:
    """Whether the graph of A is strongly connected, so that each state affects every other.

    If it is not, parts of the plant may be in unrelated units, which an energy would add up.
    """
    return bool(connected_components(pencil.A, connection="strong")[0] == 1)


def energy_product(pencil: Pencil) -> InnerProduct | None:
    """Return the inner product of the plant's energy, or None if no energy is recognized.

    The energy is x' E x if E is symmetric positive definite and A is symmetric or has A + A'
    negative definite. For a mechanical structure in first-order form, it is the sum of the
    potential and the kinetic energy.
    """
    A, E = pencil.A, pencil.E
    if E is not None and not (is_symmetric(E) and is_definite(E)):
        return None
    symmetric, stable = is_symmetric(A), is_definite(-(A + A.T))
    if symmetric or stable:
        return InnerProduct(pencil.mass.times, symmetric=symmetric, stable=stable)
    h, odd = divmod(pencil.order, 2)
    E = sp.eye_array(pencil.order, format="csr") if E is None else E
    if odd or not (is_zero(A[:h, :h]) and is_zero(E[:h, h:]) and is_zero(A[:h, h:] - E[:h, :h])):
        return None
    # The states are positions and velocities: x' = v and E₂₂ v' = -K x - D v.
    K, damping = -A[h:, :h], -A[h:, h:]
    if not (is_symmetric(K) and is_definite(K)):
        return None
    first, stiffness = Factor(E[:h, :h], check=False), Factor(K, check=False)
    energy = sp.block_diag([K, E[h:, h:]], format="csr")
    return InnerProduct(
        lambda X: energy @ X,
        lambda X: np.concatenate([first.solve(K @ X[:h]), X[h:]]),
        lambda Y: np.concatenate([stiffness.solve(E[:h, :h] @ Y[:h]), Y[h:]]),
        stable=is_definite(damping + damping.T),
    )


def _scaled_product(
    pencil: Pencil,
    dynamics: Dynamics,
    on_N: Array,
    shifts: list[complex],
    energy: InnerProduct | None,
) -> InnerProduct:
    """Return the diagonal inner product that minimizes the estimated rounding error.

    `energy` is returned instead, if given, unless the diagonal is better by `WORTH_THE_ENERGY`.
    """
    base = np.ones(pencil.order)
    if energy is not None:
        base = 1 / np.sqrt(abs(pencil.mass.times(base)) + TINY) if energy.test is same else base
    p, q, N = survey(pencil, dynamics, on_N, shifts)
    A, N = (scale_rows_columns(pencil.lumped(M), 1 / base, base) for M in (pencil.A, N))
    worthwhile = _MIN_SCALING_GAIN if energy is None else WORTH_THE_ENERGY
    scales = StateScaling(A, [N]).best(p / base**2, q * base**2, worthwhile)
    if scales is None and energy is not None:
        return energy
    stable = energy is not None and energy.stable
    if scales is None and pencil.E is None:
        return InnerProduct(same, stable=stable)
    squares = (base if scales is None else base * scales) ** 2
    return InnerProduct(
        lambda X: (X.T / squares).T,
        lambda X: pencil.mass.solve((X.T / squares).T, adjoint=True),
        lambda Y: (pencil.mass.times(Y, adjoint=True).T * squares).T,
        stable=stable,
    )


def survey(
    pencil: Pencil, dynamics: Dynamics, on_N: Array, shifts: list[complex]
) -> tuple[Array, Array, Matrix]:
    """Estimate the diagonals of the Gramians P and Q, from solves at the given real shifts.

    Also returns the linear combination of the N_k that the estimate used. `on_N` holds the input
    scale of each N_k.
    """
    weights = on_N / np.sqrt(np.arange(len(on_N)) + 1.0)
    N = state_matrix(0 * pencil.A, pencil.N, weights)

    def resolvent(s: complex) -> Callable[[Array, bool], Array]:
        def solve(X: Array, adjoint: bool) -> Array:
            X = pencil.solve_here(s, X, adjoint)
            return pencil.mass.times(X, adjoint) if adjoint else X

        return solve

    def couple(X: Array, adjoint: bool) -> Array:
        return N.T @ pencil.mass.solve(X, adjoint) if adjoint else N @ X

    resolvents = ((s.real, resolvent(s)) for s in shifts)
    return *gramian_diagonals(resolvents, couple, dynamics.B, dynamics.C), N
