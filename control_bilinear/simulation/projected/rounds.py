"""The rounds of a compression: run the projection, sample its error, and grow the basis."""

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
    BLOWN,
    LEAST_SHARE,
    NOISE,
    Round,
    Snapshots,
    condensed,
    output_norms,
    output_spreads,
    sizes,
)
from .schedule import Propagators
from .subspace import Subspace

#: Once an output is this small beside the states, adjoint states join the basis too, so that the
#: two errors multiply. For a larger output they take more vectors than they save.
_SMALL_OUTPUT = 3e-3
#: In a symmetric plant they also join once the states are within this multiple of the tolerance.
#: What is left then is the error at point sensors, which falls slowly on its own.
_NEAR = 10
#: The adjoint states of more outputs than this take more vectors than they save.
FEW_OUTPUTS = 12
#: The outputs' sizes can be trusted once the relative error in the states is below this.
_RESOLVED = 0.01
#: The most rounds whose error may be rounding alone; a larger basis cannot lower that.
_NOISY_ROUNDS = 5
#: `settle` compares two rounds only if the error fell, so each such round claims this gain.
_NOISY_GAIN = 10
#: The states count as varying by at least this share of their size, so a steady run has a scale.
_STILL = 1e-5
#: The tolerance and most vectors for the response from a random state; it need only show growth.
_DISTURBANCE_TOL, _DISTURBANCE_VECTORS = 1e-3, 24
#: Growth of that response by this factor is taken for an unstable mode.
_AMPLIFIED = 3.0
#: The bytes for each vector of the basis, for each state of the plant and each step of a run.
_BYTES = 64


#: The runs of a projection under the true inputs.
Simulate = Callable[[Realization], Snapshots]


class Aim(NamedTuple):
    """The tolerance of the rounds, and their limits."""

    tol: float
    #: The groups of traces whose errors are relative to their variation; with none, to their size.
    groups: Sequence[slice]
    #: Give up at `most` vectors, or from `patience` on if the trend needs more than `most`.
    most: int
    patience: int

    def scales(self, states: Array) -> Array:
        """What each trace's errors are measured against; never zero."""
        scales = sizes(states)
        least = max(LEAST_SHARE * np.linalg.norm(states.std((0, 1))), _STILL * scales.max())
        for group in self.groups:
            scales[group] = max(np.linalg.norm(states[group].std((0, 1))), least)
        return np.where(scales > 0, scales, 1)

    def measured(self, states: Array) -> Array:
        """The states over their scales, and less their mean if the variation counts."""
        origin = states.mean((0, 1)) if self.groups else 0
        return (states - origin) / self.scales(states)[:, None, None]


class Rounds:
    """Ever better projections, each with its error in the states, as `settle` takes them."""

    def __init__(self, space: Subspace, aim: Aim, progress: Progress) -> None:
        self._space, self._aim, self._progress = space, aim, progress
        self._enrichment = RunEnrichment(space.basis, space.clusters)
        rows = space.basis.pencil.order + space.schedule.levels.size
        self._most = min(aim.most, total_memory() // (_BYTES * rows))
        #: The least error so far, for each size of the basis.
        self._best: dict[int, float] = {}
        #: The error at which the outputs will have settled, roughly.
        self._needed = aim.tol
        self._two_sided, self._first_adjoint_error = False, 0.0

    def __call__(self, simulate: Simulate | None = None) -> Iterator[tuple[Round, float]]:
        """Go on from the present basis. `simulate` takes the place of the schedule's cheap runs."""
        basis, rank, spare = self._space.basis, math.inf, _NOISY_ROUNDS
        while spare and len(basis) <= self._most:
            self._progress.step(f"compressing, with {len(basis)} vectors")
            latest, noisy = self._round(basis.model, simulate)
            rank = min(latest.error, rank / _NOISY_GAIN) if noisy else latest.error
            spare -= noisy
            yield latest, rank
            if not (self._is_on_course(latest) and self._enrichment.advance()):
                return
            self._space.follow_oscillations(latest.model)
            self._attend_to_outputs(latest)

    def _round(self, model: Realization, simulate: Simulate | None) -> tuple[Round, bool]:
        """Run the projection and sample its error; also whether that may be rounding alone."""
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
        if not abs(states).max() < BLOWN:
            return Round(model, states, math.inf), False
        noisy = (errors < [NOISE * sizes(side.states).max() for side in sides]).any()
        if self._two_sided:  # the adjoint error is relative to its first value
            self._first_adjoint_error = self._first_adjoint_error or min(errors[1], 1)
            errors[1] /= self._first_adjoint_error or 1
        error = float(errors.prod()) if model.order < space.basis.pencil.order else 0.0
        return Round(model, states, error), bool(noisy)

    def _attend_to_outputs(self, latest: Round) -> None:
        """Bring in the adjoint states, if an output is small beside the states or lags them."""
        space, aim = self._space, self._aim
        if not (0 < len(latest.model.C) <= FEW_OUTPUTS and latest.error < _RESOLVED):
            return
        seen = space.sensitivities > 0
        values = output_norms(latest.model.C[seen], aim.measured(latest.states))
        smallness = max((values / space.sensitivities[seen]).min(initial=1), NOISE)
        is_near = space.basis.product.symmetric and latest.error < _NEAR * aim.tol
        if smallness < _SMALL_OUTPUT or is_near:
            if not self._two_sided:
                space.seed_adjoints()
            self._two_sided, self._needed = True, aim.tol * min(smallness, 1)

    def _is_on_course(self, latest: Round) -> bool:
        """Whether the rate of convergence since half this size meets the aim within the limit."""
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
    aim = Aim(_DISTURBANCE_TOL, (), _DISTURBANCE_VECTORS, _DISTURBANCE_VECTORS)
    states = np.zeros((1, 1, 1))
    for latest, error in Rounds(disturbed, aim, progress)():
        states = np.where(abs(latest.states).max(2, keepdims=True) < BLOWN, latest.states, 0)
        if error < aim.tol:
            break
    norms = np.linalg.norm(states, axis=2)
    grown = norms > _AMPLIFIED * norms[0, 0]
    if grown.any():
        _, values, modes = np.linalg.svd(condensed(states[grown] / norms[grown][:, None]), False)
        space.basis.include(disturbed.lift(modes[values > aim.tol].T))
