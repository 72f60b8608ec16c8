"""A small model that stands in for a large plant, under inputs like the given ones."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arguments.signals import Signal
from ..._linalg.matrices import Array
from ..._runtime.progress import SILENT, Progress
from ...solvers.base import Lift
from ...solvers.criteria import Accuracy, Criterion, settle
from ...system.dynamics import Dynamics
from .rounds import Aim, Rounds, include_growing_modes
from .runs import OWN_SHARE, Round, grouped_variations, largest_share
from .schedule import Schedule
from .shrinking import Shrinking
from .subspace import open_subspace

#: The basis stops growing at this size, where each round takes seconds.
_LARGEST_BASIS = 600
#: Up to this size it grows on, however slowly the error falls: a structure's falls all at once.
_PATIENCE = 200
#: The inputs are held at this many levels, and as many more for each N_k; each costs a step matrix.
_LEVELS = 10


class Projection(NamedTuple):
    """A small dense plant with E = I, and the way back to the large one."""

    dynamics: Dynamics
    #: The starts (traces, k) in its coordinates.
    starts: Array
    lift: Lift
    #: An estimate of the largest ‖y - yr‖ / ‖y - mean(y)‖; infinite if the runs blow up.
    error: float
    settled: bool
    #: False for a plant that stands in for itself, which keeps its E.
    is_compressed: bool = True


def compress(
    dynamics: Dynamics,
    signals: Sequence[Signal],
    starts: Array,
    tol: float,
    progress: Progress = SILENT,
) -> Projection:
    """Project the plant so that each output is right to `tol` of its variation over these runs.

    Runs that differ in a parameter each count on their own, down to a hundredth of that variation.
    The plant is never stepped. The starts (traces, n) lie in the basis. A settled projection is
    stable at those corners of the inputs' range where the one-sided projection behind it is.
    """
    schedule = Schedule(signals, dynamics.inputs, _LEVELS * (1 + len(dynamics.N)))
    with open_subspace(dynamics, schedule, starts, progress) as space:

        def scales(latest: Round) -> Array:
            sizes = grouped_variations(latest.model.C, latest.states, schedule.groups)
            return np.maximum(sizes, space.resolved(sizes.min(0), latest.states, tol))

        def outputs(latest: Round, worse: Round) -> Accuracy:
            moved = largest_share(
                latest.model.C, latest.moves(worse), schedule.groups, scales(latest)
            )
            return Accuracy(max(moved, latest.error) if worse.error < math.inf else math.inf, tol)

        include_growing_modes(space, progress)
        rounds = Rounds(space, Aim(tol, schedule.groups, _LARGEST_BASIS, _PATIENCE), progress)
        verdict = settle(rounds(), Criterion(outputs))
        model = space.basis.model if verdict.result is None else verdict.result.model
        V = W = np.eye(model.order)
        error = math.inf if rounds.blown else float(np.fmin(verdict.accuracy.reached, 1))
        if verdict.result is not None and verdict.settled:
            progress.step("choosing the directions that matter")
            shrinking = Shrinking(schedule, verdict.result, scales(verdict.result))
            own = OWN_SHARE * error
            V, W, lost = shrinking.smallest(space.pinned, math.sqrt(tol**2 - own**2))
            error = math.hypot(own, lost)
        lift = functools.partial(_lift, space.lift(V), space.lift(W, adjoint=True))
        small = space.dynamics(model.projected(V, W))
        return Projection(small, space.starts(model.order) @ W, lift, error, verdict.settled)


def _lift(V: Array, W: Array, Z: Array, adjoint: bool = False) -> Array:
    return (W if adjoint else V) @ Z
