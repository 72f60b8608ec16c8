"""Estimates of the rounding and truncation errors in a squared H2 norm.

The errors are small relative to ‖P‖, but not to trace(C P C') if the outputs observe only weakly
excited states. So each is weighted by the solution of the dual equation.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, Array, frobenius
from .realization import Couplings
from .series import Equation

#: A squared norm is lost if `worst` exceeds this fraction of it: three digits of the norm.
LOST = 2e-3
#: A safety factor: one observed discrepancy may by chance be far below the true error.
_SAFETY = 30


class Rounding(NamedTuple):
    """Errors in a squared norm."""

    #: The observed or expected error of the linear solves and the products with N_k.
    likely: float
    #: A pessimistic estimate, with the Schur transformation and the amplification by the series.
    worst: float


def trace_rounding(C: Array, P: Array) -> float:
    """The expected error of evaluating trace(C P C'): 4 eps trace(|C| |P| |C|')."""
    return 4 * EPS * float(np.vdot(abs(C) @ abs(P), abs(C)))


def rounding_of(equation: Equation, plain: float) -> Rounding:
    """The errors of <S, S> beyond `plain`, that of evaluating trace(C X C')."""
    form, X = equation.first, equation.X
    H, G = form.C.T @ form.C, form.B @ form.B.T
    # An error Δ in a term's source changes that term's squared norm by <Y, Δ>.
    Y = equation.step.apply(H, adjoint=True)
    source, in_N = (
        (G, 0.0) if equation.terms == 1 else (G + equation.couple(X), _coupling_error(equation, Y))
    )
    # With X = step(source) and Y = step*(H), <Y, source> = <H, X> in exact arithmetic.
    again = X if equation.terms in (None, 1) else equation.step.apply(source)
    likely = abs(float(np.vdot(Y, source) - np.vdot(H, again)))
    likely += EPS * (in_N + equation.step.weight_sensitivity(source, H))
    ends = frobenius(X) * frobenius(H) + frobenius(Y) * frobenius(G)
    poles = 2 * form.A.norm * frobenius(Y @ X)
    worst = equation.amplification * (EPS * (4 * ends + poles) + likely)
    squared = equation.inner_product
    if LOST * squared < worst < squared:
        # The estimate is too pessimistic for an output that is a small difference of states.
        # trace(B' Q B) gives the norm independently, and their agreement may lower it.
        observed = plain + likely + dual_gap(equation)
        cleared = equation.amplification * (_SAFETY * observed + EPS * poles)
        worst = min(worst, max(cleared, LOST / 2 * squared))
    return Rounding(likely, worst)


def dual_gap(equation: Equation) -> float:
    """|trace(B' Q B) - trace(C P C')|, which is zero in exact arithmetic."""
    B = equation.first.B
    return abs(float(np.vdot(equation.Y @ B, B)) - equation.inner_product)


def _coupling_error(equation: Equation, Y: Array) -> float:
    """The root mean square of the products in trace(Y N X N'), each of which is rounded."""
    X, N = equation.X, equation.first.N
    x, y = frobenius(X) or 1.0, frobenius(Y) or 1.0
    squares = Couplings(N.outer**2, None if N.inner is None else N.inner**2)
    return x * y * float(np.sqrt(np.vdot((Y / y) ** 2, squares.sandwich((X / x) ** 2, squares))))
