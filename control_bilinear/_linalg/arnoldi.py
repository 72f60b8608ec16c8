"""The Arnoldi iteration as a generator, so that the caller applies its own stopping test.

ARPACK tests convergence only after a fixed number of steps, and returns nothing on failure.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .matrices import Array

Map = Callable[[Array], Array]

#: The space is invariant once h_{k+1,k} is below this times max |H|: some hundred eps.
_INVARIANT = 1e-13


class Krylov(NamedTuple):
    """The orthonormal basis (as rows), the Hessenberg matrix H, and h_{k+1,k} as `leak`."""

    basis: Array
    projected: Array
    leak: float

    def ritz(self) -> tuple[Array, Array, Array]:
        """The Ritz values, their residuals, and their vectors' coefficients as columns."""
        values, vectors = np.linalg.eig(self.projected)
        return values, self.leak * abs(vectors[-1]), vectors


def arnoldi(operator: Map, x: Array, most: int, metric: Map = np.asarray) -> Iterator[Krylov]:
    """The growing Krylov spaces of x, up to `most` vectors or an invariant space."""
    V, H = np.empty((most, len(x))), np.zeros((most + 1, most))
    length = np.sqrt(x @ metric(x))
    for k in range(1, most + 1):
        V[k - 1] = x / length
        x = operator(V[k - 1])
        for _ in range(2):  # Gram-Schmidt, with one reorthogonalization
            parts = V[:k] @ metric(x)
            x, H[:k, k - 1] = x - parts @ V[:k], H[:k, k - 1] + parts
        H[k, k - 1] = length = np.sqrt(abs(x @ metric(x)))
        yield Krylov(V[:k], H[:k, :k], float(length))
        if length <= _INVARIANT * abs(H).max():
            return
