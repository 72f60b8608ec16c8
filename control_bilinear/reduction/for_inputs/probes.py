"""A few runs of the reference with few input levels, which show cheaply how good a model is."""

import numpy as np

from ..._linalg.matrices import Array
from ...stepping.model import Model
from .run_plan import TAIL_WEIGHT, Plan
from .scenario import Scenario
from .source import mean_squares, variations


class Probes:
    """The response of `plant` to the runs of a plan.

    Attributes
    ----------
    states
        The plant's states after each step, as (steps, runs, order).
    spread
        The root mean square of each output's variation; 0 if it never moves.
    units
        What the errors (groups, outputs) are divided by: the variation in that group of runs. It is
        infinite for an output that never moves.
    """

    def __init__(self, scenario: Scenario, plan: Plan, plant: Model, levels: Array) -> None:
        """`levels` are the sizes of the outputs at the plant's zero state, for their rounding."""
        self.scenario, self.plan, self.plant = scenario, plan, plant
        self.states = plan.held.respond(plant)[0]
        self.is_finite = bool(abs(self.states).max() < 1e100)  # so that squares are finite too
        gains = np.column_stack([plant.C, plant.H[:, :-1], levels])
        both = np.concatenate([self.states, plan.held.w], axis=2)
        self.spread = variations(gains, both, plan.shares) if self.is_finite else 0 * levels
        #: The runs that share one design; all runs, if there are no parameters.
        self.groups = [np.flatnonzero(plan.groups == k) for k in range(plan.groups.max() + 1)]
        own = [self.spread]
        if len(self.groups) > 1 and self.is_finite:
            own = [variations(gains, both[:, runs], plan.shares[:, runs]) for runs in self.groups]
        least = np.where(self.spread > 0, scenario.least_variation * self.spread, np.inf)
        self.units = np.maximum(own, least)

    def errors(self, model: Model, states: Array | None = None) -> Array:
        """A model's simulated errors (spans, groups, outputs). Its `states` may be known."""
        plan, gains, both = self.plan, *self._difference(model, states)
        errors = np.zeros((plan.spans.max() + 1, *self.units.shape))
        if not np.isfinite(both).all():
            return errors + np.inf
        for span in np.unique(plan.spans[plan.shares.any(1)]):
            rows, shares = both[plan.spans == span], plan.shares[plan.spans == span]
            for group, runs in enumerate(self.groups):
                errors[span, group] = mean_squares(gains, rows[:, runs], shares[:, runs])
        return np.nan_to_num(np.sqrt(errors) / self.units, nan=np.inf, posinf=np.inf)

    def simulated(self, errors: Array) -> float:
        """The largest of these errors outside the tail, which the final test does not have."""
        return float(errors[: len(self.scenario.spans)].max())

    def weighted(self, errors: Array) -> float:
        """The largest of these errors, of which the tail's count by its weight."""
        return max(self.simulated(errors), TAIL_WEIGHT**0.5 * float(errors.max()))

    def peaks(self, model: Model) -> Array:
        """A model's largest miss of each output."""
        gains, both = self._difference(model, None)
        rows = both[self.plan.shares > 0]
        return np.nan_to_num([abs(rows @ row).max() for row in gains], nan=np.inf, posinf=np.inf)

    def worst_designs(self, model: Model) -> Array:
        """The first coordinates of a run of each group, from a model's worst group to its best."""
        ranking = np.argsort(-self.errors(model).max((0, 2)), kind="stable")
        return self.plan.firsts[[self.groups[k][0] for k in ranking]]

    def _difference(self, model: Model, states: Array | None) -> tuple[Array, Array]:
        """Two factors of the misses: the gains (outputs, columns), and (steps, runs, columns)."""
        plant, held = self.plant, self.plan.held
        states = held.respond(model)[0] if states is None else states
        gains = np.hstack([plant.C, -model.C, plant.H - model.H])
        if len(gains) > gains.shape[1]:
            return gains, np.concatenate([self.states, states, held.w], axis=2)
        misses = self.states @ plant.C.T - states @ model.C.T + held.w @ (plant.H - model.H).T
        return np.eye(len(gains)), misses
