"""The mass matrix E, factored once on first use and shared by all solves with it."""

from __future__ import annotations

from .._runtime.lazy import cached_property
from .factor import Factor
from .matrices import Array, Matrix


class Mass:
    """Products and solves with E, or with E' if `adjoint` is true. E = None means the identity."""

    def __init__(self, E: Matrix | None, transpose_of: Mass | None = None) -> None:
        self.E, self._transpose_of = E, transpose_of

    def __reduce__(self) -> tuple[type[Mass], tuple[Matrix | None]]:
        # Sparse factors cannot be pickled, so the copy factors E again when needed.
        return Mass, (self.E,)

    @cached_property
    def _factor(self) -> Factor:
        return Factor(self.E)

    def transposed(self) -> Mass:
        """A `Mass` for E' that reuses the factorization of E."""
        return self if self.E is None else Mass(self.E.T, self)

    def times(self, X: Array, adjoint: bool = False) -> Array:
        """E X."""
        return X if self.E is None else (self.E.T if adjoint else self.E) @ X

    def solve(self, X: Array, adjoint: bool = False) -> Array:
        """E⁻¹ X. Raises `numpy.linalg.LinAlgError` if E is singular."""
        if self._transpose_of is not None:
            return self._transpose_of.solve(X, not adjoint)
        return X if self.E is None else self._factor.solve(X, adjoint)
