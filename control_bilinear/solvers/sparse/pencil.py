"""The sparse pencil s E - A, with its factorizations at a set of shifts s."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from ..._linalg import supernodal
from ..._linalg.factor import Factor
from ..._linalg.matrices import Array, Matrix
from ..._runtime.memory import total_memory
from ..._runtime.pinned import PinnedThreads
from ...system.dynamics import Dynamics

#: Memory budget for the factorizations at complex shifts. Beyond it, the oldest are freed.
_MAX_COMPLEX_BYTES = 1.5e9
#: Largest fraction of the machine's memory for the factorizations at complex shifts. This limit
#: applies on small machines, where the basis needs the rest.
_MAX_COMPLEX_MEMORY_FRACTION = 1 / 8


class Solve(NamedTuple):
    """A request for (shift E - A)⁻¹ rhs, or for (shift E - A)⁻ᵀ rhs if `adjoint`."""

    shift: complex
    rhs: Array
    adjoint: bool = False


class Pencil:
    """Factors s E - A once per shift s, and solves with those factors or their transposes.

    Each shift is tied to one worker thread, because SuperLU factors must be freed by the thread
    that made them.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.order = len(dynamics.B)
        self.A = sp.csr_array(dynamics.A)
        self._dynamics = dynamics._replace(A=sp.csc_array(dynamics.A))
        self.E = None if dynamics.E is None else sp.csr_array(dynamics.E)
        self.mass = dynamics.mass
        self.N = [sp.csr_array(Nk) for Nk in dynamics.N]
        # Import the optional solver rslab now, before a worker thread needs it. Its allocator
        # belongs to the importing thread, and only the calling thread survives a fork.
        supernodal.available(self.order)
        self.threads = PinnedThreads()
        self._factors: dict[complex, Factor] = {}
        self._thread: dict[complex, int] = {}
        self._made = 0

    @property
    def shifts(self) -> list[complex]:
        """The shifts that are factored, oldest first."""
        return list(self._thread)

    def nbytes(self, shifts: Iterable[complex]) -> int:
        """The bytes that the factors at these shifts occupy, which also measure a solve's cost."""
        return sum(self._factors[s].nbytes for s in shifts)

    @property
    def room(self) -> int:
        """The number of factorizations at complex shifts that fit in the memory budget."""
        largest = max(self._factors[s].nbytes * (1 if s.imag else 2) for s in self._thread)
        budget = min(_MAX_COMPLEX_BYTES, _MAX_COMPLEX_MEMORY_FRACTION * total_memory())
        return max(2, int(budget / largest))

    def lumped(self, matrix: Matrix) -> Matrix:
        """Approximate |E⁻¹ matrix|, entry by entry, with E replaced by its diagonal.

        If the diagonal of E has zeros, the rows are first permuted to make it nonzero.
        """
        if self.E is None:
            return abs(matrix)
        rows = np.arange(self.order)
        if not self.E.diagonal().all():
            rows = maximum_bipartite_matching(self.E, perm_type="row")
        return sp.diags_array(1 / abs(self.E[rows].diagonal())) @ abs(matrix)[rows]

    def factor(self, shifts: Iterable[complex]) -> list[complex]:
        """Factor the new shifts, and return those of `shifts` where s E - A is nonsingular."""
        wanted = list(dict.fromkeys(shifts))
        new = [s for s in wanted if s not in self._thread]
        if any(s.imag for s in new) and self._thread:
            held = [s for s in self._thread if s.imag and s not in wanted]
            for s in held[: max(0, len(held) + len(new) - self.room)]:
                self._drop(s)
        for s in new:
            self._thread[s], self._made = self._made, self._made + 1
        self.threads.gather(self.threads.submit(self._thread[s], self._factor, s) for s in new)
        self._thread = {s: thread for s, thread in self._thread.items() if s in self._factors}
        return [s for s in wanted if s in self._thread]

    def _factor(self, s: complex) -> None:
        with contextlib.suppress(np.linalg.LinAlgError):
            self._factors[s] = Factor(self._dynamics.pencil(s if s.imag else s.real), check=s == 0)

    def solve(self, requests: Sequence[Solve], overwrite: bool = False) -> list[Array]:
        """Carry out the requests in parallel, and return their solutions in the same order.

        Requests that use the same factors are solved together as one block. With `overwrite`, each
        solution is written into its right-hand side.
        """
        results = [request.rhs for request in requests]
        groups: dict[tuple[complex, bool], list[int]] = {}
        for k, (shift, _, adjoint) in enumerate(requests):
            groups.setdefault((shift, adjoint and not self._factors[shift].symmetric), []).append(k)

        def solve_group(shift: complex, adjoint: bool) -> None:
            members = groups[shift, adjoint]
            X = self.solve_here(shift, np.column_stack([results[k] for k in members]), adjoint)
            edges = np.cumsum([results[k][0].size for k in members])
            for k, part in zip(members, np.split(X, edges[:-1], axis=1), strict=True):
                if overwrite:
                    results[k][...] = part.reshape(results[k].shape)
                else:
                    results[k] = part.reshape(results[k].shape)

        submit = self.threads.submit
        self.threads.gather(submit(self._thread[key[0]], solve_group, *key) for key in groups)
        return results

    def solve_here(self, shift: complex, rhs: Array, adjoint: bool = False) -> Array:
        """Do one solve in the calling thread."""
        return self._factors[shift].solve(rhs, adjoint)

    def _drop(self, s: complex) -> None:
        """Free the factors at the shift s, in the thread that made them."""

        def free() -> None:
            self._factors.pop(s, None)

        self.threads.submit(self._thread.pop(s), free)

    def close(self) -> None:
        """Free the factors and end the threads."""
        for s in self.shifts:
            self._drop(s)
        self.threads.close()
