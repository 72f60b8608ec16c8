"""A time grid that shows a response settle, for callers who give none."""

import contextlib
import math
import numbers
from typing import Any

import numpy as np
import scipy.linalg as la

from .._arguments.scalars import finite_number
from .._arguments.signals import read_times
from .._linalg.factor import Factor
from .._linalg.matrices import EPS, Array, dense
from ..system.bilinear import BilinearSS

#: Above this many states, only the poles nearest to 0 are found.
_ALL_POLES = 300


def choose_times(sys: BilinearSS, timepts: Any, inputs: Array) -> Array:
    """The grid for `timepts`, which may be a final time or None, under these constant inputs."""
    if timepts is not None and not isinstance(timepts, numbers.Number):
        return read_times(timepts)
    stop = None if timepts is None else finite_number(timepts, "timepts")
    if stop is not None and stop <= 0:
        raise ValueError(f"timepts, as a final time, must be positive, not {timepts}")
    poles = np.concatenate([_poles(sys, u) for u in inputs])
    poles = poles[abs(poles) > 100 * EPS * abs(poles).max(initial=0)]
    # Decay to a thousandth, but for no more than fifty turns; or growth by as much.
    spans = 7 / np.maximum(abs(poles.real), abs(poles.imag) / 45)
    growing = poles.real > 1e-9 * abs(poles)
    stop = stop or (spans[growing].min() if growing.any() else spans.max(initial=0) or 10.0)
    turns = abs(poles.imag)[spans > stop / 10].max(initial=0) * stop / (2 * math.pi)
    return np.linspace(0, stop, int(np.clip(25 * turns, 200, 5000)) + 1)


def _poles(sys: BilinearSS, u: Array) -> Array:
    A = sys._state_matrix(u)
    if sys.nstates <= _ALL_POLES:
        return la.eigvals(sys._mass.solve(dense(A)))
    with contextlib.suppress(np.linalg.LinAlgError):
        solve, X = Factor(A).solve, np.random.default_rng(0).standard_normal((sys.nstates, 4))
        for _ in range(10):
            basis = la.qr(X, mode="economic")[0]
            X = solve(sys._mass.times(basis))
        values = la.eigvals(basis.T @ X)
        return 1 / values[abs(values) >= 0.99 * abs(values).max()]
    raise ValueError("the system has a pole at 0, so it never settles; give timepts")
