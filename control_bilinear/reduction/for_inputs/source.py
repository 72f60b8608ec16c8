"""Turns simulated runs into a fit's `DataSet`, with outputs scaled by their variation."""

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

#: Growth of the state within one run beyond which a plant counts as blowing up, and is refused.
BLOW_UP_FACTOR = 1e6
#: Weight of an output with a loose peak tolerance or none, where the output with the tightest
#: relative tolerance has the weight 1.
_MIN_OUTPUT_WEIGHT = 0.03
#: Output weights of 0.5 or more are rounded up to 1, so that similar tolerances give the same model
#: as a call that only names the order.
_FULL_WEIGHT_THRESHOLD = 0.5
#: Largest number of outputs for which each gets its own weight in each group of runs. Every such
#: output needs its own least-squares solve.
_MAX_WEIGHTED_OUTPUTS = 8


class Source:
    """The data that a fit needs from a bilinear or nonlinear plant. It can be pickled.

    Attributes
    ----------
    data
        The training and validation runs. Their targets are the outputs divided by their variation,
        or fewer linear combinations of those if there are more outputs than states.
    spread
        The RMS variation of each output about its mean; 0 if it is at rounding level.
    unmix, gains
        The plant's outputs are ``unmix @ targets + gains @ w``, for the scaled inputs w = (v, 1).
    """

    def __init__(self, scenario: Scenario, plans: list[Plan], feedthrough: Feedthrough) -> None:
        self.scenario, self.plans, self.feedthrough = scenario, plans, feedthrough

    def _take(self, X: list[Array], C: Array, level: Array, tol: Array | None) -> Array:
        """Set the attributes for the outputs y = C x + D u + offset + level.

        X holds the states of the training and of the validation runs. Outputs with tighter peak
        tolerances `tol` get more weight. Returns the matrix that maps x to the targets.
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
        self._emphasis[self._emphasis >= _FULL_WEIGHT_THRESHOLD] = 1
        units = self.spread / self._emphasis
        mix, C = thin(C / np.where(units > 0, units, np.inf)[:, None])
        self.unmix = units[:, None] * mix
        parts = zip(self.plans, both, [x @ C.T for x in X], sizes, strict=True)
        training, validation = (self._runs(terms, *each) for each in parts)
        self.data = DataSet(training, validation, self.scenario.horizon)
        return C

    def mixed(self, model: Model) -> Model:
        """Convert a model with the plant's outputs to one whose outputs are the fit's targets."""
        units = np.where(self.spread > 0, self.spread, np.inf)
        mix = np.linalg.pinv(self.unmix / units[:, None]) / units
        model = replace(model, C=mix @ model.C, H=mix @ (model.H - self.gains))
        is_homogeneous = self.feedthrough.is_homogeneous
        return next(at_rest(self.scenario.derived, model)) if is_homogeneous else model

    def unmixed(self, model: Model) -> Model:
        """Convert a model whose outputs are the fit's targets to one with the plant's outputs."""
        return replace(model, C=self.unmix @ model.C, H=self.unmix @ model.H + self.gains)

    def peaks(self, model: Model) -> Array:
        """The model's largest absolute error in each output, over training and validation runs."""
        parts, model = (self.data.training, self.data.validation), self.mixed(model)
        misses = np.vstack([runs.misses(model)[runs.weights.any(2)] for runs in parts])
        return np.nan_to_num([abs(misses @ row).max() for row in self.unmix], nan=np.inf)

    def worst_designs(self, model: Model) -> Array:
        """The initial scaled inputs of all runs, sorted by falling error of the model."""
        parts, model = (self.data.training, self.data.validation), self.mixed(model)
        errors = [runs.errors(model).reshape(len(runs.held.starts), -1).max(1) for runs in parts]
        firsts = np.vstack([plan.firsts for plan in self.plans])
        return firsts[np.argsort(-np.concatenate(errors), kind="stable")]

    def _runs(self, terms: Array, plan: Plan, both: Array, targets: Array, sizes: Array) -> Runs:
        """The `Runs` of one plan, with each group of runs weighted by 1 / its output variation."""
        held, groups, spans, shares, _ = plan
        # The tail's steps count as part of the last time scale.
        spans = np.minimum(spans, len(self.scenario.spans) - 1)
        mix = self.unmix * (self._emphasis / np.where(sizes > 0, sizes, np.inf))[:, None]
        cells, weights = groups * (spans[-1] + 1) + spans[:, None], np.sqrt(shares)[:, :, None]
        if not cells.any():
            return Runs(held, targets, weights, mix, held.w)
        parts = (np.flatnonzero(groups == k) for k in range(groups.max() + 1))
        own = np.array([variations(terms, both[:, k], shares[:, k]) for k in parts])
        own /= np.where(sizes > 0, sizes, 1)
        used = ratios = 1 / own.clip(self.scenario.least_variation)
        if len(own) == 1 or len(sizes) > min(
            _MAX_WEIGHTED_OUTPUTS, both.shape[2] - held.w.shape[2]
        ):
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
    """The smallest ratio of an output's tolerance `tol` to its variation `spread`."""
    return float((tol[spread > 0] / spread[spread > 0]).min())


def emphasis(spread: Array, tol: Array | None) -> Array:
    """The weight of each output's relative error: 1 for the tightest relative tolerance."""
    if tol is None or math.isinf(least := tightest(spread, tol)):
        return np.ones(len(spread))
    return (least * spread / tol).clip(_MIN_OUTPUT_WEIGHT)


def mean_squares(gains: Array, samples: Array, shares: Array) -> Array:
    """The mean square of each output ``gains[k] @ sample``, with the sample weights `shares`.

    If there are many outputs, a QR factorization of the samples avoids forming their time series.
    """
    rows = np.sqrt(shares / shares.sum()).reshape(-1, 1) * samples.reshape(shares.size, -1)
    if len(gains) > rows.shape[1]:
        rows = r_factor(rows)
    return np.asarray(np.linalg.norm(rows @ gains.T, axis=0) ** 2)


def variations(gains: Array, samples: Array, shares: Array) -> Array:
    """The weighted RMS of y - mean(y), for y = gains @ sample; 0 if it is at rounding level."""
    rows, weights = samples.reshape(shares.size, -1), shares.ravel() / shares.sum()
    sizes = np.sqrt(mean_squares(gains, rows - weights @ rows, shares))
    return np.where(is_still(sizes, abs(gains) @ np.sqrt(weights @ rows**2)), 0, sizes)


def thin(C: Array) -> tuple[Array, Array]:
    """Factors Q and R with C = Q R, where Q' Q = I and R has no more rows than columns."""
    if len(C) <= C.shape[1]:
        return np.eye(len(C)), C
    # Row sorting and column pivoting keep the relative accuracy of rows with tiny entries.
    order = np.argsort(-abs(C).max(1))
    mix, rows, columns = la.qr(C[order], mode="economic", pivoting=True)
    return mix[np.argsort(order)], rows[:, np.argsort(columns)]
