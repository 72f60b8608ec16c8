"""The inner product in which the plant is projected.

A basis V that is orthonormal for M = J' E has the test basis W = J V, with W' E V = I. If M is an
energy that the plant dissipates, every projection is stable. Otherwise M is diagonal, and undoes
badly chosen units.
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

#: The least gain in rounding to scale; far more to give up an energy, which preserves stability.
_WORTH_SCALING, WORTH_THE_ENERGY = 4, 300


def same(X: Array) -> Array:
    """The identity."""
    return X


class InnerProduct(NamedTuple):
    """Products with M (`metric`), J (`test`) and J⁻¹ (`trial`), and structural guarantees."""

    metric: Map
    test: Map = same
    trial: Map = same
    #: Whether every projection of A is symmetric.
    symmetric: bool = False
    #: Whether all poles lie strictly left of the axis, provided that none is 0.
    stable: bool = False


def choose_inner_product(
    pencil: Pencil, dynamics: Dynamics, on_N: Array, shifts: Callable[[], list[complex]]
) -> InnerProduct:
    """The plant's energy if it has one; `shifts` factors real shifts, if they are needed."""
    energy = energy_product(pencil)
    if energy is not None and is_irreducible(pencil):
        return energy
    return _scaled_product(pencil, dynamics, on_N, shifts(), energy)


def is_irreducible(pencil: Pencil) -> bool:
    """Whether each state acts on each other. If not, an energy may add up different units."""
    return bool(connected_components(pencil.A, connection="strong")[0] == 1)


def energy_product(pencil: Pencil) -> InnerProduct | None:
    """The energy of a dissipative pencil or a damped structure, if this is one."""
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
    """A diagonal inner product that suits the plant, unless the energy does nearly as well."""
    base = np.ones(pencil.order)
    if energy is not None:
        base = 1 / np.sqrt(abs(pencil.mass.times(base)) + TINY) if energy.test is same else base
    p, q, N = survey(pencil, dynamics, on_N, shifts)
    A, N = (scale_rows_columns(pencil.lumped(M), 1 / base, base) for M in (pencil.A, N))
    worthwhile = _WORTH_SCALING if energy is None else WORTH_THE_ENERGY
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
    """Rough diagonals of the two Gramians, and the combination of the N_k that they are for."""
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
