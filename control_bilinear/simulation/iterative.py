"""Radau steps for large models, by fixed-point iteration with reused LU factors.

The factors are those of s E / h0 - (A + Σ u0_k N_k), for a nearby step length h0 and input u0. The
terms (u_k - u0_k) N_k x and the effect of h differing from h0 move to the right-hand side. The
stage equations then decouple into two complex solves per iteration.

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

#: Number of extra iterations, caused by outdated LU factors, after which refactoring pays.
_MAX_WASTED_ITERATIONS = 40
#: Memory, in bytes, for cached factors of other step lengths. Halving revisits the same few.
_CACHE_BYTES = 5e8
#: Call overhead of a sparse product, as the number of entries of an equally costly dense matrix.
_SPARSE_OVERHEAD_ENTRIES = 30_000
#: Number of right-hand sides that a dense solve handles in about the time of a single one.
_DENSE_SOLVE_COLUMNS = 16
#: Number of power iterations that find the dominant modes. As many more measure their growth.
_POWER_ITERATIONS = 4
#: The modal coordinates (see `Radau.to_modes`) of a term that is equal to 1 in all stages.
_CONSTANT_MODES = TO_MODES.sum(1, keepdims=True)


class _BilinearTerms:
    """Evaluates Σ g_k N_k x from the stacked nonzero rows of all N_k.

    `reads` indexes the states in the nonzero columns of the N_k, and `writes` the states in their
    nonzero rows, of which there are `width`.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        reads, stack = np.zeros(0, int), sp.csr_array((0, 0))
        n, rows = len(dynamics.B), np.zeros(0, int)
        if dynamics.N:
            rows, reads, stack = Local.of(sp.vstack([sp.csr_array(Nk) for Nk in dynamics.N]))
        #: For each stacked row, the index of the input whose N_k it comes from.
        self.owners = np.array(dynamics.inputs, int)[rows // n]
        writes, places = np.unique(rows % n, return_inverse=True)
        self.reads, self.writes, self.width = _index(reads), _index(writes), len(writes)
        self._stack, self._adder = _dense_if_faster(stack), None
        if not np.array_equal(places, np.arange(len(writes))):
            adder = np.ones(len(places)), (places, np.arange(len(places)))
            self._adder = _dense_if_faster(sp.csr_array(adder, shape=(len(writes), len(places))))

    def __call__(self, read: Array, gains: Array) -> Array:
        """The entries `writes` of Σ g_k N_k x, for each row x[reads] of `read`.

        `gains` has a column for each stacked row, which holds the g_k of that row's input.
        """
        rows = self._stack.dot(read.T) * gains.T
        return (rows if self._adder is None else self._adder.dot(rows)).T


def _index(states: Array) -> Array | slice:
    """Evenly spaced indices as a slice, which NumPy applies several times faster than an array."""
    steps = np.unique(np.diff(states))
    return slice(states[0], states[-1] + 1, steps[0]) if len(steps) == 1 else states


def _dense_if_faster(matrix: Matrix) -> Matrix:
    is_small = math.prod(matrix.shape) < _SPARSE_OVERHEAD_ENTRIES + 10 * matrix.nnz
    return dense(matrix) if is_small else matrix


@dataclass
class _Factors:
    """The state matrix A at the constant input u, and LU factors for the step length h.

    There is a factor of the transpose of s E / h - A for each of Radau's two `SHIFTS` s.
    """

    h: float
    u: Array
    A: Matrix
    factors: list[Factor]
    #: Number of iterations with these factors that up-to-date factors might have saved.
    waste: int = 0
    #: The solutions (factors, writes, n) for a unit right-hand side in each nonzero row of the N_k.
    #: With them, a matrix product replaces the solves of every iteration after the first.
    responses: Array | None = None
    repeats: int = 0
    #: For each N_k, the spectral radius of (s E / h - A)⁻¹ N_k, from the power method.
    radii: Array | None = None

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (*self.factors, self.responses) if part is not None)

    def suits(self, h: float) -> bool:
        # The step length may differ from the factored one by a factor of 2^¼ either way.
        return 0.84 < h / self.h < 1.19 and self.waste <= _MAX_WASTED_ITERATIONS

    def count_repeat(self, terms: _BilinearTerms) -> None:
        """Count a solve that `responses` would save, and compute them once that pays.

        That is when the counted solves have cost as much as computing `responses` does.
        """
        self.repeats += 1
        n, width = self.A.shape[0], terms.width
        due = width if sp.issparse(self.A) else math.ceil(width / _DENSE_SOLVE_COLUMNS)
        if self.repeats == due and 16 * n * width < self.nbytes:
            units = np.zeros((n, width), complex)
            units[terms.writes] = np.eye(width)
            self.responses = np.array([f.solve(units, transpose=True).T for f in self.factors])


