"""A small model that stands in for a large plant, under inputs like the given ones."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arguments.signals import Signal
from ..._linalg.matrices import Array
from ..._runtime.progress import SILENT, Progress
from ..._runtime.threads import one_blas_thread
from ...solvers.base import Lift
from ...solvers.criteria import Accuracy, Criterion, settle
from ...system.dynamics import Dynamics
from .schedule import Schedule
from .shrinking import Shrinking
from .subspace import Round, Subspace, output_norms

#: The basis stops growing at this size, where each round takes seconds.
_LARGEST_BASIS = 600
#: The inputs are held at this many levels, and as many more for each N_k.
_LEVELS = 10
#: A projection's error is at most this share of its distance from one three times worse.
_OWN_SHARE = 0.5


class Projection(NamedTuple):
    """A small dense plant with E = I, and the way back to the large one."""

    dynamics: Dynamics
    #: The starts (traces, k) in its coordinates.
    starts: Array
    lift: Lift
    #: An estimate of the largest ‖y - yr‖ / ‖y - mean(y)‖; infinite if the runs blow up.
    error: float
    settled: bool


def compress(
    dynamics: Dynamics,
    signals: Sequence[Signal],
    starts: Array,
    tol: float,
    progress: Progress = SILENT,
) -> Projection:
    """Project the plant so that each output is right to `tol` of its variation over these runs.

    The plant is never stepped. The starts (traces, n) lie in the basis. A settled projection is
    stable at those corners of the inputs' range where the one-sided projection behind it is.
    """
    schedule = Schedule(signals, dynamics.inputs, _LEVELS * (1 + len(dynamics.N)))
    with (
        one_blas_thread(),
        np.errstate(all="ignore"),
        Subspace(dynamics, schedule, starts, progress) as space,
    ):

        def scales(latest: Round) -> Array:
            variation = output_norms(latest.model.C, latest.states - latest.states.mean((0, 1)))
            return np.maximum(variation, space.rounding(latest) / tol) + 1e-300

        def outputs(latest: Round, worse: Round) -> Accuracy:
            moves = latest.states.copy()
            moves[:, :, : worse.model.order] -= worse.states
            moved = (output_norms(latest.model.C, moves) / scales(latest)).max()
            return Accuracy(float(moved) if math.isfinite(worse.error) else math.inf, tol)

        def residual(latest: Round, worse: Round) -> Accuracy:
            return Accuracy(latest.error, tol)

        verdict = settle(space.rounds(tol, _LARGEST_BASIS), Criterion(outputs, residual))
        model = space.basis.model if verdict.result is None else verdict.result.model
        V = W = np.eye(model.order)
        error = verdict.accuracy.reached
        if verdict.result is not None and verdict.settled:
            progress.step("choosing the directions that matter")
            shrinking, own = (
                Shrinking(schedule, verdict.result, scales(verdict.result)),
                _OWN_SHARE * error,
            )
            V, W, lost = shrinking.smallest(space.pinned, math.sqrt(tol**2 - own**2))
            error = math.hypot(own, lost)
        lift = functools.partial(_lift, space.lift(V), space.lift(W, adjoint=True))
        small = space.dynamics(model.projected(V, W))
        return Projection(small, space.starts(model.order) @ W, lift, error, verdict.settled)


def _lift(V: Array, W: Array, Z: Array, adjoint: bool = False) -> Array:
    return (W if adjoint else V) @ Z
