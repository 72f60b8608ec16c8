"""Balanced truncation and residualization."""

import numpy as np

from .._linalg.matrices import Array, biorthogonal
from ..equation.gramians import Gramians
from ..equation.realization import Realization
from ..errors import UnstableSystemError
from .task import Outcome, Task


def project(plant: Gramians, V: Array, W: Array) -> Outcome:
    """The projection onto span(V) along span(W); W is adjusted so that W' V = I."""
    W = biorthogonal(W, V)
    model = plant.form.model.projected(V, W)
    return Outcome(model.unfactored(), (V, W))


def keep_states(plant: Gramians, states: Array) -> Outcome:
    """The balanced plant, cut down to some of its states."""
    return project(plant, plant.balancing.V[:, states], plant.balancing.W[:, states])


def truncate(task: Task, order: int) -> Outcome:
    """Keep the balanced states with the largest Hankel singular values.

    This is the paper's BT, TLBT or FLBT, by the interval of P and Q, in square-root form: for
    P = L L', Q = R R' and R' L = U Σ Z', V = L Z Σ^(-1/2) and W = R U Σ^(-1/2).
    """
    return keep_states(task.plant, np.arange(order))


def residualize(task: Task, order: int) -> Outcome:
    """Set the derivatives of the other balanced states to zero, not the states themselves.

    This is truncation of the inverse of A, so the states that are lost in rounding need not be
    balanced: A⁻¹ V (W' A⁻¹ V)⁻¹ is the basis [I; -A22⁻¹ A21] of the usual formulas.
    """
    full = task.plant.form.model
    V, W = task.plant.balancing.V[:, :order], task.plant.balancing.W[:, :order]
    try:
        steady = np.linalg.solve(full.A, np.hstack([V, full.B]))
        A = np.linalg.inv(W.T @ steady[:, :order])
        right, left = steady[:, :order] @ A, np.linalg.solve(full.A.T, W) @ A.T
    except np.linalg.LinAlgError:
        raise UnstableSystemError(
            "method 'matchdc' needs a steady-state gain, and a pole at 0 leaves none; "
            "use another method"
        ) from None
    model = Realization(A, full.N.projected(right, left), left.T @ full.B, full.C @ right)
    rest = steady[:, order:] - right @ (W.T @ steady[:, order:])
    return Outcome(model.unfactored(), feedthrough=-full.C @ rest)
