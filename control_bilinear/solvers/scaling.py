"""A scaling of the states that undoes badly chosen units.

A Schur form or an orthonormal basis perturbs A by rounding in proportion to its norm, and the
output then changes by about eps ‖A‖ ‖x‖ ‖y‖, for typical states x and adjoint states y. That
product is convex in the logarithms of the scales. Balancing A alone does not minimize it: it is
blind to a triangular or a long, chain-like A.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._linalg.matrices import TINY, Array, Matrix

#: This factor keeps a shift off the round poles of an unstable plant.
OFF_ROUND = 0.8317
#: The Volterra terms that are sampled: three, and then for as long as each reaches new states.
_LEAST_TERMS, _MOST_TERMS = 3, 60
#: A term reaches a state anew if it gives it this many times its share so far, in squares.
_NEW = 1e8
#: A state with less than this share of the largest square counts as not reached.
_DARK = 1e-100
#: With no output, states down to this share of the largest square get their own accuracy.
_FAINT = 1e-30
#: The sweeps end at this number, or at a step in log d² that rounding d to a power of 2 hides.
_MOST_SWEEPS, _STILL = 60, 0.05
#: States that together add no more than this share to the cost stay where they are.
_IDLE = 1e-6
#: The limit on log d², within which products of scales and squares do not overflow.
_WIDEST = 150
#: Applies (s I - A)⁻¹, or its transpose, to the columns of a matrix.
Resolvent = Callable[[Array, bool], Array]


class StateScaling:
    """Finds d for the coordinates x = d z. All sums of squares are held as x = log d²."""

    def __init__(self, A: Matrix, N: Sequence[Matrix]) -> None:
        self._unit = float(abs(A).max()) or 1.0
        self._squares = (A / self._unit) ** 2
        self._start = self._relax(np.zeros(A.shape[0]), None, None)
        self.start = _powers_of_two(self._start)
        #: The norm of A after balancing it alone.
        self.norm = self._unit * float(np.sqrt(self._sums(self._start)[0].max())) or 1.0
        for Nk in N:  # N_k² has the unit of A
            self._squares = self._squares + Nk**2 * (self.norm / self._unit**2)

    def best(self, reach: Array, sight: Array, worthwhile: float) -> Array | None:
        """The scales for these squared sizes of x and y; None for a gain below `worthwhile`."""
        if not (0 < reach.max() < np.inf and 0 < sight.max() < np.inf):
            return self.start
        reach, sight = reach / reach.max(), sight / sight.max()
        known = (reach > _DARK) & (sight > _DARK)
        x = self._start.copy()
        if known.any():
            ideal = np.log(reach[known] / sight[known]) / 2
            x[known] = ideal - np.median(ideal - x[known])
        x = self._relax(x, reach, sight)
        gain = self._cost(np.zeros_like(x), reach, sight) - self._cost(x, reach, sight)
        return _powers_of_two(x) if gain > 2 * np.log(worthwhile) else None

    def _sums(self, x: Array) -> tuple[Array, Array]:
        up = np.exp(x)
        return (self._squares @ up) / up, ((1 / up) @ self._squares) * up

    def _cost(self, x: Array, reach: Array, sight: Array) -> float:
        parts = self._sums(x)[0].sum() + TINY, reach @ np.exp(-x), sight @ np.exp(x)
        return float(np.log(parts).sum())

    def _relax(self, x: Array, reach: Array | None, sight: Array | None) -> Array:
        """Damped simultaneous Osborne sweeps, each of which lowers the cost."""
        for _ in range(_MOST_SWEEPS):
            rows, columns = self._sums(x)
            total = rows.sum() + TINY
            rows, columns = rows / total, columns / total
            if reach is not None and sight is not None:
                states, adjoints = reach * np.exp(-x), sight * np.exp(x)
                rows, columns = rows + states / states.sum(), columns + adjoints / adjoints.sum()
            idle = _IDLE / len(x)
            step = np.log((rows + idle) / (columns + idle)) / 4
            x = np.clip(x + step, -_WIDEST, _WIDEST)
            if abs(step).max() < _STILL:
                break
        return x


def typical_squares(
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
                is_new = (term / term.max() > _NEW * reached / (reached.max() or 1) + _DARK).any()
                reached += term
                if depth >= _LEAST_TERMS and not is_new:
                    break
                X = couple(X, adjoint)
            squares[adjoint] += reached
    reach, sight = squares
    if C is None:
        sight = 1 / (reach / (reach.max() or 1) + _FAINT)
    return reach, sight


def _powers_of_two(x: Array) -> Array:
    return np.exp2(np.round(x / (2 * np.log(2))))
