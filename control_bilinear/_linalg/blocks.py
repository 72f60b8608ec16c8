"""Sparse solves with a matrix that is block diagonal up to row and column permutations."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._runtime.memory import require_memory
from .factor import Factor
from .matrices import Array, Matrix

#: An entry of a solution is set to zero if one step of iterative refinement shrinks it to this
#: multiple of its size or less. Refinement barely changes an entry that is truly nonzero.
_ZERO_SHRINKAGE = 1e-3


def blocks_of(matrix: Matrix) -> tuple[Array, Array]:
    """Label each row and each column with the index of its diagonal block.

    The blocks are the connected components of the bipartite graph of the nonzero entries.
    """
    rows, size, entries = matrix.shape[0], sum(matrix.shape), sp.coo_array(matrix)
    ends = entries.row.astype(np.int32), (rows + entries.col).astype(np.int32)
    graph = sp.csr_array((np.ones(entries.nnz), ends), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    return labels[:rows], labels[rows:]


def solve_blocks(matrix: Matrix, rhs: Matrix) -> sp.csr_array:
    """Solve ``matrix @ X = rhs`` for a sparse `rhs`, and return X as a sparse matrix.

    A column of X is nonzero only in the diagonal blocks in which that column of `rhs` has entries.
    Columns that touch different blocks are packed into one dense column and solved together.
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
    # The width of a block is the number of columns of rhs that touch it. Blocks whose widths are
    # within a factor of 2 are solved together, so that `packed` needs little zero padding.
    groups = np.frexp(widths)[1]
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
    """Solve with one step of iterative refinement, and zero the entries that are rounding noise."""
    factor = Factor(matrix, check=False)
    rough = factor.solve(rhs)
    better = rough + factor.solve(rhs - matrix @ rough)
    return np.where(abs(better) > _ZERO_SHRINKAGE * abs(rough), better, 0)
