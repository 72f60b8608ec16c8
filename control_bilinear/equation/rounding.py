"""What rounding, and the end of the series, may have done to a plant's results.

Both leave errors that are small beside the whole Gramian. They are not small beside what the
output sees if that is a far or weakly fed part of it, so each is weighed by the dual equation.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, Array, frobenius
from .realization import Couplings
from .series import Equation

#: A squared norm is lost if its cautious error is above this share; the true error is far less.
LOST = 2e-3
#: An error that is seen once may by chance be this many times smaller than the true one.
_CHANCE = 30


class Rounding(NamedTuple):
    """Errors in a squared norm."""

    #: That which the step and the couplings are seen or expected to add to the plain rounding.
    likely: float
    #: A cautious one, which includes the change of coordinates and all that the series amplifies.
    worst: float


def rounding_of(equation: Equation, plain: float) -> Rounding:
    """The errors in the inner product of one system with itself, beside the `plain` rounding."""
    form, X = equation.first, equation.X
    H, G = form.C.T @ form.C, form.B @ form.B.T
    # The first dual term tells what the output makes of an error in the source of a term.
    Y = equation.step.apply(H, adjoint=True)
    source, fed = (G, 0.0) if equation.terms == 1 else (G + equation.couple(X), _fed(equation, Y))
    # The solution is the step of its own source. What the dual step makes of that must agree.
    again = X if equation.terms in (None, 1) else equation.step.apply(source)
    likely = abs(float(np.vdot(Y, source) - np.vdot(H, again)))
    likely += EPS * (fed + equation.step.weight_sensitivity(source, H))
    ends = frobenius(X) * frobenius(H) + frobenius(Y) * frobenius(G)
    poles = 2 * form.A.norm * frobenius(Y @ X)
    worst = equation.amplification * (EPS * (4 * ends + poles) + likely)
    squared = equation.inner_product
    if LOST * squared < worst < squared:
        # Caution alone would condemn a sensor that reads a small difference. The whole dual series
        # gives the norm again, by other sums, and may clear it.
        seen = plain + likely + dual_gap(equation)
        cleared = equation.amplification * (_CHANCE * seen + EPS * poles)
        worst = min(worst, max(cleared, LOST / 2 * squared))
    return Rounding(likely, worst)


def dual_gap(equation: Equation) -> float:
    """How far the two Gramians disagree on the squared norm."""
    B = equation.first.B
    return abs(float(np.vdot(equation.Y @ B, B)) - equation.inner_product)


def _fed(equation: Equation, Y: Array) -> float:
    """The root mean square of the products in trace(Y N X N'), each of which is rounded."""
    X, N = equation.X, equation.first.N
    x, y = frobenius(X) or 1.0, frobenius(Y) or 1.0
    squares = Couplings(N.outer**2, None if N.inner is None else N.inner**2)
    return x * y * float(np.sqrt(np.vdot((Y / y) ** 2, squares.sandwich((X / x) ** 2, squares))))
