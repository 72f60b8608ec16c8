"""The data of a fit: runs of inputs and target outputs, and constraints on the model's form."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, TINY, Array
from ..errors import breakdowns
from ..stepping.model import Model
from ..stepping.runs import HeldRuns

#: Multiplications in one simulation of the training runs for a "small" fit, whose iterations take
#: about 0.05 s each. This is the unit of `DataSet.effort`.
_SMALL_FIT_PRODUCTS = 8e6
#: Variance added in every direction to the prior of an initial state, relative to the prior's
#: largest variance. It lets exact data determine a state that the inputs never excite.
_MIN_PRIOR_VARIANCE = 1e-4
#: Standard deviation of the sensor noise, relative to the output's, that is assumed when there are
#: too few samples to estimate it.
_DEFAULT_NOISE = 0.03


@dataclass(frozen=True)
class Runs:
    """Runs with piecewise constant inputs, and the outputs that a model should have in them.

    A "miss" is a residual: the model's output minus the target, after one step of one run.
    """

    held: HeldRuns
    #: The outputs after each step, as (steps, runs, targets). Many outputs may be represented by a
    #: few linear combinations that determine them all.
    targets: Array
    #: The weight of each residual, as (steps, runs, 1 or targets); 0 excludes a sample.
    weights: Array
    #: The matrix (outputs, targets) that maps residuals of the targets to residuals of the outputs,
    #: each relative to that output's variation about its mean.
    mix: Array
    #: The inputs w at the sampling times, for the term H w of the outputs. In a measured log these
    #: are the inputs of the following step, not those of the step that has just ended.
    feed: Array
    #: Weights of the samples from which each run's initial state is estimated, or None to use the
    #: initial states that the model stores.
    warm_up: Array | None = None
    #: The group number of each sample, as (steps, runs). If given, `error` is computed for each
    #: group separately, and the largest counts.
    groups: Array | None = None
    #: Factors (groups, outputs) that rescale a group's contribution to the overall error into the
    #: relative error within that group alone.
    factors: Array | float = 1

    def squares(self, misses: Array) -> Array:
        """The squared relative error of each output, given weighted residuals of the targets."""
        rows = misses.reshape(-1, misses.shape[-1])
        return abs(((self.mix @ (rows.T @ rows)) * self.mix).sum(1))

    def error(self, model: Model) -> float:
        """The largest relative simulation error over outputs and groups; inf on overflow."""
        return float(self.errors(model).max())

    def errors(self, model: Model) -> Array:
        """For each group of samples, the largest relative simulation error of any output."""
        misses = self.weights * self.misses(model)
        groups = np.zeros(misses.shape[:2], int) if self.groups is None else self.groups
        squares = [self.squares(misses[groups == k]) for k in range(groups.max() + 1)]
        worst = (self.factors * np.sqrt(squares)).max(1)
        return np.where(np.isnan(worst), math.inf, worst)

    def misses(self, model: Model) -> Array:
        """The unweighted residuals, a model's outputs minus the targets; NaN if it overflows."""
        try:
            if self.warm_up is not None:
                model = replace(model, starts=self.estimate_starts(model, self.warm_up))
            return self._misses(model, self.held.respond(model)[0])
        except breakdowns():
            return np.full(self.targets.shape, np.nan)

    def _misses(self, model: Model, X: Array) -> Array:
        return X @ model.C.T + self.feed @ model.H.T - self.targets

    def sensitivities(self, model: Model, weights: Array) -> Array:
        """Each run's Jacobian d(weighted outputs) / d(initial state), as (runs, samples, order)."""
        held, r, runs = self.held, model.order, len(self.held.starts)
        table = held.table(replace(model, G=0 * model.G))
        free = (
            held.forward(replace(model, starts=np.tile(x, (runs, 1))), table) for x in np.eye(r)
        )
        outputs = np.array([weights * (Z[1:, :, :r] @ model.C.T) for Z in free])
        return outputs.transpose(2, 1, 3, 0).reshape(runs, -1, r)

    def estimate_starts(self, model: Model, weights: Array, normalized: bool = False) -> Array:
        """The maximum a posteriori initial state of each run, from the samples with these weights.

        A few samples do not determine a slow or barely observable state, so a Gaussian prior is
        used. If the model's states are `normalized`, the prior is N(0, I). Otherwise it has the
        mean and covariance of the states along the runs, simulated from zero.
        """
        at_zero = replace(model, starts=np.zeros((len(self.held.starts), model.order)))
        X = self.held.respond(at_zero)[0]
        weights = weights * np.linalg.norm(self.mix, axis=0) * np.sqrt(self.weights.sum((0, 1)))
        visited, slopes = X[self.held.lengths > 0], self.sensitivities(model, weights)
        if not (np.isfinite(visited).all() and np.isfinite(slopes).all()):
            raise np.linalg.LinAlgError("the response overflows")
        mean, root = np.zeros(model.order), np.eye(model.order)
        if not normalized:
            mean, spread = visited.mean(0), np.atleast_2d(np.cov(visited.T, bias=True))
            root = np.linalg.cholesky(spread + (_MIN_PRIOR_VARIANCE * spread.max() or 1) * root)
        misses, starts = (weights * self._misses(model, X)).swapaxes(0, 1), []
        for A, miss, known in zip(slopes, misses, weights.swapaxes(0, 1) > 0, strict=True):
            A, outputs = A.reshape(*known.shape, -1).swapaxes(0, 1)[known.T], miss.T[known.T]
            starts.append(mean + root @ _most_probable(A @ root, -outputs - A @ mean))
        return np.array(starts)


