"""The loop that builds a basis. Each round simulates the projection, and adds error directions."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import Array
from ..._runtime.memory import total_memory
from ..._runtime.progress import Progress
from ...equation.realization import Realization
from .residuals import RunEnrichment
from .runs import (
    BLOW_UP_SIZE,
    ROUNDING_LEVEL,
    Round,
    Snapshots,
    condensed,
    output_norms,
    output_spreads,
    sizes,
)
from .schedule import Propagators
from .subspace import Subspace

#: Size of an output, relative to the largest that states of this size could give, below which
#: adjoint states join the basis. The output error is then the product of the state and adjoint
#: errors. For a larger output, the adjoint states take more vectors than they save.
_SMALL_OUTPUT_RATIO = 3e-3
#: In a symmetric plant, adjoint states also join once the state error is below this multiple of the
#: tolerance. What remains then is the error at point sensors, which falls slowly without them.
_ADJOINT_TOL_MULTIPLE = 10
#: Maximum number of outputs for which adjoint states save more vectors than they take.
FEW_OUTPUTS = 12
#: Relative state error below which the sizes of the projection's outputs can be trusted.
_MAX_TRUSTED_ERROR = 0.01
#: Maximum number of rounds whose error is at the level of rounding, which no larger basis lowers.
_MAX_NOISY_ROUNDS = 5
#: A round at the level of rounding reports an error at least this factor below the previous one,
#: because `settle` compares two rounds only if the error has fallen.
_NOISY_ROUND_GAIN = 10
#: Lower bound on the error scale of a group of traces, relative to the variation over all traces.
#: It applies to a design (a set of parameter values) whose states hardly move.
_MIN_GROUP_VARIATION = 0.01
#: Lower bound on that scale relative to the size of the states, so that a steady run has a scale.
_MIN_VARIATION = 1e-5
#: Tolerance for the free response from a random state, which only has to reveal growth.
_DISTURBANCE_TOL = 1e-3
#: Maximum number of basis vectors for that free response.
_MAX_DISTURBANCE_VECTORS = 24
#: Growth of that free response's norm by this factor is taken as the sign of an unstable mode.
_UNSTABLE_GROWTH = 3.0
#: Memory, in bytes, that a basis vector needs per state of the plant and per step of the runs.
_BYTES_PER_ENTRY = 64


#: A function that simulates a projected model under the true inputs.
Simulate = Callable[[Realization], Snapshots]


class Aim(NamedTuple):
    """The relative tolerance for a projection's state error, and the limits on its basis size."""

    tol: float
    #: Groups of traces. The errors in a group are relative to the standard deviation of its states.
    #: Without groups, each trace's errors are relative to the RMS norm of its states.
    groups: Sequence[slice]
    #: The rounds stop beyond `most` vectors. From `patience` vectors on, they also stop if the rate
    #: of convergence predicts that more than `most` are needed.
    most: int
    patience: int

    def scales(self, states: Array) -> Array:
        """The positive scale (traces,) that each trace's errors are divided by; see `groups`."""
        scales = sizes(states)
        variation = np.linalg.norm(states.std((0, 1)))
        least = max(_MIN_GROUP_VARIATION * variation, _MIN_VARIATION * scales.max())
        for group in self.groups:
            scales[group] = max(np.linalg.norm(states[group].std((0, 1))), least)
        return np.where(scales > 0, scales, 1)

    def measured(self, states: Array) -> Array:
        """The states divided by their `scales`. With groups, their mean is subtracted first."""
        origin = states.mean((0, 1)) if self.groups else 0
        return (states - origin) / self.scales(states)[:, None, None]


