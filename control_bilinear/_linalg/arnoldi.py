"""The Arnoldi iteration as a generator, so that the caller applies its own stopping test.

ARPACK tests convergence only after a fixed number of steps, and returns nothing on failure.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .matrices import Array

Map = Callable[[Array], Array]

#: The Krylov space counts as invariant once h_{k+1,k} / max |H| falls to this tolerance, which is a
#: few hundred times machine precision.
_BREAKDOWN_TOL = 1e-13


class Krylov(NamedTuple):
    """An Arnoldi decomposition after k steps.

    `basis` is (k, n) with orthonormal rows, `projected` is the (k, k) Hessenberg matrix H, and
    `leak` is the next subdiagonal entry h_{k+1,k}.
    """

    basis: Array
    projected: Array
    leak: float

    def ritz(self) -> tuple[Array, Array, Array]:
        """The Ritz values, their residual norms, and the eigenvectors of H as columns."""
        values, vectors = np.linalg.eig(self.projected)
        return values, self.leak * abs(vectors[-1]), vectors


def arnoldi(operator: Map, x: Array, most: int, metric: Map = np.asarray) -> Iterator[Krylov]:
    """Yield the Arnoldi decomposition of `operator` from the start vector x after each step.

    The iteration ends after `most` steps, or at an invariant subspace. The inner product of x and y
    is ``x @ metric(y)``.
    """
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
        if length <= _BREAKDOWN_TOL * abs(H).max():
            return
