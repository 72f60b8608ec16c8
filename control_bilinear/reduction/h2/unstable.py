"""A linear plant as the sum of a stable part, which is reduced, and a rest, which is kept exactly.

The rest has the integrators and the unstable poles. With its right and left eigenspaces X and Y,
where Y' E X = I, its state is Y' E x.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..._linalg.eigenspace import NullSpace, pivots, units
from ..._linalg.matrices import EPS, TINY, Array, dense, freeze
from ...errors import UnstableSystemError
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from ..report import ReductionReport
from ..request import Request, reduced_system

#: The most states for a dense Schur form. Beyond, a sparse plant's poles are found one by one.
_DENSE_STATES = 500
#: The most poles that are sought in that way, as each costs the solver's factorizations.
_MOST_POLES = 50
#: Relative to the norm of A: a real part that may be zero but for rounding, and the farthest that
#: rounding moves a pole of multiplicity four.
_ON_AXIS, _SPREAD = 1e-12, EPS**0.25
#: What is left of a vector, relative to its size, if all of it belongs to the kept poles.
_ROUNDING = 1e3 * EPS


class Split(NamedTuple):
    """A plant, and the eigenspaces of the poles that are kept."""

    plant: BilinearSS
    X: Array
    Y: Array

    @classmethod
    def of(
        cls, plant: BilinearSS, refusal: UnstableSystemError, check: Callable[[BilinearSS], None]
    ) -> "Split":
        """`check` raises for an unstable system, as it did for the plant with this `refusal`."""
        if plant.nstates <= _DENSE_STATES or not sp.issparse(plant.A):
            return cls._normalized(plant, *_schur_spaces(plant))
        split = cls(plant, *np.zeros((2, plant.nstates, 0)))
        while split.order < _MOST_POLES and (spaces := _spaces_at(plant, refusal.pole)):
            split = cls._normalized(plant, *map(np.hstack, zip(split[1:], spaces, strict=True)))
            try:
                check(split.stable_part())
            except UnstableSystemError as following:
                refusal = following
            else:
                return split
        raise refusal

    @classmethod
    def _normalized(cls, plant: BilinearSS, X: Array, Y: Array) -> "Split":
        return cls(plant, X, np.linalg.solve(Y.T @ plant._mass.times(X), Y.T).T)

    @property
    def order(self) -> int:
        """The number of kept poles."""
        return self.X.shape[1]

    @property
    def projector(self) -> Array:
        """Y' E."""
        return self.plant._mass.times(self.Y, adjoint=True).T

    def stable_states(self, x: Array) -> Array:
        """The stable part's share of the columns of x."""
        return _less(x, self.X @ (self.projector @ x))

    def stable_part(self) -> BilinearSS:
        """In the plant's states. The kept poles are moved left, where nothing excites them."""
        (A, _, B, C, _, E, drift, _), X, Y = self.plant._matrices, self.X, self.Y
        EX, poles = self.plant._mass.times(X), Y.T @ (A @ X)
        typical = abs(A).max() / (1 if E is None else abs(E).max()) / len(X)
        change = (poles + (typical or 1) * np.eye(self.order)) @ self.projector
        if sp.issparse(A):  # any G with Y' G = I may stand for E X, and this has few rows
            rows = pivots(Y)
            A = A - units(len(X), rows) @ sp.csr_array(np.linalg.solve(Y[rows].T, change))
        else:
            A = A - EX @ change
        B, drift = (_less(M, EX @ (Y.T @ M)) for M in (B, drift))
        C = _less(C.T, (C @ X @ self.projector).T).T
        matrices = self.plant._matrices._replace(A=A, B=B, C=C, drift=drift)
        return BilinearSS._of(matrices, name=self.plant.name, **self.plant._labels())

    def joined(self, stable: BilinearSS, order: int, request: Request) -> BilinearSS:
        """The kept poles beside a model of the stable part, or for `order` 0 beside none."""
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
        """The kept poles, where the stable part has no response."""
        sys, none = self.plant, np.zeros((self.plant.nstates, 1))
        stable = BilinearSS(-1, None, none.T @ sys.B, sys.C @ none, sys.D, offset=sys.offset)
        figures: dict[str, Any] = {field.name: None for field in fields(ReductionReport)}
        figures |= {"method": request.method, "interval": request.spec.interval, "hsv": np.zeros(1)}
        figures |= {"error": 0.0, "relative_error": 0.0, "V": none, "W": none}
        stable.reduction = ReductionReport(**figures)
        return self.joined(stable, 0, request)


def _less(whole: Array, part: Array) -> Array:
    """The difference, with zeros for the columns of which only rounding is left.

    Each entry is held against its own size, as the states' units may differ by any factor.
    """
    rest, sizes = whole - part, np.where(whole != 0, abs(whole), abs(whole).max(0))
    return rest * (abs(rest) > _ROUNDING * sizes).any(0)


def _schur_spaces(plant: BilinearSS) -> tuple[Array, Array]:
    """The right and left eigenspaces of all poles that are not clearly stable."""
    A, (scales, _) = la.matrix_balance(
        plant._mass.solve(dense(plant.A)), permute=False, separate=True
    )
    (poles, left, right), size = la.eig(A, left=True), np.linalg.norm(A, 1)
    is_kept = poles.real >= -_ON_AXIS * size
    # Rounding spreads a multiple pole on the axis to both sides, by its condition number times eps.
    spreads = size * np.minimum(100 * EPS / (abs((left.conj() * right).sum(0)) + TINY), _SPREAD)
    is_kept = (abs(poles[:, None] - poles) <= np.minimum.outer(spreads, spreads)) @ is_kept

    def space(M: Array) -> Array:
        _, U, count = la.schur(M, sort=lambda re, im: is_kept[abs(poles - re - 1j * im).argmin()])
        return U[:, :count]

    Y = plant._mass.solve(space(A.T) / scales[:, None], adjoint=True)
    return scales[:, None] * space(A), Y


def _spaces_at(plant: BilinearSS, pole: complex | None) -> tuple[Array, Array] | None:
    """The real eigenspaces of a sparse plant's pole and its conjugate; None if it is no pole."""
    if pole is None:
        return None
    E = sp.eye_array(plant.nstates, format="csc") if plant.E is None else plant.E
    space = NullSpace(Dynamics.of(plant).pencil(pole if pole.imag else pole.real), E)
    if not space.right.size or space.right.shape != space.left.shape:
        return None
    X, Y = (np.hstack([M.real, M.imag]) if pole.imag else M for M in (space.right, space.left))
    return X, Y
