"""Nested reduced models of every order, from the Gramians of a plant over its input range."""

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

#: Number of constant input values at which the Gramians are solved for, each at the cost of a Schur
#: form. Nine covers the middle and all corners of three bilinear inputs. Landmarks of the input
#: formulas may add as many again.
_MAX_LEVELS = 9
#: The value of `_MAX_LEVELS` for each set of parameter values (design): the middle, the lowest and
#: the highest corner.
_MAX_LEVELS_PER_DESIGN = 3
#: Number of random points of the input range from which, with its corners, the covariance of the
#: inputs is estimated.
_COVARIANCE_SAMPLES = 16
#: Weight of the Gramian P beside the snapshot covariance of the probe runs, both scaled to trace 1.
#: The Galerkin basis consists of the leading eigenvectors of their sum, so P only ranks the
#: directions that the snapshots miss.
_GRAMIAN_WEIGHT = 1e-4
#: Largest error of a surrogate (stand-in) for the plant, relative to the error of the model that
#: the surrogate is used to judge.
_STAND_IN_ERROR_RATIO = 0.07
#: Surrogates of the plant have the orders round(1.3^k), so that models of similar order share one.
_STAND_IN_ORDER_RATIO = 1.3
#: Bound on the exponent k in a surrogate's order round(1.3^k).
_MAX_STAND_IN_EXPONENT = 30
#: Smallest output error that a projection is asked to reach, relative to the output's variation.
MIN_RELATIVE_ERROR = 1e-8

#: A model and its simulated errors in the probe runs, as `Probes.errors` returns them.
Judged: TypeAlias = tuple[Model, Array]


