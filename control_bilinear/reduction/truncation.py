"""Balanced truncation and residualization."""

import numpy as np

from .._linalg.matrices import Array, biorthogonal
from ..equation.gramians import Gramians
from ..equation.realization import Realization
from ..errors import UnstableSystemError
from .task import Outcome, Task


def project(plant: Gramians, V: Array, W: Array) -> Outcome:
    """The Petrov-Galerkin projection W' A V of the plant, after adjusting W so that W' V = I."""
    W = biorthogonal(W, V)
    model = plant.form.model.projected(V, W)
    return Outcome(model.unfactored(), (V, W))


def keep_states(plant: Gramians, states: Array) -> Outcome:
    """The balanced realization of the plant, truncated to the states with these indices."""
    return project(plant, plant.balancing.V[:, states], plant.balancing.W[:, states])


def truncate(task: Task, order: int) -> Outcome:
    """Keep the balanced states with the largest Hankel singular values.

    This is standard, time-limited or frequency-limited balanced truncation (BT, TLBT or FLBT),
    depending on the interval of P and Q. It uses the square-root form: for P = L L', Q = R R' and
    the SVD R' L = U Σ Z', the bases are V = L Z Σ^(-1/2) and W = R U Σ^(-1/2).
    """
    return keep_states(task.plant, np.arange(order))


def residualize(task: Task, order: int) -> Outcome:
    """Singular perturbation: set the derivatives of the discarded balanced states to zero.

    This is computed as the truncation of A⁻¹, which needs only the kept columns V and W of the
    balancing transformation; the others may be lost in rounding. A⁻¹ V (W' A⁻¹ V)⁻¹ is the basis
    [I; -A22⁻¹ A21] of the usual formulas.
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
