"""Two ways to take a run of Radau steps: all at once for a small model, or by iteration.

Both estimate the error as Hairer and Wanner do, from the defect of the collocation polynomial at
the start of the step, filtered by a shifted solve.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from .._checks import total_memory
from .._factor import Factor
from .._matrices import Array, Matrix, dense
from ..solvers.base import Source
from ..solvers.realization import support
from .radau import EXTRAPOLATION, FROM_MODES, SHIFTS, SLOPES, STAGES, START_SLOPE, TO_MODES

#: Up to this many states, preparing all steps in one batch is the faster way.
_BATCHED_STATES = 30


class Stepper(Protocol):
    """Takes steps of given lengths, without judging them."""

    #: The most steps to ask for at once.
    capacity: int

    def advance(self, x: Array, h: Array, u: Array, scales: Array) -> tuple[Array, Array]:
        """The states and error estimates (steps, n) after at least the first of these steps.

        `u` has the shape (steps, nodes, inputs), and `scales` holds the states' typical sizes.
        """
        ...


def make_stepper(source: Source, scales: Array, accuracy: float) -> Stepper:
    """The faster stepper for this model. `accuracy` is for the iteration, per unit of time."""
    if len(source.B) <= _BATCHED_STATES:
        return _Batched(source, scales)
    return _Iterative(source, accuracy)


def shifted_matrix(source: Source, s: complex, A: Matrix) -> Matrix:
    """s E - A, sparse if A is."""
    if source.E is not None:
        return s * (source.E if sp.issparse(A) else dense(source.E)) - A
    return s * (sp.eye_array if sp.issparse(A) else np.eye)(len(source.B)) - A


class _Batched:
    """Solves for each step's affine map from start to stages, then runs through the maps."""

    def __init__(self, source: Source, scales: Array) -> None:
        source, n = source.folded(), len(source.B)
        self._units = d = np.exp2(np.round(np.log2(scales)))  # so that pivoting ignores the units
        self._matrices = np.array([dense(M) for M in (source.A, *source.N)]) * d / d[:, None]
        self._B, self._inputs = source.B / d[:, None], list(source.inputs)
        self._collocation = np.kron(SLOPES, np.eye(n))
        self._from_start = np.kron(SLOPES.sum(1, keepdims=True), np.eye(n))
        self.capacity = int(np.clip(4e5 / (STAGES * n) ** 2, 16, 512))

    def advance(self, x: Array, h: Array, u: Array, scales: Array) -> tuple[Array, Array]:
        count, n, lengths = len(h), len(x), h[:, None, None]
        weights = np.concatenate([np.ones_like(u[:, :, :1]), u[:, :, self._inputs]], 2) * lengths
        A = np.tensordot(weights, self._matrices, 1)
        forcing = lengths * u @ self._B.T
        system = np.tile(self._collocation, (count, 1, 1))
        for j in range(STAGES):
            system[:, j * n : (j + 1) * n, j * n : (j + 1) * n] -= A[:, j + 1]
        rhs = np.empty((count, STAGES * n, n + 1))
        rhs[:, :, :n], rhs[:, :, n] = self._from_start, forcing[:, 1:].reshape(count, -1)
        maps = _solve_each(system, rhs)
        states = np.ones((count + 1, n + 1))
        states[0, :n] = x / self._units
        for to_end, start, end in zip(maps[:, -n:], states, states[1:, :n], strict=False):
            to_end.dot(start, end)
        starts = states[:-1, :n, None]
        increments = (maps @ states[:-1, :, None]).reshape(count, STAGES, n) - starts.mT
        defects = START_SLOPE @ increments - (A[:, 0] @ starts)[:, :, 0] - forcing[:, 0]
        errors = _solve_each(abs(SHIFTS[0]) * np.eye(n) - A[:, 0], defects[:, :, None])
        return states[1:, :n] * self._units, errors[:, :, 0] * self._units


def _solve_each(matrices: Array, rhs: Array) -> Array:
    try:
        return np.linalg.solve(matrices, rhs)
    except np.linalg.LinAlgError:  # a step that meets a pole exactly is taken again in halves
        return np.full(rhs.shape, np.nan)


@dataclass
class _Frozen:
    """The factors for one step length and one constant input."""

    h: float
    u: Array
    factors: list[Factor]
    #: The iterations so far that fresh factors might have saved.
    waste: int = 0


