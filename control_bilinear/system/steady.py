"""Steady states of a bilinear system under a constant input, computed on `Matrices` tuples."""

import numpy as np

from .._linalg.factor import Factor
from .._linalg.matrices import EPS, Array
from .._linalg.nullspace import null_spaces
from .._linalg.rounded import Rounded
from .matrices import Matrices

#: Largest residual of a steady state in each equation, relative to the sum of the absolute values
#: of that equation's terms. It allows for the rounding of a linear solve.
_STEADY_RESIDUAL_TOL = 1000 * EPS


def unique_steady_state(sys: Matrices, u: Array) -> Array:
    """The solution x of (A + Σ u_k N_k) x + B u + drift = 0."""
    try:
        return -Factor(sys.state_matrix(u)).solve(sys.B @ u + sys.drift)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"there is no unique steady state at u0 = {u}: A + sum_k u0_k N_k is singular. "
            "Give x0 to pick one, or choose another u0."
        ) from None


def steady_state_from(sys: Matrices, u: Array, x0: Array) -> Array:
    """The steady state at `u` in which every conserved quantity has the same value as in `x0`.

    The conserved quantities are l E x, for the left null vectors l of A + Σ u_k N_k.
    """
    rng = np.random.default_rng(0)
    A, load = Rounded.of(sys.A, rng), Rounded.of(sys.drift[:, None], rng)
    for uk, Nk, b in zip(u, sys.N, sys.B.T, strict=True):
        A, load = A + Rounded.of(uk * Nk, rng), load + Rounded.of(uk * b[:, None], rng)
    rows, columns, left, right = null_spaces(A)
    if len((left @ load).certain_rows()):
        raise ValueError(
            f"there is no steady state at u0 = {u}: the input or the drift drives a pole at 0, so "
            "the state grows without end. Choose another u0."
        )
    eye = Rounded.identity(len(x0))
    conserved = left if sys.E is None else left @ Rounded.of(sys.E, rng)
    if len(null_spaces(conserved @ right).rows) < len(x0) - len(rows):
        raise ValueError(
            f"x0 does not pick a steady state at u0 = {u}: there is a chain of integrators. "
            "If x0 is the state that you want, shifted(u0, x0) takes it as it is."
        )
    x = eye[:, columns] @ A[rows][:, columns].solve(load[rows])  # -x is a particular steady state
    x = right @ (conserved @ right).solve(conserved @ (Rounded.of(x0[:, None], rng) + x)) - x
    return x.value.toarray()[:, 0]


def is_steady(sys: Matrices, u: Array, x: Array) -> bool:
    """Whether the state's derivative is zero up to rounding."""
    sizes = sys._replace(A=abs(sys.A), N=tuple(map(abs, sys.N)), B=abs(sys.B), drift=abs(sys.drift))
    return bool((abs(sys.rate(x, u)) <= _STEADY_RESIDUAL_TOL * sizes.rate(abs(x), abs(u))).all())
