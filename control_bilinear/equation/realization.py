"""Small dense bilinear models with E = I, the form on which the dense algorithms work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg.local import Local
from .._linalg.mass import Mass
from .._linalg.matrices import Array, Matrix, dense
from .._runtime.lazy import cached_property
from ..system.dynamics import Dynamics

#: Smallest model order at which the N_k are stored as low-rank factors. Below it, the extra matrix
#: products cost more than the low rank saves.
_MIN_FACTORED_ORDER = 50


@dataclass(frozen=True)
class Couplings:
    """The nonzero N_k of a model, as a dense stack or as stacked low-rank factors.

    If `inner` is None, `outer` is (count, n, n) and N_k = outer[k]. Otherwise `outer` is (count, n,
    rank), `inner` is (count, rank, n) and N_k = outer[k] @ inner[k]. The N_k of a boundary input
    has few nonzero rows, and the factored form then saves most of the work.
    """

    outer: Array
    inner: Array | None = None

    @classmethod
    def of(cls, matrices: Sequence[Matrix], n: int) -> Couplings:
        """Stack (n, n) matrices, factored if each has few nonzero rows."""
        parts = [Local.of(Nk) for Nk in matrices] if n >= _MIN_FACTORED_ORDER else []
        if 3 * max((len(part.rows) for part in parts), default=n) > n:
            return cls(np.array([dense(Nk) for Nk in matrices]).reshape(-1, n, n))
        unit_rows = np.eye(n).__getitem__
        return cls.factored([part.factors(unit_rows, unit_rows) for part in parts])

    @classmethod
    def factored(cls, factors: Sequence[tuple[Array, Array]]) -> Couplings:
        """Stack pairs (outer, inner) of thin factors, padded with zeros to a common rank."""
        rank = max(len(inner) for _, inner in factors)
        pads = [(0, rank - len(inner)) for _, inner in factors]
        return cls(
            np.array([np.pad(f[0], ((0, 0), pad)) for f, pad in zip(factors, pads, strict=True)]),
            np.array([np.pad(f[1], (pad, (0, 0))) for f, pad in zip(factors, pads, strict=True)]),
        )

    def __len__(self) -> int:
        return len(self.outer)

    @property
    def stack(self) -> Array:
        """The matrices as one (count, n, n) array."""
        return self.outer if self.inner is None else self.outer @ self.inner

    @cached_property
    def transposed(self) -> Couplings:
        """The transposes N_k', as contiguous copies.

        A transposed view would change its memory layout when pickled, and so give different
        rounding errors in a worker process.
        """
        factors = (self.outer,) if self.inner is None else (self.inner, self.outer)
        return Couplings(*(np.ascontiguousarray(factor.mT) for factor in factors))

    def scaled(self, factors: Array | float) -> Couplings:
        """Each N_k times its factor."""
        return Couplings(self.outer * np.reshape(factors, (-1, 1, 1)), self.inner)

    def projected(self, V: Array, W: Array) -> Couplings:
        """The projections W' N_k V. They stay factored if the rank is below half the new order."""
        if self.inner is None:
            return Couplings(W.T @ (self.outer @ V))
        factored = Couplings(W.T @ self.outer, self.inner @ V)
        return factored if 2 * self.inner.shape[1] < V.shape[1] else Couplings(factored.stack)

    def times(self, X: Array) -> Array:
        """The stack of N_k X."""
        return self.outer @ (X if self.inner is None else self.inner @ X)

    def sandwich(self, X: Array, other: Couplings) -> Array:
        """The sum over k of N_k X M_k', with M_k from `other`."""
        if not len(self):
            return np.zeros_like(X)
        Y = self.times(X) if self.inner is None else self.inner @ X
        if other.inner is not None:
            Y = Y @ other.inner.mT
        if self.inner is not None:
            Y = self.outer @ Y
        if len(self) == 1:
            return Y[0] @ other.outer[0].T
        return Y.transpose(1, 0, 2).reshape(len(X), -1) @ other.outer.mT.reshape(-1, X.shape[1])


@dataclass(frozen=True)
class Realization:
    """x' = A x + sum_k u_k N_k x + B u, y = C x, with only the nonzero N_k kept."""

    A: Array
    N: Couplings
    B: Array
    C: Array

    @classmethod
    def of(cls, dynamics: Dynamics, fold: bool = True) -> Realization:
        """Convert to dense matrices. With `fold`, A, N_k and B are premultiplied by E⁻¹."""
        solve, n = (dynamics.mass if fold else Mass(None)).solve, len(dynamics.B)
        N = Couplings.of(dynamics.N, n)
        N = Couplings(np.array([solve(Nk) for Nk in N.outer]).reshape(N.outer.shape), N.inner)
        C = np.zeros((0, n)) if dynamics.C is None else dynamics.C
        return cls(solve(dense(dynamics.A)), N, solve(dynamics.B), C)

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.B)

    def projected(self, V: Array, W: Array) -> Realization:
        """The model in the coordinates x = V z, z = W' x, where W' V = I."""
        return Realization(W.T @ (self.A @ V), self.N.projected(V, W), W.T @ self.B, self.C @ V)

    def unfactored(self) -> Realization:
        """The same model with its N_k as full matrices, the form that reduced models have."""
        return Realization(self.A, Couplings(self.N.stack), self.B, self.C)
