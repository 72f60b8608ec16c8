"""The dense solver: one Schur form of the whole plant."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from .._linalg.matrices import Array, dense, is_symmetric, links, scale_rows_columns
from .._runtime.threads import one_blas_thread
from ..equation.gramians import Gramians
from ..equation.growth import FINE
from ..equation.quadrature import damping_of
from ..equation.realization import Couplings, Realization
from ..equation.schur import SchurForm
from ..equation.spec import NormSpec
from ..errors import ConvergenceWarning, unless_it_breaks_down, warn
from ..system.dynamics import Dynamics
from .base import Solution, Solver
from .criteria import Criterion
from .scaling import OFF_ROUND, Resolvent, StateScaling, gramian_diagonals

#: Plant order below which a norm that is lost in rounding is recomputed with scaled states. Larger
#: plants only get a warning, because a second Schur decomposition would take seconds.
_RESCALING_ORDER_LIMIT = 300
#: The real shifts at which `gramian_diagonals` samples the resolvent, relative to ‖A‖. They lie
#: three decades apart, to cover the poles of a stiff plant.
_RELATIVE_SHIFTS = np.logspace(-9, 0, 4)
#: Factor by which scaling the states must lower the estimated rounding error to be applied. Smaller
#: gains are not worth destroying any symmetry of A.
_MIN_SCALING_GAIN = 4
#: Number of (n, n) arrays that the solver holds at its peak, not counting the N_k.
_PEAK_WORK_ARRAYS = 24


def dense_bytes(dynamics: Dynamics) -> int:
    """The peak memory of the dense solver for this plant, in bytes."""
    return 8 * (_PEAK_WORK_ARRAYS + 2 * len(dynamics.N)) * len(dynamics.B) ** 2


class DenseSolver(Solver):
    """Holds the Schur form of E⁻¹ A, which is diagonal for a symmetric pencil."""

    def __init__(self, dynamics: Dynamics, spec: NormSpec) -> None:
        self.dynamics = dynamics
        # Decoupled blocks of A may be in very different units. Only `_general_form` scales the
        # states, so the modal form is used only if the graph of A is connected.
        joined = connected_components(links([dynamics.A]), directed=False)[0] == 1
        modal = _modal_form(dynamics) if joined else None
        self.form, self._is_modal = modal or self._general_form(spec), modal is not None
        self.rightmost = self.form.A.rightmost

    def _general_form(self, spec: NormSpec) -> SchurForm:
        """The real Schur form of E⁻¹ A, after a diagonal scaling of the states."""
        model = Realization.of(self.dynamics)
        d = _state_scales(model, model.N.scaled(spec.factors(self.dynamics)[0]), spec)
        A = scale_rows_columns(model.A, 1 / d, d)
        T, U = la.eigh(A, driver="evd") if is_symmetric(A) else la.schur(A)
        return SchurForm.given(T, model, d[:, None] * U, U / d[:, None])

    def _scaled(self, form: SchurForm, spec: NormSpec) -> Gramians:
        return Gramians(form.with_input_scale(*spec.factors(self.dynamics)), spec)

    def solve(self, spec: NormSpec, criterion: Criterion[Gramians]) -> Solution:
        plant = self._scaled(self.form, spec)
        plant.require_convergence()
        # The modal form does not scale the states, so the norm can be lost to cancellation if some
        # states are only weakly observed. In that case, try again with scaled states.
        if self._is_modal and len(plant.form.A) < _RESCALING_ORDER_LIMIT and plant.form.C.size:
            plant = self._rescaled(plant) if plant.is_lost else plant
        return Solution(plant, True, functools.partial(self._lift, plant.form))

    def _rescaled(self, modal: Gramians) -> Gramians:
        """Recompute the Gramians with scaled states; return `modal` if the norm is still lost."""
        plant = self._scaled(self._general_form(modal.spec), modal.spec)
        with unless_it_breaks_down():
            if plant.equation.converges() and not plant.is_lost:
                return plant
        return modal

    def radius(self, spec: NormSpec, rough: bool = False) -> float:
        radius, error = self._scaled(self.form, spec).equation.find_radius(rough)
        if not rough and error > FINE.accepted:
            warn(
                f"the radius of the series did not settle: {radius:.3g} has a relative accuracy "
                f"of about {error:.1e}",
                ConvergenceWarning,
            )
        return radius

    def _lift(self, form: SchurForm, Z: Array, adjoint: bool = False) -> Array:
        return self.dynamics.mass.solve(form.W @ Z, adjoint) if adjoint else form.V @ Z


def _modal_form(dynamics: Dynamics) -> SchurForm | None:
    """Diagonalize the plant if A and E are symmetric and E is positive definite; else None."""
    A, E = dense(dynamics.A), None if dynamics.E is None else dense(dynamics.E)
    if is_symmetric(A) and (E is None or is_symmetric(E)):
        with contextlib.suppress(la.LinAlgError):
            poles, V = la.eigh(A, E, driver="evd" if E is None else "gvd")
            form = SchurForm.given(poles, Realization.of(dynamics, fold=False), V, V)
            return replace(form, W=dynamics.mass.times(V))
    return None


def _state_scales(model: Realization, N: Couplings, spec: NormSpec) -> Array:
    """The scales d for the coordinates x = d z; all 1 if scaling would gain little accuracy."""
    scaling = StateScaling(model.A, [abs(N.stack).max(0)] if len(N) else [])
    d = scaling.scales[:, None]
    A, C, eye = model.A * d.T / d, model.C if len(model.C) else None, np.eye(model.order)
    slowest = damping_of(spec.interval, 0)
    frequencies = np.unique(np.maximum(scaling.norm * _RELATIVE_SHIFTS, slowest)) * OFF_ROUND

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
        squares = gramian_diagonals(resolvents(), couple, model.B, C)
    scales = scaling.best(*squares, _MIN_SCALING_GAIN)
    return np.ones(model.order) if scales is None else scales