class _Iterative:
    """Solves each step by iterating with factors that were made for a nearby step and input."""

    def __init__(self, source: Source, accuracy: float) -> None:
        n = len(source.B)
        if n > 100 and not sp.issparse(source.A) and np.count_nonzero(source.A) < 0.05 * n * n:
            N = tuple(map(sp.csc_array, source.N))
            source = source._replace(A=sp.csc_array(source.A), N=N)
        self._source, self._accuracy = source, accuracy
        self._inputs, rows = list(source.inputs), [support(Nk) for Nk in source.N]
        blocks = [source.A, *(sp.csr_array(Nk)[r] for Nk, r in zip(source.N, rows, strict=True))]
        # One product gives A x and the nonzero rows of each N_k x, and a second one adds them up.
        self._stack = sp.vstack([sp.csr_array(block) for block in blocks], format="csr")
        self._stack = self._stack if sp.issparse(source.A) else self._stack.toarray()
        targets = np.concatenate([np.arange(n), *rows])
        self._sum = sp.csr_array((np.ones(len(targets)), (targets, np.arange(len(targets)))))
        self._owners = np.repeat(self._inputs, list(map(len, rows))).astype(int)
        self._E = sp.csr_array(source.E) if sp.issparse(source.E) else source.E
        self._cache: dict[int, _Frozen] = {}
        self._reference = 0.0
        self.capacity = int(np.clip(2e5 / n, 1, 32))

    def _mass(self, X: Array) -> Array:
        return X if self._E is None else self._E @ X

    def _rate(self, X: Array, gains: Array) -> Array:
        """A X + Σ u_k N_k X, where `gains` has the input for each row of the N_k."""
        parts = self._stack @ X
        if not len(gains):
            return parts
        parts[len(X) :] *= gains
        return self._sum @ parts

    def _frozen(self, h: float, u: Array, renew: bool = False) -> _Frozen:
        """The factors for steps within a factor of 2^¼ of h."""
        self._reference = self._reference or h
        level = round(2 * math.log2(h / self._reference))
        frozen = self._cache.pop(level, None)
        if frozen is None or renew or frozen.waste > 40:
            frozen, source = None, self._source
            held = [sum(f.nbytes for f in old.factors) for old in self._cache.values()]
            while held and sum(held) + held[0] > min(max(5e8, 3 * held[0]), total_memory() / 4):
                del self._cache[next(iter(self._cache))], held[0]
            mean = u[1:].mean(0)
            A = sum((g * Nk for g, Nk in zip(mean[self._inputs], source.N, strict=True)), source.A)
            matrices = (shifted_matrix(source, (s if s.imag else s.real) / h, A) for s in SHIFTS)
            frozen = _Frozen(h, mean, [Factor(M.T, check=False) for M in matrices])
        self._cache[level] = frozen
        return frozen

    def advance(self, x: Array, h: Array, u: Array, scales: Array) -> tuple[Array, Array]:
        states, slopes, weights = [x], [], 1 / scales[:, None]
        Z = None
        try:
            frozen = self._frozen(h[0], u[0])
            for k, length in enumerate(h.tolist()):
                if k and not (0.84 < length / frozen.h < 1.19 and frozen.waste <= 40):
                    break
                continues = Z is not None and abs(length / h[k - 1] - 1) < 1e-3
                guess = Z @ EXTRAPOLATION.T if continues else np.zeros((len(x), STAGES))
                Z = self._stages(frozen, states[-1], length, u[k], guess, weights)
                if Z is None and not k and (frozen.h != length or frozen.waste > 1):
                    frozen = self._frozen(length, u[0], renew=True)
                    Z = self._stages(frozen, x, length, u[0], 0 * guess, weights)
                if Z is None:
                    break
                states.append(states[-1] + Z[:, -1])
                slopes.append(Z @ (START_SLOPE / length))
        except np.linalg.LinAlgError:  # a step that meets a pole exactly is taken again in halves
            pass
        if not slopes:
            return x[None], np.full((1, len(x)), np.nan)
        X, first = np.array(states), u[: len(slopes), 0].T
        rates = self._rate(X[:-1].T, first[self._owners]) + self._source.B @ first
        errors = frozen.factors[0].solve(self._mass(np.array(slopes).T) - rates, transpose=True)
        return X[1:], errors.T

    def _stages(
        self, frozen: _Frozen, x: Array, h: float, u: Array, Z: Array, weights: Array
    ) -> Array | None:
        """The increments (n, stages), improved from the guess Z; None if that goes too slowly."""
        inputs, slopes = u[1:].T, SLOPES.T / h
        gains, forcing = inputs[self._owners], self._source.B @ inputs
        exact = abs(h / frozen.h - 1) < 1e-11 and (u[1:] == frozen.u)[:, self._inputs].all()
        changes = np.empty((len(x), len(SHIFTS)), complex)
        previous, size = math.inf, 0.0
        for iteration in range(24):
            X = x[:, None] + Z
            residual = self._rate(X, gains)
            residual += forcing
            residual -= self._mass(Z @ slopes)
            modes = (residual @ _TO_MODES).view(complex)
            for j, factor in enumerate(frozen.factors):
                changes[:, j] = factor.solve(modes[:, j] if SHIFTS[j].imag else modes[:, j].real, transpose=True)
            change = changes.view(float) @ _FROM_MODES
            Z += change
            if exact:
                return Z
            step = _norm(change * weights)
            size = size or _norm(X * weights) + step
            rate = step / previous
            goal = max(self._accuracy * h, 1e-14) * size
            if step <= goal or (iteration and step * rate <= goal * (1 - rate)):
                frozen.waste += max(iteration - 2, 0)
                return Z
            if not rate < (0.5 if iteration > 1 else 2):
                break
            previous = step
        frozen.waste += 1 + (frozen.waste > 0 or not np.array_equal(frozen.u, u[1:].mean(0)))
        return Z if step < 1e-11 * size else None  # it may have stalled at the level of rounding


_TO_MODES = np.ascontiguousarray(TO_MODES.T).view(float)
_FROM_MODES = np.ascontiguousarray(FROM_MODES.conj()).view(float).T.copy()
_norm = __import__("scipy.linalg").linalg.blas.dnrm2
_norm = (lambda f: lambda X: f(X.ravel()))(_norm)
