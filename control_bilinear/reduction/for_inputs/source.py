"""A plant's runs as the data set of a fit, in which each output counts by its own variation."""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import Array, r_factor
from ...fitting.data import DataSet, Runs
from ...fitting.output_error import is_still
from ...stepping.model import Model
from .run_plan import Plan
from .scenario import Scenario
from .translate import Feedthrough, at_rest

#: Growth by more than this factor within a run is no response to fit.
BLOW_UP = 1e6
#: An output with a loose tolerance or none still has this share of the weight of the tightest.
_LEAST_EMPHASIS = 0.03
#: From this share on it counts fully, so that like tolerances give the model of that plain order.
_ALIKE = 0.5
#: Up to so many outputs have weights of their own in each group; each costs a least squares.
_OWN_WEIGHTS = 8


class Source:
    """All that the fit sees of a plant of any kind. It can be sent to a process.

    Attributes
    ----------
    data
        What the fit takes. The targets are the outputs over their variation, or fewer
        combinations of them if there are more outputs than states.
    spread
        The root mean square of each output's variation; 0 if that is only rounding.
    unmix, gains
        The true outputs are ``unmix @ targets + gains @ w``.
    """

    def __init__(self, scenario: Scenario, plans: list[Plan], feedthrough: Feedthrough) -> None:
        self.scenario, self.plans, self.feedthrough = scenario, plans, feedthrough

    def _take(self, X: list[Array], C: Array, level: Array, tol: Array | None) -> Array:
        """Make the data set for the outputs C x + level, beside D u. Return the targets' C.

        With `tol`, the outputs count by those tolerances, and not all alike.
        """
        self.gains = self.feedthrough.gains(self.scenario.derived)
        terms = np.column_stack([C, self.gains[:, :-1], level])
        self.gains[:, -1] += level
        both = [np.concatenate([x, plan.held.w], 2) for x, plan in zip(X, self.plans, strict=True)]
        sizes = [
            variations(terms, z, plan.shares) for z, plan in zip(both, self.plans, strict=True)
        ]
        self.spread = sizes[0]
        refuse_stillness(self.spread, self.scenario)
        self._emphasis = emphasis(self.spread, tol)
        self._emphasis[self._emphasis >= _ALIKE] = 1
        units = self.spread / self._emphasis
        mix, C = thin(C / np.where(units > 0, units, np.inf)[:, None])
        self.unmix = units[:, None] * mix
        parts = zip(self.plans, both, [x @ C.T for x in X], sizes, strict=True)
        training, validation = (self._runs(terms, *each) for each in parts)
        self.data = DataSet(training, validation, self.scenario.horizon)
        return C

    def mixed(self, model: Model) -> Model:
        """A model of the plant's outputs as one of the targets."""
        units = np.where(self.spread > 0, self.spread, np.inf)
        mix = np.linalg.pinv(self.unmix / units[:, None]) / units
        model = replace(model, C=mix @ model.C, H=mix @ (model.H - self.gains))
        is_homogeneous = self.feedthrough.is_homogeneous
        return next(at_rest(self.scenario.derived, model)) if is_homogeneous else model

    def unmixed(self, model: Model) -> Model:
        """A model of the targets as one of the plant's outputs."""
        return replace(model, C=self.unmix @ model.C, H=self.unmix @ model.H + self.gains)

    def peaks(self, model: Model) -> Array:
        """The largest miss of each output in the training and validation runs."""
        parts, model = (self.data.training, self.data.validation), self.mixed(model)
        misses = np.vstack([runs.misses(model)[runs.weights.any(2)] for runs in parts])
        return np.nan_to_num([abs(misses @ row).max() for row in self.unmix], nan=np.inf)

    def worst_designs(self, model: Model) -> Array:
        """The first coordinates of those runs, from a model's worst design to its best."""
        parts, model = (self.data.training, self.data.validation), self.mixed(model)
        errors = [runs.errors(model).reshape(len(runs.held.starts), -1).max(1) for runs in parts]
        firsts = np.vstack([plan.firsts for plan in self.plans])
        return firsts[np.argsort(-np.concatenate(errors), kind="stable")]

    def _runs(self, terms: Array, plan: Plan, both: Array, targets: Array, sizes: Array) -> Runs:
        """The runs as the fit takes them, with each group weighed by its own variation."""
        held, groups, spans, shares, _ = plan
        spans = np.minimum(spans, len(self.scenario.spans) - 1)  # a tail belongs to the last
        mix = self.unmix * (self._emphasis / np.where(sizes > 0, sizes, np.inf))[:, None]
        cells, weights = groups * (spans[-1] + 1) + spans[:, None], np.sqrt(shares)[:, :, None]
        if not cells.any():
            return Runs(held, targets, weights, mix, held.w)
        parts = (np.flatnonzero(groups == k) for k in range(groups.max() + 1))
        own = np.array([variations(terms, both[:, k], shares[:, k]) for k in parts])
        used = ratios = 1 / (own / np.where(sizes > 0, sizes, 1)).clip(
            self.scenario.least_variation
        )
        if len(own) == 1 or len(sizes) > min(_OWN_WEIGHTS, both.shape[2] - held.w.shape[2]):
            used = np.exp(np.log(ratios[:, self.spread > 0]).mean(1, keepdims=True))
        factors = np.repeat(ratios / used, spans[-1] + 1, axis=0)
        factors /= math.sqrt(np.bincount(cells.ravel(), shares.ravel()).max())
        return Runs(held, targets, weights * used[groups], mix, held.w, None, cells, factors)


