"""A sketch of the response to a constant input, over all its time scales, without stepping.

The state moves by z = x - x0, where E z' = A(u) z + r and r = A(u) x0 + B u. That form
needs no steady state, so it serves integrators and conserved quantities too. A large plant is
first replaced by a small model, from Arnoldi's iteration on the inverse.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._linalg.arnoldi import arnoldi
from .._linalg.factor import Factor
from .._linalg.matrices import EPS, Array, dense
from ..stepping.exponential import doubled, expm1
from ..system.dynamics import Dynamics

#: Dense work grows as n³, so above the first order a Krylov model of the second takes its place.
_DENSE_STATES, _KRYLOV_STATES = 200, 30
#: The first shift, relative to the fastest pole. It keeps s E - A regular if a pole is at 0.
_LEAST_SHIFT = 1e-10
#: A Ritz value counts as a pole of the plant below this relative residual; a time needs no more.
_CONVERGED = 1e-3
#: The steps before the step doubles, which resolves a settling time to about 1/16 of itself.
_PER_OCTAVE = 16
#: A growing mode is followed to e^20, or 5e8, so that one which only rounding excites stays small.
_MOST_GROWTH = 20
#: An undamped mode is followed for this many radians, far more than the ten periods shown.
_MOST_TURN = 1000


class Transient(NamedTuple):
    """The outputs that move, and their slopes, at times that grow geometrically."""

    #: The nonzero poles. A real part at the level of rounding is set to zero.
    poles: Array
    times: Array
    outputs: Array
    slopes: Array


class Sketcher:
    """Sketches the transients under one constant input."""

    def __init__(self, dynamics: Dynamics, u: Array) -> None:
        self._dynamics = dynamics._replace(A=dynamics.state_matrix(u))
        self._factors: dict[float, Factor] = {}
        self.is_exact = len(dynamics.B) <= _DENSE_STATES

    def sketch(self, forcing: Array, x0: Array, shift: float = 0) -> Transient:
        """The response from x0. Unless it is exact, it is best at times above 1 / `shift`."""
        dynamics, A, C = self._dynamics, self._dynamics.A, self._dynamics.C
        assert C is not None
        rate = A @ x0 + forcing
        if (abs(rate) <= 1000 * EPS * (abs(A) @ abs(x0) + abs(forcing))).all():
            # Nothing moves, so only the poles are of use.
            rate, C = np.random.default_rng(0).standard_normal(len(x0)), C[:0]
        rate = rate / abs(rate).max()
        if self.is_exact:
            M, basis = dynamics.mass.solve(dense(A)), np.eye(len(x0))
            return _follow(M, dynamics.mass.solve(rate), C, basis, 0)
        fastest = self._fastest()
        M, b, basis = self._reduce(rate, max(shift, _LEAST_SHIFT * fastest))
        return _follow(M, b, C, basis, fastest)

    def _fastest(self) -> float:
        """Roughly the size of the largest pole, by the power method."""
        dynamics, sizes = self._dynamics, []
        x = np.random.default_rng(0).standard_normal(len(dynamics.B))
        for _ in range(4):
            x = dynamics.mass.solve(dynamics.A @ x)
            sizes.append(abs(x).max() or 1.0)
            x /= sizes[-1]
        return math.sqrt(sizes[-1]) * math.sqrt(sizes[-2])

    def _reduce(self, rate: Array, shift: float) -> tuple[Array, Array, Array]:
        """The model w' = M w + b, and the basis that gives z."""
        if shift not in self._factors:
            self._factors[shift] = Factor(self._dynamics.pencil(shift), check=False)
        solve, mass = self._factors[shift].solve, self._dynamics.mass
        *_, krylov = arnoldi(lambda v: solve(mass.times(v)), solve(rate), _KRYLOV_STATES)
        inverse, (values, residuals, _) = np.linalg.inv(krylov.projected), krylov.ritz()
        converged = residuals <= _CONVERGED * abs(values)
        M = _damped(shift * np.eye(len(inverse)) - inverse, shift - 1 / values, converged)
        return M, inverse[:, 0], krylov.basis.T


def _damped(M: Array, poles: Array, converged: Array) -> Array:
    """M, with each unconverged pole made to decay at least as fast as the slowest converged one."""
    T, Q = la.schur(M, "complex")
    diagonal, decays = T.diagonal(), -poles.real[converged & (poles.real < 0)]
    least = decays.min() if len(decays) else 0
    damped = -np.maximum(abs(diagonal.real), least) + 1j * diagonal.imag
    is_converged = converged[abs(diagonal[:, None] - poles).argmin(1)]
    np.fill_diagonal(T, np.where(is_converged, diagonal, damped))
    return (Q @ T @ Q.conj().T).real


def _follow(M: Array, b: Array, C: Array, basis: Array, fastest: float) -> Transient:
    """Follow w' = M w + b until every mode has decayed, grown or turned enough to be judged."""
    poles = la.eigvals(M)
    rounding = 100 * EPS * max(abs(poles).max(), fastest)
    poles = poles[abs(poles) > rounding]
    poles = np.where(abs(poles.real) > rounding + 1e-9 * abs(poles), poles, 1j * poles.imag)
    if not len(poles):
        return Transient(poles, np.zeros(1), np.zeros((1, 0)), np.zeros((1, 0)))
    rates, n = poles.real, len(M)
    # A chain of n equal lags takes n times as long as one.
    spans = np.where(rates, 40 + 4 * n, _MOST_TURN) / abs(np.where(rates, rates, poles.imag))
    end = min(spans.max(), (_MOST_GROWTH / rates[rates > 0]).min(initial=math.inf))
    h = 0.02 / abs(poles).max()
    step = expm1(h * np.column_stack([M, b]))
    times, states = [0.0], [np.column_stack([0 * b, b])]  # w and w', of which b drives only w
    while times[-1] < end:
        times.append(times[-1] + h)
        states.append(states[-1] + step[:, :n] @ states[-1] + step[:, n:] * [1, 0])
        if len(times) % _PER_OCTAVE == 0:
            h, step = 2 * h, doubled(step)
    outputs, slopes = np.moveaxis(C @ basis @ states, 2, 0)
    moves = abs(outputs).max(0) > 1e4 * EPS * (abs(C) @ abs(basis) @ np.abs(states).max(0)[:, 0])
    return Transient(poles, np.array(times), outputs[:, moves], slopes[:, moves])
