"""The one equation: A1 X + X A2' + w(B1 B2' + sum_k N1_k X N2_k') = 0."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres

from .._linalg.matrices import EPS, Array
from .._runtime.lazy import cached_property
from .._runtime.threads import checkpoint
from ..errors import ConvergenceError
from ..intervals import Interval
from .schur import SchurForm
from .steps import Pairing, make_step

#: Up to this many unknowns, the equation is solved as one linear system.
_TINY = 100
#: A series that would need more terms than this is handed to GMRES.
_PATIENCE = 20
#: A radius this close to 1 leaves too few digits to tell.
RADIUS_LIMIT = 1 - 1e-10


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
        for _ in range(self.terms or _PATIENCE):
            term = self.step.apply(source, adjoint)
            total = total + term
            yield source, term, total
            if not _norm(term) > EPS / 4 * _norm(total):
                return
            source = self.couple(term, adjoint)

    def solve(self, source: Array, adjoint: bool = False) -> Array:
        """The solution with `source` in place of B1 B2', or that of the dual equation."""
        if self.terms is None and self._size <= _TINY:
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
            size, goal = _norm(term), rounding * _norm(X)
            if count > 1 and goal < size < math.inf:
                scale = _norm(before)
                ratio = float(np.clip(np.vdot(term / scale, before) / scale, -0.9, 0.9))
                # The part of the term that is not geometric, times what the tail makes of it.
                rest = _norm(term - ratio * before) * min(size / scale, 1) / (1 - ratio) ** 2
                if rest <= goal:
                    return X + ratio / (1 - ratio) * term
                if count > 3 and rest * min(rest / previous, 1) ** (_PATIENCE - count) > goal:
                    return X - term + self._solve_iteratively(term, _norm(X), adjoint)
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

    def _resolve(self, M: Array, adjoint: bool) -> Array:
        lu, pivots = self._factors
        return la.lapack.dgetrs(lu, pivots.copy(), M.ravel(), trans=adjoint)[0].reshape(M.shape)

    def _solve_directly(self, source: Array, adjoint: bool) -> Array:
        if adjoint:
            return self._resolve(self.step.apply(source, adjoint), adjoint)
        return self.step.apply(self._resolve(source, adjoint))

    def _linear_operator(self, adjoint: bool, shift: float) -> LinearOperator:
        """X -> the next term - shift X, on raveled matrices."""

        def apply(vector: Array) -> Array:
            X = vector.reshape(self.step.shape)
            return (self._next_term(X, adjoint) - shift * X).ravel()

        return LinearOperator((self._size, self._size), apply, dtype=float)

    def _solve_iteratively(self, term: Array, scale: float, adjoint: bool) -> Array:
        """The sum of the series from `term` on, by GMRES, to working precision beside `scale`."""
        operator, rhs = self._linear_operator(adjoint, 1), -term.ravel() / scale
        restart = int(np.clip(2e8 / self._size, 10, 60))  # at most 1.6 GB of Krylov vectors
        x, residual, size = np.zeros_like(rhs), rhs, math.inf
        for _ in range(20):
            goal = EPS * (1 + _norm(x))
            x = x + gmres(operator, residual, rtol=EPS, atol=goal, restart=restart, maxiter=1)[0]
            residual = rhs - operator @ x
            previous, size = size, _norm(residual) / (1 + _norm(x))
            if not 8 * EPS < size < 0.7 * previous:
                break
        if size > 1e-10:
            raise ConvergenceError(
                f"GMRES left a relative residual of {size:.1e} in the Gramian equation. The series "
                "is at or near divergence: lower input_scale, or cut the series with terms=."
            )
        return scale * x.reshape(term.shape)

    def converges(self) -> bool:
        """Whether the series of one system is cut, or has a spectral radius below 1.

        Its step keeps matrices positive semidefinite. So it converges if and only if its sum
        from the identity is positive definite, or a term from the identity has a norm below 1.
        These tests are cheaper than the radius, which decides where they fail.
        """
        if self.terms is not None:
            return True
        X = np.eye(len(self.first.A))
        if self._size <= _TINY:
            X = self._resolve(X, adjoint=False)
            if abs(X).max() < 1e6:
                return bool(np.linalg.eigvalsh(X)[0] > 0.5)
        else:
            for _ in range(10):
                X = self._next_term(X)
                if min(_norm(X), abs(X).sum(0).max()) < 0.99:
                    return True
        return self.radius < RADIUS_LIMIT

    @cached_property
    def radius(self) -> float:
        """The spectral radius of the series of one system; infinite if a term overflows."""
        if not len(self.first.N):
            return 0.0
        if self._size <= _TINY:
            M = self._step_matrix
            return float(abs(la.eigvals(M)).max()) if np.isfinite(M).all() else math.inf
        X = np.eye(len(self.first.A))
        for _ in range(4):
            X = self._next_term(X)
            if not 0 < (gain := _norm(X)) < math.inf:
                return 0.0 if gain == 0 else math.inf
            X /= gain
        operator = self._linear_operator(False, 0) / gain
        for tol in (1e-10, 1e-4):  # a defective eigenvalue meets only the second
            try:
                # The radius is itself an eigenvalue (Perron-Frobenius), so the rightmost one.
                values, _ = eigs(operator, 1, which="LR", v0=X.ravel(), ncv=14, tol=tol, maxiter=40)
            except ArpackError:
                continue
            return gain * float(abs(values[0]))
        raise ConvergenceError(
            "the radius of the series could not be found; cut the series with terms="
        )

    def dominant(self, adjoint: bool) -> Array:
        """Roughly the eigenmatrix that belongs to the radius, by an averaged power iteration."""
        X = np.eye(len(self.first.A))
        for k in range(12):
            following = self._next_term(X, adjoint)
            if not 0 < _norm(following) < math.inf:
                break
            X = following / _norm(following) + (0.3 * X / _norm(X) if k else 0)
        return X

    def gradient(self) -> Gradient:
        """The gradient of the inner product with respect to the second system."""
        first, second = self.first, self.second
        G, H = first.B @ second.B.T, first.C.T @ second.C
        if self.terms is None:
            pairings = [Pairing(G + self.couple(self.X), self.X, H + self.couple(self.Y, True))]
            links = [(self.X, self.Y)]
        else:
            # Term i from the input meets as many terms from the output as the cut leaves.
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


def _norm(X: Array) -> float:
    """The Frobenius norm, safe from the overflow and underflow of squares."""
    return float(la.blas.dnrm2(X.ravel()))
