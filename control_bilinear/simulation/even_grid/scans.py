"""Solvers for linear recurrences that avoid a Python loop over the steps."""

import numpy as np
from scipy.linalg.blas import dtbsv

from ..._linalg.matrices import Array


class ConstantScan:
    """Solves x[j + 1] = M x[j] + f[j] by recursive doubling, with the powers M, M², M⁴, ..."""

    def __init__(self, M: Array) -> None:
        self._powers = [M]

    def __call__(self, X: Array, traces: int) -> None:
        """Overwrite X = [x[0], f[0], f[1], …] with [x[0], x[1], …]; each has `traces` columns."""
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
        """The states x[1], x[2], … as (steps, n), given the transposed M[j], x[0] and the f[j]."""
        steps, n = forcing.shape
        np.negative(transposes, out=self._blocks[:steps])
        band = self._band[: steps + 1].reshape(-1, 2 * n).T
        states = dtbsv(2 * n - 1, band, np.append(x0, forcing), lower=1, diag=1, overwrite_x=1)
        return states[n:].reshape(steps, n)
