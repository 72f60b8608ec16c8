"""A cheap approximation of the response to a constant input, on all of its time scales.

The deviation z = x - x0 obeys E z' = A(u) z + r, with r = A(u) x0 + B u. This form needs no steady
state, so it also covers integrators and conserved quantities. A large plant is first replaced by a
small Krylov model, from shift-and-invert Arnoldi.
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

#: Largest order that is treated densely, at a cost of n³. A larger plant gets a Krylov model.
_MAX_DENSE_STATES = 200
#: Order of the Krylov model.
_KRYLOV_STATES = 30
#: Smallest Arnoldi shift s, relative to the fastest pole. It keeps s E - A regular at a pole at 0.
_MIN_RELATIVE_SHIFT = 1e-10
#: Relative residual below which a Ritz value counts as converged; enough for a settling time.
_RITZ_TOL = 1e-3
#: Number of time steps after which the step doubles. It resolves a settling time to about 1/16.
_STEPS_PER_OCTAVE = 16
#: A growing mode is followed until it has grown by e to this power, which is 5e8. A mode that only
#: rounding errors excite is then still small.
_MAX_GROWTH_EXPONENT = 20
#: Phase, in radians, over which an undamped mode is followed: far more than the ten periods shown.
_MAX_RADIANS = 1000


class Transient(NamedTuple):
    """The change of each moving output since t = 0, and its derivative, up to a common factor.

    Both have the shape (times, outputs), and the `times` grow roughly geometrically.
    """

    #: The nonzero poles. A real part at the level of rounding is set to zero.
    poles: Array
    times: Array
    outputs: Array
    slopes: Array


class Sketcher:
    """Approximates transients under one constant input, and reuses the LU factors among them."""

    def __init__(self, dynamics: Dynamics, u: Array) -> None:
        self._dynamics = dynamics._replace(A=dynamics.state_matrix(u))
        self._factors: dict[float, Factor] = {}
        self.is_exact = len(dynamics.B) <= _MAX_DENSE_STATES

    def sketch(self, forcing: Array, x0: Array, shift: float = 0) -> Transient:
        """The response of E x' = A(u) x + forcing from x0.

        For a large plant it comes from a Krylov model, which is best at times above 1 / `shift`.
        """
        dynamics, A, C = self._dynamics, self._dynamics.A, self._dynamics.C
        assert C is not None
        rate = A @ x0 + forcing
        if (abs(rate) <= 1000 * EPS * (abs(A) @ abs(x0) + abs(forcing))).all():
            # x0 is an equilibrium. Only the poles are of use, so take a random rate and no outputs.
            rate, C = np.random.default_rng(0).standard_normal(len(x0)), C[:0]
        rate = rate / abs(rate).max()
        if self.is_exact:
            M, basis = dynamics.mass.solve(dense(A)), np.eye(len(x0))
            return _follow(M, dynamics.mass.solve(rate), C, basis, 0)
        fastest = self._fastest()
        M, b, basis = self._reduce(rate, max(shift, _MIN_RELATIVE_SHIFT * fastest))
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
        """The Krylov model w' = M w + b at this shift, as M, b and the basis V with z ∝ V w."""
        if shift not in self._factors:
            self._factors[shift] = Factor(self._dynamics.pencil(shift), check=False)
        solve, mass = self._factors[shift].solve, self._dynamics.mass
        *_, krylov = arnoldi(lambda v: solve(mass.times(v)), solve(rate), _KRYLOV_STATES)
        inverse, (values, residuals, _) = np.linalg.inv(krylov.projected), krylov.ritz()
        converged = residuals <= _RITZ_TOL * abs(values)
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
    """Step w' = M w + b from w = 0, until each mode's decay, growth or oscillation is evident.

    The outputs are ``C @ basis @ w``. `fastest` is the size of the plant's largest pole, which sets
    the level of rounding in the poles of M.
    """
    poles = la.eigvals(M)
    rounding = 100 * EPS * max(abs(poles).max(), fastest)
    poles = poles[abs(poles) > rounding]
    poles = np.where(abs(poles.real) > rounding + 1e-9 * abs(poles), poles, 1j * poles.imag)
    if not len(poles):
        return Transient(poles, np.zeros(1), np.zeros((1, 0)), np.zeros((1, 0)))
    rates, n = poles.real, len(M)
    # The time allowed grows with n, as n equal lags in series settle n times more slowly than one.
    spans = np.where(rates, 40 + 4 * n, _MAX_RADIANS) / abs(np.where(rates, rates, poles.imag))
    end = min(spans.max(), (_MAX_GROWTH_EXPONENT / rates[rates > 0]).min(initial=math.inf))
    h = 0.02 / abs(poles).max()
    step = expm1(h * np.column_stack([M, b]))
    # Each entry of `states` has the columns w and w'. The term b drives only the first.
    times, states = [0.0], [np.column_stack([0 * b, b])]
    while times[-1] < end:
        times.append(times[-1] + h)
        states.append(states[-1] + step[:, :n] @ states[-1] + step[:, n:] * [1, 0])
        if len(times) % _STEPS_PER_OCTAVE == 0:
            h, step = 2 * h, doubled(step)
    outputs, slopes = np.moveaxis(C @ basis @ states, 2, 0)
    moves = abs(outputs).max(0) > 1e4 * EPS * (abs(C) @ abs(basis) @ np.abs(states).max(0)[:, 0])
    return Transient(poles, np.array(times), outputs[:, moves], slopes[:, moves])