def refuse_stillness(spread: Array, scenario: Scenario) -> None:
    """Raise if no output moves."""
    if not spread.any():
        raise ValueError(
            f"no output moves under the inputs {scenario.inputs}, so there is nothing to "
            "reduce. Check B, C and the range; a plant with B = 0 needs initial_states."
        )


def tightest(spread: Array, tol: Array) -> float:
    """The smallest of these tolerances for the outputs, over the output's variation."""
    return float((tol[spread > 0] / spread[spread > 0]).min())


def emphasis(spread: Array, tol: Array | None) -> Array:
    """How much each output's relative error counts: 1 for that with the tightest tolerance."""
    if tol is None or math.isinf(least := tightest(spread, tol)):
        return np.ones(len(spread))
    return (least * spread / tol).clip(_LEAST_EMPHASIS)


def mean_squares(gains: Array, samples: Array, shares: Array) -> Array:
    """The weighted mean square of each ``gains[k] @ sample``, without forming thousands of them."""
    rows = np.sqrt(shares / shares.sum()).reshape(-1, 1) * samples.reshape(shares.size, -1)
    if len(gains) > rows.shape[1]:
        rows = r_factor(rows)
    return np.asarray(np.linalg.norm(rows @ gains.T, axis=0) ** 2)


def variations(gains: Array, samples: Array, shares: Array) -> Array:
    """The root mean square of y - mean(y), for y = gains @ sample; 0 if that is only rounding."""
    rows, weights = samples.reshape(shares.size, -1), shares.ravel() / shares.sum()
    sizes = np.sqrt(mean_squares(gains, rows - weights @ rows, shares))
    return np.where(is_still(sizes, abs(gains) @ np.sqrt(weights @ rows**2)), 0, sizes)


def thin(C: Array) -> tuple[Array, Array]:
    """Two factors of C, of which the second has no more rows than columns."""
    if len(C) <= C.shape[1]:
        return np.eye(len(C)), C
    # With the rows sorted and the columns pivoted, a tiny row keeps its digits.
    order = np.argsort(-abs(C).max(1))
    mix, rows, columns = la.qr(C[order], mode="economic", pivoting=True)
    return mix[np.argsort(order)], rows[:, np.argsort(columns)]
