"""Radau steps, by iteration with factors from a nearby step and input.

The factors hold A + Σ u0_k N_k for a step h0. What they lack, the terms (u_k - u0_k) N_k and the
change of the step, goes to the right-hand side. The stages then decouple into two complex solves.

The error is estimated as by Hairer and Wanner, from the defect of the collocation polynomial at the
left end of the step, filtered by a shifted solve.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dnrm2

from .._linalg.factor import Factor
from .._linalg.local import Local
from .._linalg.matrices import TINY, Array, Matrix, dense
from .._runtime.memory import total_memory
from ..system.dynamics import Dynamics
from .radau import (
    EXTRAPOLATION,
    FROM_MODES,
    LEFT_SLOPE,
    RADIUS_WEIGHT,
    SAFE_RADIUS,
    SHIFTS,
    SLOPES,
    STAGES,
    TO_MODES,
)

#: Refactor after this many iterations that fresh factors would have saved, to repay its cost.
_MOST_WASTE = 40
#: Factors for other step lengths are kept up to this size, as halving returns to the same few.
_CACHE_BYTES = 5e8
#: A sparse product's overhead is that of a dense one with so many entries.
_SPARSE_CALL = 30_000
#: A dense solve for this many columns takes about as long as for one.
_DENSE_BLOCK = 16
#: The power method takes so many steps to find the leading modes, and as many to measure them.
_POWERS = 4
_CONSTANT = TO_MODES.sum(1, keepdims=True)


class _BilinearTerms:
    """The nonzero rows of all N_k, stacked, as they act on the states that they read."""

    def __init__(self, dynamics: Dynamics) -> None:
        reads, stack = np.zeros(0, int), sp.csr_array((0, 0))
        n, rows = len(dynamics.B), np.zeros(0, int)
        if dynamics.N:
            rows, reads, stack = Local.of(sp.vstack([sp.csr_array(Nk) for Nk in dynamics.N]))
        #: The input that each row of the stack belongs to.
        self.owners = np.array(dynamics.inputs, int)[rows // n]
        writes, places = np.unique(rows % n, return_inverse=True)
        self.reads, self.writes, self.width = _index(reads), _index(writes), len(writes)
        self._stack, self._adder = _dense_if_faster(stack), None
        if not np.array_equal(places, np.arange(len(writes))):
            adder = np.ones(len(places)), (places, np.arange(len(places)))
            self._adder = _dense_if_faster(sp.csr_array(adder, shape=(len(writes), len(places))))

    def __call__(self, read: Array, gains: Array) -> Array:
        """Σ g_k N_k x at the `writes`, for each row x of `read`. `gains` follows `owners`."""
        rows = self._stack.dot(read.T) * gains.T
        return (rows if self._adder is None else self._adder.dot(rows)).T


def _index(states: Array) -> Array | slice:
    """Evenly spaced states as a slice, which NumPy indexes several times faster."""
    steps = np.unique(np.diff(states))
    return slice(states[0], states[-1] + 1, steps[0]) if len(steps) == 1 else states


def _dense_if_faster(matrix: Matrix) -> Matrix:
    is_small = math.prod(matrix.shape) < _SPARSE_CALL + 10 * matrix.nnz
    return dense(matrix) if is_small else matrix


@dataclass
class _Factors:
    """The state matrix for one constant input, and its factors for one step length."""

    h: float
    u: Array
    A: Matrix
    factors: list[Factor]
    #: The iterations so far that fresh factors might have saved.
    waste: int = 0
    #: The solutions (factors, writes, n) for a unit source at each state that the N_k write.
    responses: Array | None = None
    repeats: int = 0
    #: For each N_k, the relative change of the factored matrix per unit of its input.
    radii: Array | None = None

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (*self.factors, self.responses) if part is not None)

    def suits(self, h: float) -> bool:
        return 0.84 < h / self.h < 1.19 and self.waste <= _MOST_WASTE  # 2^-¼ to 2^¼

    def count_repeat(self, terms: _BilinearTerms) -> None:
        """Count a repeated solve, and compute `responses` once the repeats have cost as much."""
        self.repeats += 1
        n, width = self.A.shape[0], terms.width
        due = width if sp.issparse(self.A) else math.ceil(width / _DENSE_BLOCK)
        if self.repeats == due and 16 * n * width < self.nbytes:
            units = np.zeros((n, width), complex)
            units[terms.writes] = np.eye(width)
            self.responses = np.array([f.solve(units, transpose=True).T for f in self.factors])


class IterativeStepper:
    """`accuracy` is the iteration's relative error per unit time."""

    def __init__(self, dynamics: Dynamics, accuracy: float) -> None:
        n = len(dynamics.B)
        if n > 100 and not sp.issparse(dynamics.A) and np.count_nonzero(dynamics.A) < 0.05 * n * n:
            dynamics = dynamics._replace(
                A=sp.csc_array(dynamics.A), N=tuple(map(sp.csc_array, dynamics.N))
            )
        self._dynamics, self._accuracy, self._terms = dynamics, accuracy, _BilinearTerms(dynamics)
        self._cache: dict[int, _Factors] = {}
        self._reference = 0.0
        self.capacity = int(np.clip(1e5 / n, 1, 64))

    def _mass(self, X: Array) -> Array:
        return self._dynamics.mass.times(X.T).T

    def _frozen(self, h: float, u: Array, renew: bool = False) -> _Factors:
        """The factors for steps within a factor of 2^¼ of h."""
        self._reference = self._reference or h
        level = round(2 * math.log2(h / self._reference))
        frozen = self._cache.pop(level, None)
        if frozen is None or renew or frozen.waste > _MOST_WASTE:
            frozen, dynamics = None, self._dynamics
            held = [old.nbytes for old in self._cache.values()]
            room = min(max(_CACHE_BYTES, 3 * max(held, default=0)), total_memory() / 4)
            while held and sum(held) + held[0] > room:
                del self._cache[next(iter(self._cache))], held[0]
            mean = (u[2] + u[3]) / 2
            A = dynamics.state_matrix(mean)
            # SuperLU solves with the transpose faster, so that is what gets factored.
            pencils = (dynamics._replace(A=A).pencil(s / h).T for s in SHIFTS)
            frozen = _Factors(h, mean, A, [Factor(pencil, check=False) for pencil in pencils])
        self._cache[level] = frozen
        return frozen

    def advance(self, x: Array, h: Array, u: Array, scales: Array) -> tuple[Array, Array]:
        """As for every `Stepper`."""
        try:
            frozen = self._frozen(h[0], u[0])
            X, errors = self._run(frozen, x, h, u, 1 / scales)
            if not len(X) and (frozen.h != h[0] or (frozen.u != (u[0, 2] + u[0, 3]) / 2).any()):
                X, errors = self._run(self._frozen(h[0], u[0], renew=True), x, h, u, 1 / scales)
        except np.linalg.LinAlgError:
            X = x[:0]
        # A step that meets a pole exactly, or whose iteration fails, is taken again in halves.
        return (X, errors) if len(X) else (x[None], np.full((1, len(x)), np.nan))

    def _radii(self, frozen: _Factors, changes: Array, scales: Array) -> Array:
        """For each step, the spectral radius of the terms for these changes of the inputs."""
        moves = abs(changes[:, :, list(self._dynamics.inputs)])
        if not moves.any():
            return np.zeros(len(moves))
        if frozen.radii is None:
            N, growth = self._dynamics.N, []
            X = np.random.default_rng(0).standard_normal((len(N), len(scales))) * scales
            for _ in range(2 * _POWERS):
                fed = np.column_stack([Nk @ x for Nk, x in zip(N, X, strict=True)])
                X = frozen.factors[0].solve(fed, transpose=True).T
                growth.append(abs(X / scales).max(1) + TINY)
                X /= growth[-1][:, None]
            frozen.radii = np.exp(np.log(growth[_POWERS:]).mean(0))
        return (moves @ frozen.radii).max(1)

    def _run(
        self, frozen: _Factors, x: Array, h: Array, u: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Step until the length or the inputs leave these factors, or the iteration fails."""
        terms, B = self._terms, self._dynamics.B
        radii, own = (self._radii(frozen, u - u0, 1 / weights) for u0 in (frozen.u, u[:, 2:3]))
        gains = (u - frozen.u)[:, :, terms.owners]
        states, rates, slopes, unsolved = [x], [], [], []
        Z, last = np.zeros((STAGES, len(x))), math.inf
        forcing = TO_MODES @ u[:, 1:] @ B.T
        for k, length in enumerate(h.tolist()):
            if (k and not frozen.suits(length)) or not radii[k] <= SAFE_RADIUS:
                break
            guess = EXTRAPOLATION.dot(Z) if abs(length / last - 1) < 1e-3 else 0 * Z
            rate = frozen.A @ x
            known = forcing[k] + _CONSTANT * rate
            solved = self._stages(frozen, x, length, known, gains[k, 1:], guess, weights, radii[k])
            if solved is None:
                break
            Z, x, last = solved[0], x + solved[0][-1], length
            unsolved.append(solved[1])
            states.append(x)
            rates.append(rate)
            slopes.append(LEFT_SLOPE.dot(Z))
        X, count = np.array(states), len(rates)
        if not count:
            return X[1:], X[1:]
        defects = self._mass(np.array(slopes) / h[:count, None]) - rates - u[:count, 0] @ B.T
        defects[:, terms.writes] -= terms(X[:-1, terms.reads], gains[:count, 0])
        defects *= 1 + RADIUS_WEIGHT * own[:count, None]
        return X[1:], frozen.factors[0].solve(defects.T, transpose=True).T + unsolved

    def _stages(
        self,
        frozen: _Factors,
        x: Array,
        h: float,
        known: Array,
        gains: Array,
        Z: Array,
        weights: Array,
        radius: float,
    ) -> tuple[Array, Array] | None:
        """The increments (stages, n), improved from the guess Z; None if that goes too slowly.

        With them comes the error left in the last. It is small beside the states' scales, but may
        not be beside an output whose states have fallen far below theirs.
        """
        terms, stretch = self._terms, 1 / frozen.h - 1 / h
        stretched = abs(stretch * h) > 1e-11
        left, previous, size = x[terms.reads], math.inf, dnrm2(x * weights)
        modes, fed = known, known[:, :0]
        for iteration in range(24):
            fed, earlier = TO_MODES.dot(terms(left + Z[:, terms.reads], gains)), fed
            if iteration and not stretched and frozen.responses is not None:
                modes += np.matmul((fed - earlier)[:, None], frozen.responses)[:, 0]
            else:
                modes = known.copy()
                if stretched:
                    modes += self._mass(stretch * TO_MODES @ SLOPES @ Z)
                elif iteration:
                    frozen.count_repeat(terms)
                modes[:, terms.writes] += fed
                for factor, mode in zip(frozen.factors, modes, strict=True):
                    mode[:] = factor.solve(mode, transpose=True)
            Z, before = FROM_MODES.dot(modes).real.copy(), Z
            if not (iteration or stretched or gains.any()):
                return Z, np.zeros(len(x))
            before -= Z
            before *= weights
            step = dnrm2(before.ravel())
            # The first step holds the whole increment, so the first ratio flatters the rate.
            size, rate = max(size, step), max(step / previous, radius * (iteration == 1))
            goal = max(self._accuracy * h, 1e-14) * size
            if step <= goal or (iteration and step * rate <= goal * (1 - rate)):
                frozen.waste += max(iteration - (1 if frozen.responses is None else 3), 0)
                return Z, before[-1] / weights * (min(2 * rate, 1) if iteration else 1)
            if not rate < (0.5 if iteration > 1 else 2):
                break
            previous = step
        return (Z, np.zeros(len(x))) if step < 1e-11 * size else None  # stalled by rounding
