"""A scaling of the states that undoes badly chosen units.

A Schur form or an orthonormal basis perturbs A by rounding in proportion to its norm, and the
output then changes by about eps ‖A‖ ‖x‖ ‖y‖, for typical states x and adjoint states y. That
product is convex in the logarithms of the scales. Balancing A alone does not minimize it: it is
blind to a triangular or a long, chain-like A.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._linalg.matrices import TINY, Array, Matrix

#: An arbitrary factor near 1, so that no shift hits an unstable pole at a round number.
OFF_ROUND = 0.8317
#: The Volterra terms taken: at least three, and then more while each reaches new states.
_LEAST_TERMS, _MOST_TERMS = 3, 60
#: A state is newly reached if a term raises its relative squared size by this factor.
_NEW = 1e8
#: A state with a relative squared size below this counts as unreached; its logarithm is not used.
_ZERO = 1e-100
#: Without C, each state is scaled to its own size, down to this relative square: about eps².
_LEAST_SQUARE = 1e-30
#: The sweeps end at this number, or at a step in log d² that rounding d to a power of 2 hides.
_MOST_SWEEPS, _STEP_TOL = 60, 0.05
#: Regularizes the sweeps: states that add less than this fraction to the cost are not moved.
_NEGLIGIBLE = 1e-6
#: The limit on log d², within which products of scales and squares do not overflow.
_LOG_LIMIT = 150
#: Applies (s I - A)⁻¹, or its transpose, to the columns of a matrix.
Resolvent = Callable[[Array, bool], Array]


class StateScaling:
    """Finds d for the coordinates x = d z. The methods work on the variable x = log d²."""

    def __init__(self, A: Matrix, N: Sequence[Matrix]) -> None:
        self._unit = float(abs(A).max()) or 1.0
        self._squares = (A / self._unit) ** 2
        self._log_scales = self._relax(np.zeros(A.shape[0]), None, None)
        #: The scales that balance A alone.
        self.scales = _powers_of_two(self._log_scales)
        #: The norm of A after balancing it alone.
        self.norm = self._unit * float(np.sqrt(self._sums(self._log_scales)[0].max())) or 1.0
        for Nk in N:  # N_k² has the unit of A
            self._squares = self._squares + Nk**2 * (self.norm / self._unit**2)

    def best(self, p: Array, q: Array, worthwhile: float) -> Array | None:
        """The scales for these Gramian diagonals; None if they gain less than `worthwhile`."""
        if not (0 < p.max() < np.inf and 0 < q.max() < np.inf):
            return self.scales
        p, q = p / p.max(), q / q.max()
        known = (p > _ZERO) & (q > _ZERO)
        x = self._log_scales.copy()
        if known.any():
            ideal = np.log(p[known] / q[known]) / 2
            x[known] = ideal - np.median(ideal - x[known])
        x = self._relax(x, p, q)
        gain = self._cost(np.zeros_like(x), p, q) - self._cost(x, p, q)
        return _powers_of_two(x) if gain > 2 * np.log(worthwhile) else None

    def _sums(self, x: Array) -> tuple[Array, Array]:
        up = np.exp(x)
        return (self._squares @ up) / up, ((1 / up) @ self._squares) * up

    def _cost(self, x: Array, p: Array, q: Array) -> float:
        parts = self._sums(x)[0].sum() + TINY, p @ np.exp(-x), q @ np.exp(x)
        return float(np.log(parts).sum())

    def _relax(self, x: Array, p: Array | None, q: Array | None) -> Array:
        """Damped simultaneous Osborne sweeps, each of which lowers the cost."""
        for _ in range(_MOST_SWEEPS):
            rows, columns = self._sums(x)
            total = rows.sum() + TINY
            rows, columns = rows / total, columns / total
            if p is not None and q is not None:
                states, adjoints = p * np.exp(-x), q * np.exp(x)
                rows, columns = rows + states / states.sum(), columns + adjoints / adjoints.sum()
            floor = _NEGLIGIBLE / len(x)
            step = np.log((rows + floor) / (columns + floor)) / 4
            x = np.clip(x + step, -_LOG_LIMIT, _LOG_LIMIT)
            if abs(step).max() < _STEP_TOL:
                break
        return x


def gramian_diagonals(
    resolvents: Iterable[tuple[float, Resolvent]],
    couple: Callable[[Array, bool], Array],
    B: Array,
    C: Array | None,
) -> tuple[Array, Array]:
    """Rough diagonals of the two Gramians, from a few Volterra terms at a few frequencies.

    `couple` applies a combination of the N_k or its transpose. With no C every state is wanted,
    each to its own relative accuracy.
    """
    squares = [np.zeros(len(B)), np.zeros(len(B))]
    for s, resolvent in resolvents:
        for adjoint, source in [(False, B)] + ([] if C is None else [(True, C.T)]):
            mix = np.random.default_rng(0).standard_normal((source.shape[1], 2))
            X = source @ mix / (abs(source).max(initial=0) or 1)
            reached = np.zeros(len(B))
            for depth in range(1, _MOST_TERMS + 1):
                X = np.sqrt(s) * resolvent(X, adjoint)
                term = (X**2).sum(1)
                if not 0 < term.max() < np.inf:
                    break
                is_new = (term / term.max() > _NEW * reached / (reached.max() or 1) + _ZERO).any()
                reached += term
                if depth >= _LEAST_TERMS and not is_new:
                    break
                X = couple(X, adjoint)
            squares[adjoint] += reached
    p, q = squares
    if C is None:
        q = 1 / (p / (p.max() or 1) + _LEAST_SQUARE)
    return p, q


def _powers_of_two(x: Array) -> Array:
    return np.exp2(np.round(x / (2 * np.log(2))))