def correlation_length(misses: Array) -> float:
    """The number of successive residuals that carry the information of one independent sample.

    This is (1 + c) / (1 - c), where c >= 0 is their autocorrelation at lag 1.
    """
    c = max(misses[1:] @ misses[:-1] / (misses @ misses + TINY), 0)
    return float((1 + c) / (1 - c))


def _most_probable(A: Array, b: Array) -> Array:
    """The maximum a posteriori z in b = A z + noise, for the prior z ~ N(0, s² I).

    s² = max(1, ‖b‖² / ‖A‖_F²), so the prior widens if b is too large for a unit variance. The noise
    variance is estimated from the least-squares residual, and is multiplied by that residual's
    `correlation_length`, as correlated samples carry less information.
    """
    U, sizes, Vt = np.linalg.svd(A, full_matrices=False)
    left = b - U @ (U.T @ b)
    noise = left @ left / max(len(b) - len(sizes), 1) * correlation_length(left) + EPS**2 * (b @ b)
    noise += _DEFAULT_NOISE**2 * (len(b) <= len(sizes))
    variance = max(b @ b / (sizes @ sizes + TINY), 1)
    return Vt.T @ (sizes / (sizes**2 + noise / variance + TINY) * (U.T @ b))


class Rest(NamedTuple):
    """A constraint on the fit: in the initial state, the `inputs` w give exactly the `targets`.

    All runs then share a single initial state.
    """

    inputs: Array
    targets: Array


@dataclass(frozen=True)
class DataSet:
    """The training and validation runs of a fit. It can be pickled for a worker process."""

    training: Runs
    validation: Runs
    #: The duration of a typical run. The fit's tuning constants give rates in units of 1 / horizon.
    horizon: float
    rest: Rest | None = None
    #: If given, each row of G must be a combination of this matrix's rows, and the origin of the
    #: states is never shifted. This keeps a model free of drift.
    input_span: Array | None = None
    #: Whether the feedthrough is an unknown of the fit.
    free_feedthrough: bool = False
    #: Whether the initial state of each training run is an unknown of the fit.
    free_starts: bool = False
    #: Floor on the eigenvalues of the covariances that precondition the descent, relative to the
    #: largest. Weakly excited directions then get short steps, which keeps a fit near a good
    #: initial guess and from fitting noise, but stalls a fit to exact data.
    faint: float = 1e-4

    def effort(self, order: int) -> float:
        """The estimated time of an iteration relative to that of a small fit, and at least 1."""
        held = self.training.held
        products = held.index.size + len(held.levels) * order
        return max(order * (order + held.w.shape[2]) * products / _SMALL_FIT_PRODUCTS, 1)
