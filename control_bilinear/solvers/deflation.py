"""Poles on the axis that nothing excites, or that no output sees, are moved out of the way.

If L' E x stays constant in every run, then A - α G L' E gives the same runs as A, whatever G is.
With G a few columns of the identity, that moves the poles of L left by α, adds only a few rows to a
sparse A, and keeps the coordinates. A pole that no output sees is the same for the dual system.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from .._linalg.eigenspace import NullSpace, pivots, units
from .._linalg.factor import Factor
from .._linalg.mass import Mass
from .._linalg.matrices import EPS, TINY, Array, Matrix, scale_rows_columns
from ..errors import UnstableSystemError
from ..intervals import Interval, is_finite_window
from ..system.dynamics import Dynamics
from .base import Solver
from .excitation import MARGIN, sources_of, unexcited
from .scaling import StateScaling
from .sparse.pencil import Pencil

T = TypeVar("T")

#: A stable pole this near the axis, beside the size of A, may be one on it that rounding moved.
_SUSPECT = 1e-12
#: An excitation below this share is rounding; more so for an ill-conditioned A, up to the second.
_LEAST_TOL, _MOST_TOL = 1e-10, 1e-6
#: Each round of balancing mends three decades of a unit, or more.
_MOST_ROUNDS = 10


@contextlib.contextmanager
def deflated(
    dynamics: Dynamics,
    starts: Array,
    interval: Interval,
    prepare: Callable[[Dynamics], AbstractContextManager[tuple[Solver, T]]],
) -> Iterator[tuple[Solver, T]]:
    """What `prepare` gives for the plant, or for one with the same outputs that it can take.

    Runs begin at the columns of `starts`. A plant that is clearly stable is prepared just once.
    """
    deflation = functools.cache(lambda: Deflation(dynamics, starts))

    def removes(pole: complex) -> bool:
        # Rounding spreads a multiple pole at 0 in all directions, so 0 is tried first.
        return any(map(deflation().remove, dict.fromkeys((0.0, abs(pole.imag)))))

    plant = dynamics
    while True:
        with contextlib.ExitStack() as stack:
            try:
                prepared = stack.enter_context(prepare(plant))
            except UnstableSystemError as refusal:
                if refusal.pole is None or not removes(refusal.pole):
                    raise
            else:
                pole = prepared[0].rightmost
                is_clear = is_finite_window(interval) or -pole.real > _SUSPECT * _size(plant)
                if is_clear or not removes(pole):
                    yield prepared
                    return
        plant = deflation().plant


def _size(dynamics: Dynamics) -> float:
    return float(abs(dynamics.A).max() / (1 if dynamics.E is None else abs(dynamics.E).max()))


class Deflation:
    """A plant whose poles on the axis are moved, one frequency after another."""

    def __init__(self, plant: Dynamics, starts: Array) -> None:
        """The outputs stay the same for runs that begin at the columns of `starts`."""
        self.plant, self._starts = plant, starts
        self._scaled, self._rows, self._columns, self._rate = _balanced(plant)
        # The left vectors that were moved, and the right ones.
        self._moved = [np.zeros((len(starts), 0))] * 2

    def remove(self, frequency: float) -> bool:
        """Move the poles at ± j frequency; False if there are none, or if one matters."""
        shift, found = 1j * frequency if frequency else 0.0, False
        centre = self._starts.mean(1)
        while (space := NullSpace(self._scaled.pencil(shift), self._scaled.E)).right.size:
            changes = space.left.shape == space.right.shape and self._changes(space, shift)
            if not changes:
                return False
            self._scaled, found = _changed(self._scaled, changes, centre / self._columns), True
            changes = [scale_rows_columns(M, 1 / self._rows, 1 / self._columns) for M in changes]
            self.plant = _changed(self.plant, changes, centre)
        return found

    def _changes(self, space: NullSpace, shift: complex) -> list[Matrix]:
        """What A and each N_k gain, to move the poles that are not excited, or else not seen."""
        plant, dual = self._scaled, self._scaled.dual()
        gap = space.gap() if space.right.shape[1] < len(plant.B) else self._rate
        tol = min(_LEAST_TOL + MARGIN * EPS * space.condition, _MOST_TOL)
        # Left of the slowest pole, and far enough that an unseen motion does not swamp the rest.
        distance = max(2 * gap, 2 * abs(shift), np.sqrt(gap * self._rate))
        factor = Factor(plant.pencil(shift + gap), check=False)
        sides = (
            (plant, sources_of(plant, self._starts / self._columns[:, None]), space.left),
            (dual, (dual.B, abs(dual.B)), space.right),
        )
        for adjoint, (system, sources, modes) in enumerate(sides):
            resolvent = functools.partial(factor.solve, transpose=bool(adjoint))
            if not (idle := unexcited(system, *sources, modes, resolvent, tol)).size:
                continue
            idle = np.hstack([idle.real, idle.imag]) if shift else idle
            self._moved[adjoint] = moved = np.hstack([self._moved[adjoint], idle])
            changes = [distance * _rows_of(system.E, idle, tol)]
            # The N_k lose all that feeds a moved pole, which would only inflate the series' radius.
            changes += [_rows_of(Nk, moved, tol) for Nk in system.N]
            return [-change.T if adjoint else -change for change in changes]
        return []


def _rows_of(M: Matrix, left: Array, tol: float) -> Matrix:
    """G L' M, for the G with L' G = I that has as few rows as L has columns; without rounding."""
    rows = pivots(left)
    echelon = np.linalg.solve(left[rows].T, left.T)
    L, M = sp.csr_array(echelon * (abs(echelon) > tol / MARGIN)), sp.csr_array(M)
    return units(len(left), rows) @ ((L @ M) * (abs(L @ M) > tol * (abs(L) @ abs(M))))


def _balanced(dynamics: Dynamics) -> tuple[Dynamics, Array, Array, float]:
    """The plant in units that make its states comparable, the two scalings, and the size of A."""
    assert dynamics.C is not None
    n = len(dynamics.B)
    drift = np.zeros(n) if dynamics.drift is None else dynamics.drift
    columns, rate = _units(dynamics, drift)
    E = sp.eye_array(n, format="csc") if dynamics.E is None else dynamics.E
    rows = np.exp2(-np.round(np.log2(abs(E) @ columns)))
    A, E, *N = (scale_rows_columns(M, rows, columns) for M in (dynamics.A, E, *dynamics.N))
    B, C = rows[:, None] * dynamics.B, dynamics.C * columns
    scaled = dynamics._replace(A=A, N=tuple(N), B=B, C=C, mass=Mass(E), drift=rows * drift)
    return scaled, rows, columns, rate


def _units(dynamics: Dynamics, drift: Array) -> tuple[Array, float]:
    """The inputs and outputs close a loop, so that each state that matters has a best unit."""
    assert dynamics.C is not None
    with contextlib.closing(Pencil(dynamics)) as pencil:
        A, *N = map(pencil.lumped, (pencil.A, *pencil.N))
        B, C = pencil.lumped(np.column_stack([dynamics.B, drift])), abs(dynamics.C.T)
    rate, d = StateScaling(A, []).norm, np.ones(len(B))
    for _ in range(_MOST_ROUNDS):
        links, *couplings = (scale_rows_columns(M, 1 / d, d) for M in (A, *N))
        links = sum((Nk * (rate / (Nk.max() or 1)) for Nk in couplings), links)
        ports = B / d[:, None], C * d[:, None]
        into, out = (sp.csr_array([rate * (M / (M.max(0) + TINY)).max(1)]) for M in ports)
        step = StateScaling(sp.block_array([[links, into.T], [out, None]]).tocsr(), []).start[:-1]
        d = d * step / np.exp2(np.round(np.log2(step).mean()))
        if step.max() <= 4 * step.min():
            break
    return d, rate


def _changed(plant: Dynamics, changes: list[Matrix], centre: Array) -> Dynamics:
    """The plant with changes to A and the N_k that act on the deviation from `centre`."""
    on_A, *on_N = changes
    B = plant.B.copy()
    for k, change in zip(plant.inputs, on_N, strict=True):
        B[:, k] -= change @ centre
    drift = (0 if plant.drift is None else plant.drift) - on_A @ centre
    N = tuple(Nk + change for Nk, change in zip(plant.N, on_N, strict=True))
    return plant._replace(A=plant.A + on_A, N=N, B=B, drift=drift if drift.any() else None)
