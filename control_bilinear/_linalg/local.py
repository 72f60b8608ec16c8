"""A matrix with few nonzero rows and columns, such as the N_k of a boundary input."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .matrices import Array, Matrix


class Local(NamedTuple):
    """The indices of a matrix M's nonzero rows and columns, and `core` = M[rows][:, columns]."""

    rows: Array
    columns: Array
    core: Matrix

    @classmethod
    def of(cls, matrix: Matrix) -> Local:
        """Extract the nonzero rows and columns of a dense or sparse matrix."""
        rows, columns = _support(matrix), _support(matrix.T)
        return cls(rows, columns, sp.csr_array(matrix)[rows][:, columns])

    def factors(
        self, V: Callable[[Array], Array], W: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """Thin factors (L, R) with L R = W' M V. `V` and `W` map row indices to those rows."""
        return W(self.rows).T, self.core @ V(self.columns)


def _support(matrix: Matrix) -> Array:
    return np.flatnonzero(abs(matrix) @ np.ones(matrix.shape[1]))
