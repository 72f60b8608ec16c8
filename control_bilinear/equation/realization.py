"""Small dense models with E = I, as the numerical core handles them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import Array, Matrix, dense, support
from .._runtime.lazy import cached_property


@dataclass(frozen=True)
class Couplings:
    """The nonzero N_k, stacked, as ``outer[k] @ inner[k]`` or as ``outer[k]`` alone.

    A boundary input touches few states, and the factored form then saves most of the work.
    """

    outer: Array
    inner: Array | None = None

    @classmethod
    def of(cls, matrices: Sequence[Matrix], n: int) -> Couplings:
        """Stack (n, n) matrices, factored if each has few nonzero rows."""
        rows = [support(Nk) for Nk in matrices]
        rank = max(map(len, rows), default=n)
        if n < 50 or 3 * rank > n:
            return cls(np.array([dense(Nk) for Nk in matrices]).reshape(-1, n, n))
        outer, inner = np.zeros((len(rows), n, rank)), np.zeros((len(rows), rank, n))
        for k, (Nk, used) in enumerate(zip(matrices, rows, strict=True)):
            outer[k, used, np.arange(len(used))] = 1
            inner[k, : len(used)] = dense(sp.csr_array(Nk)[used])
        return cls(outer, inner)

    def __len__(self) -> int:
        return len(self.outer)

    @property
    def stack(self) -> Array:
        """The matrices as one (count, n, n) array."""
        return self.outer if self.inner is None else self.outer @ self.inner

    @cached_property
    def transposed(self) -> Couplings:
        """The N_k', copied: pickling would lay a view out anew, and so change the rounding."""
        factors = (self.outer,) if self.inner is None else (self.inner, self.outer)
        return Couplings(*(np.ascontiguousarray(factor.mT) for factor in factors))

    def scaled(self, factors: Array | float) -> Couplings:
        """Each N_k times its factor."""
        return Couplings(self.outer * np.reshape(factors, (-1, 1, 1)), self.inner)

    def projected(self, V: Array, W: Array) -> Couplings:
        """The W' N_k V, which stay factored while that pays."""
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

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.B)

    def projected(self, V: Array, W: Array) -> Realization:
        """The model in the coordinates x = V z, z = W' x, where W' V = I."""
        return Realization(W.T @ (self.A @ V), self.N.projected(V, W), W.T @ self.B, self.C @ V)

    def unfactored(self) -> Realization:
        """The model with its N_k as a plain stack, as reduced models have them."""
        return Realization(self.A, Couplings(self.N.stack), self.B, self.C)
