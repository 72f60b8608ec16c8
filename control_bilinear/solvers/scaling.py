"""A diagonal scaling of the states that undoes badly chosen units.

Rounding in a Schur decomposition or an orthogonal projection perturbs A by about eps ‖A‖. The
output then changes by about eps ‖A‖ ‖x‖ ‖y‖, for typical states x and adjoint states y. The scaling
minimizes that product, which is convex in the logarithms of the scales. Balancing A alone is not
enough, because it cannot detect bad units if A is triangular or a long chain.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._linalg.matrices import TINY, Array, Matrix

#: An arbitrary factor near 1 by which shifts are multiplied, so that no shift coincides with an
#: unstable pole at a round number.
OFF_ROUND = 0.8317
#: Number of Volterra terms that `gramian_diagonals` always sums.
_MIN_TERMS = 3
#: Limit on the Volterra terms in `gramian_diagonals`, which goes on while each term reaches states
#: that the earlier terms did not.
_MAX_TERMS = 60
#: Growth of a state's relative squared magnitude, from the sum of the earlier Volterra terms to the
#: latest term, above which that term counts as reaching a new state.
_NEWLY_REACHED_RATIO = 1e8
#: Squared magnitude of a state, relative to the largest, below which the state counts as unreached,
#: and the logarithm of its square is not used.
_UNREACHED_SQUARE = 1e-100
#: Without C, each state is scaled by its own magnitude. This floor, about eps², is added to the
#: squared magnitudes, which are relative to the largest.
_MIN_RELATIVE_SQUARE = 1e-30
#: Sweep limit of Osborne's balancing iteration.
_MAX_SWEEPS = 60
#: Change in log d² per sweep below which the balancing stops. Smaller steps are lost when the
#: scales d are rounded to powers of 2.
_STEP_TOL = 0.05
#: Regularization of the balancing steps: a state whose contribution to the cost is below 1e-6 of
#: the average contribution keeps its scale.
_REGULARIZATION = 1e-6
#: Bound on |log d²| for the scales d, which keeps products of scales and squares from overflowing.
_MAX_LOG_SCALE = 150
#: A function (X, adjoint) that returns (s I - A)⁻¹ X, or (s I - A)⁻ᵀ X if `adjoint`.
Resolvent = Callable[[Array, bool], Array]


class StateScaling:
    """Finds the scales d of the change of coordinates (old state) = d * (new state).

    The methods work on the vector of logarithms log d², which they call `x`.
    """

    def __init__(self, A: Matrix, N: Sequence[Matrix]) -> None:
        self._unit = float(abs(A).max()) or 1.0
        self._squares = (A / self._unit) ** 2
        self._log_scales = self._relax(np.zeros(A.shape[0]), None, None)
        #: The scales that balance A alone.
        self.scales = _powers_of_two(self._log_scales)
        #: The norm of A after balancing it alone.
        self.norm = self._unit * float(np.sqrt(self._sums(self._log_scales)[0].max())) or 1.0
        for Nk in N:  # N_k², not N_k, has the unit of A (1 / time)
            self._squares = self._squares + Nk**2 * (self.norm / self._unit**2)

    def best(self, p: Array, q: Array, worthwhile: float) -> Array | None:
        """Return the scales that minimize the rounding error, given the diagonals p, q of P and Q.

        Returns None if they lower that error by less than the factor `worthwhile`.
        """
        if not (0 < p.max() < np.inf and 0 < q.max() < np.inf):
            return self.scales
        p, q = p / p.max(), q / q.max()
        known = (p > _UNREACHED_SQUARE) & (q > _UNREACHED_SQUARE)
        x = self._log_scales.copy()
        if known.any():
            ideal = np.log(p[known] / q[known]) / 2
            x[known] = ideal - np.median(ideal - x[known])
        x = self._relax(x, p, q)
        gain = self._cost(np.zeros_like(x), p, q) - self._cost(x, p, q)
        return _powers_of_two(x) if gain > 2 * np.log(worthwhile) else None

    def _sums(self, x: Array) -> tuple[Array, Array]:
        """The row sums and the column sums of the squared entries of the scaled matrix."""
        up = np.exp(x)
        return (self._squares @ up) / up, ((1 / up) @ self._squares) * up

    def _cost(self, x: Array, p: Array, q: Array) -> float:
        """log(‖A‖² trace(P) trace(Q)) in the scaled coordinates, up to a constant."""
        parts = self._sums(x)[0].sum() + TINY, p @ np.exp(-x), q @ np.exp(x)
        return float(np.log(parts).sum())

    def _relax(self, x: Array, p: Array | None, q: Array | None) -> Array:
        """Minimize the cost from the starting point x, or only ‖A‖ if p and q are None.

        This is Osborne's balancing iteration with all scales updated at once. The steps are damped,
        so that each sweep lowers the cost.
        """
        for _ in range(_MAX_SWEEPS):
            rows, columns = self._sums(x)
            total = rows.sum() + TINY
            rows, columns = rows / total, columns / total
            if p is not None and q is not None:
                states, adjoints = p * np.exp(-x), q * np.exp(x)
                rows, columns = rows + states / states.sum(), columns + adjoints / adjoints.sum()
            floor = _REGULARIZATION / len(x)
            step = np.log((rows + floor) / (columns + floor)) / 4
            x = np.clip(x + step, -_MAX_LOG_SCALE, _MAX_LOG_SCALE)
            if abs(step).max() < _STEP_TOL:
                break
        return x


def gramian_diagonals(
    resolvents: Iterable[tuple[float, Resolvent]],
    couple: Callable[[Array, bool], Array],
    B: Array,
    C: Array | None,
) -> tuple[Array, Array]:
    """Estimate the diagonals p and q of the two Gramians from a few Volterra terms and shifts.

    `resolvents` yields each real shift s with its `Resolvent`. ``couple(X, adjoint)`` applies a
    fixed linear combination of the N_k, or its transpose. If C is None, every state is wanted to
    the same relative accuracy, so q is taken as 1 / p.
    """
    squares = [np.zeros(len(B)), np.zeros(len(B))]
    for s, resolvent in resolvents:
        for adjoint, source in [(False, B)] + ([] if C is None else [(True, C.T)]):
            mix = np.random.default_rng(0).standard_normal((source.shape[1], 2))
            X = source @ mix / (abs(source).max(initial=0) or 1)
            reached = np.zeros(len(B))
            for depth in range(1, _MAX_TERMS + 1):
                X = np.sqrt(s) * resolvent(X, adjoint)
                term = (X**2).sum(1)
                if not 0 < term.max() < np.inf:
                    break
                threshold = _NEWLY_REACHED_RATIO * reached / (reached.max() or 1)
                is_new = (term / term.max() > threshold + _UNREACHED_SQUARE).any()
                reached += term
                if depth >= _MIN_TERMS and not is_new:
                    break
                X = couple(X, adjoint)
            squares[adjoint] += reached
    p, q = squares
    if C is None:
        q = 1 / (p / (p.max() or 1) + _MIN_RELATIVE_SQUARE)
    return p, q


def _powers_of_two(x: Array) -> Array:
    """The scales d for x = log d², rounded to powers of 2 so that scaling is exact."""
    return np.exp2(np.round(x / (2 * np.log(2))))
