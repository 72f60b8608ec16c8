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

#: Largest number of entries of X for which the Kronecker form is solved by one LU factorization.
_MAX_DIRECT_UNKNOWNS = 100
#: Most terms of the infinite series that are summed one by one. GMRES solves a slower series.
_MAX_SUMMED_TERMS = 20
#: Limit on the ratio q of successive terms when the rest of the series is summed as a geometric
#: series, because that sum amplifies rounding errors by 1 / (1 - q).
_MAX_TAIL_RATIO = 0.9
#: Smallest and largest restart length of GMRES. Between them, `KRYLOV_ENTRIES` sets the length.
_GMRES_RESTART_RANGE = (10, 60)
#: Limit on the number of restart cycles of GMRES.
_MAX_GMRES_CYCLES = 20
#: GMRES stops, as stagnated at the rounding level, if the residual after a cycle divided by the
#: residual before it reaches this ratio.
_STAGNATION_RATIO = 0.7
#: Largest accepted final relative residual of GMRES. Rounding errors cannot explain a larger one,
#: so it raises `ConvergenceError`.
_MAX_GMRES_RESIDUAL = 1e-10
#: `converges` tests the smallest eigenvalue of the series summed from the identity only if the
#: entries of that sum are below this bound. Otherwise rounding errors spoil the eigenvalue.
_MAX_TRUSTED_SUM = 1e6
#: Number of power iterations in `Equation.dominant`.
_POWER_STEPS = 12
#: Weight of the previous iterate in that power iteration. It acts as a shift, without which the
#: iteration would oscillate if N permutes the states cyclically.
_POWER_SHIFT = 0.3


class Gradient(NamedTuple):
    """A gradient with respect to the matrices of a model; `N` stacks one matrix for each N_k."""

    A: Array
    N: Array
    B: Array
    C: Array


