"""A plant's runs as the data set of a fit, in which each output counts by its own variation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._linalg.matrices import Array
from ...fitting.data import DataSet, Runs
from ...fitting.output_error import is_still
from ...stability.cycles import Cycle
from ...stability.poles import PoleLimits
from ...stepping.model import Model
from ...stepping.runs import HeldRuns
from .reference import thin
from .run_plan import Plan
from .scenario import Purpose, Scenario

#: Growth by more than this factor within a run is no response to fit.
BLOW_UP = 1e6
#: An output with a loose tolerance or none still has this share of the weight of the tightest.
_LEAST_EMPHASIS = 0.03
#: From this share on it counts fully, so that like tolerances give the model of that plain order.
_ALIKE = 0.5
#: Up to so many outputs have weights of their own in each group; each costs a least squares.
_OWN_WEIGHTS = 8


class Source:
    """All that the fit and its test see of a plant of any kind. It can be sent to a process.

    Attributes
    ----------
    data, limits
        What the fit takes. The targets are the outputs over their variation, or fewer
        combinations of them if there are more outputs than states.
    weakest
        The point of the range at which the plant is least stable, and its `abscissa` the largest.
    spread, is_still
        The root mean square of each output's variation, and whether that is only rounding.
    unmix, D, offset
        The true outputs are ``unmix @ targets + D @ u + offset``.
    states, starts
        The plant's states in the training runs and at their starts, less `origin`.
    is_homogeneous
        Whether the runs start from zero and the plant has no drift, so that the model gets none.
    """

    origin: Array
    states: Array
    starts: Array

    def __init__(
        self, scenario: Scenario, abscissa: Callable[[Array], float], weakest: Array
    ) -> None:
        self.scenario, self.abscissa, self.weakest = scenario, abscissa, weakest
        inputs = scenario.region.inputs_at
        self.limits = PoleLimits(scenario.region.bilinear, scenario.horizon, abscissa, inputs)
        self.is_homogeneous = False

    def _take(
        self,
        plan: Plan,
        X: list[Array],
        origin: Array,
        output: tuple[Array, Array, Any],
        tol: Array | None,
    ) -> Array:
        """Make the data set for the `output` (C, D, offset). Return the targets' C, in x - origin.

        With `tol`, the outputs count by those tolerances, and not all alike.
        """
        scenario, (held, self._firsts), (C, D, offset) = self.scenario, plan, output
        shares, gains = [self._shares(part) for part in held], (C, D @ scenario.derived.to_u)
        sizes = [
            _variations(*gains, x, part.w, share)
            for x, part, share in zip(X, held, shares, strict=True)
        ]
        self.spread, self.is_still = sizes[0], sizes[0] == 0
        if self.is_still.all():
            raise ValueError(
                f"no output moves under the inputs {scenario.inputs}, so there is nothing to "
                "reduce. Check B, C and the range; a plant with B = 0 needs initial_states."
            )
        self.D, self.offset = D, offset + C @ origin
        self._emphasis = np.ones(len(C))
        if tol is not None and (tightest := self.tightest(tol)) < math.inf:
            emphasis = (tightest * self.spread / tol).clip(_LEAST_EMPHASIS)
            self._emphasis = np.where(emphasis < _ALIKE, emphasis, 1)
        units = self.spread / self._emphasis
        mix, C = thin(C / np.where(self.is_still, np.inf, units)[:, None])
        self.unmix = units[:, None] * mix
        parts = zip(held, X, [(x - origin) @ C.T for x in X], shares, sizes, strict=True)
        runs = [self._runs(gains, *each) for each in parts]
        self.data = DataSet(runs[0], runs[1], scenario.horizon)
        return C

    def grows_under(self, cycle: Cycle) -> bool:
        """Whether the plant is known to grow under this input, or under one that it leads to."""
        return False

    def tightest(self, tol: Array) -> float:
        """The smallest of these tolerances for the outputs, over the output's variation."""
        return float((tol[~self.is_still] / self.spread[~self.is_still]).min())

    def peaks(self, model: Model) -> Array:
        """The largest miss of each output in the training and validation runs."""
        parts = self.data.training, self.data.validation
        misses = np.vstack([runs.misses(model)[runs.weights.any(2)] for runs in parts])
        return np.nan_to_num([abs(misses @ row).max() for row in self.unmix], nan=np.inf)

    def worst_designs(self, model: Model) -> Array:
        """The caller's inputs in each design of those runs, from a model's worst to its best."""
        parts, spans = (self.data.training, self.data.validation), len(self.scenario.spans)
        errors = np.concatenate([runs.errors(model).reshape(-1, spans).max(1) for runs in parts])
        v = self._firsts[np.argsort(-errors, kind="stable")]
        first = np.unique(v[:, self.scenario.designs.columns], axis=0, return_index=True)[1]
        return self.scenario.scaling.unscaled(v[np.sort(first)])

    def _shares(self, held: HeldRuns) -> Array:
        """The weight of each sample: by its duration, with the same sum in each group and span."""
        counts = held.lengths.cumsum(0) - held.lengths / 1e6 >= self.scenario.counts_from
        counts[-2:] = True
        shares = counts * np.where(held.lengths > 0, held.lengths, held.lengths[1:].max(0))
        cells = self.scenario.cells(Purpose.TRAINING, *counts.shape)
        totals = np.bincount(cells.ravel(), shares.ravel())
        return shares / np.where(counts, totals[cells], 1) / np.count_nonzero(totals)

    def _runs(
        self,
        gains: tuple[Array, Array],
        held: HeldRuns,
        X: Array,
        targets: Array,
        shares: Array,
        sizes: Array,
    ) -> Runs:
        """The runs as the fit takes them, with each group weighed by its own variation."""
        scenario = self.scenario
        mix = self.unmix * (self._emphasis / np.where(sizes > 0, sizes, np.inf))[:, None]
        cells = scenario.cells(Purpose.TRAINING, *shares.shape)
        groups = cells[0] // len(scenario.spans)
        weights = np.sqrt(shares)[:, :, None]
        if not cells.any():
            return Runs(held, targets, weights, mix, held.w)
        parts = (np.flatnonzero(groups == k) for k in range(groups.max() + 1))
        own = np.array([_variations(*gains, X[:, k], held.w[:, k], shares[:, k]) for k in parts])
        used = ratios = 1 / (own / np.where(sizes > 0, sizes, 1)).clip(scenario.least_variation)
        if len(sizes) > min(_OWN_WEIGHTS, X.shape[2]):
            used = np.exp(np.log(ratios[:, ~self.is_still]).mean(1, keepdims=True))
        factors = np.repeat(ratios / used, len(scenario.spans), axis=0)
        factors *= math.sqrt(len(np.unique(cells[shares > 0])))
        return Runs(held, targets, weights * used[groups], mix, held.w, None, cells, factors)


def _variations(C: Array, D: Array, X: Array, w: Array, shares: Array) -> Array:
    """The root mean square of y - mean(y), for y = C x + D w; 0 if that is only rounding."""
    gains, shares = np.hstack([C, D]), shares.ravel() / shares.sum()
    both = np.concatenate([X, w], axis=2).reshape(-1, gains.shape[1])
    centred = np.sqrt(shares)[:, None] * (both - shares @ both)
    if len(C) > both.shape[1]:
        centred = np.linalg.qr(centred, mode="r")
    sizes = np.linalg.norm(centred @ gains.T, axis=0)
    return np.where(is_still(sizes, abs(gains) @ np.sqrt(shares @ both**2)), 0, sizes)
