"""Solvers of the generalized Lyapunov equations that define the Gramians of a bilinear plant.

The dense solver works on the whole plant. The sparse solver works on a compression, which is a
projection of the plant onto a basis that grows until the requested result has converged.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._arguments.scalars import choice
from .._runtime.memory import require_memory
from .._runtime.progress import SILENT, Progress
from .._runtime.threads import THREADED_ORDER, one_blas_thread
from ..equation.spec import NormSpec
from ..system.dynamics import Dynamics
from .base import Solver
from .dense import DenseSolver, dense_bytes
from .fixed_nodes import slowed_for_norm
from .sparse.solver import SparseSolver

#: Largest order for which solver='auto' always picks the dense solver, whose work is O(n³).
_MAX_AUTO_DENSE_STATES = 500
#: Largest density (nnz(A) + nnz(E)) / n² at which solver='auto' treats a plant as sparse.
_MAX_SPARSE_DENSITY = 0.05
#: Largest order for which the dense solver is used even with solver='sparse', because the initial
#: basis of the sparse solver would already span the whole state space.
_MAX_FORCED_DENSE_STATES = 60
#: Bound on max|B|, max|C|, their product, and the reciprocals of all three. The Gramians contain
#: their squares, and the square of this bound is a factor of 1e28 below overflow.
_MAX_MAGNITUDE = 1e140


def check_solver(solver: Any) -> str:
    """Return the checked argument `solver`."""
    return choice(solver, "solver", ("auto", "dense", "sparse"))


@contextlib.contextmanager
def prepare(
    dynamics: Dynamics, spec: NormSpec, solver: str, progress: Progress = SILENT
) -> Iterator[Solver]:
    """Factor the plant and yield its solver; raise if the plant has no Gramians on the interval.

    Inside the `with` block, NumPy's floating-point warnings are off, because trial models may
    overflow. Every result is checked instead.
    """
    n = len(dynamics.B)
    if check_solver(solver) == "auto":
        solver = "sparse" if n > _MAX_AUTO_DENSE_STATES and _is_sparse(dynamics) else "dense"
    _require_range(dynamics, spec)
    if n <= _MAX_FORCED_DENSE_STATES:
        solver = "dense"
    if solver == "dense":
        require_memory(
            dense_bytes(dynamics),
            f"The dense solver for {n} states",
            "Use solver='sparse', with sparse matrices.",
        )
    with np.errstate(all="ignore"), one_blas_thread(solver == "sparse" or n < THREADED_ORDER):
        dynamics = slowed_for_norm(dynamics, spec)
        prepared: Solver = (
            DenseSolver(dynamics, spec)
            if solver == "dense"
            else SparseSolver(dynamics, spec, progress)
        )
        with contextlib.closing(prepared):
            prepared.require_stability(spec.interval)
            yield prepared


def _require_range(dynamics: Dynamics, spec: NormSpec) -> None:
    """Raise if B or C is so large or so small that the Gramians would overflow or underflow."""
    into = float(abs(dynamics.B * spec.factors(dynamics)[1]).max())
    out = 1.0 if dynamics.C is None else float(abs(dynamics.C).max())
    is_safe = all(1 / _MAX_MAGNITUDE < size < _MAX_MAGNITUDE for size in (into, out, into * out))
    if into and out and not is_safe:
        raise ValueError(
            "B, C or input_scale is so far from 1 that the Gramians would underflow or overflow; "
            "change the units of the inputs, outputs or states"
        )


def _is_sparse(dynamics: Dynamics) -> bool:
    matrices = [dynamics.A] + ([] if dynamics.E is None else [dynamics.E])
    entries = sum(M.nnz if sp.issparse(M) else np.count_nonzero(M) for M in matrices)
    return bool(entries <= _MAX_SPARSE_DENSITY * len(dynamics.B) ** 2)
