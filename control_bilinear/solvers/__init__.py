"""The one generalized equation, solved on the whole plant or on a compression of it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks import choice, require_memory
from .._progress import SILENT, Progress
from .._threads import THREADED_ORDER, one_blas_thread
from .base import Solver, Source
from .dense import DenseSolver
from .problem import Problem
from .sparse.solver import SparseSolver

#: 'auto' compresses a model that has more states than this and at most this density.
_SPARSE_STATES, _SPARSE_DENSITY = 500, 0.05
#: Up to this many states, the first basis of a compression would be the whole space.
_TOO_SMALL = 60
#: The (n, n) arrays that the dense solver holds at its peak, beside the N_k.
_DENSE_ARRAYS = 24


def check_solver(solver: Any) -> str:
    """Return the checked argument `solver`."""
    return choice(solver, "solver", ("auto", "dense", "sparse"))


@contextlib.contextmanager
def prepare(
    source: Source, problem: Problem, solver: str, progress: Progress = SILENT
) -> Iterator[Solver]:
    """Prepare a solver for the problem's interval, and raise if the plant's poles rule it out.

    Inside the block, NumPy's floating-point warnings are off: trial models may overflow, and
    every result is checked instead.
    """
    n = len(source.B)
    if check_solver(solver) == "auto":
        solver = "sparse" if n > _SPARSE_STATES and _is_sparse(source) else "dense"
    _require_range(source, problem)
    if n <= _TOO_SMALL:
        solver = "dense"
    if solver == "dense":
        require_memory(
            8 * (_DENSE_ARRAYS + 2 * len(source.N)) * n**2,
            f"The dense solver for {n} states",
            "Use solver='sparse', with sparse matrices.",
        )
    with np.errstate(all="ignore"), one_blas_thread(solver == "sparse" or n < THREADED_ORDER):
        prepared: Solver = (
            DenseSolver(source, problem)
            if solver == "dense"
            else SparseSolver(source, problem, progress)
        )
        with prepared:
            prepared.require_stability(problem.interval)
            yield prepared


def _require_range(source: Source, problem: Problem) -> None:
    """The Gramians hold squares, and one that underflows would give a silent 0."""
    into = float(abs(source.B * source.scales(problem)[1]).max())
    out = 1.0 if source.C is None else float(abs(source.C).max())
    if into and out and not all(1e-140 < size < 1e140 for size in (into, out, into * out)):
        raise ValueError(
            "B, C or input_scale is so far from 1 that the Gramians would underflow or overflow; "
            "change the units of the inputs, outputs or states"
        )


def _is_sparse(source: Source) -> bool:
    matrices = [source.A] + ([] if source.E is None else [source.E])
    entries = sum(M.nnz if sp.issparse(M) else np.count_nonzero(M) for M in matrices)
    return bool(entries <= _SPARSE_DENSITY * len(source.B) ** 2)
