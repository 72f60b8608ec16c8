"""Linear recurrences, solved with no Python work for each step."""

import numpy as np
from scipy.linalg.blas import dtbsv

from ..._linalg.matrices import Array


class ConstantScan:
    """Solves x[j + 1] = M x[j] + f[j] by doubling: each round reaches twice as far back."""

    def __init__(self, M: Array) -> None:
        self._powers = [M]

    def __call__(self, X: Array, traces: int) -> None:
        """Replace the columns x[0], f[0], f[1], … by the states; each is `traces` columns wide."""
        for level in range((X.shape[1] // traces - 1).bit_length()):
            if level == len(self._powers):
                self._powers.append(self._powers[-1] @ self._powers[-1])
            X[:, traces << level :] += self._powers[level] @ X[:, : -(traces << level)]


class VaryingScan:
    """Solves x[j + 1] = M[j] x[j] + f[j] as one banded triangular system."""

    def __init__(self, n: int, most_steps: int) -> None:
        self._band = np.zeros((most_steps + 1, 2 * n * n))
        self._blocks = self._band[:, n:].reshape(-1, n, 2 * n - 1)[:, :, :n]

    def __call__(self, transposes: Array, x0: Array, forcing: Array) -> Array:
        """The states (steps, n) after x0, for the transposes of the M[j]."""
        steps, n = forcing.shape
        np.negative(transposes, out=self._blocks[:steps])
        band = self._band[: steps + 1].reshape(-1, 2 * n).T
        states = dtbsv(2 * n - 1, band, np.append(x0, forcing), lower=1, diag=1, overwrite_x=1)
        return states[n:].reshape(steps, n)
