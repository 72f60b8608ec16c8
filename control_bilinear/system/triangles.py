"""Detection of symmetric matrices of which only one triangle was given.

Finite-element programs often export only one triangle, called a half here. A half must be told
apart from a matrix that is triangular by nature, such as the A of a cascade of first-order lags.
"""

from collections.abc import Mapping

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._linalg.matrices import Matrix
from ..errors import warn
from .matrices import Matrices

#: Relative error allowed in matrix entries, which may come from a text file with four digits.
_ENTRY_TOL = 1e-3


def halves(matrices: Mapping[str, Matrix], first_order: bool = False) -> str:
    """A message if a triangular matrix looks like half of a symmetric matrix, and otherwise "".

    `matrices` maps names to matrices, beginning with the mass and the stiffness matrix, each of
    which must be triangular or symmetric. A triangular matrix is suspect if its symmetric
    completion may be semidefinite.

    In a `first_order` model the A of a cascade passes that test too, so more evidence is required:
    the triangle is E itself, or it is A while E has entries on both sides of the diagonal, or its
    completion has the zero row sums of a diffusion operator.
    """
    triangles = {name: X for name, X in matrices.items() if sum(_sides(X)) == 1}
    (mass, M), (stiffness, K), *_ = matrices.items()
    whole = (X for name, X in ((mass, M), (stiffness, K)) if name not in triangles)
    if not triangles or any(abs(X - X.T).max() > _ENTRY_TOL * abs(X).max() for X in whole):
        return ""
    for name, triangle in triangles.items():
        X = sp.coo_array(triangle / abs(triangle).max())
        is_beside_mass = name == stiffness and all(_sides(M)) and X.shape[0] > 2
        is_telling = not first_order or name == mass or is_beside_mass
        if _may_be_semidefinite(X) and (is_telling or _is_diffusion(X)):
            return (
                f"only one triangle of {' and of '.join(triangles)} is filled, which looks like "
                "half of a symmetric matrix. If it is a half, pass "
                "X + X.T - scipy.sparse.diags_array(X.diagonal()) for each such X, or declare its "
                "Matrix Market file symmetric"
            )
    return ""


def halves_in_first_order(matrices: Matrices) -> str:
    """Apply `halves` to the matrices E, A and N_k of a first-order model."""
    E = sp.eye_array(matrices.A.shape[0], format="csc") if matrices.E is None else matrices.E
    terms = {f"N[{k}]": Nk for k, Nk in enumerate(matrices.N)}
    return halves({"E": E, "A": matrices.A, **terms}, first_order=True)


def warn_of_halves(cause: str) -> None:
    """Issue the message `cause` from `halves` as a constructor's warning, unless it is empty."""
    if cause:
        warn(f"{cause}. It is taken as the whole.")


def _sides(X: Matrix) -> tuple[bool, bool]:
    """Whether there are entries below the diagonal, and whether there are above."""
    if not sp.issparse(X):
        below, above = scipy.linalg.bandwidth(X)
        return bool(below), bool(above)
    rows, columns = X.nonzero()
    return bool((rows > columns).any()), bool((rows < columns).any())


def _may_be_semidefinite(X: Matrix) -> bool:
    """Whether the symmetric completion S of the triangle X may be semidefinite, of either sign.

    Only necessary conditions that need no factorization are tested: the diagonal, the 2 x 2
    principal minors, and the sum of all entries of S.
    """
    X = X if X.trace() > 0 else -X
    if (diagonal := X.diagonal()).min() < 0:
        return False
    root = np.sqrt(diagonal) * (1 + _ENTRY_TOL)
    minors_pass = (abs(X.data) <= root[X.row] * root[X.col]).all()
    return bool(minors_pass and 2 * X.sum() >= (1 - _ENTRY_TOL) * diagonal.sum())


def _is_diffusion(X: Matrix) -> bool:
    """Whether many rows of the symmetric completion of X sum to zero, as at inner mesh nodes."""
    diagonal = X.diagonal()
    sums = X.sum(axis=0) + X.sum(axis=1) - diagonal
    inner = np.count_nonzero(abs(sums) < _ENTRY_TOL * abs(diagonal))
    # A chain of equal first-order lags with gain 1/2 also has zero row sums, and is excluded. In
    # other cascades a last lag with gain 1 gives one such row, and two more may occur by chance, so
    # more than three rows are required.
    is_series = X.nnz < 2 * len(sums) and len(np.unique(X.data)) <= 2
    return bool(inner > max(3, np.count_nonzero(diagonal) / 4) and not is_series)
