"""The plant in a size that can be simulated again and again."""

from __future__ import annotations

import math

import numpy as np

from ..._arguments.signals import Signal
from ..._linalg.matrices import Array
from ..._runtime.memory import require_memory
from ...equation.spec import NormSpec
from ...errors import ConvergenceError, UnstableSystemError
from ...intervals import TimeWindow
from ...simulation.projected.compression import Projection, compress
from ...solvers import prepare
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from ..request import Request

#: A plant of up to so many states is taken as it is; one of up to the second number if it does
#: not compress.
_SMALL, _DENSE_FALLBACK = 60, 500
#: A compression that is less accurate than this is no plant to fit a model to.
_USELESS = 0.1


def make_reference(
    sys: BilinearSS, signals: list[Signal], starts: Array, tol: float, request: Request
) -> Projection:
    """The plant or a compression of it, for runs with these signals and starts (runs, n)."""
    dynamics, n = Dynamics.of(sys), sys.nstates
    if n > _SMALL and request.solver != "dense":
        projection = compress(dynamics, signals, starts, tol, request.progress)
        if projection.settled or (n > _DENSE_FALLBACK and projection.error < _USELESS):
            return projection
        if n > _DENSE_FALLBACK and math.isinf(projection.error):
            raise UnstableSystemError(
                "the plant's response to these inputs blows up, or at least that of each of its "
                "projections does. Narrow the range, or shorten the window."
            )
        if n > _DENSE_FALLBACK:
            raise ConvergenceError(
                f"the plant's runs did not compress: {len(projection.dynamics.B)} vectors leave an "
                f"error of about {projection.error:.2g}. Give the inputs a bandwidth, shorten the "
                "window, or use solver='dense' if the memory allows."
            )
    require_memory(
        8 * n * (100 * n + 1e5), f"Simulating {n} states densely", "Use solver='sparse'."
    )

    def lift(Z: Array, adjoint: bool = False) -> Array:
        return dynamics.mass.solve(Z, adjoint) if adjoint else Z

    return Projection(dynamics, starts, lift, 0.0, True)


def is_stable_at(sys: BilinearSS, u: Array, horizon: float) -> bool:
    """Whether the plant itself, however large, is stable at a constant input."""
    frozen = Dynamics.of(sys)._replace(A=sys._matrices.state_matrix(u), N=(), inputs=())
    with prepare(frozen, NormSpec(TimeWindow(0, horizon)), "auto") as prepared:
        return prepared.rightmost.real < 0


def thin(C: Array) -> tuple[Array, Array]:
    """Two factors of C, of which the second has no more rows than columns."""
    mix, rows = np.linalg.qr(C) if len(C) > C.shape[1] else (np.eye(len(C)), C)
    return mix, rows
