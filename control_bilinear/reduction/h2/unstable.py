"""Splitting of a linear plant into a stable part, to be reduced, and a part that is kept exactly.

The kept part has the integrators and the unstable poles. If X and Y span its right and left
eigenspaces, with Y' E X = I, then its state is Y' E x.
"""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..._linalg.eigenspace import NullSpace, pivots, units
from ..._linalg.matrices import EPS, TINY, Array, biorthogonal, dense, freeze
from ...errors import UnstableSystemError
from ...solvers import prepare
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from ..report import ReductionReport
from ..request import Request, reduced_system

#: Largest order at which a sparse plant is split by a dense Schur decomposition. The unstable poles
#: of a larger one are found one at a time.
_MAX_DENSE_STATES = 500
#: Limit on the unstable poles that are found one at a time. Each repeats the solver's
#: factorizations.
_MAX_SPARSE_POLES = 50
#: Ratio |Re λ| / ‖A‖ below which a pole may lie on the imaginary axis, up to rounding.
_ON_AXIS_TOL = 1e-12
#: Largest distance by which rounding is assumed to move a pole, relative to ‖A‖. It is the
#: perturbation of a defective pole of multiplicity four.
_MAX_POLE_PERTURBATION = EPS**0.25
#: Relative size below which the remainder of a vector is only rounding error, after its component
#: along the kept poles has been subtracted.
_CANCELLATION_TOL = 1e3 * EPS


class Split(NamedTuple):
    """A linear plant, with the right and left eigenspaces X and Y of the poles that are kept."""

    plant: BilinearSS
    X: Array
    Y: Array

    @classmethod
    def of(cls, plant: BilinearSS, refusal: UnstableSystemError, request: Request) -> "Split":
        """Find the integrators and unstable poles of a plant that a solver has rejected.

        `refusal` is the solver's error, which names one such pole. For a large sparse plant, that
        pole is split off and the solver is tried on the rest, until it finds no further pole.
        """
        if plant.nstates <= _MAX_DENSE_STATES or not sp.issparse(plant.A):
            return cls._normalized(plant, *_schur_spaces(plant))
        split = cls(plant, *np.zeros((2, plant.nstates, 0)))
        while split.order < _MAX_SPARSE_POLES and (spaces := _spaces_at(plant, refusal.pole)):
            split = cls._normalized(plant, *map(np.hstack, zip(split[1:], spaces, strict=True)))
            try:
                rest = Dynamics.of(split.stable_part())
                with prepare(rest, request.spec, request.solver, request.progress):
                    return split
            except UnstableSystemError as following:
                refusal = following
        raise refusal

    @classmethod
    def _normalized(cls, plant: BilinearSS, X: Array, Y: Array) -> "Split":
        return cls(plant, X, biorthogonal(Y, plant._mass.times(X)))

    @property
    def order(self) -> int:
        """The number of kept poles."""
        return self.X.shape[1]

    @property
    def projector(self) -> Array:
        """Y' E, which maps the plant's state to the state of the kept part."""
        return self.plant._mass.times(self.Y, adjoint=True).T

    def stable_states(self, x: Array) -> Array:
        """Return x - X Y' E x, the component of each column of x in the stable subspace."""
        return _less(x, self.X @ (self.projector @ x))

    def stable_part(self) -> BilinearSS:
        """Return the stable part as a system in the plant's own n states.

        The kept poles are moved into the left half plane, and their components are removed from B,
        C and the drift, so that they are neither excited nor observed.
        """
        (A, _, B, C, _, E, drift, _), X, Y = self.plant._matrices, self.X, self.Y
        EX, poles = self.plant._mass.times(X), Y.T @ (A @ X)
        typical = abs(A).max() / (1 if E is None else abs(E).max()) / len(X)
        change = (poles + (typical or 1) * np.eye(self.order)) @ self.projector
        # Any G with Y' G = I moves the poles as E X does. To keep A sparse, use a G with few
        # nonzero rows.
        if sp.issparse(A):
            rows = pivots(Y)
            A = A - units(len(X), rows) @ sp.csr_array(np.linalg.solve(Y[rows].T, change))
        else:
            A = A - EX @ change
        B, drift = (_less(M, EX @ (Y.T @ M)) for M in (B, drift))
        C = _less(C.T, (C @ X @ self.projector).T).T
        matrices = self.plant._matrices._replace(A=A, B=B, C=C, drift=drift)
        return BilinearSS._of(matrices, name=self.plant.name, **self.plant._labels())

    def joined(self, stable: BilinearSS, order: int, request: Request) -> BilinearSS:
        """Return the kept part in parallel with `stable`, a reduced model of the stable part.

        `order` is the order of `stable`, or 0 to leave out all of its states.
        """
        plant, X, Y, report = self.plant._matrices, self.X, self.Y, stable.reduction
        own, r = stable._matrices, order
        if not r and request.method == "matchdc":
            steady = own.C @ np.linalg.solve(own.A, np.column_stack([own.B, own.drift]))
            own = own._replace(D=own.D - steady[:, :-1], offset=own.offset - steady[:, -1])
        matrices = own._replace(
            A=la.block_diag(Y.T @ (plant.A @ X), own.A[:r, :r]),
            N=(None,) * len(own.N),
            B=np.vstack([Y.T @ plant.B, own.B[:r]]),
            C=np.hstack([plant.C @ X, own.C[:, :r]]),
            drift=np.append(Y.T @ plant.drift, own.drift[:r]),
        )
        V, W = self.stable_states(report.V[:, :r]), report.W[:, :r]
        W = np.hstack([Y, W - Y @ (self.plant._mass.times(X).T @ W)])
        projector = None if plant.E is None else freeze(self.plant._mass.times(W, adjoint=True).T)
        if not r and report.relative_error:
            norm = report.error / report.relative_error
            report = replace(report, error=norm, relative_error=1.0)
        rom = reduced_system(self.plant, matrices, request)
        bases = {"V": freeze(np.hstack([X, V])), "W": freeze(W), "projector": projector}
        rom.reduction = replace(report, stable=False, **bases)
        return rom

    def alone(self, request: Request) -> BilinearSS:
        """Return the kept part alone, for a plant whose stable part has no response."""
        sys, none = self.plant, np.zeros((self.plant.nstates, 1))
        stable = BilinearSS(-1, None, none.T @ sys.B, sys.C @ none, sys.D, offset=sys.offset)
        figures: dict[str, Any] = {field.name: None for field in fields(ReductionReport)}
        figures |= {"method": request.method, "interval": request.spec.interval, "hsv": np.zeros(1)}
        figures |= {"error": 0.0, "relative_error": 0.0, "V": none, "W": none}
        stable.reduction = ReductionReport(**figures)
        return self.joined(stable, 0, request)


