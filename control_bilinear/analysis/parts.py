"""Decomposition of a system into the two sides of ``sys - rom``, or the stages of a cascade.

The parts are found from the sparsity patterns of the matrices, so a difference is still recognized
after it has been scaled, indexed or saved.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._linalg.mass import Mass
from .._linalg.matrices import Array, Matrix, is_zero, links
from ..system.dynamics import Dynamics

#: Largest number of decoupled states that are split off from the main part and solved densely,
#: without being projected.
_MAX_SPLIT_STATES = 200
#: Systems up to this order are never split, because splitting them saves no time.
_MAX_UNSPLIT_STATES = 50


class Parts:
    """The connected components of the joint sparsity graph of A, E and the N_k."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.whole = dynamics
        self.count, self._labels = connected_components(links(dynamics.matrices), directed=False)

    def split(self) -> tuple[Dynamics, Dynamics | None]:
        """Write the system as S - R, where S is its largest component and R is all the rest.

        Returns (S, R), or (the system, None) if R would be empty or too large, or the system is
        small.
        """
        main = self._labels == np.argmax(np.bincount(self._labels))
        is_rest_small = 0 < (~main).sum() <= min(_MAX_SPLIT_STATES, main.sum())
        if len(main) <= _MAX_UNSPLIT_STATES or not is_rest_small:
            return self.whole, None
        return self._part(np.flatnonzero(main), 1), self._part(np.flatnonzero(~main), -1)

    def cancel(self) -> bool:
        """Whether the system is S - S, with both halves equal entry for entry."""
        half, odd = divmod(len(self._labels), 2)
        if odd or np.intersect1d(self._labels[:half], self._labels[half:]).size:
            return False
        plus, minus = self._part(np.arange(half), 1), self._part(half + np.arange(half), -1)
        pairs = zip(*([part.B, part.C, *part.matrices] for part in (plus, minus)), strict=True)
        return all(is_zero(first - second) for first, second in pairs)

    def _part(self, states: Array, sign: int) -> Dynamics:
        def cut(M: Matrix) -> Matrix:
            return M[states][:, states]

        whole = self.whole
        assert whole.C is not None
        return whole._replace(
            A=cut(whole.A),
            N=tuple(map(cut, whole.N)),
            B=whole.B[states],
            C=sign * whole.C[:, states],
            mass=Mass(None if whole.E is None else cut(whole.E)),
        )


def loops_of(dynamics: Dynamics) -> Dynamics:
    """Keep only the entries within strongly connected components of the sparsity graph.

    This removes the one-way couplings between the stages of a cascade. They do not change the poles
    or the spectral radius of the Volterra series, but they make both ill conditioned.
    """
    count, labels = connected_components(links(dynamics.matrices), connection="strong")
    if count == 1:
        return dynamics

    def within(M: Matrix) -> Matrix:
        entries = sp.coo_array(M, copy=True)
        entries.data *= labels[entries.row] == labels[entries.col]
        entries.eliminate_zeros()
        return entries.tocsc() if sp.issparse(M) else entries.toarray()

    N = {k: within(Nk) for k, Nk in zip(dynamics.inputs, dynamics.N, strict=True)}
    N = {k: Nk for k, Nk in N.items() if not is_zero(Nk)}
    mass = Mass(None if dynamics.E is None else within(dynamics.E))
    return dynamics._replace(A=within(dynamics.A), N=tuple(N.values()), inputs=tuple(N), mass=mass)
