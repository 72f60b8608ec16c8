"""The nested models of a reference, one for each order, from the Gramians of its range."""

import math
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import TINY, Array, biorthogonal, r_factor
from ...equation.balancing import balance, gramian_factor
from ...equation.ranges import Excitation, FrozenLevels
from ...errors import UnstableSystemError
from ...intervals import FrequencyBand
from ...stability.points import corners, distinct, scattered
from ...stepping.model import Model, frozen
from .probes import Probes
from .source import emphasis

#: The most levels of the bilinear inputs that each get a Schur form: all corners of three inputs
#: and the middle. A design has only its lowest and its highest.
_LEVELS, _LEVELS_PER_DESIGN = 9, 3
#: The points inside the range that join its corners in the covariance of the inputs.
_INNER_POINTS = 16
#: The Galerkin projection takes the leading directions of the states in the probes. P has this
#: weight beside them, and so ranks the directions that they leave out.
_REACHABLE = 1e-4
#: The error of a stand-in is at most this fraction of that of the model which it serves to judge.
_STAND_IN_ERROR = 0.07
#: Stand-ins have orders that are powers of this ratio, so that models of near orders share theirs.
_STAND_IN_RATIO, _MOST_RUNGS = 1.3, 30
#: No model resolves less than this fraction of an output's variation.
FINEST = 1e-8

#: A model, and its `Probes.errors`.
Judged: TypeAlias = tuple[Model, Array]


