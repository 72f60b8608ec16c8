"""A bilinear plant as a source of runs: the data set, and the limits on a model's poles."""

import functools
import math
from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array, dense, is_symmetric
from ...errors import UnstableSystemError
from ...fitting.data import DataSet, Rest, Runs
from ...fitting.output_error import is_still
from ...stability.cycles import inputs_at
from ...stability.poles import PoleLimits
from ...stepping.model import Model
from ...stepping.runs import HeldRuns
from ...system.bilinear import BilinearSS
from .reference import PlantPoles, Reference, as_model, thin
from .run_plan import held_runs
from .scenario import Purpose, Scenario

#: Growth by more than this factor within a run is no response to fit.
_BLOW_UP = 1e6
#: An output with a loose tolerance or none still has this share of the weight of the tightest.
_LEAST_EMPHASIS = 0.03
#: From this share on it counts fully, so that like tolerances give the model of that plain order.
_ALIKE = 0.5
#: Up to so many outputs have weights of their own in each group; each costs a least squares.
_OWN_WEIGHTS = 8


class PlantData:
    """All that the methods see of the plant. It can be sent to another process.

    Attributes
    ----------
    data, limits
        What the fit takes. The targets are the outputs over their variation, or fewer
        combinations of them if there are more outputs than states.
    plant, poles
        The reference about `origin`, with the targets as its outputs; and its rightmost poles.
    spread, is_still
        The root mean square of each output's variation, and whether that is only rounding.
    unmix, D, offset
        The true outputs are ``unmix @ targets + D @ u + offset``.
    states
        The plant's states in the training runs.
    energy
        The plant's mass matrix, if it is symmetric and the reference has kept it.
    is_homogeneous
        Whether the runs start from zero and the plant has no drift, so that the model gets none.
    """

    def __init__(
        self, sys: BilinearSS, scenario: Scenario, reference: Reference, tol: Array | None = None
    ) -> None:
        """With `tol`, the outputs count by those tolerances, and not all alike."""
        self.scenario, self.is_homogeneous = scenario, scenario.from_rest and not sys.drift.any()
        scaling, E = scenario.derived, reference.dynamics.E
        plant = as_model(reference.dynamics, scaling, reference.starts[: len(scenario.starts)])
        self.energy = dense(E) if E is not None and is_symmetric(E) else None
        self.poles = PlantPoles(plant.F, scenario, sys if reference.is_compressed else None)
        region, horizon = scenario.region, scenario.horizon
        inputs = functools.partial(inputs_at, region)
        self.limits = PoleLimits(region.bilinear, horizon, self.poles.abscissa, inputs)
        self._refuse_growth()
        held, self._firsts = held_runs(scenario, plant)
        X = [self._finite(plant, part) for part in held]
        shares, gains = [self._shares(part) for part in held], (plant.C, sys.D @ scaling.to_u)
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
        self.origin = X[0].mean((0, 1)) * (not self.is_homogeneous)
        self.D, self.offset = sys.D, sys.offset + plant.C @ self.origin
        self._emphasis = np.ones(len(plant.C))
        if tol is not None and (tightest := self.tightest(tol)) < math.inf:
            emphasis = (tightest * self.spread / tol).clip(_LEAST_EMPHASIS)
            self._emphasis = np.where(emphasis < _ALIKE, emphasis, 1)
        units = self.spread / self._emphasis
        mix, C = thin(plant.C / np.where(self.is_still, np.inf, units)[:, None])
        self.unmix = units[:, None] * mix
        self.plant = replace(plant.about(self.origin), C=C, H=np.zeros((len(C), plant.G.shape[1])))
        self.states = X[0] - self.origin
        runs = [self._runs(gains, *each) for each in zip(held, X, shares, sizes, strict=True)]
        rest = Rest(scaling.to_w[:, -1], C @ self.plant.starts[0]) if scenario.from_rest else None
        span = scaling.to_u if self.is_homogeneous else None
        self.data = DataSet(runs[0], runs[1], scenario.horizon, rest, span)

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
        counts = held.lengths.cumsum(0) - held.lengths / 1e6 > self.scenario.counts_from
        counts[-2:] = True
        cells, shares = self.scenario.cells(Purpose.TRAINING, *counts.shape), counts * held.lengths
        totals = np.bincount(cells.ravel(), shares.ravel())
        return shares / np.where(counts, totals[cells], 1) / np.count_nonzero(totals)

    def _runs(
        self, gains: tuple[Array, Array], held: HeldRuns, X: Array, shares: Array, sizes: Array
    ) -> Runs:
        """The runs as the fit takes them, with each group weighed by its own variation."""
        scenario, targets = self.scenario, (X - self.origin) @ self.plant.C.T
        mix = self.unmix * (self._emphasis / np.where(sizes > 0, sizes, np.inf))[:, None]
        cells = scenario.cells(Purpose.TRAINING, *shares.shape)
        groups = cells[0] // len(scenario.spans)
        weights = np.sqrt(shares)[:, :, None]
        if not cells.any():
            return Runs(held, targets, weights, mix, held.w)
        parts = (np.flatnonzero(groups == k) for k in range(groups.max() + 1))
        own = np.array([_variations(*gains, X[:, k], held.w[:, k], shares[:, k]) for k in parts])
        used = ratios = 1 / (own / np.where(sizes > 0, sizes, 1)).clip(scenario.least_variation)
        if len(sizes) > min(_OWN_WEIGHTS, self.plant.order):
            used = np.exp(np.log(ratios[:, ~self.is_still]).mean(1, keepdims=True))
        factors = np.repeat(ratios / used, len(scenario.spans), axis=0)
        factors *= math.sqrt(len(np.unique(cells[shares > 0])))
        return Runs(held, targets, weights * used[groups], mix, held.w, None, cells, factors)

    def _refuse_growth(self) -> None:
        scenario, point = self.scenario, self.poles.weakest
        rate, u = self.poles.abscissa(point), scenario.scaling.unscaled(point)
        evidence = f"at u = {u} it has a pole at real part {rate:.3g}"
        if scenario.until_settled and rate * scenario.horizon > 1:
            raise UnstableSystemError(
                f"the plant itself blows up in the range {scenario.inputs}, so it never settles: "
                f"{evidence}. Narrow the range, or give a finite TimeWindow."
            )
        if rate * scenario.horizon > math.log(_BLOW_UP):
            raise self._blow_up(evidence)

    def _finite(self, plant: Model, held: HeldRuns) -> Array:
        """The plant's states. One run may be far above the others because it insulates well."""
        X = held.respond(plant)[0]
        peaks = abs(X).max((0, 2))
        if not peaks.max() <= _BLOW_UP * np.median(peaks[peaks != 0] if peaks.any() else 0):
            k = np.argmax(peaks, keepdims=True)
            starts = 0 * plant.starts + X[abs(X[:, k[0]]).max(1).argmax(), k] / peaks[k]
            free = held.some(k).respond(replace(plant, G=0 * plant.G, starts=starts))[0]
            if not abs(free).max() <= math.sqrt(_BLOW_UP):
                raise self._blow_up("its response to some of these inputs grows a millionfold")
        return X

    def _blow_up(self, evidence: str) -> UnstableSystemError:
        return UnstableSystemError(
            f"the plant itself blows up within {self.scenario.horizon:.4g} s in the range "
            f"{self.scenario.inputs}: {evidence}. Narrow the range, or shorten the window."
        )


def _variations(C: Array, D: Array, X: Array, w: Array, shares: Array) -> Array:
    """The root mean square of y - mean(y), for y = C x + D w; 0 if that is only rounding."""
    gains, shares = np.hstack([C, D]), shares.ravel() / shares.sum()
    both = np.concatenate([X, w], axis=2).reshape(-1, gains.shape[1])
    centred = np.sqrt(shares)[:, None] * (both - shares @ both)
    if len(C) > both.shape[1]:
        centred = np.linalg.qr(centred, mode="r")
    sizes = np.linalg.norm(centred @ gains.T, axis=0)
    return np.where(is_still(sizes, abs(gains) @ np.sqrt(shares @ both**2)), 0, sizes)
