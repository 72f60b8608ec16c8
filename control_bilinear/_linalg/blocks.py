"""Sparse matrices that are block diagonal up to permutations."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._runtime.memory import require_memory
from .factor import Factor
from .matrices import Array, Matrix

#: Iterative refinement barely moves a true entry. One that it shrinks by this factor is zero.
_VANISHED = 1e-3


def blocks_of(matrix: Matrix) -> tuple[Array, Array]:
    """The number of the block that each row belongs to, and each column."""
    rows, size, entries = matrix.shape[0], sum(matrix.shape), sp.coo_array(matrix)
    ends = entries.row.astype(np.int32), (rows + entries.col).astype(np.int32)
    graph = sp.csr_array((np.ones(entries.nnz), ends), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    return labels[:rows], labels[rows:]


def solve_blocks(matrix: Matrix, rhs: Matrix) -> sp.csr_array:
    """The sparse solution for a sparse right-hand side, filled only in the blocks that it reaches.

    Columns that reach different blocks share one dense solve.
    """
    rhs, solution = sp.coo_array(rhs), sp.csr_array(rhs.shape)
    if not rhs.nnz:
        return solution
    row_block, column_block = blocks_of(matrix)
    keys = row_block[rhs.row].astype(np.int64) * rhs.shape[1] + rhs.col
    pairs, pair = np.unique(keys, return_inverse=True)
    block, column = np.divmod(pairs, rhs.shape[1])
    widths = np.bincount(block, minlength=row_block.max() + 1)
    first = np.cumsum(widths) - widths
    require_memory(
        400 * widths[row_block].sum(),
        f"Eliminating {rhs.shape[0]} variables that tie {rhs.shape[1]} others together",
        "Keep some of them as states, with a small mass or capacitance.",
    )
    groups = np.frexp(widths)[1]  # blocks of like width go together, so that little is padded
    for group in np.unique(groups[widths > 0]):
        rows, columns = (np.flatnonzero(groups[b] == group) for b in (row_block, column_block))
        mine = groups[block[pair]] == group
        packed = np.zeros((len(rows), widths[groups == group].max()))
        slots = (pair - first[block[pair]])[mine]
        packed[np.searchsorted(rows, rhs.row[mine]), slots] = rhs.data[mine]
        X = sp.coo_array(_refined(sp.csr_array(matrix)[rows][:, columns], packed))
        places = columns[X.row], column[first[column_block[columns[X.row]]] + X.col]
        solution = solution + sp.csr_array((X.data, places), shape=rhs.shape)
    return solution


def _refined(matrix: Matrix, rhs: Array) -> Array:
    factor = Factor(matrix, check=False)
    rough = factor.solve(rhs)
    better = rough + factor.solve(rhs - matrix @ rough)
    return np.where(abs(better) > _VANISHED * abs(rough), better, 0)