class Equation:
    """The equation for the Gramians of one system, or the cross Gramians of two.

    The solution X, in Schur coordinates, is the sum of the Volterra series X_1 = step(B1 B2'),
    X_{i+1} = step(Σ_k N1_k X_i N2_k'). The argument of `step` is called the source of a term.
    `terms` truncates the series, and None means all terms.

    Solving does not check that the series converges, because the projection iteration (B-IRKA)
    needs the solution even where it diverges; call `converges` for that. Overflow shows as NaN or
    infinity in the result.

    The summation stops when the computed residual is at the rounding level of ‖X‖. `rounding.py`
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
        """The observability Gramian: the solution of the adjoint equation with C1' C2."""
        return self.solve(self.first.C.T @ self.second.C, adjoint=True)

    @cached_property
    def inner_product(self) -> float:
        """The H2 inner product of the two systems."""
        return float(np.vdot(self.first.C @ self.X, self.second.C))

    def couple(self, X: Array, adjoint: bool = False) -> Array:
        """Σ_k N1_k X N2_k', or with `adjoint` Σ_k N1_k' X N2_k."""
        checkpoint()
        N1, N2 = self.first.N, self.second.N
        return N1.transposed.sandwich(X, N2.transposed) if adjoint else N1.sandwich(X, N2)

    def _next_term(self, X: Array, adjoint: bool = False) -> Array:
        return self.step.apply(self.couple(X, adjoint), adjoint)

    def _series(self, source: Array, adjoint: bool) -> Iterator[tuple[Array, Array, Array]]:
        """Yield (source, term, partial sum) for each term, until a term is negligible."""
        total = np.zeros(self.step.shape)
        # A short truncated series is summed in full: a term that is tiny beside X may still
        # dominate the output.
        negligible = 0 if self.terms and self.terms <= _MAX_SUMMED_TERMS else EPS / 4
        for _ in range(self.terms or _MAX_SUMMED_TERMS):
            term = self.step.apply(source, adjoint)
            total = total + term
            yield source, term, total
            if not frobenius(term) > negligible * frobenius(total):
                return
            source = self.couple(term, adjoint)

    def solve(self, source: Array, adjoint: bool = False) -> Array:
        """Solve with `source` in place of B1 B2'. With `adjoint`, A and the N_k are transposed."""
        if self.terms is None and self._size <= _MAX_DIRECT_UNKNOWNS:
            X = self._solve_directly(source, adjoint)
        elif self.terms is None:
            X = self._sum(source, adjoint)
        else:
            for _, _, X in self._series(source, adjoint):  # noqa: B007
                pass
        return (X + X.T) / 2 if self.first is self.second else X

    def _sum(self, source: Array, adjoint: bool) -> Array:
        """Sum the infinite series.

        Once successive terms are proportional, the rest is added as a geometric series in closed
        form. If that is not expected within `_MAX_SUMMED_TERMS` terms, GMRES computes the rest.
        """
        before, previous = source, math.inf
        # The relative rounding error of a single Sylvester solve.
        rounding = EPS * max(1, math.sqrt(min(source.shape)) / 2)
        for count, (_, term, X) in enumerate(self._series(source, adjoint), start=1):
            size, goal = frobenius(term), rounding * frobenius(X)
            if count > 1 and goal < size < math.inf:
                scale = frobenius(before)
                ratio = float(np.vdot(term / scale, before)) / scale
                ratio = min(max(ratio, -_MAX_TAIL_RATIO), _MAX_TAIL_RATIO)
                # The residual of the equation if the terms from `before` on are summed as a
                # geometric series with this ratio.
                rest = frobenius(term - ratio * before) / (1 - ratio)
                if rest <= goal:
                    return X + ratio / (1 - ratio) * term
                terms_left = _MAX_SUMMED_TERMS - count
                if count > 3 and rest * min(rest / previous, 1) ** terms_left > goal:
                    return X - term + self._solve_iteratively(term, frobenius(X), adjoint)
                previous = rest
            before = term
        return X

    @cached_property
    def _step_matrix(self) -> Array:
        """The Kronecker matrix of the map from one term's source to the next term's source."""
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
        rhs = -term.ravel() / scale
        restart = int(np.clip(KRYLOV_ENTRIES / self._size, *_GMRES_RESTART_RANGE))
        x, residual, size = np.zeros_like(rhs), rhs, math.inf
        for _ in range(_MAX_GMRES_CYCLES):
            goal = EPS * (1 + frobenius(x))
            x = x + gmres(operator, residual, rtol=EPS, atol=goal, restart=restart, maxiter=1)[0]
            residual = rhs - operator @ x
            previous, size = size, frobenius(residual) / (1 + frobenius(x))
            if not 8 * EPS < size < _STAGNATION_RATIO * previous:
                break
        if size > _MAX_GMRES_RESIDUAL:
            raise ConvergenceError(
                f"GMRES left a relative residual of {size:.1e} in the Gramian equation. "
                "Lower input_scale, or cut the series with terms=."
            )
        return scale * x.reshape(term.shape)

    @cached_property
    def growth(self) -> Growth:
        """The convergence test and spectral radius of the series; only for one system."""
        # A bound method would form a reference cycle, and the large Gramians would then stay in
        # memory until the garbage collector runs.
        advance = functools.partial(_advance, self.step, self.first.N)
        return Growth(advance, len(self.first.A), self.terms)

    @property
    def amplification(self) -> float:
        """Estimate the factor by which one system's series can amplify an error in a term."""
        if self.terms is None and self._size <= _MAX_DIRECT_UNKNOWNS:
            return float(abs(self._sum_from_identity).sum(0).max())
        return self.growth.amplification

    @cached_property
    def _sum_from_identity(self) -> Array:
        return self._lu_solve(np.eye(len(self.first.A)), adjoint=False)

    def converges(self) -> bool:
        """Whether the series of one system is truncated, or has a spectral radius below 1."""
        if self.terms is not None:
            return True
        if self._size > _MAX_DIRECT_UNKNOWNS:
            return self.growth.converges()
        # Let X = I + M(I) + M(M(I)) + ..., solved for directly, where M maps one source to the
        # next. The series converges if and only if X ≥ I; the threshold 0.5 allows for rounding
        # errors.
        X = self._sum_from_identity
        if abs(X).max() < _MAX_TRUSTED_SUM:
            return bool(np.linalg.eigvalsh(X)[0] > 0.5)
        return self.radius < RADIUS_LIMIT

    def find_radius(self, rough: bool) -> Radius:
        """The spectral radius of one system's series; infinite if a term overflows.

        With `rough`, the estimate is only accurate enough to choose an input scale and to compare
        with 1.
        """
        if not len(self.first.N):
            return Radius(0.0)
        if self._size <= _MAX_DIRECT_UNKNOWNS:
            M = self._step_matrix
            return Radius(float(abs(la.eigvals(M)).max()) if np.isfinite(M).all() else math.inf)
        return self.growth.rough_radius if rough else self.growth.radius(FINE)

    @property
    def radius(self) -> float:
        """The spectral radius, accurate enough to choose an input scale and to compare with 1."""
        return self.find_radius(rough=True).value

    def dominant(self, adjoint: bool) -> Array:
        """A rough dominant eigenmatrix of the map X_i -> X_{i+1}, by a shifted power iteration."""
        X = np.eye(len(self.first.A))
        for k in range(_POWER_STEPS):
            following = self._next_term(X, adjoint)
            if not 0 < frobenius(following) < math.inf:
                break
            X = following / frobenius(following) + (_POWER_SHIFT * X / frobenius(X) if k else 0)
        return X

    def gradient(self) -> Gradient:
        """The gradient of the H2 inner product with respect to the second system's matrices."""
        first, second = self.first, self.second
        G, H = first.B @ second.B.T, first.C.T @ second.C
        if self.terms is None:
            pairings = [Pairing(G + self.couple(self.X), self.X, H + self.couple(self.Y, True))]
            links = [(self.X, self.Y)]
        else:
            # With K terms in all, term i (counted from 0) enters the inner product through the
            # first K - i terms of the adjoint series.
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