class Rounds:
    """Yields ever better projections with their estimated state errors, as input for `settle`."""

    def __init__(self, space: Subspace, aim: Aim, progress: Progress) -> None:
        self._space, self._aim, self._progress = space, aim, progress
        self._enrichment = RunEnrichment(space.basis, space.clusters)
        rows = space.basis.pencil.order + space.schedule.levels.size
        self._most = min(aim.most, total_memory() // (_BYTES_PER_ENTRY * rows))
        #: For each basis size, the smallest error that was reached up to that size.
        self._best: dict[int, float] = {}
        #: Roughly the error estimate at which the outputs will meet the tolerance.
        self._needed = aim.tol
        self._two_sided, self._first_adjoint_error = False, 0.0

    def __call__(self, simulate: Simulate | None = None) -> Iterator[tuple[Round, float]]:
        """Continue from the current basis, with the schedule's cheap runs or with `simulate`."""
        basis, rank, spare = self._space.basis, math.inf, _MAX_NOISY_ROUNDS
        while spare and len(basis) <= self._most:
            self._progress.step(f"compressing, with {len(basis)} vectors")
            latest, noisy = self._round(basis.model, simulate)
            rank = min(latest.error, rank / _NOISY_ROUND_GAIN) if noisy else latest.error
            spare -= noisy
            yield latest, rank
            if not (self._is_on_course(latest) and self._enrichment.advance()):
                return
            self._space.follow_oscillations(latest.model)
            self._attend_to_outputs(latest)

    def _round(self, model: Realization, simulate: Simulate | None) -> tuple[Round, bool]:
        """Simulate the projection and estimate its error. The flag is True at rounding level."""
        space, schedule = self._space, self._space.schedule
        starts = space.starts(model.order)
        if self._two_sided or not simulate:
            seen = model if self._two_sided else replace(model, C=model.C[:0])
            maps = Propagators(schedule, seen, schedule.doublings(model))
        if simulate:
            runs = simulate(model)
        else:
            held = schedule.gains, schedule.inputs
            runs = Snapshots(False, schedule.times, maps.states(starts)[:, 1:], *held)
        states, runs = np.concatenate([starts[:, None], runs.states], axis=1), runs.before_blowup()
        sides = [runs.divided(self._aim.scales(runs.states))]
        if self._two_sided:
            adjoints, noise = maps.adjoints(output_spreads(model.C, sides[0].states))
            runs = Snapshots(True, schedule.times, adjoints, schedule.gains, noise).before_blowup()
            sides.append(runs.divided(sizes(runs.states)))
        errors = self._enrichment.sample(model, sides)
        if not abs(states).max() < BLOW_UP_SIZE:
            return Round(model, states, math.inf), False
        noisy = (errors < [ROUNDING_LEVEL * sizes(side.states).max() for side in sides]).any()
        # The adjoint error is measured relative to its value in the first two-sided round.
        if self._two_sided:
            self._first_adjoint_error = self._first_adjoint_error or min(errors[1], 1)
            errors[1] /= self._first_adjoint_error or 1
        error = float(errors.prod()) if model.order < space.basis.pencil.order else 0.0
        return Round(model, states, error), bool(noisy)

    def _attend_to_outputs(self, latest: Round) -> None:
        """Start using adjoint states if an output is small, or converges later than the states."""
        space, aim = self._space, self._aim
        if not (0 < len(latest.model.C) <= FEW_OUTPUTS and latest.error < _MAX_TRUSTED_ERROR):
            return
        seen = space.sensitivities > 0
        values = output_norms(latest.model.C[seen], aim.measured(latest.states))
        smallness = max((values / space.sensitivities[seen]).min(initial=1), ROUNDING_LEVEL)
        is_near = space.basis.product.symmetric and latest.error < _ADJOINT_TOL_MULTIPLE * aim.tol
        if smallness < _SMALL_OUTPUT_RATIO or is_near:
            if not self._two_sided:
                space.seed_adjoints()
            self._two_sided, self._needed = True, aim.tol * min(smallness, 1)

    def _is_on_course(self, latest: Round) -> bool:
        """Whether the basis, converging as it has since half its size, will meet the aim in time.

        The logarithm of the error is extrapolated linearly to the maximum basis size.
        """
        size = latest.model.order
        error = self._best[size] = min(latest.error, 1, *self._best.values())
        if size < self._aim.patience or error <= self._needed:
            return True
        half = max((k for k in self._best if 2 * k <= size), default=0)
        gained = math.log(self._best.get(half, 1) / error)
        return math.log(error / self._needed) * (size - half) <= gained * (self._most - size)


def include_growing_modes(space: Subspace, progress: Progress) -> None:
    """Add to the basis the modes that grow in the free response from a random state.

    A mode that the inputs barely reach leaves no trace in the residual, yet may grow to dominate.
    """
    if space.is_dissipative():
        return
    disturbed = space.disturbed()
    aim = Aim(_DISTURBANCE_TOL, (), _MAX_DISTURBANCE_VECTORS, _MAX_DISTURBANCE_VECTORS)
    states = np.zeros((1, 1, 1))
    for latest, error in Rounds(disturbed, aim, progress)():
        states = np.where(abs(latest.states).max(2, keepdims=True) < BLOW_UP_SIZE, latest.states, 0)
        if error < aim.tol:
            break
    norms = np.linalg.norm(states, axis=2)
    grown = norms > _UNSTABLE_GROWTH * norms[0, 0]
    if grown.any():
        _, values, modes = np.linalg.svd(condensed(states[grown] / norms[grown][:, None]), False)
        space.basis.include(disturbed.lift(modes[values > aim.tol].T))
