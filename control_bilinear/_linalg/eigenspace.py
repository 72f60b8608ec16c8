"""Null vectors and Jordan chains for the eigenvalue 0 of a dense or sparse matrix pencil."""

import contextlib

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .factor import Factor
from .matrices import EPS, Array, Matrix, dense, scale_rows_columns

#: The row-scaled M counts as singular if ‖M⁻¹‖ exceeds this threshold. It is well below 1/eps,
#: because the entries of M carry rounding errors from their assembly.
_SINGULAR_INVERSE_NORM = 1e11
#: Number of random right-hand sides per pass, and so the most null vectors that one pass finds.
_PROBE_VECTORS = 12
#: A pass accepts a singular value of M⁻¹ only if its ratio to the largest exceeds this bound.
#: Smaller ones are polluted by the rounding errors of the largest, and are left to the next pass.
_MIN_SINGULAR_RATIO = 1e-6
#: A Jordan chain continues from v if E v is orthogonal to the left null space. Cosines up to this
#: tolerance, about √eps, count as orthogonal.
_ORTHOGONAL_COSINE = 1e-8


class NullSpace:
    """The generalized eigenspaces of the eigenvalue 0 of M - λ E, for well-scaled states.

    For each null vector, 1 is added to one entry of the row-scaled M, as when a node of a floating
    circuit is grounded. The resulting matrix is nonsingular and still sparse, and solves with it
    give the null vectors and the Jordan chains.

    Attributes
    ----------
    right, left : (n, q) ndarray
        Orthonormal bases of the right and left eigenspaces; q = 0 if M is nonsingular. For a
        complex M, `left` belongs to the transpose M', not to the conjugate transpose.
    condition : float
        An estimate of the factor by which rounding errors are amplified in the bases.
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
        """Add 1 to entries of M until it is nonsingular, and store its factors.

        Returns the row indices and the column indices of the changed entries.
        """
        n, rng = M.shape[0], np.random.default_rng(0)
        rows: list[int] = []
        columns: list[int] = []
        while True:
            self._factor = _perturbed_factor(M, rng)
            noise = rng.standard_normal((n, _PROBE_VECTORS)) / np.sqrt(_PROBE_VECTORS)
            right, gains, _ = la.svd(self._factor.solve(noise), full_matrices=False)
            self.condition = float(gains[0])
            count = int((gains > max(_SINGULAR_INVERSE_NORM, _MIN_SINGULAR_RATIO * gains[0])).sum())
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
        """Extend the basis `null` by Jordan chains, by solving M x = E v for the vectors v found.

        The equation is solvable only if E v is orthogonal to `other`, the null space of the
        opposite side.
        """
        E = self._E.T if transpose else self._E
        space = null
        while True:
            images = _orthonormal(E @ space)
            solvable = images @ unseen(other.T @ images, _ORTHOGONAL_COSINE)
            if null.shape[1] + solvable.shape[1] <= space.shape[1]:
                return space
            following = self._solve(solvable, transpose)
            # The row scaling amplifies rounding errors of the right-hand side in the rows where M
            # is small, so the condition estimate is raised accordingly.
            worst = np.linalg.norm(self._solve(np.ones((len(null), 1)), transpose))
            self.condition = max(self.condition, worst / np.linalg.norm(following, axis=0).min())
            space = _orthonormal(np.hstack([null, following]))

    def gap(self) -> float:
        """Estimate the smallest nonzero |λ| by inverse iteration with the eigenvalue 0 deflated.

        The pencil must have a nonzero eigenvalue.
        """
        functionals = self._E.T @ self.left
        dual = np.linalg.pinv(functionals.T @ self.right) @ functionals.T
        x, gains = np.random.default_rng(0).standard_normal((len(self.right), 1)), []
        for _ in range(8):
            x = x - self.right @ (dual @ x)
            gains.append(np.linalg.norm(x))
            x = self._solve(self._E @ x / gains[-1])
        return float(np.exp(-np.log(gains[-4:]).mean()))


def _perturbed_factor(M: Matrix, rng: np.random.Generator) -> Factor:
    """LU factors of M plus a random diagonal of the size of rounding errors.

    The perturbation prevents a pivot of exactly 0, and is enlarged if such a pivot still occurs.
    """
    diagonal = sp.diags_array(EPS * rng.uniform(2, 4, M.shape[0]))
    for size in (1, 7, 50):
        with contextlib.suppress(np.linalg.LinAlgError):
            return Factor(M + size * diagonal, check=False)
    return Factor(M + 400 * diagonal, check=False)


def unseen(conditions: Array, tol: float) -> Array:
    """An orthonormal basis of the null space of `conditions`, with the absolute tolerance `tol`."""
    rows, width = conditions.shape
    _, values, vectors = la.svd(conditions, full_matrices=rows < width)
    return vectors[int((values > tol).sum()) :].conj().T


def pivots(basis: Array) -> list[int]:
    """The row indices of a well-conditioned square submatrix of `basis`, by pivoted QR."""
    return la.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]].tolist()


def units(n: int, indices: list[int]) -> Matrix:
    """The columns of the (n, n) identity with these indices, as a sparse matrix."""
    return sp.eye_array(n, format="csc")[:, indices]


def _orthonormal(X: Array) -> Array:
    return la.qr(X, mode="economic")[0]
