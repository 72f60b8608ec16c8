"""The dense solver: one Schur form of the whole plant."""

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from .._factor import Factor
from .._matrices import Array, dense, is_symmetric, links, scale_rows_columns
from .._threads import one_blas_thread
from ..intervals import TimeWindow
from .base import Criterion, Solver, Source
from .plant import Plant
from .problem import Problem
from .realization import Couplings, Realization
from .scaling import OFF_ROUND, Resolvent, StateScaling, typical_squares
from .schur import SchurForm


class DenseSolver(Solver):
    """Holds the Schur form of E⁻¹ A, which is diagonal for a symmetric pencil."""

    def __init__(self, source: Source, problem: Problem) -> None:
        self.source = source
        A, B = dense(source.A), source.B
        C = np.zeros((0, len(A))) if source.C is None else source.C
        E = None if source.E is None else dense(source.E)
        model = Realization(A, Couplings.of(source.N, len(A)), B, C)
        # Parts that A does not join may have units of their own, which need the scaling below.
        joined = connected_components(links([A]), directed=False)[0] == 1
        form = _modal_form(model, E) if joined else None
        self._mass = None if form is not None or source.E is None else Factor(source.E)
        self.form = form or self._general_form(model, problem)
        self.rightmost = self.form.A.rightmost

    def _general_form(self, model: Realization, problem: Problem) -> SchurForm:
        if self._mass is not None:
            solve = self._mass.solve
            outer = np.array([solve(Nk) for Nk in model.N.outer]).reshape(model.N.outer.shape)
            N = Couplings(outer, model.N.inner)
            model = Realization(solve(model.A), N, solve(model.B), model.C)
        d = _state_scales(model, model.N.scaled(self.source.scales(problem)[0]), problem)
        A = scale_rows_columns(model.A, 1 / d, d)
        T, U = la.eigh(A, driver="evd") if is_symmetric(A) else la.schur(A)
        return SchurForm.given(T, model, d[:, None] * U, U / d[:, None])

    def _scaled(self, problem: Problem) -> Plant:
        return Plant(self.form.with_input_scale(*self.source.scales(problem)), problem)

    def plant(self, problem: Problem, criterion: Criterion | None = None) -> Plant:
        plant = self._scaled(problem)
        plant.require_convergence()
        return plant

    def radius(self, problem: Problem) -> float:
        return self._scaled(problem).equation.radius

    def lift(self, Z: Array, adjoint: bool = False) -> Array:
        if not adjoint:
            return self.form.V @ Z
        W = self.form.W @ Z
        return W if self._mass is None else self._mass.solve(W, transpose=True)


def _modal_form(model: Realization, E: Array | None) -> SchurForm | None:
    """The diagonal form of a symmetric pencil with a positive definite E, if it is one."""
    if is_symmetric(model.A) and (E is None or is_symmetric(E)):
        with contextlib.suppress(la.LinAlgError):
            poles, V = la.eigh(model.A, E, driver="evd" if E is None else "gvd")
            return SchurForm.given(poles, model, V, V)
    return None


def _state_scales(model: Realization, N: Couplings, problem: Problem) -> Array:
    scaling = StateScaling(model.A, [abs(N.stack).max(0)] if len(N) else [])
    d = scaling.start[:, None]
    A, eye = model.A * d.T / d, np.eye(model.order)
    slowest = 1 / problem.interval.stop if isinstance(problem.interval, TimeWindow) else 0
    frequencies = np.unique(np.maximum(scaling.norm * np.logspace(-9, 0, 4), slowest)) * OFF_ROUND

    def resolvents() -> Iterator[tuple[float, Resolvent]]:
        for s in frequencies:
            lu, pivots, singular = la.lapack.dgetrf(s * eye - A)

            def solve(X: Array, adjoint: bool, lu: Array = lu, pivots: Array = pivots) -> Array:
                into = d if adjoint else 1 / d
                return la.lapack.dgetrs(lu, pivots, into * X, trans=adjoint)[0] / into

            if not singular:
                yield s, solve

    def couple(X: Array, adjoint: bool) -> Array:
        weights = 1 / np.sqrt(np.arange(len(N)) + 1.0)
        return np.tensordot(weights, (N.transposed if adjoint else N).times(X), 1)

    with one_blas_thread():
        squares = typical_squares(resolvents(), couple, model.B, model.C if len(model.C) else None)
    scales = scaling.best(*squares, worthwhile=4)
    return np.ones(model.order) if scales is None else scales
