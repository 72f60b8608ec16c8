"""A model in Schur coordinates, with the functions of A that windows and bands need."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import TINY, Array, is_symmetric, snapped
from .._runtime.lazy import cached_property
from ..intervals import FrequencyBand
from ..stepping import exponential
from .bands import band_function
from .realization import Couplings, Realization

#: Degree of the Taylor polynomial for exp(X). For ‖X‖ ≤ `TAYLOR_NORM` its error is below 1e-21.
TAYLOR_DEGREE = 12
#: Largest ‖A h‖ for which exp(A h) is taken from the Taylor polynomial.
TAYLOR_NORM = 0.125


def left(F: Array, X: Array) -> Array:
    """F @ X, where a one-dimensional F stands for diag(F)."""
    return F[:, None] * X if F.ndim == 1 else F @ X


def right(X: Array, F: Array) -> Array:
    """X @ F', where a one-dimensional F stands for diag(F)."""
    return X * F if F.ndim == 1 else X @ F.T


class Triangular:
    """A real Schur form T, with a cache of its matrix functions.

    `entries` is the (n, n) matrix, or the (n,) diagonal if T is diagonal. The matrix functions are
    returned in the same shape.
    """

    def __init__(self, T: Array) -> None:
        self.entries = np.ascontiguousarray(T)
        self.is_diagonal = T.ndim == 1
        self._cache: dict[Any, Any] = {}

    def __len__(self) -> int:
        return len(self.entries)

    def _once(self, key: Any, compute: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    @cached_property
    def matrix(self) -> Array:
        """T as an (n, n) array, also if only its diagonal is stored."""
        return np.diag(self.entries) if self.is_diagonal else self.entries

    @cached_property
    def reflected(self) -> Array:
        """T' with the states in reverse order, which is upper quasi-triangular again."""
        return np.ascontiguousarray(self.matrix.T[::-1, ::-1])

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues, in the order of the diagonal."""
        if self.is_diagonal:
            return self.entries.astype(complex)
        spread = np.sqrt(abs(self.entries.diagonal(-1))) * np.sqrt(abs(self.entries.diagonal(1)))
        return self.entries.diagonal() + 1j * (np.append(spread, 0) - np.append(0, spread))

    @cached_property
    def rightmost(self) -> complex:
        """The pole with the largest real part; a real part within rounding error becomes 0."""
        return snapped(self.poles[np.argmax(self.poles.real)], abs(self.entries).max())

    @cached_property
    def norm(self) -> float:
        """An upper bound on the 2-norm of T: the larger of its 1-norm and ∞-norm."""
        size = np.atleast_2d(abs(self.entries))
        return float(size.max() if self.is_diagonal else max(size.sum(0).max(), size.sum(1).max()))

    def halvings(self, t: float) -> int:
        """The smallest j ≥ 0 with ‖T‖ t / 2^j ≤ `TAYLOR_NORM`."""
        return max(0, math.ceil(math.log2(max(self.norm, TINY)) + math.log2(t / TAYLOR_NORM)))

    def flow(self, t: float) -> Array:
        """exp(T t)."""
        return self._once(
            ("flow", t), lambda: (np.exp if self.is_diagonal else la.expm)(self.entries * t)
        )

    def expm1(self, t: float) -> Array:
        """exp(T t) - I, without the cancellation that slow poles would cause."""
        function = np.expm1 if self.is_diagonal else exponential.expm1
        return self._once(("expm1", t), lambda: function(self.entries * t))

    def ladder(self, t: float, steps: int) -> list[Array]:
        """exp(T t / 2^j) for j = steps, ..., 1, where `steps` is at least `halvings(t)`."""
        if self.is_diagonal:
            return [self.flow(t / 2**j) for j in range(steps, 0, -1)]
        own = self._once(("ladder", t), lambda: list(self._doublings(t)))
        return [self.expm1(t / 2**j) + np.eye(len(self)) for j in range(steps, len(own), -1)] + own

    def _doublings(self, t: float) -> Iterator[Array]:
        steps = self.halvings(t)
        change = exponential.expm1(self.entries * (t / 2**steps))
        for _ in range(steps):
            yield change + np.eye(len(self))
            change = exponential.doubled(change)

    def band(self, bands: tuple[FrequencyBand, ...]) -> Array:
        """F(T): the integral of (jω I - T)⁻¹ / 2π over all ω with |ω| in the bands."""
        return self._once(("band", bands), lambda: band_function(self.entries, bands))


def schur_of(A: Array) -> tuple[Triangular, Array]:
    """T and the orthogonal U with A = U T U'. A symmetric A has a diagonal T."""
    T, U = la.eigh(A, driver="evd") if is_symmetric(A) else la.schur(A)
    return Triangular(T), U


@dataclass(frozen=True)
class SchurForm:
    """A model with A in real Schur form.

    Its state z and the state x of the original model are related by x = V z and z = W' x.
    """

    A: Triangular
    N: Couplings
    B: Array
    C: Array
    V: Array
    W: Array

    @classmethod
    def of(cls, model: Realization) -> SchurForm:
        """Transform a model by the orthogonal Schur decomposition of its A."""
        if not np.isfinite(model.A).all():
            raise la.LinAlgError("the state matrix has overflowed")
        T, U = la.schur(model.A, check_finite=False)
        return cls.given(T, model, U, U)

    @classmethod
    def given(cls, T: Array, model: Realization, V: Array, W: Array) -> SchurForm:
        """Transform a model with given V and W, for which W' A V is the Schur form T."""
        return cls(Triangular(T), model.N.projected(V, W), W.T @ model.B, model.C @ V, V, W)

    @property
    def model(self) -> Realization:
        """The model in Schur coordinates."""
        return Realization(self.A.matrix, self.N, self.B, self.C)

    def with_input_scale(self, on_N: Array | float, on_B: Array | float) -> SchurForm:
        """Multiply the N_k by `on_N` and the columns of B by `on_B`; the cache of A is shared."""
        return replace(self, N=self.N.scaled(on_N), B=self.B * on_B)
