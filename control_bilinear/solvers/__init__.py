"""Solvers of the generalized Lyapunov equation, for the whole plant or a compression of it."""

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

#: 'auto' compresses above this order, where O(n³) work gets slow, and up to this density.
_SPARSE_STATES, _SPARSE_DENSITY = 500, 0.05
#: Up to this many states, the first basis of a compression would be the whole space.
_TOO_SMALL = 60
#: The limit on ‖B‖, ‖C‖ and their product: its square leaves a factor of 1e28 before overflow.
_RANGE = 1e140


def check_solver(solver: Any) -> str:
    """Return the checked argument `solver`."""
    return choice(solver, "solver", ("auto", "dense", "sparse"))


@contextlib.contextmanager
def prepare(
    dynamics: Dynamics, spec: NormSpec, solver: str, progress: Progress = SILENT
) -> Iterator[Solver]:
    """Prepare a solver for the problem's interval, and raise if the plant's poles rule it out.

    Inside the block, NumPy's floating-point warnings are off: trial models may overflow, and
    every result is checked instead.
    """
    n = len(dynamics.B)
    if check_solver(solver) == "auto":
        solver = "sparse" if n > _SPARSE_STATES and _is_sparse(dynamics) else "dense"
    _require_range(dynamics, spec)
    if n <= _TOO_SMALL:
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
    """Refuse sizes of B and C whose squares overflow, or underflow to a silent 0."""
    into = float(abs(dynamics.B * spec.factors(dynamics)[1]).max())
    out = 1.0 if dynamics.C is None else float(abs(dynamics.C).max())
    if into and out and not all(1 / _RANGE < size < _RANGE for size in (into, out, into * out)):
        raise ValueError(
            "B, C or input_scale is so far from 1 that the Gramians would underflow or overflow; "
            "change the units of the inputs, outputs or states"
        )


def _is_sparse(dynamics: Dynamics) -> bool:
    matrices = [dynamics.A] + ([] if dynamics.E is None else [dynamics.E])
    entries = sum(M.nnz if sp.issparse(M) else np.count_nonzero(M) for M in matrices)
    return bool(entries <= _SPARSE_DENSITY * len(dynamics.B) ** 2)