def _less(whole: Array, part: Array) -> Array:
    """Return whole - part, with each column set to zero if it has cancelled to rounding error.

    Each entry is compared with its own magnitude in `whole`, because the units of the states may
    differ by any factor.
    """
    rest, sizes = whole - part, np.where(whole != 0, abs(whole), abs(whole).max(0))
    return rest * (abs(rest) > _CANCELLATION_TOL * sizes).any(0)


def _schur_spaces(plant: BilinearSS) -> tuple[Array, Array]:
    """The right and left eigenspaces of all poles that are not clearly stable."""
    A, (scales, _) = la.matrix_balance(
        plant._mass.solve(dense(plant.A)), permute=False, separate=True
    )
    (poles, left, right), size = la.eig(A, left=True), np.linalg.norm(A, 1)
    is_kept = poles.real >= -_ON_AXIS_TOL * size
    # Rounding scatters a multiple pole on the axis to both sides of it, by about eps times its
    # condition number. So also keep each pole that lies within that distance of a kept pole.
    cosines = abs((left.conj() * right).sum(0))
    spreads = size * np.minimum(100 * EPS / (cosines + TINY), _MAX_POLE_PERTURBATION)
    is_kept = (abs(poles[:, None] - poles) <= np.minimum.outer(spreads, spreads)) @ is_kept

    def space(M: Array) -> Array:
        _, U, count = la.schur(M, sort=lambda re, im: is_kept[abs(poles - re - 1j * im).argmin()])
        return U[:, :count]

    Y = plant._mass.solve(space(A.T) / scales[:, None], adjoint=True)
    return scales[:, None] * space(A), Y


def _spaces_at(plant: BilinearSS, pole: complex | None) -> tuple[Array, Array] | None:
    """Return real bases of the right and left eigenspaces of `pole` and its conjugate.

    Returns None if `pole` is not a pole of the plant.
    """
    if pole is None:
        return None
    E = sp.eye_array(plant.nstates, format="csc") if plant.E is None else plant.E
    space = NullSpace(Dynamics.of(plant).pencil(pole if pole.imag else pole.real), E)
    if not space.right.size or space.right.shape != space.left.shape:
        return None
    X, Y = (np.hstack([M.real, M.imag]) if pole.imag else M for M in (space.right, space.left))
    return X, Y
