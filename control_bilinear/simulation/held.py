"""Runs of a sparse plant under piecewise constant inputs, with one LU per input and step length.

The method is that of `StepTable` without squarings: two-stage SDIRK on the whole step, which is not
accurate by itself. But a small model that is stepped in the same way has the same time-stepping
error, so the difference between the two results is the model error.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._linalg.factor import Factor
from .._linalg.matrices import Array
from .._runtime.pinned import PinnedThreads
from ..stepping.table import GAMMA, STAGE
from ..system.dynamics import Dynamics


def held_outputs(
    plant: Dynamics, u: Array, lengths: Array, starts: Array, report: Callable[[], None]
) -> Array:
    """C x at the end of each run, with the shape (runs, p), for the inputs u (steps, runs, m).

    The step `lengths` (steps, runs) are 0 until a run begins, and otherwise equal in all runs. LU
    factors are freed as soon as the length changes, so steps of equal length should be consecutive.
    """
    assert plant.C is not None
    plant = plant.drift_as_input()
    B, X, w = sp.csr_array(plant.B), starts.T.copy(), np.insert(u, u.shape[2], 1, axis=2)
    gains = u[:, :, list(plant.inputs)].reshape(lengths.size, -1)
    levels = np.unique(gains, axis=0, return_inverse=True)[1].reshape(lengths.shape)
    factors: dict[tuple[float, int], Factor] = {}

    def advance(key: tuple[float, int], step: int, runs: Array) -> None:
        shift = 1 / (GAMMA * key[0])
        if key not in factors:
            frozen = plant._replace(A=plant.state_matrix(u[step, runs[0]]))
            factors[key] = Factor(frozen.pencil(shift), check=False)
        load, solve = B @ w[step, runs].T, factors[key].solve
        stage = solve(shift * plant.mass.times(X[:, runs]) + load)
        X[:, runs] = (1 - STAGE) * stage + STAGE * solve(shift * plant.mass.times(stage) + load)

    def free(key: tuple[float, int]) -> None:
        del factors[key]

    with contextlib.closing(PinnedThreads()) as threads:
        try:
            for step, length in enumerate(lengths.max(1)):
                report()
                active = np.where(lengths[step] > 0, levels[step], -1)
                threads.gather(
                    threads.submit(k, advance, (length, k), step, np.flatnonzero(active == k))
                    for k in np.unique(active[active >= 0]).tolist()
                )
                # Factors of the previous step length are freed only now, because new factors reuse
                # the fill-reducing ordering of a factor that still exists.
                stale = [key for key in factors if key[0] != length]
                threads.gather(threads.submit(key[1], free, key) for key in stale)
        finally:
            for key in list(factors):
                threads.submit(key[1], free, key)
    return np.asarray(plant.C @ X).T
