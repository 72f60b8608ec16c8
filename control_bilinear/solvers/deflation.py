"""Deflation of uncontrollable or unobservable poles on the imaginary axis.

Let the columns of L be left eigenvectors of uncontrollable poles, so that L' E x is constant along
every trajectory. With x measured from its initial value, A - α G L' E then has the same
trajectories as A for any G. Choosing G with L' G = I and few nonzero rows shifts those poles left
by α, changes only a few rows of a sparse A, and keeps the coordinates. Unobservable poles are
treated in the same way on the dual system.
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
from .._linalg.terms import input_matrix
from ..errors import UnstableSystemError
from ..intervals import Interval, is_finite_window
from ..system.dynamics import Dynamics
from .base import Solver
from .excitation import MIN_SIGNAL_TO_NOISE, sources_of, unexcited
from .scaling import StateScaling
from .sparse.pencil import Pencil

T = TypeVar("T")

#: Decay rate -Re λ, relative to max|A| / max|E|, below which a stable pole may really lie on the
#: imaginary axis and have been moved off it by rounding.
_ON_AXIS_TOL = 1e-12
#: Relative tolerance below which a mode counts as uncontrollable, if A is well conditioned.
_MIN_CONTROLLABILITY_TOL = 1e-10
#: Upper limit on the controllability tolerance, which grows with the condition number of A.
_MAX_CONTROLLABILITY_TOL = 1e-6
#: Round limit of the diagonal balancing. Each round can correct the scale of a state by a factor of
#: 1e3 or more, so ten rounds cover a factor of 1e30.
_MAX_BALANCING_ROUNDS = 10


@contextlib.contextmanager
def deflated(
    dynamics: Dynamics,
    starts: Array,
    interval: Interval,
    prepare: Callable[[Dynamics], AbstractContextManager[tuple[Solver, T]]],
) -> Iterator[tuple[Solver, T]]:
    """Enter the context ``prepare(plant)``, with removable poles moved off the imaginary axis.

    If `prepare` rejects the plant as unstable, or finds a pole within rounding of the axis, that
    pole is deflated and `prepare` is tried again. A clearly stable plant is prepared just once. The
    columns of `starts` are the initial states whose responses must be preserved.
    """
    deflation = functools.cache(lambda: Deflation(dynamics, starts))

    def removes(pole: complex) -> bool:
        # Rounding scatters a multiple pole at 0 in all directions, which can make it look like a
        # complex pair. So try the frequency 0 before the pole's own.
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
                is_clear = is_finite_window(interval) or -pole.real > _ON_AXIS_TOL * _size(plant)
                if is_clear or not removes(pole):
                    yield prepared
                    return
        plant = deflation().plant


def _size(dynamics: Dynamics) -> float:
    """max|A| / max|E|, a rough magnitude of the fastest pole."""
    return float(abs(dynamics.A).max() / (1 if dynamics.E is None else abs(dynamics.E).max()))


class Deflation:
    """Moves a plant's uncontrollable or unobservable poles off the imaginary axis.

    Each call of `remove` treats one frequency, and updates the attribute `plant`.
    """

    def __init__(self, plant: Dynamics, starts: Array) -> None:
        """The outputs are preserved for the initial states in the columns of `starts`."""
        self.plant, self._starts = plant, starts
        self._scaled, self._rows, self._columns, self._rate = _balanced(plant)
        # The left and the right eigenvectors that have been deflated.
        self._moved = [np.zeros((len(starts), 0))] * 2

    def remove(self, frequency: float) -> bool:
        """Move the poles at ± j frequency into the left half plane, and return whether all moved.

        The result is False if there is no such pole, or if one is both controllable and observable.
        """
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
        """The terms to add to A and each N_k to move the poles at `shift`; empty if none can move.

        Uncontrollable poles are tried first, and unobservable poles only if there are none.
        """
        plant, dual = self._scaled, self._scaled.dual()
        gap = space.gap() if space.right.shape[1] < len(plant.B) else self._rate
        rounding = MIN_SIGNAL_TO_NOISE * EPS * space.condition
        tol = min(_MIN_CONTROLLABILITY_TOL + rounding, _MAX_CONTROLLABILITY_TOL)
        # Move the poles to the left of the slowest other pole, which is `gap` away from `shift`,
        # and far enough that an unobservable mode does not dominate the state vector.
        distance = max(2 * gap, 2 * abs(shift), np.sqrt(gap * self._rate))
        factor = Factor(plant.pencil(shift + gap), check=False)
        sides = (
            (plant, sources_of(plant, self._starts / self._columns[:, None]), space.left),
            (dual, (dual.B, abs(dual.B)), space.right),
        )
        for adjoint, (system, sources, modes) in enumerate(sides):
            resolvent = functools.partial(factor.solve, transpose=bool(adjoint))
            if not (hidden := unexcited(system, *sources, modes, resolvent, tol)).size:
                continue
            hidden = np.hstack([hidden.real, hidden.imag]) if shift else hidden
            self._moved[adjoint] = moved = np.hstack([self._moved[adjoint], hidden])
            changes = [distance * _rows_of(system.E, hidden, tol)]
            # Also remove the part of each N_k that feeds the deflated modes. That part has no
            # effect on the outputs, but would inflate the spectral radius of the Volterra series.
            changes += [_rows_of(Nk, moved, tol) for Nk in system.N]
            return [-change.T if adjoint else -change for change in changes]
        return []


def _rows_of(M: Matrix, left: Array, tol: float) -> Matrix:
    """The sparse matrix G L' M, where L = `left`, and G has L' G = I and the fewest nonzero rows.

    Entries that are negligible at the relative tolerance `tol` are dropped.
    """
    rows = pivots(left)
    echelon = np.linalg.solve(left[rows].T, left.T)
    L, M = sp.csr_array(echelon * (abs(echelon) > tol / MIN_SIGNAL_TO_NOISE)), sp.csr_array(M)
    return units(len(left), rows) @ ((L @ M) * (abs(L @ M) > tol * (abs(L) @ abs(M))))


def _balanced(dynamics: Dynamics) -> tuple[Dynamics, Array, Array, float]:
    """Return the diagonally scaled plant, its row and column scales, and the norm of its A."""
    columns, rate = _state_scales(dynamics.drift_as_input())
    E = sp.eye_array(len(columns), format="csc") if dynamics.E is None else dynamics.E
    rows = np.exp2(-np.round(np.log2(abs(E) @ columns)))
    return dynamics._replace(mass=Mass(E)).scaled(rows, columns), rows, columns, rate


def _state_scales(dynamics: Dynamics) -> tuple[Array, float]:
    """Return the state scales that balance [[A, B], [C, 0]], and the norm of A once balanced."""
    assert dynamics.C is not None
    with contextlib.closing(Pencil(dynamics)) as pencil:
        A, *N = map(pencil.lumped, (pencil.A, *pencil.N))
        B, C = pencil.lumped(dynamics.B), abs(dynamics.C.T)
    rate, d = StateScaling(A, []).norm, np.ones(len(B))
    for _ in range(_MAX_BALANCING_ROUNDS):
        links, *couplings = (scale_rows_columns(M, 1 / d, d) for M in (A, *N))
        links = sum((Nk * (rate / (Nk.max() or 1)) for Nk in couplings), links)
        ports = B / d[:, None], C * d[:, None]
        into, out = (sp.csr_array([rate * (M / (M.max(0) + TINY)).max(1)]) for M in ports)
        step = StateScaling(sp.block_array([[links, into.T], [out, None]]).tocsr(), []).scales[:-1]
        d = d * step / np.exp2(np.round(np.log2(step).mean()))
        if step.max() <= 4 * step.min():
            break
    return d, rate


def _changed(plant: Dynamics, changes: list[Matrix], centre: Array) -> Dynamics:
    """The plant with `changes` added to A and to the N_k.

    B and the drift are adjusted so that the changes act on x - centre rather than on x.
    """
    on_A, *on_N = changes
    B = input_matrix(plant.B, on_N, -centre, plant.inputs)
    drift = (0 if plant.drift is None else plant.drift) - on_A @ centre
    N = tuple(Nk + change for Nk, change in zip(plant.N, on_N, strict=True))
    return plant._replace(A=plant.A + on_A, N=N, B=B, drift=drift if drift.any() else None)
