"""Sparse matrices with stochastic estimates of their rounding errors.

When the units of a matrix are unknown, no fixed tolerance can tell a small entry from a rounded
zero. So each operation is repeated on copies whose last digits are randomly perturbed, and an entry
that differs among the copies by more than its own size is set to 0.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .blocks import solve_blocks
from .matrices import EPS, Array, Matrix

#: Standard deviation of the relative perturbation of each entry; well above one rounding error.
_RELATIVE_PERTURBATION = 32 * EPS
#: Number of perturbed copies. With three, about one true zero in 1e8 is mistaken for a nonzero.
_PERTURBED_COPIES = 3
#: Ratio of an entry to its estimated error above which the entry is certainly nonzero, because it
#: has about one correct digit.
CERTAIN = 16


class Rounded:
    """A sparse matrix and its perturbed copies. Operations drop entries lost to cancellation."""

    def __init__(self, samples: Iterable[Matrix]) -> None:
        self._samples = [sp.csr_array(sample) for sample in samples]
        self.value = self._samples[0]

    @classmethod
    def of(cls, matrix: Matrix, rng: np.random.Generator) -> Rounded:
        """Wrap a matrix whose entries are accurate to working precision."""
        samples = [sp.csr_array(matrix, copy=True) for _ in range(1 + _PERTURBED_COPIES)]
        for sample in samples[1:]:
            sample.data *= 1 + _RELATIVE_PERTURBATION * rng.standard_normal(sample.nnz)
        return cls(samples)

    @classmethod
    def identity(cls, size: int) -> Rounded:
        """The identity, which is exact."""
        return cls([sp.eye_array(size, format="csr")] * (1 + _PERTURBED_COPIES))

    @property
    def error(self) -> sp.csr_array:
        """For each entry, the largest deviation of a perturbed copy from `value`."""
        moves = (abs(sample - self.value) for sample in self._samples[1:])
        return functools.reduce(sp.csr_array.maximum, moves)

    def certain_rows(self) -> Array:
        """The indices of the rows with an entry that is clearly larger than its rounding error."""
        return np.unique((abs(self.value) > CERTAIN * self.error).nonzero()[0])

    def _combine(self, operation: Callable[[Matrix, Matrix], Matrix], other: Rounded) -> Rounded:
        result = Rounded(map(operation, self._samples, other._samples))
        kept = abs(result.value) > result.error
        return Rounded(sample.multiply(kept) for sample in result._samples)

    def __add__(self, other: Rounded) -> Rounded:
        return self._combine(operator.add, other)

    def __sub__(self, other: Rounded) -> Rounded:
        return self._combine(operator.sub, other)

    def __matmul__(self, other: Rounded) -> Rounded:
        return self._combine(operator.matmul, other)

    def solve(self, rhs: Rounded) -> Rounded:
        """Solve ``self @ X = rhs``. This matrix must be nonsingular."""
        return self._combine(solve_blocks, rhs)

    def __getitem__(self, key: Any) -> Rounded:
        return Rounded(sample[key] for sample in self._samples)

    @property
    def T(self) -> Rounded:
        """The transpose."""
        return Rounded(sample.T for sample in self._samples)
