"""Estimates of the rounding and truncation errors in a squared H2 norm.

The errors in the Gramian P are small relative to ‖P‖. They need not be small relative to
trace(C P C') if the outputs observe only weakly excited states. So each error is weighted by the
solution of the adjoint equation, which measures its effect on the output.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, Array, frobenius
from .realization import Couplings
from .series import Equation

#: A squared norm counts as lost in rounding if its worst-case relative error exceeds this
#: tolerance, which corresponds to three correct digits of the norm.
LOST = 2e-3
#: Safety factor on the discrepancy between trace(C P C') and trace(B' Q B) as an error estimate,
#: because a single observed discrepancy may by chance be far below the true error.
_DISCREPANCY_SAFETY_FACTOR = 30


class Rounding(NamedTuple):
    """Two estimates of the absolute error in a squared H2 norm."""

    #: The observed or expected error of the linear solves and the products with N_k.
    likely: float
    #: A pessimistic estimate, which adds the error of the Schur decomposition and the amplification
    #: of errors by the later terms of the series.
    worst: float


def trace_rounding(C: Array, P: Array) -> float:
    """The expected error of evaluating trace(C P C'): 4 eps trace(|C| |P| |C|')."""
    return 4 * EPS * float(np.vdot(abs(C) @ abs(P), abs(C)))


def rounding_of(equation: Equation, plain: float) -> Rounding:
    """Estimate the errors in the squared H2 norm trace(C X C') that arise in solving for X.

    `plain` is the rounding error of evaluating the trace itself, from `trace_rounding`.
    """
    form, X = equation.first, equation.X
    H, G = form.C.T @ form.C, form.B @ form.B.T
    # Each Volterra term solves a Lyapunov equation. An error Δ in that equation's right-hand side
    # changes the term's contribution to the squared norm by trace(Y' Δ).
    Y = equation.step.apply(H, adjoint=True)
    source, in_N = (
        (G, 0.0) if equation.terms == 1 else (G + equation.couple(X), _coupling_error(equation, Y))
    )
    # With X = step(source) and Y = step*(H), <Y, source> = <H, X> in exact arithmetic. So the
    # difference of the two sides measures the error of the solves.
    again = X if equation.terms in (None, 1) else equation.step.apply(source)
    likely = abs(float(np.vdot(Y, source) - np.vdot(H, again)))
    likely += EPS * (in_N + equation.step.weight_sensitivity(source, H))
    ends = frobenius(X) * frobenius(H) + frobenius(Y) * frobenius(G)
    poles = 2 * form.A.norm * frobenius(Y @ X)
    worst = equation.amplification * (EPS * (4 * ends + poles) + likely)
    squared = equation.inner_product
    if LOST * squared < worst < squared:
        # `worst` is too pessimistic for an output that is a small difference of states. So it is
        # lowered if trace(B' Q B), an independent value of the squared norm, agrees with `squared`.
        observed = plain + likely + dual_gap(equation)
        cleared = equation.amplification * (_DISCREPANCY_SAFETY_FACTOR * observed + EPS * poles)
        worst = min(worst, max(cleared, LOST / 2 * squared))
    return Rounding(likely, worst)


def dual_gap(equation: Equation) -> float:
    """|trace(B' Q B) - trace(C P C')|, which is zero in exact arithmetic."""
    B = equation.first.B
    return abs(float(np.vdot(equation.Y @ B, B)) - equation.inner_product)


def _coupling_error(equation: Equation, Y: Array) -> float:
    """The rounding error of trace(Y N X N') over eps: the root sum of squares of its products."""
    X, N = equation.X, equation.first.N
    x, y = frobenius(X) or 1.0, frobenius(Y) or 1.0
    squares = Couplings(N.outer**2, None if N.inner is None else N.inner**2)
    return x * y * float(np.sqrt(np.vdot((Y / y) ** 2, squares.sandwich((X / x) ** 2, squares))))
