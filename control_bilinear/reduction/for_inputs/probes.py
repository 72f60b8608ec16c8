"""Probe runs: a few cheap simulations of the reference, which estimate a model's errors.

They are cheap because their inputs take few distinct values, each of which needs one time-step
matrix.
"""

import numpy as np

from ..._linalg.matrices import Array
from ...stepping.model import Model
from .run_plan import TAIL_WEIGHT, Plan
from .scenario import Scenario
from .source import mean_squares, variations


class Probes:
    """The response of `plant` to the runs of `plan`, against which models are compared.

    Attributes
    ----------
    states
        The plant's states after each step, as (steps, runs, order).
    spread
        The RMS variation of each output about its mean; 0 for a constant output.
    units
        The RMS variation of each output within each group of runs, as (groups, outputs). Errors are
        divided by it, so it is infinite for a constant output.
    """

    def __init__(self, scenario: Scenario, plan: Plan, plant: Model, levels: Array) -> None:
        """`levels` is |C x0| for the initial state x0, which sets the outputs' rounding level."""
        self.scenario, self.plan, self.plant = scenario, plan, plant
        self.states = plan.held.respond(plant)[0]
        # The bound keeps the squares of the states finite too.
        self.is_finite = bool(abs(self.states).max() < 1e100)
        gains = np.column_stack([plant.C, plant.H[:, :-1], levels])
        both = np.concatenate([self.states, plan.held.w], axis=2)
        self.spread = variations(gains, both, plan.shares) if self.is_finite else 0 * levels
        #: The indices of the runs in each group; see `Scenario.groups`.
        self.groups = [np.flatnonzero(plan.groups == k) for k in range(plan.groups.max() + 1)]
        own = [self.spread]
        if len(self.groups) > 1 and self.is_finite:
            own = [variations(gains, both[:, runs], plan.shares[:, runs]) for runs in self.groups]
        least = np.where(self.spread > 0, scenario.least_variation * self.spread, np.inf)
        self.units = np.maximum(own, least)

    def errors(self, model: Model, states: Array | None = None) -> Array:
        """A model's relative RMS errors, as (time scales, groups, outputs).

        The time scales are those of `Plan.spans`. `states` is the model's response to the probe
        runs, if the caller has it already.
        """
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
        """The largest of these `errors`, leaving out the `Plan`'s tail, which test runs lack."""
        return float(errors[: len(self.scenario.spans)].max())

    def weighted(self, errors: Array) -> float:
        """The largest of these `errors`, with those in the `Plan`'s tail times √TAIL_WEIGHT."""
        return max(self.simulated(errors), TAIL_WEIGHT**0.5 * float(errors.max()))

    def peaks(self, model: Model) -> Array:
        """The model's largest absolute error in each output, over the probe runs."""
        gains, both = self._difference(model, None)
        rows = both[self.plan.shares > 0]
        return np.nan_to_num([abs(rows @ row).max() for row in gains], nan=np.inf, posinf=np.inf)

    def worst_designs(self, model: Model) -> Array:
        """The initial scaled inputs of one run per group, sorted by falling error of the model."""
        ranking = np.argsort(-self.errors(model).max((0, 2)), kind="stable")
        return self.plan.firsts[[self.groups[k][0] for k in ranking]]

    def _difference(self, model: Model, states: Array | None) -> tuple[Array, Array]:
        """The output errors as two factors, of the shapes (outputs, k) and (steps, runs, k)."""
        plant, held = self.plant, self.plan.held
        states = held.respond(model)[0] if states is None else states
        gains = np.hstack([plant.C, -model.C, plant.H - model.H])
        if len(gains) > gains.shape[1]:
            return gains, np.concatenate([self.states, states, held.w], axis=2)
        misses = self.states @ plant.C.T - states @ model.C.T + held.w @ (plant.H - model.H).T
        return np.eye(len(gains)), misses
