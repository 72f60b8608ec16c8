"""The constraint: a barrier that keeps the reduced poles left of a limit."""

from dataclasses import dataclass

import numpy as np

from ..._linalg.matrices import Array


@dataclass(frozen=True)
class Barrier:
    """`weight` times the sum of log(1 + reach / (2 limit - p - q)) over all pairs of poles p, q.

    That is the logarithm of a ratio of determinants of the Kronecker sum of A. So it does not
    depend on the coordinates, and unlike the largest real part it stays smooth where poles meet,
    as they often do at the margin.
    """

    limit: float
    weight: float
    reach: float

    def value(self, poles: Array) -> float:
        """The barrier for a matrix with these poles."""
        slack = 2 * self.limit - poles[:, None] - poles
        return self.weight * float(np.log(abs(1 + self.reach / slack)).sum())

    def gradient(self, A: Array, poles: Array) -> Array:
        """Its gradient in A."""
        near, far = (
            np.linalg.inv((edge - poles)[:, None, None] * np.eye(len(A)) - A).sum(0)
            for edge in (2 * self.limit, 2 * self.limit + self.reach)
        )
        return 2 * self.weight * (near - far).real.T

    def hessian(self, A: Array) -> Array:
        """The second derivative in the raveled A, of the part that grows near the limit."""
        r, eye = len(A), np.eye(len(A))
        slack = 2 * self.limit * np.eye(r * r) - np.kron(A, eye) - np.kron(eye, A)
        K = np.linalg.inv(slack).reshape(r, r, r, r)
        same = np.einsum("bkcd,edak->abce", K, K, optimize=True)
        other = np.einsum("bkcd,ceak->abde", K, K, optimize=True)
        return 2 * self.weight * (same + other).reshape(r * r, r * r)
