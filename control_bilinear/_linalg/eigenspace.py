"""The eigenvalue 0 of a pencil, dense or sparse: its null vectors and their Jordan chains."""

import contextlib

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .factor import Factor
from .matrices import EPS, Array, Matrix, dense, scale_rows_columns

#: A row-scaled M is singular if ‖M⁻¹‖ exceeds this. It is below 1/eps, as assembly rounds too.
_NULL_GAIN = 1e11
#: The null vectors sought per pass, and the least singular value of M⁻¹ taken, relative to the
#: largest: smaller ones are polluted by its rounding, and wait for the next pass.
_BLOCK, _LEAST_RATIO = 12, 1e-6
#: Left and right null vectors with a cosine below this, about √eps, belong to a Jordan chain.
_ORTHOGONAL = 1e-8


class NullSpace:
    """The generalized eigenspaces of the eigenvalue 0 of M - λ E, for well-scaled states.

    One entry is added to M for each null vector, as in grounding a circuit. The result is
    nonsingular and sparse, and solves with it give the null vectors and the Jordan chains.

    Attributes
    ----------
    right, left : (n, q) ndarray
        Orthonormal bases, which are empty if M is regular. The left one is that of M', not M*.
    condition : float
        How much the bases magnify rounding.
    """

    def __init__(self, M: Matrix, E: Matrix) -> None:
        n, self._E = M.shape[0], E
        sizes = dense(abs(M).max(1)).ravel()
        self._rows = 1 / np.where(sizes > 0, sizes, sizes.max() or 1)
        rows, columns = self._ground(scale_rows_columns(M, self._rows, np.ones(n)))
        self.right = self.left = np.zeros((n, 0))
        if rows:
            right = _orthonormal(self._solve(dense(units(n, rows)) / self._rows[:, None]))
            left = _orthonormal(self._solve(dense(units(n, columns)), transpose=True))
            self.right = self._chains(right, left, False)
            self.left = self._chains(left, right, True)

    def _ground(self, M: Matrix) -> tuple[list[int], list[int]]:
        """Add entries until M is nonsingular, factor it, and return their rows and columns."""
        n, rng = M.shape[0], np.random.default_rng(0)
        rows: list[int] = []
        columns: list[int] = []
        while True:
            self._factor = _perturbed_factor(M, rng)
            noise = rng.standard_normal((n, _BLOCK)) / np.sqrt(_BLOCK)
            right, gains, _ = la.svd(self._factor.solve(noise), full_matrices=False)
            self.condition = float(gains[0])
            count = int((gains > max(_NULL_GAIN, _LEAST_RATIO * gains[0])).sum())
            if not count or len(rows) >= n:
                return rows, columns
            left = la.svd(self._factor.solve(noise, transpose=True), full_matrices=False)[0]
            rows += pivots(left[:, :count])
            columns += pivots(right[:, :count])
            M = M + units(n, rows[-count:]) @ units(n, columns[-count:]).T

    def _solve(self, X: Array, transpose: bool = False) -> Array:
        """A particular solution of M Y = X, or of M' Y = X, for a consistent X."""
        if transpose:
            return self._rows[:, None] * self._factor.solve(X, transpose)
        return self._factor.solve(self._rows[:, None] * X)

    def _chains(self, null: Array, other: Array, transpose: bool) -> Array:
        """Extend the null space by Jordan chains: solve M x = E v for each v found so far."""
        E = self._E.T if transpose else self._E
        space = null
        while True:
            images = _orthonormal(E @ space)
            solvable = images @ unseen(other.T @ images, _ORTHOGONAL)
            if null.shape[1] + solvable.shape[1] <= space.shape[1]:
                return space
            following = self._solve(solvable, transpose)
            # Small rows of M magnify the rounding of the right-hand side.
            worst = np.linalg.norm(self._solve(np.ones((len(null), 1)), transpose))
            self.condition = max(self.condition, worst / np.linalg.norm(following, axis=0).min())
            space = _orthonormal(np.hstack([null, following]))

    def gap(self) -> float:
        """Estimate the smallest nonzero |λ|, which must exist, by deflated inverse iteration."""
        functionals = self._E.T @ self.left
        dual = np.linalg.pinv(functionals.T @ self.right) @ functionals.T
        x, gains = np.random.default_rng(0).standard_normal((len(self.right), 1)), []
        for _ in range(8):
            x = x - self.right @ (dual @ x)
            gains.append(np.linalg.norm(x))
            x = self._solve(self._E @ x / gains[-1])
        return float(np.exp(-np.log(gains[-4:]).mean()))


def _perturbed_factor(M: Matrix, rng: np.random.Generator) -> Factor:
    """Factors of M plus a diagonal of the size of rounding, so that no pivot is exactly 0."""
    diagonal = sp.diags_array(EPS * rng.uniform(2, 4, M.shape[0]))
    for size in (1, 7, 50):
        with contextlib.suppress(np.linalg.LinAlgError):
            return Factor(M + size * diagonal, check=False)
    return Factor(M + 400 * diagonal, check=False)


def unseen(conditions: Array, tol: float) -> Array:
    """An orthonormal basis of the numerical null space: singular values up to `tol`."""
    rows, width = conditions.shape
    _, values, vectors = la.svd(conditions, full_matrices=rows < width)
    return vectors[int((values > tol).sum()) :].conj().T


def pivots(basis: Array) -> list[int]:
    """The rows of a well-conditioned square submatrix of `basis`, by pivoted QR."""
    return la.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]].tolist()


def units(n: int, indices: list[int]) -> Matrix:
    """Some columns of the identity, sparse."""
    return sp.eye_array(n, format="csc")[:, indices]


def _orthonormal(X: Array) -> Array:
    return la.qr(X, mode="economic")[0]
