"""The stability constraint: a barrier that keeps the reduced poles to the left of a limit."""

from dataclasses import dataclass

import numpy as np

from ..._linalg.matrices import Array


@dataclass(frozen=True)
class Barrier:
    """The barrier weight * Σ log(1 + reach / (2 limit - p - q)), over all pairs of poles p and q.

    The sums p + q are the eigenvalues of the Kronecker sum of A with itself, so the barrier is the
    logarithm of a ratio of two determinants. It therefore does not depend on the coordinates.
    Unlike the largest real part, it stays smooth where poles coincide, as they often do at the
    margin. Poles much farther than `reach` from the limit contribute little.
    """

    limit: float
    weight: float
    reach: float

    def value(self, poles: Array) -> float:
        """The barrier for a matrix with these poles."""
        slack = 2 * self.limit - poles[:, None] - poles
        return self.weight * float(np.log(abs(1 + self.reach / slack)).sum())

    def gradient(self, A: Array, poles: Array) -> Array:
        """The gradient of the barrier with respect to A, whose eigenvalues are `poles`."""
        near, far = (
            np.linalg.inv((edge - poles)[:, None, None] * np.eye(len(A)) - A).sum(0)
            for edge in (2 * self.limit, 2 * self.limit + self.reach)
        )
        return 2 * self.weight * (near - far).real.T

    def hessian(self, A: Array) -> Array:
        """The Hessian of -weight * Σ log(2 limit - p - q) with respect to the raveled A.

        That is the part of the barrier which grows without bound near the limit.
        """
        r, eye = len(A), np.eye(len(A))
        slack = 2 * self.limit * np.eye(r * r) - np.kron(A, eye) - np.kron(eye, A)
        K = np.linalg.inv(slack).reshape(r, r, r, r)
        same = np.einsum("bkcd,edak->abce", K, K, optimize=True)
        other = np.einsum("bkcd,ceak->abde", K, K, optimize=True)
        return 2 * self.weight * (same + other).reshape(r * r, r * r)
