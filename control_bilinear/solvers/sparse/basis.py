"""A growing orthonormal basis, and the plant projected onto it."""

import numpy as np

from ..._linalg.local import Local
from ..._linalg.matrices import Array, Matrix
from ..._runtime.pinned import PinnedThreads
from ...equation.realization import Couplings, Realization
from ...system.dynamics import Dynamics
from .inner_product import InnerProduct, same
from .pencil import Pencil

#: A matrix counts as local if at most 1/8 of its rows and of its columns are nonzero. Products with
#: a local matrix read only the matching rows of the basis.
_MAX_LOCAL_FRACTION = 1 / 8
#: Squared norm that a unit vector must keep when it is orthogonalized against the basis a second
#: time. A vector that shrinks further is dropped as linearly dependent.
_MIN_REORTHOGONALIZED_SQUARE = 0.01
#: Relative rank tolerance for a Gram matrix. The rounding error of its eigenvalues is eps times the
#: largest, so those that are kept have a few correct digits.
_GRAM_RANK_TOL = 1e-12
#: Squared norm, about (500 eps)², below which the part of a unit vector outside the basis is only
#: rounding error.
_MIN_REMAINDER_SQUARE = 1e-26


class TallMatrix:
    """A tall matrix M, stored as blocks of columns so that it can grow without being copied."""

    def __init__(
        self, rows: int, threads: PinnedThreads, blocks: list[Array] | None = None
    ) -> None:
        self._rows, self._threads, self.blocks = rows, threads, blocks or []

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(block.shape[1] for block in self.blocks)

    def rows(self, which: Array | slice) -> Array:
        """Return M[which] as one array."""
        if not self.blocks:
            return np.zeros((self._rows, 0))[which]
        parts = [block[which] for block in self.blocks]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def times(self, Z: Array, out: Array | None = None) -> Array:
        """Return M Z. If M has a single block, that block may be passed as `out`."""
        product = np.empty((self._rows, Z.shape[1])) if out is None else out
        self._threads.over_rows(lambda r: np.matmul(self.rows(r), Z, out=product[r]), self._rows)
        return product

    def inner(self, X: Array, between: Matrix | None = None) -> Array:
        """Return M' X, or M' S X for a CSR matrix S = `between`."""

        def part(r: slice) -> Array:
            return self.rows(r).T @ (X[r] if between is None else between[r] @ X)

        first, *rest = self._threads.over_rows(part, self._rows)
        return sum(rest, first)

    def subtract(self, X: Array, Z: Array) -> None:
        """Subtract M Z from X, in place."""
        self._threads.over_rows(lambda r: np.subtract(X[r], self.rows(r) @ Z, out=X[r]), self._rows)


class ProjectedMatrix:
    """A CSR matrix M and its projection W' M V, which is updated as the bases grow.

    If M has few nonzero rows and columns, only the matching rows of V and W are read.
    """

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.local, self.projected = matrix, Local.of(matrix), np.zeros((0, 0))
        self._is_local = max(self.local.core.shape) <= _MAX_LOCAL_FRACTION * matrix.shape[0]

    def extend(self, V: TallMatrix, W: TallMatrix, symmetric: bool = False) -> None:
        """Add the new rows and columns of W' M V, after V and W have each gained a block."""
        known = len(self.projected)
        if self._is_local:
            left, right = self.local.factors(V.rows, W.rows)
            columns, rows = left @ right[:, known:], left[known:] @ right
        else:
            columns = W.inner(V.blocks[-1], self.matrix)
            rows = (columns if symmetric else V.inner(W.blocks[-1], self.matrix.T.tocsr())).T
        self.projected = np.block([[self.projected, columns[:known]], [rows]])

    def add_product(self, total: Array, basis: TallMatrix, Z: Array, adjoint: bool) -> None:
        """Add M @ basis @ Z to `total` in place, with M' instead of M if `adjoint`."""
        rows, columns, core = self.local
        if not self._is_local:
            total += (self.matrix.T if adjoint else self.matrix) @ basis.times(Z)
        elif adjoint:
            total[columns] += core.T @ (basis.rows(rows) @ Z)
        else:
            total[rows] += core @ (basis.rows(columns) @ Z)


class Basis:
    """The trial basis V, the test basis W with W' E V = I, and the plant projected onto them."""

    def __init__(self, dynamics: Dynamics, pencil: Pencil, product: InnerProduct) -> None:
        self.pencil, self.product = pencil, product
        self.V = self.tall()
        self.W = self.V if product.test is same else self.tall()
        self.A, self.N = ProjectedMatrix(pencil.A), [ProjectedMatrix(Nk) for Nk in pencil.N]
        self.B = dynamics.B
        self.C = np.zeros((0, pencil.order)) if dynamics.C is None else dynamics.C
        self._B, self._C = self.B[:0], self.C[:, :0]

    def __len__(self) -> int:
        return self.V.width

    def tall(self, *blocks: Array) -> TallMatrix:
        """Wrap these blocks of columns in a `TallMatrix`, whose products run on all threads."""
        return TallMatrix(self.pencil.order, self.pencil.threads, list(blocks))

    def remainder(self, X: Array) -> Array:
        """Orthogonalize X against the basis, in place, and return the Gram matrix of the result."""
        if len(self):
            self.V.subtract(X, self.V.inner(self.product.metric(X)))
        return self.tall(X).inner(self.product.metric(X))

    def extend(self, X: Array, mix: Array) -> None:
        """Append the columns of X @ mix to the basis, and update the projected matrices.

        The columns must already be nearly orthonormal and nearly orthogonal to the basis. They are
        orthogonalized once more, and any that prove linearly dependent are dropped.
        """
        X = self.tall(X).times(mix)
        values, vectors = np.linalg.eigh(self.remainder(X))
        kept = values > _MIN_REORTHOGONALIZED_SQUARE
        if not kept.any():
            return
        X = self.tall(X).times(vectors[:, kept] / np.sqrt(values[kept]), X if kept.all() else None)
        self.V.blocks.append(X)
        if self.W is not self.V:
            self.W.blocks.append(np.ascontiguousarray(self.product.test(X)))
        self.A.extend(self.V, self.W, self.product.symmetric)
        for Nk in self.N:
            Nk.extend(self.V, self.W)
        self._B = np.vstack([self._B, self.W.blocks[-1].T @ self.B])
        self._C = np.hstack([self._C, self.C @ X])

    def include(self, X: Array) -> None:
        """Extend the basis to span the columns of X."""
        sizes = np.sqrt(abs((X * self.product.metric(X)).sum(0)))
        X = X[:, sizes > 0] / sizes[sizes > 0]
        # Orthogonalizing through a Gram matrix resolves only half of the digits, so do it twice.
        for _ in range(2):
            values, vectors = np.linalg.eigh(self.remainder(X))
            kept = values > max(_GRAM_RANK_TOL * values.max(initial=0), _MIN_REMAINDER_SQUARE)
            if kept.any():
                self.extend(X, vectors[:, kept] / np.sqrt(values[kept]))

    @property
    def model(self) -> Realization:
        """The projected plant."""
        k, rank = len(self), max((len(Nk.local.rows) for Nk in self.N), default=0)
        if 0 < 2 * rank < k:
            N = Couplings.factored([Nk.local.factors(self.V.rows, self.W.rows) for Nk in self.N])
        else:
            N = Couplings(np.array([Nk.projected for Nk in self.N]).reshape(len(self.N), k, k))
        return Realization(self.A.projected, N, self._B, self._C)
