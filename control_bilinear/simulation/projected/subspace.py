"""A basis for the states that given inputs reach, which grows round by round."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ..._linalg.mass import Mass
from ..._linalg.matrices import Array
from ..._runtime.memory import total_memory
from ..._runtime.progress import Progress
from ...equation.realization import Realization
from ...solvers.scaling import OFF_ROUND
from ...solvers.sparse.basis import Basis
from ...solvers.sparse.inner_product import choose_inner_product
from ...solvers.sparse.pencil import Pencil, Solve
from ...system.dynamics import Dynamics
from .residuals import RunEnrichment, Runs
from .schedule import Propagators, Schedule, frozen

#: The shifts reach from this over the duration to this over the shortest step.
_SLOWEST, _FASTEST = 6.0, 2.0
#: Neighbouring shifts differ by this factor at most.
_SPACING = 300.0
#: The adjoint states of more outputs than this take more vectors than they save.
_FEW_OUTPUTS = 12
#: An error of this share of the states' size may be rounding, which further rounds only stir.
_NOISY = 1e-11
#: The rounds that are spent on such errors.
_NOISY_ROUNDS = 5
#: The share of the terms of an output that is lost to rounding where they cancel.
_ROUNDING = 1e-13
#: A run has blown up once its states pass this; their squares are still finite.
_BLOWN = 1e100


class Round(NamedTuple):
    """A projection about the centre, its runs (traces, times, k) and their relative error."""

    model: Realization
    states: Array
    adjoints: Array | None
    error: float


class Subspace:
    """The factors and the basis. The drift is a last column of B, and A is that at the centre."""

    def __init__(
        self,
        dynamics: Dynamics,
        schedule: Schedule,
        starts: Array,
        progress: Progress,
        all_states: bool = False,
    ) -> None:
        assert dynamics.C is not None
        self._plant, self.schedule, self._progress = dynamics, schedule, progress
        self._two_sided = len(dynamics.C) <= _FEW_OUTPUTS and not all_states
        terms = (u * sp.csr_array(Nk) for u, Nk in zip(schedule.centre, dynamics.N, strict=True))
        drift = np.zeros(len(dynamics.B)) if dynamics.drift is None else dynamics.drift
        centred = dynamics._replace(
            A=sum(terms, sp.csr_array(dynamics.A)), B=np.column_stack([dynamics.B, drift])
        )
        self._pencil = Pencil(centred)
        try:
            self._seed(centred, starts, all_states)
        except BaseException:
            self._pencil.close()
            raise
        self._enrichment = RunEnrichment(self.basis, schedule)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._pencil.close()

    def _seed(self, centred: Dynamics, starts: Array, all_states: bool) -> None:
        """Begin with the starts, and the responses to the inputs and outputs at each shift."""
        pencil, schedule = self._pencil, self.schedule
        self._progress.step("factoring")
        low, high = _SLOWEST / schedule.ends[-1], _FASTEST / schedule.lengths.min()
        ladder = np.geomspace(low, high, 1 + math.ceil(abs(math.log(high / low, _SPACING))))
        while not (shifts := pencil.factor((OFF_ROUND * ladder).tolist())):
            ladder *= 1.1
        distinct = starts[list({start.tobytes(): j for j, start in enumerate(starts)}.values())].T
        driven = centred.B * abs(schedule.inputs).max((0, 1))
        sources = np.hstack([driven, low * centred.mass.times(distinct)])
        sources = sources[:, sources.any(0)]
        on_N = abs(schedule.gains).max((0, 1)) / math.sqrt(low)
        surveyed = centred._replace(B=sources, C=None if all_states else centred.C)
        product = choose_inner_product(pencil, surveyed, on_N, lambda: shifts)
        self.basis = basis = Basis(centred, pencil, product)
        basis.include(distinct.copy())
        #: The number of leading vectors that span the starts.
        self.pinned = len(basis)
        self._starts = basis.V.inner(product.metric(starts.T)).T
        requests = [Solve(s, sources) for s in shifts]
        requests += [Solve(s, basis.C.T, True) for s in shifts if self._two_sided]
        solved = zip(requests, pencil.solve(requests), strict=True)
        basis.include(np.hstack([product.trial(X) if r.adjoint else X for r, X in solved]))
        if not len(basis):
            basis.include(np.ones((pencil.order, 1)))

    def starts(self, order: int) -> Array:
        """The starts (traces, order) in the first vectors of the basis."""
        return np.pad(self._starts, ((0, 0), (0, order - self.pinned)))

    def dynamics(self, model: Realization) -> Dynamics:
        """A projection with the plant's own inputs and drift."""
        N, plant = model.N.stack, self._plant
        A = frozen(model, -self.schedule.centre)
        drift = None if plant.drift is None else model.B[:, -1].copy()
        return plant._replace(
            A=A, N=tuple(N), B=model.B[:, :-1].copy(), C=model.C, mass=Mass(None), drift=drift
        )

    def lift(self, Z: Array, adjoint: bool = False) -> Array:
        """From coordinates (k, ...) in the first k vectors of V, or of W, to the plant's."""
        padded = np.pad(Z, ((0, len(self.basis) - len(Z)), (0, 0)))
        return (self.basis.W if adjoint else self.basis.V).times(padded)

    def rounding(self, latest: Round) -> Array:
        """The error that each output has anyway, if its terms cancel."""
        sizes = np.linalg.norm(self.lift(condensed(latest.states).T), axis=1)
        return _ROUNDING * (abs(self.basis.C) @ sizes)

    def rounds(self, tol: float, most: int) -> Iterator[tuple[Round, float]]:
        """Ever better projections, for `settle`, while on course for `tol` with `most` vectors."""
        most = min(most, total_memory() // (64 * self._pencil.order))
        best, rank, spare = 1.0, math.inf, _NOISY_ROUNDS
        while spare:
            self._progress.step(f"compressing, with {len(self.basis)} vectors")
            latest, noisy = self._round(self.basis.model)
            # What noise does to the outputs shows in a comparison with the round just before.
            rank, spare = (
                (min(latest.error, rank / 10), spare - 1) if noisy else (latest.error, spare)
            )
            yield latest, rank
            best = min(best, latest.error)
            done = math.log(max(best, tol)) / math.log(tol)
            if len(self.basis) >= most * (1 + 2 * done) / 3 or not self._enrichment.grow():
                return

    def _round(self, model: Realization) -> tuple[Round, bool]:
        """Run the projection and sample its error; also whether that may be rounding alone."""
        schedule = self.schedule
        seen = model if self._two_sided else replace(model, C=model.C[:0])
        maps = Propagators(schedule, seen, schedule.doublings(model))
        states, adjoints = maps.states(self.starts(model.order)), None
        sides = [_sound(Runs(False, states[:, 1:], schedule.gains, schedule.inputs))]
        if self._two_sided:
            adjoints, noise = maps.adjoints(output_scales(model.C, sides[0].states))
            sides.append(_sound(Runs(True, adjoints, schedule.gains, noise)))
        errors = self._enrichment.sample_runs(model, sides)
        if not abs(states).max() < _BLOWN:
            return Round(model, states, adjoints, math.inf), False
        error = math.prod(errors) if model.order < self._pencil.order else 0.0
        noisy = any(e * r.variation < _NOISY * r.size for e, r in zip(errors, sides, strict=True))
        return Round(model, states, adjoints, error), noisy


def condensed(states: Array) -> Array:
    """A few rows R, with R' R the mean of z z' over the states z."""
    rows = states.reshape(-1, states.shape[-1])
    return np.linalg.qr(rows, mode="r") / math.sqrt(len(rows))


def output_norms(C: Array, states: Array) -> Array:
    """Each output's root mean square, without forming thousands of them."""
    if len(C) > C.shape[1]:
        return np.linalg.norm(condensed(states) @ C.T, axis=0)
    return np.sqrt(((states @ C.T) ** 2).mean((0, 1)))


def output_scales(C: Array, states: Array) -> Array:
    """Each output's variation, but no less than the states resolve, and never zero."""
    floor = _NOISY * np.linalg.norm(C, axis=1) * abs(states).max()
    scales = np.maximum(output_norms(C, states - states.mean((0, 1))), floor)
    return np.where(scales > 0, scales, 1)


def _sound(runs: Runs) -> Runs:
    """The steps before any blow-up, which still show where the basis is lacking."""
    sound = abs(runs.states).max(2, keepdims=True) < _BLOWN
    if sound.all():
        return runs
    return runs._replace(states=np.where(sound, runs.states, 0), ports=runs.ports * sound)
