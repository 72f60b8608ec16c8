"""Helpers that several models share."""

import scipy.sparse as sp

from .._arguments.scalars import count
from .._runtime.memory import require_memory


def first_entry(n: int) -> sp.coo_array:
    """The (n, n) matrix with a single 1, at the top left."""
    return sp.coo_array(([1.0], ([0], [0])), shape=(n, n))


def carleman_nodes(nodes: int) -> int:
    """Return `nodes` as an int, after checking that nodes + nodes² states fit in memory."""
    nodes = count(nodes, "nodes")
    require_memory(600 * nodes**2, f"The Carleman form with nodes = {nodes}", "Use fewer nodes.")
    return nodes