class Family:
    """Two nested families of projections, of which the better one supplies each member.

    The balanced truncation is usually the more accurate. The Galerkin projection is orthogonal in
    the plant's energy, and so keeps any certificate of stability that the energy gives. It is also
    the better one for parameters that span decades.

    Attributes
    ----------
    rank
        The order beyond which rounding leaves nothing to gain.
    tails
        For each order from 0 on, twice the sum of the Hankel values that it drops. That is within a
        small factor of the peak error, in units of an output's variation.
    """

    def __init__(self, probes: Probes, peak_tol: Array | None) -> None:
        """With `peak_tol`, the outputs count by those tolerances, and not all alike."""
        self.probes, scenario, plan = probes, probes.scenario, probes.plan
        first = int(plan.shares.any(1).argmax())
        # The states at the time from which errors count, for each run.
        begin = probes.states[first - 1] if first else probes.plant.starts[plan.held.starts]
        origin = begin.mean(0) * (not scenario.from_rest)
        self._plant, weights = probes.plant.about(origin), emphasis(probes.spread, peak_tol)
        pairs, visited = [], np.zeros((self._plant.order,) * 2)
        for runs, units in zip(probes.groups, probes.units, strict=True):
            states = probes.states[:, runs] - origin
            P, Q = self._gramians(runs, states, begin - origin, weights / units)
            # Each design keeps its Hankel values, and gets a P and a Q of the same size.
            ratio = math.sqrt((np.trace(Q) + TINY) / (np.trace(P) + TINY))
            pairs.append((P * ratio, Q / ratio))
            X = (np.sqrt(plan.shares[:, runs, None]) * states).reshape(-1, len(P))
            visited += X.T @ X / ((X**2).sum() + TINY) + _REACHABLE * P / (np.trace(P) + TINY)
        P, Q = np.mean(pairs, axis=0)
        self._balancing, self._weighted = balance(P, Q), balance(visited, Q)
        self._directions = la.eigh(visited)[1][:, ::-1]
        self.rank = max(self._balancing.rank, 1)
        self.tails = 2 * np.append(np.cumsum(self._balancing.hsv[::-1])[::-1], 0)[: self.rank + 1]
        self._members: dict[int, list[Judged]] = {}
        self._guesses: dict[int, list[Judged]] = {}

    def _gramians(
        self, runs: Array, states: Array, begin: Array, on_C: Array
    ) -> tuple[Array, Array]:
        """P and Q for the design of these runs, in which the plant had these states."""
        plant, scenario = self._plant, self.probes.scenario
        region, fixed = scenario.region, scenario.designs.columns

        def inputs_at(points: Array) -> Array:
            s = np.pad(points, [(0, 0), (0, len(region.rates) - points.shape[1])])
            s[:, fixed] = self.probes.plan.firsts[runs[0], fixed]
            return region.inputs(s)

        most = _LEVELS_PER_DESIGN if len(fixed) else _LEVELS
        points, count = corners(region.bilinear, _LEVELS - 1), len(region.rates)
        points = np.vstack([points[:most], region.at_landmarks(points[:1])[:most]])
        levels, ends = distinct(inputs_at(points)), corners(count)
        v = inputs_at(
            np.vstack([ends, scattered(count, _INNER_POINTS), region.at_landmarks(ends[:3])])
        )
        z = np.insert(states.reshape(-1, plant.order), plant.order, 1, axis=1)
        moment = gramian_factor(z.T @ z / len(z))
        # What each input adds to x', for a factor of the second moment of (x, 1).
        pushes = plant.G.T[:-1, :, None] * moment[-1]
        pushes[: len(plant.F) - 1] += plant.F[1:] @ moment[:-1]
        bands = tuple(FrequencyBand(*band) for band in scenario.bands)
        rates, sources = scenario.derived_rates.clip(1 / scenario.horizon), []
        for rate in np.unique(rates):
            deviations = (v - v.mean(0))[:, rates == rate] / math.sqrt(len(v))
            R = np.tensordot(r_factor(deviations), pushes[rates == rate], 1)
            own = tuple(band for band in bands if band.low < rate)
            sources.append(Excitation((R @ R.mT).sum(0), rate, own))
        # The start acts as a step: of the constant terms, and of its distance from the origin.
        A = frozen(plant.F, v.mean(0)) - np.eye(plant.order) / scenario.horizon
        steps = (plant.G @ np.append(v.mean(0), 1))[:, None] + A @ begin[runs].T
        sources.append(Excitation(steps @ steps.T / len(runs)))
        C = on_C[:, None] * plant.C
        switching = region.rates[: region.bilinear].max(initial=0)
        frozen_levels = FrozenLevels(frozen(plant.F, levels), scenario.horizon, switching)
        seen = Excitation(C.T @ C, bands=bands)
        return frozen_levels.gramian(sources), frozen_levels.gramian([seen], adjoint=True)

    def members(self, order: int) -> list[Judged]:
        """The two projections of this order with their `Probes.errors`, the better one first."""
        if order not in self._members:
            judged = [self._judged(V, W) for V, W in self._bases(order)]
            self._members[order] = sorted(judged, key=lambda pair: pair[1].max())
        return self._members[order]

    def guesses(self, order: int) -> list[Judged]:
        """The `members`, and one that balances Q with the states in the probes, and not with P.

        That one has a worse peak error, but often half the simulated error. So a fit starts there.
        """
        if order not in self._guesses and order <= self._weighted.rank:
            V, W = (M[:, :order] for M in self._weighted[1:])
            self._guesses[order] = [self._judged(V, biorthogonal(W, V))]
        return self.members(order) + self._guesses.get(order, [])

    def _judged(self, V: Array, W: Array) -> Judged:
        model = self._plant.projected(V, W)
        return model, self.probes.errors(model)

    def least_errors(self, order: int) -> Array:
        """The errors of the best of the `guesses`."""
        return min((errors for _, errors in self.guesses(min(order, self.rank))), key=np.max)

    def error(self, order: int) -> float:
        """The simulated error of the better projection, in its worst group and time scale."""
        return float(self.members(min(order, self.rank))[0][1].max())

    def _bases(self, order: int) -> list[tuple[Array, Array]]:
        V, W, U = (M[:, :order] for M in (*self._balancing[1:], self._directions))
        return [(V, biorthogonal(W, V)), (U, U)][self._balancing.rank < order :]

    def residualized(self, order: int) -> list[Model]:
        """The projections whose other states are at rest, in the middle of the range, and not 0."""
        plant, models = self._plant, []
        for V, W in self._bases(order):
            try:
                steady = np.linalg.solve(plant.F[0], np.hstack([V, plant.G]))
                A = np.linalg.inv(W.T @ steady[:, :order])
                right, left = steady[:, :order] @ A, np.linalg.solve(plant.F[0].T, W) @ A.T
            except np.linalg.LinAlgError:
                raise UnstableSystemError(
                    "method 'matchdc' needs a steady-state gain, and a pole at 0 leaves none; "
                    "use another method"
                ) from None
            rest = steady[:, order:] - right @ (W.T @ steady[:, order:])
            model = plant.projected(right, left)
            model.F[0] = A
            models.append(replace(model, H=plant.H - plant.C @ rest, starts=plant.starts @ W))
        return models

    def stand_in(self, errors: Array, order: int) -> tuple[Model, float]:
        """A small model that takes the reference's place beside one with these errors and order.

        Its own simulated error comes with it. Without the errors of a tail, it need not serve one.
        """
        allowed = np.maximum(_STAND_IN_ERROR * errors.max(1).clip(max=1), FINEST)
        rungs = range(math.ceil(math.log(order + 2, _STAND_IN_RATIO)) + 1, _MOST_RUNGS)
        for size in sorted({min(round(_STAND_IN_RATIO**rung), self.rank) for rung in rungs}):
            for model, own in self.guesses(size):
                if (own[: len(allowed)].max(1) <= allowed).all():
                    return model, self.probes.simulated(own)
        return self.probes.plant, 0.0
