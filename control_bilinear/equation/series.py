"""The generalized Sylvester equation A1 X + X A2' + w(B1 B2' + Σ_k N1_k X N2_k') = 0."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import LinearOperator, gmres

from .._linalg.matrices import EPS, Array, frobenius
from .._runtime.cancel import checkpoint
from .._runtime.lazy import cached_property
from ..errors import ConvergenceError
from ..intervals import Interval
from .growth import FINE, KRYLOV_ENTRIES, RADIUS_LIMIT, Growth, Radius
from .realization import Couplings
from .schur import SchurForm
from .steps import LinearStep, Pairing, make_step

#: Up to this many unknowns, the Kronecker form is small enough to solve by one LU factorization.
_DIRECT_SIZE = 100
#: A series that would need more terms than this is handed to GMRES.
_MOST_TERMS = 20
#: The largest ratio q of a geometric tail; its sum amplifies rounding errors by 1 / (1 - q).
_MOST_TAIL_RATIO = 0.9
#: GMRES restarts after 10 to 60 vectors, as the memory allows, and at most 20 times.
_RESTART, _MOST_RESTARTS = (10, 60), 20
#: GMRES has stagnated at the rounding level if a cycle leaves this fraction of the residual.
_STALLED = 0.7
#: A final relative residual above this is too large for rounding errors, and raises.
_WORST_RESIDUAL = 1e-10
#: If Σ X_i from X_0 = I exceeds this, its least eigenvalue is too inaccurate for `converges`.
_TRUSTED_SUM = 1e6
#: The power iteration steps of `dominant`, and the weight of the previous iterate: a shift, without
#: which the iteration would oscillate for a cyclic N.
_POWER_STEPS, _AVERAGING = 12, 0.3


class Gradient(NamedTuple):
    """A gradient with respect to the matrices of a model; `N` is a stack."""

    A: Array
    N: Array
    B: Array
    C: Array


class Equation:
    """The Gramians of one system, or the cross Gramians of two, in Schur coordinates.

    Nothing here checks that the series converges, as the projection iteration wants the solution
    even where it does not: ask `converges`. Overflow shows as NaN or infinity in the result.

    The iteration stops when the computed residual is at the rounding level of ‖X‖. `rounding.py`
    estimates the resulting error in the H2 norm.
    """

    def __init__(
        self, first: SchurForm, second: SchurForm, interval: Interval, terms: int | None
    ) -> None:
        self.first, self.second = first, second
        self.terms = terms if len(first.N) else 1
        self.step = make_step(first.A, second.A, interval)
        self._size = math.prod(self.step.shape)

    @cached_property
    def X(self) -> Array:
        """The controllability Gramian."""
        return self.solve(self.first.B @ self.second.B.T)

    @cached_property
    def Y(self) -> Array:
        """The observability Gramian: the X of the two dual systems."""
        return self.solve(self.first.C.T @ self.second.C, adjoint=True)

    @cached_property
    def inner_product(self) -> float:
        """The H2 inner product of the two systems."""
        return float(np.vdot(self.first.C @ self.X, self.second.C))

    def couple(self, X: Array, adjoint: bool = False) -> Array:
        """The sum of N1_k X N2_k', or of N1_k' X N2_k."""
        checkpoint()
        N1, N2 = self.first.N, self.second.N
        return N1.transposed.sandwich(X, N2.transposed) if adjoint else N1.sandwich(X, N2)

    def _next_term(self, X: Array, adjoint: bool = False) -> Array:
        return self.step.apply(self.couple(X, adjoint), adjoint)

    def _series(self, source: Array, adjoint: bool) -> Iterator[tuple[Array, Array, Array]]:
        """Each term's source, the term and the sum so far, until the rest is negligible."""
        total = np.zeros(self.step.shape)
        # Sum a short truncated series in full, as a tiny term may still dominate the output.
        negligible = 0 if self.terms and self.terms <= _MOST_TERMS else EPS / 4
        for _ in range(self.terms or _MOST_TERMS):
            term = self.step.apply(source, adjoint)
            total = total + term
            yield source, term, total
            if not frobenius(term) > negligible * frobenius(total):
                return
            source = self.couple(term, adjoint)

    def solve(self, source: Array, adjoint: bool = False) -> Array:
        """The solution with `source` in place of B1 B2', or that of the dual equation."""
        if self.terms is None and self._size <= _DIRECT_SIZE:
            X = self._solve_directly(source, adjoint)
        elif self.terms is None:
            X = self._sum(source, adjoint)
        else:
            for _, _, X in self._series(source, adjoint):  # noqa: B007
                pass
        return (X + X.T) / 2 if self.first is self.second else X

    def _sum(self, source: Array, adjoint: bool) -> Array:
        """The full series, with its geometric tail added in closed form, or else by GMRES."""
        before, previous = source, math.inf
        rounding = EPS * max(1, math.sqrt(min(source.shape)) / 2)  # of a single solve
        for count, (_, term, X) in enumerate(self._series(source, adjoint), start=1):
            size, goal = frobenius(term), rounding * frobenius(X)
            if count > 1 and goal < size < math.inf:
                scale = frobenius(before)
                ratio = float(np.vdot(term / scale, before)) / scale
                ratio = min(max(ratio, -_MOST_TAIL_RATIO), _MOST_TAIL_RATIO)
                # The residual of the sum that takes the terms from `before` on as geometric.
                rest = frobenius(term - ratio * before) / (1 - ratio)
                if rest <= goal:
                    return X + ratio / (1 - ratio) * term
                if count > 3 and rest * min(rest / previous, 1) ** (_MOST_TERMS - count) > goal:
                    return X - term + self._solve_iteratively(term, frobenius(X), adjoint)
                previous = rest
            before = term
        return X

    @cached_property
    def _step_matrix(self) -> Array:
        """The map from one term's source to the next one's."""
        N1, N2 = self.first.N.stack, self.second.N.stack
        coupling = np.einsum("kac,kbd->abcd", N1, N2).reshape(self._size, self._size)
        return coupling @ self.step.matrix()

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return la.lapack.dgetrf(np.eye(self._size) - self._step_matrix)[:2]

    def _lu_solve(self, M: Array, adjoint: bool) -> Array:
        lu, pivots = self._factors
        return la.lapack.dgetrs(lu, pivots.copy(), M.ravel(), trans=adjoint)[0].reshape(M.shape)

    def _solve_directly(self, source: Array, adjoint: bool) -> Array:
        if adjoint:
            return self._lu_solve(self.step.apply(source, adjoint), adjoint)
        return self.step.apply(self._lu_solve(source, adjoint))

    def _solve_iteratively(self, term: Array, scale: float, adjoint: bool) -> Array:
        """Sum the series from `term` on by GMRES, to an absolute error near eps × `scale`."""

        def apply(vector: Array) -> Array:
            return self._next_term(vector.reshape(term.shape), adjoint).ravel() - vector

        operator = LinearOperator((self._size, self._size), apply, dtype=float)
        rhs, restart = -term.ravel() / scale, int(np.clip(KRYLOV_ENTRIES / self._size, *_RESTART))
        x, residual, size = np.zeros_like(rhs), rhs, math.inf
        for _ in range(_MOST_RESTARTS):
            goal = EPS * (1 + frobenius(x))
            x = x + gmres(operator, residual, rtol=EPS, atol=goal, restart=restart, maxiter=1)[0]
            residual = rhs - operator @ x
            previous, size = size, frobenius(residual) / (1 + frobenius(x))
            if not 8 * EPS < size < _STALLED * previous:
                break
        if size > _WORST_RESIDUAL:
            raise ConvergenceError(
                f"GMRES left a relative residual of {size:.1e} in the Gramian equation. "
                "Lower input_scale, or cut the series with terms=."
            )
        return scale * x.reshape(term.shape)

    @cached_property
    def growth(self) -> Growth:
        """How the terms of one system's series grow."""
        # Not a bound method: in a cycle, the Gramians would wait for the garbage collector.
        advance = functools.partial(_advance, self.step, self.first.N)
        return Growth(advance, len(self.first.A), self.terms)

    @property
    def amplification(self) -> float:
        """Estimate the factor by which one system's series can amplify an error in a term."""
        if self.terms is None and self._size <= _DIRECT_SIZE:
            return float(abs(self._sum_from_identity).sum(0).max())
        return self.growth.amplification

    @cached_property
    def _sum_from_identity(self) -> Array:
        return self._lu_solve(np.eye(len(self.first.A)), adjoint=False)

    def converges(self) -> bool:
        """Whether the series of one system is truncated, or has a spectral radius below 1."""
        if self.terms is not None:
            return True
        if self._size > _DIRECT_SIZE:
            return self.growth.converges()
        # It converges if and only if the sum X of the sources, from the source I, has X ≥ I.
        X = self._sum_from_identity
        if abs(X).max() < _TRUSTED_SUM:
            return bool(np.linalg.eigvalsh(X)[0] > 0.5)
        return self.radius < RADIUS_LIMIT

    def find_radius(self, rough: bool) -> Radius:
        """The spectral radius of one system's series; infinite if a term overflows."""
        if not len(self.first.N):
            return Radius(0.0)
        if self._size <= _DIRECT_SIZE:
            M = self._step_matrix
            return Radius(float(abs(la.eigvals(M)).max()) if np.isfinite(M).all() else math.inf)
        return self.growth.rough_radius if rough else self.growth.radius(FINE)

    @property
    def radius(self) -> float:
        """The spectral radius, accurately enough to choose a scale and to compare with 1."""
        return self.find_radius(rough=True).value

    def dominant(self, adjoint: bool) -> Array:
        """Roughly the eigenmatrix that belongs to the radius, by an averaged power iteration."""
        X = np.eye(len(self.first.A))
        for k in range(_POWER_STEPS):
            following = self._next_term(X, adjoint)
            if not 0 < frobenius(following) < math.inf:
                break
            X = following / frobenius(following) + (_AVERAGING * X / frobenius(X) if k else 0)
        return X

    def gradient(self) -> Gradient:
        """The gradient of the inner product with respect to the second system."""
        first, second = self.first, self.second
        G, H = first.B @ second.B.T, first.C.T @ second.C
        if self.terms is None:
            pairings = [Pairing(G + self.couple(self.X), self.X, H + self.couple(self.Y, True))]
            links = [(self.X, self.Y)]
        else:
            # With K terms, term i (from 0) pairs with the first K - i terms of the dual series.
            sources, _, sums = zip(*self._series(H, adjoint=True), strict=True)
            sources = tuple(np.cumsum(sources, axis=0))
            pairings, links = [], []
            for i, (source, term, _) in enumerate(self._series(G, adjoint=False)):
                rest = self.terms - i
                pairings.append(Pairing(source, term, sources[:rest][-1]))
                links += [(term, Y) for Y in sums[: rest - 1][-1:]]
        on_N = np.zeros((len(second.N), len(second.A), len(second.A)))
        for X, Y in links:
            on_N += Y.T @ first.N.times(X)
        return Gradient(self.step.gradient(pairings), on_N, self.Y.T @ first.B, first.C @ self.X)


def _advance(step: LinearStep, N: Couplings, X: Array) -> Array:
    checkpoint()
    return step.apply(N.sandwich(X, N))
