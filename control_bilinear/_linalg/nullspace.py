"""Sparse null space bases of a square matrix, independent of its row and column scaling."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .blocks import blocks_of
from .factor import Factor
from .matrices import EPS, Array, Matrix, is_symmetric
from .rounded import CERTAIN, Rounded

#: Number of sweeps that equalize the row and column sums after the least-squares scaling. They are
#: needed because tiny entries bias that fit.
_EQUILIBRATION_SWEEPS = 30
#: Smallest ratio of a pivot to the largest entry in its row and column (threshold rook pivoting),
#: so that the elimination reveals the rank.
_PIVOT_THRESHOLD = 0.5
#: Density of nonzeros above which the remaining submatrix is faster to factor as a dense one.
_MAX_SPARSE_DENSITY = 0.1
#: Relative weight that favours earlier columns in the pivoted QR. It is far above rounding errors,
#: so that ties between equal columns are broken reproducibly.
_TIE_BREAK_BIAS = 1e-3


class NullSpaces(NamedTuple):
    """Bases with left @ M = 0 and M @ right = 0, and a maximal nonsingular M[rows][:, columns].

    `right` equals the identity in the rows not listed in `columns`, and `left` equals the identity
    in the columns not listed in `rows`.
    """

    rows: Array
    columns: Array
    left: Rounded
    right: Rounded


def null_spaces(M: Rounded) -> NullSpaces:
    """Both null spaces of a square matrix. If it is symmetric, `rows` equals `columns`."""
    rows, columns = _regular_part(M)
    if is_symmetric(M.value):
        rows = columns
    return NullSpaces(rows, columns, _basis(M.T, columns, rows).T, _basis(M, rows, columns))


def _basis(M: Rounded, rows: Array, columns: Array) -> Rounded:
    """The right null space basis, given that M[rows][:, columns] is maximal and nonsingular."""
    eye = Rounded.identity(M.value.shape[1])
    free = np.setdiff1d(np.arange(M.value.shape[1]), columns)
    return eye[:, free] - eye[:, columns] @ M[rows][:, columns].solve(M[rows][:, free])


def _regular_part(M: Rounded) -> tuple[Array, Array]:
    """The row and column indices of a maximal nonsingular submatrix of M.

    M is equilibrated and divided by its rounding level, so that the rank tolerance is 1.
    """
    rows, columns = (np.unique(indices) for indices in M.value.nonzero())
    if not len(rows):
        return rows, columns
    M = M[rows][:, columns]
    scaled = _equilibrated(sp.coo_array(M.value))
    errors = np.ravel(M.error[scaled.coords] / abs(M.value[scaled.coords])) * abs(scaled.data)
    block = blocks_of(scaled)[0]
    noise = CERTAIN * _largest(block, np.bincount(scaled.row, errors) + EPS)[block]
    above_noise = sp.csr_array(sp.diags_array(1 / noise) @ scaled)
    with contextlib.suppress(np.linalg.LinAlgError):
        if len(rows) == len(columns) and _dependent_pair(above_noise) is None:
            return rows, columns
    i, j = np.sort(_pivots(sp.coo_array(above_noise)))
    # The last pivot of a large block accumulates rounding errors, and may be a perturbed zero. So
    # rows and columns are dropped until the smallest singular value is above the tolerance.
    while len(i) and (weak := _dependent_pair(above_noise[i][:, j])):
        i, j = np.delete(i, weak[0]), np.delete(j, weak[1])
    return rows[i], columns[j]


def _largest(groups: Array, values: Array) -> Array:
    """For each label 0, 1, ... in `groups`, the largest of its `values`; 0 for an unused label."""
    result = np.zeros(groups.max() + 1)
    np.maximum.at(result, groups, values)
    return result


def _equilibrated(M: sp.coo_array) -> sp.coo_array:
    """Equilibrate M, with a result that is invariant under scalings of its rows and columns.

    The logarithms of the row and column scales are fitted to log |m_ij| by least squares, as in the
    method of Curtis and Reid.
    """
    ends = np.concatenate([M.row, M.shape[0] + M.col])
    incidence = sp.csc_array((np.ones(2 * M.nnz), (np.tile(np.arange(M.nnz), 2), ends)))
    anchors = np.unique(blocks_of(M)[0], return_index=True)[1]
    pinned = sp.diags_array(np.bincount(anchors, minlength=sum(M.shape)).astype(float))
    logs = np.log(abs(M.data))
    fit = Factor(incidence.T @ incidence + pinned, check=False).solve(incidence.T @ logs)
    sizes = np.exp(logs - incidence @ fit)
    for _ in range(_EQUILIBRATION_SWEEPS):
        sizes /= np.sqrt(np.bincount(M.row, sizes)[M.row] * np.bincount(M.col, sizes)[M.col])
    return sp.coo_array((np.copysign(sizes, M.data), M.coords), shape=M.shape)


def _dependent_pair(M: Matrix) -> tuple[int, int] | None:
    """A row and a column to drop if the smallest singular value of M is below 1; else None.

    They are the positions of the largest entries of its left and right singular vectors, which are
    estimated by inverse iteration.
    """
    factor = Factor(sp.csc_array(M), check=False)
    right = np.random.default_rng(0).standard_normal(M.shape[0])
    for _ in range(2):
        left = factor.solve(right / la.norm(right), transpose=True)
        right = factor.solve(left / la.norm(left))
    return None if la.norm(right) < 1 else (int(abs(left).argmax()), int(abs(right).argmax()))


def _pivots(M: sp.coo_array) -> Array:
    """The pivots of Gaussian elimination on M, as a (2, rank) array of rows and columns.

    The elimination stops when no remaining entry exceeds the rank tolerance 1.
    """
    rng, found = np.random.default_rng(0), [np.zeros((2, 0), dtype=int)]
    while M.nnz and (alive := (_largest(M.row, abs(M.data))[M.row] > 1) & (M.data != 0)).any():
        M = sp.coo_array((M.data[alive], (M.row[alive], M.col[alive])), shape=M.shape)
        rows, columns = np.unique(M.row), np.unique(M.col)
        if M.nnz > _MAX_SPARSE_DENSITY * len(rows) * len(columns):
            i, j = _dense_pivots(M.tocsr()[rows][:, columns].toarray())
            found.append(np.array([rows[i], columns[j]]))
            break
        # Ties are broken by column index in the first pass, and at random afterwards. With ties
        # always broken in order, a chain-like matrix would yield only one pivot per pass.
        chosen = _independent_pivots(M, -M.col if len(found) == 1 else rng.random(M.nnz))
        i, j, whole = M.row[chosen], M.col[chosen], M.tocsr()
        found.append(np.array([i, j]))
        M = sp.coo_array(whole - whole[:, j] @ sp.diags_array(1 / M.data[chosen]) @ whole[i])
        M.data[np.isin(M.row, i) | np.isin(M.col, j)] = 0
    return np.hstack(found)


def _independent_pivots(M: sp.coo_array, ties: Array) -> Array:
    """Indices into `M.data` of pivots that can be eliminated simultaneously.

    Among the entries that pass the pivot threshold, those with a low Markowitz cost (nonzeros in
    the row times nonzeros in the column) are preferred. `ties` ranks entries of equal cost.
    """

    def best(values_for_rows: Array, values_for_columns: Array) -> Array:
        return np.maximum(
            _largest(M.row, values_for_rows)[M.row], _largest(M.col, values_for_columns)[M.col]
        )

    sizes = abs(M.data)
    fill = np.bincount(M.row)[M.row] * np.bincount(M.col)[M.col]
    merit = np.empty(M.nnz)
    merit[np.lexsort((ties, -fill))] = np.arange(1, M.nnz + 1)
    merit[sizes < np.maximum(_PIVOT_THRESHOLD * best(sizes, sizes), 1)] = 0
    rivals = best(_largest(M.col, merit)[M.col], _largest(M.row, merit)[M.row])
    return np.flatnonzero((merit > 0) & (merit == rivals))


def _dense_pivots(M: Array) -> tuple[Array, Array]:
    """Rows and columns of a maximal nonsingular submatrix, with the rank tolerance 1."""
    R, columns = la.qr(M * np.linspace(1 + _TIE_BREAK_BIAS, 1, M.shape[1]), mode="r", pivoting=True)
    columns = columns[: np.count_nonzero(abs(R.diagonal()) > 1)]
    return la.qr(M[:, columns].T, mode="r", pivoting=True)[1][: len(columns)], columns