class IterativeStepper:
    """A `Stepper` that iterates on Radau's stages, to a relative error `accuracy` per unit time."""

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
        """Cached or new factors for about the step length h; `renew` forces new ones.

        The cache has an entry for each factor of √2 in h, and drops the least recently used. New
        factors are made at the mean of two inner nodes of the step's inputs u (nodes, m).
        """
        self._reference = self._reference or h
        level = round(2 * math.log2(h / self._reference))
        frozen = self._cache.pop(level, None)
        if frozen is None or renew or frozen.waste > _MAX_WASTED_ITERATIONS:
            frozen, dynamics = None, self._dynamics
            held = [old.nbytes for old in self._cache.values()]
            room = min(max(_CACHE_BYTES, 3 * max(held, default=0)), total_memory() / 4)
            while held and sum(held) + held[0] > room:
                del self._cache[next(iter(self._cache))], held[0]
            mean = (u[2] + u[3]) / 2
            A = dynamics.state_matrix(mean)
            # The transposed pencil is factored, because SuperLU's transposed solves are faster.
            pencils = (dynamics._replace(A=A).pencil(s / h).T for s in SHIFTS)
            frozen = _Factors(h, mean, A, [Factor(pencil, check=False) for pencil in pencils])
        self._cache[level] = frozen
        return frozen

    def advance(self, x: Array, h: Array, u: Array, scales: Array) -> tuple[Array, Array]:
        """Take the steps, as described in `Stepper.advance`."""
        try:
            frozen = self._frozen(h[0], u[0])
            X, errors = self._run(frozen, x, h, u, 1 / scales)
            if not len(X) and (frozen.h != h[0] or (frozen.u != (u[0, 2] + u[0, 3]) / 2).any()):
                X, errors = self._run(self._frozen(h[0], u[0], renew=True), x, h, u, 1 / scales)
        except np.linalg.LinAlgError:
            X = x[:0]
        # If s E / h - A is singular or the iteration fails, return a NaN error estimate, which
        # makes the caller halve the step.
        return (X, errors) if len(X) else (x[None], np.full((1, len(x)), np.nan))

    def _radii(self, frozen: _Factors, changes: Array, scales: Array) -> Array:
        """For each step, an estimate of the spectral radius of (s E / h - A)⁻¹ Σ Δu_k N_k.

        `changes` (steps, nodes, m) holds the Δu, and the largest radius over the nodes is returned.
        """
        moves = abs(changes[:, :, list(self._dynamics.inputs)])
        if not moves.any():
            return np.zeros(len(moves))
        if frozen.radii is None:
            N, growth = self._dynamics.N, []
            X = np.random.default_rng(0).standard_normal((len(N), len(scales))) * scales
            for _ in range(2 * _POWER_ITERATIONS):
                fed = np.column_stack([Nk @ x for Nk, x in zip(N, X, strict=True)])
                X = frozen.factors[0].solve(fed, transpose=True).T
                growth.append(abs(X / scales).max(1) + TINY)
                X /= growth[-1][:, None]
            frozen.radii = np.exp(np.log(growth[_POWER_ITERATIONS:]).mean(0))
        return (moves @ frozen.radii).max(1)

    def _run(
        self, frozen: _Factors, x: Array, h: Array, u: Array, weights: Array
    ) -> tuple[Array, Array]:
        """The states and error estimates (steps, n) for the leading steps that `frozen` serves.

        It stops where the step length or the input is too far from the factored one, or where the
        iteration fails.
        """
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
            known = forcing[k] + _CONSTANT_MODES * rate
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
        """Iterate from the guess Z to the stage increments (stages, n); None if that is too slow.

        The second result estimates the iteration error in the last stage. That error is small
        beside the states' scales, but can matter in an output whose states have decayed far below
        their scales.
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
            # The first correction contains the whole increment, so the first ratio of corrections
            # underestimates the contraction rate. The spectral radius replaces it if larger.
            size, rate = max(size, step), max(step / previous, radius * (iteration == 1))
            goal = max(self._accuracy * h, 1e-14) * size
            if step <= goal or (iteration and step * rate <= goal * (1 - rate)):
                frozen.waste += max(iteration - (1 if frozen.responses is None else 3), 0)
                return Z, before[-1] / weights * (min(2 * rate, 1) if iteration else 1)
            if not rate < (0.5 if iteration > 1 else 2):
                break
            previous = step
        # An iteration that stalls at the level of rounding counts as converged.
        return (Z, np.zeros(len(x))) if step < 1e-11 * size else None