class Family:
    """The balanced truncations and the Galerkin projections of a plant, for every order.

    The balanced truncation is usually the more accurate. The Galerkin projection is orthogonal in
    the plant's energy inner product, so if the energy is a Lyapunov function of the plant, it is
    one of the projection too. The Galerkin projection is also more accurate for parameters that
    span decades.

    Attributes
    ----------
    rank
        The number of Hankel singular values above rounding level, and so the highest useful order.
    tails
        ``tails[r]`` is twice the sum of the Hankel singular values that order r drops. It estimates
        the peak error, relative to an output's variation, within a small factor.
    """

    def __init__(self, probes: Probes, peak_tol: Array | None) -> None:
        """With `peak_tol`, outputs with tighter tolerances get more weight in the Gramian Q."""
        self.probes, scenario, plan = probes, probes.scenario, probes.plan
        first = int(plan.shares.any(1).argmax())
        # Each run's state at the start of the time window, from which on errors count.
        begin = probes.states[first - 1] if first else probes.plant.starts[plan.held.starts]
        origin = begin.mean(0) * (not scenario.from_rest)
        self._plant, weights = probes.plant.about(origin), emphasis(probes.spread, peak_tol)
        pairs, visited = [], np.zeros((self._plant.order,) * 2)
        for runs, units in zip(probes.groups, probes.units, strict=True):
            states = probes.states[:, runs] - origin
            P, Q = self._gramians(runs, states, begin - origin, weights / units)
            # Scale P and Q to equal traces before they are averaged over the groups of runs (the
            # designs). That leaves each group's Hankel singular values unchanged.
            ratio = math.sqrt((np.trace(Q) + TINY) / (np.trace(P) + TINY))
            pairs.append((P * ratio, Q / ratio))
            X = (np.sqrt(plan.shares[:, runs, None]) * states).reshape(-1, len(P))
            visited += X.T @ X / ((X**2).sum() + TINY) + _GRAMIAN_WEIGHT * P / (np.trace(P) + TINY)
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
        """The Gramians P and Q for one group of probe runs, which share their parameter values.

        `states` (steps, runs, order) are the plant's states in these runs, `begin` the states of
        all runs at the start of the window, and `on_C` the weight of each output.
        """
        plant, scenario = self._plant, self.probes.scenario
        region, fixed = scenario.region, scenario.designs.columns

        def inputs_at(points: Array) -> Array:
            s = np.pad(points, [(0, 0), (0, len(region.rates) - points.shape[1])])
            s[:, fixed] = self.probes.plan.firsts[runs[0], fixed]
            return region.inputs(s)

        most = _MAX_LEVELS_PER_DESIGN if len(fixed) else _MAX_LEVELS
        points, count = corners(region.bilinear, _MAX_LEVELS - 1), len(region.rates)
        points = np.vstack([points[:most], region.at_landmarks(points[:1])[:most]])
        levels, ends = distinct(inputs_at(points)), corners(count)
        inner = scattered(count, _COVARIANCE_SAMPLES)
        v = inputs_at(np.vstack([ends, inner, region.at_landmarks(ends[:3])]))
        z = np.insert(states.reshape(-1, plant.order), plant.order, 1, axis=1)
        moment = gramian_factor(z.T @ z / len(z))
        # pushes[k] = [F_k, G_k] L, where L L' is the second moment of (x, 1). It is a factor of the
        # second moment of the term F_k x + G_k that input k multiplies in x'.
        pushes = plant.G.T[:-1, :, None] * moment[-1]
        pushes[: len(plant.F) - 1] += plant.F[1:] @ moment[:-1]
        bands = tuple(FrequencyBand(*band) for band in scenario.bands)
        rates, sources = scenario.derived_rates.clip(1 / scenario.horizon), []
        for rate in np.unique(rates):
            deviations = (v - v.mean(0))[:, rates == rate] / math.sqrt(len(v))
            R = np.tensordot(r_factor(deviations), pushes[rates == rate], 1)
            own = tuple(band for band in bands if band.low < rate)
            sources.append(Excitation((R @ R.mT).sum(0), rate, own))
        # The constant terms of x', and an initial state away from the origin, each excite the plant
        # like a step input.
        A = frozen(plant.F, v.mean(0)) - np.eye(plant.order) / scenario.horizon
        steps = (plant.G @ np.append(v.mean(0), 1))[:, None] + A @ begin[runs].T
        sources.append(Excitation(steps @ steps.T / len(runs)))
        C = on_C[:, None] * plant.C
        switching = region.rates[: region.bilinear].max(initial=0)
        frozen_levels = FrozenLevels(frozen(plant.F, levels), scenario.horizon, switching)
        seen = Excitation(C.T @ C, bands=bands)
        return frozen_levels.gramian(sources), frozen_levels.gramian([seen], adjoint=True)

    def members(self, order: int) -> list[Judged]:
        """The truncation and the Galerkin projection with their errors, the more accurate first."""
        if order not in self._members:
            judged = [self._judged(V, W) for V, W in self._bases(order)]
            self._members[order] = sorted(judged, key=lambda pair: pair[1].max())
        return self._members[order]

    def guesses(self, order: int) -> list[Judged]:
        """Initial guesses for a fit: the `members`, and a third projection with its errors.

        The third balances Q with the snapshot covariance of the probe runs instead of P. Its peak
        error is larger, but its simulated error is often half as large.
        """
        if order not in self._guesses and order <= self._weighted.rank:
            V, W = (M[:, :order] for M in self._weighted[1:])
            self._guesses[order] = [self._judged(V, biorthogonal(W, V))]
        return self.members(order) + self._guesses.get(order, [])

    def _judged(self, V: Array, W: Array) -> Judged:
        model = self._plant.projected(V, W)
        return model, self.probes.errors(model)

    def least_errors(self, order: int) -> Array:
        """The `Probes.errors` of the most accurate of the `guesses`."""
        return min((errors for _, errors in self.guesses(min(order, self.rank))), key=np.max)

    def error(self, order: int) -> float:
        """The simulated error of the better member, in its worst group of runs and time scale."""
        return float(self.members(min(order, self.rank))[0][1].max())

    def _bases(self, order: int) -> list[tuple[Array, Array]]:
        """The bases (V, W) of the truncation, if the rank allows, and of the Galerkin model."""
        V, W, U = (M[:, :order] for M in (*self._balancing[1:], self._directions))
        return [(V, biorthogonal(W, V)), (U, U)][self._balancing.rank < order :]

    def residualized(self, order: int) -> list[Model]:
        """The singular perturbation approximations that correspond to the `members`.

        The dropped states are set to their steady state for inputs in the middle of the range,
        instead of to 0.
        """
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
        """A small surrogate of the plant, and the surrogate's own simulated error.

        The surrogate is accurate enough to judge a model of this `order` with these
        `Probes.errors`, on each time scale that `errors` has a row for. If no projection is that
        accurate, the plant itself is returned.
        """
        allowed = np.maximum(_STAND_IN_ERROR_RATIO * errors.max(1).clip(max=1), MIN_RELATIVE_ERROR)
        first = math.ceil(math.log(order + 2, _STAND_IN_ORDER_RATIO)) + 1
        sizes = (round(_STAND_IN_ORDER_RATIO**k) for k in range(first, _MAX_STAND_IN_EXPONENT))
        for size in sorted({min(size, self.rank) for size in sizes}):
            for model, own in self.guesses(size):
                if (own[: len(allowed)].max(1) <= allowed).all():
                    return model, self.probes.simulated(own)
        return self.probes.plant, 0.0
