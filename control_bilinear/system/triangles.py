"""Tell one triangle of a symmetric matrix, as finite-element programs export it, from a cascade."""

from collections.abc import Mapping

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._linalg.matrices import Matrix
from ..errors import warn
from .matrices import Matrices

#: The relative error of entries that went through a text file with four digits.
_PRINTED = 1e-3


def halves(matrices: Mapping[str, Matrix], first_order: bool = False) -> str:
    """A message if triangular matrices look like halves. The first two are mass and stiffness.

    A half mirrors to a semidefinite matrix, in a model that is otherwise symmetric. In first order,
    cascades do so too, and more is needed: a mass that couples the states, or a diffusion's sums.
    """
    triangles = {name: X for name, X in matrices.items() if sum(_sides(X)) == 1}
    (mass, M), (stiffness, K), *_ = matrices.items()
    whole = (X for name, X in ((mass, M), (stiffness, K)) if name not in triangles)
    if not triangles or any(abs(X - X.T).max() > _PRINTED * abs(X).max() for X in whole):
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
    """The same for E, A and the N_k."""
    E = sp.eye_array(matrices.A.shape[0], format="csc") if matrices.E is None else matrices.E
    terms = {f"N[{k}]": Nk for k, Nk in enumerate(matrices.N)}
    return halves({"E": E, "A": matrices.A, **terms}, first_order=True)


def warn_of_halves(cause: str) -> None:
    """What a constructor says of a message from `halves`, if there is one."""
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
    """Necessary conditions on the mirrored matrix, of either sign, that need no factorization."""
    X = X if X.trace() > 0 else -X
    if (diagonal := X.diagonal()).min() < 0:
        return False
    root = np.sqrt(diagonal) * (1 + _PRINTED)
    minors_pass = (abs(X.data) <= root[X.row] * root[X.col]).all()
    return bool(minors_pass and 2 * X.sum() >= (1 - _PRINTED) * diagonal.sum())


def _is_diffusion(X: Matrix) -> bool:
    """Whether many rows of the mirrored matrix sum to zero, as at the inner nodes of a mesh."""
    diagonal = X.diagonal()
    sums = X.sum(axis=0) + X.sum(axis=1) - diagonal
    inner = np.count_nonzero(abs(sums) < _PRINTED * abs(diagonal))
    # Equal lags in series, each with the gain 1/2, have such sums too. So has a last lag with the
    # gain 1, and two more rows may by chance.
    is_series = X.nnz < 2 * len(sums) and len(np.unique(X.data)) <= 2
    return bool(inner > max(3, np.count_nonzero(diagonal) / 4) and not is_series)
