"""Linear regression on past inputs and outputs: ARX models and subspace identification.

The samples are treated as evenly spaced, which is accurate enough for diagnosing a log and for the
initial guess of a fit.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import TINY, Array
from .._runtime.lazy import cached_property
from ..fitting.records import Record
from ..stepping.model import Model

#: Number of past samples of each signal in an ARX model. A short log gets fewer.
_MAX_LAGS = 10
#: Samples that a regression needs per coefficient; this limits the lags for a short log.
_SAMPLES_PER_COEFFICIENT = 6
#: Maximum number of outputs in a regression. More are replaced by their leading principal
#: components.
_MAX_OUTPUTS = 6
#: Relative singular value below which a regression treats its matrix as rank deficient.
_RANK_TOLERANCE = 1e-7
#: Smallest modulus of a discrete-time pole in an initial guess. A faster mode dies out within one
#: sample, and the log cannot show it.
_MIN_POLE_MODULUS = 0.02


class Signals:
    """All records of a log stacked into one table for regressions, with a row for each sample.

    Attributes
    ----------
    v
        The scaled inputs, as (samples, inputs).
    y
        The standardized outputs, or their principal components. Missing values are interpolated.
    known
        Whether all outputs were measured in each row; or any output, if most rows are incomplete.
    mix, centre
        The matrix and the mean in ``y = (outputs - centre) @ mix``.
    age
        The index of each row within its own run.
    step, lags
        The median sampling interval, and the number of past samples in an ARX model.
    """

    def __init__(self, records: Sequence[Record]) -> None:
        outputs = np.vstack([record.outputs for record in records])
        self.v = np.vstack([record.inputs for record in records])
        self.known, self.centre = ~np.isnan(outputs).any(1), np.nanmean(outputs, 0)
        self.age = np.concatenate([np.arange(len(record.times)) for record in records])
        self.step = float(np.median(np.concatenate([np.diff(record.times) for record in records])))
        self.mix = np.diag(1 / (np.nanstd(outputs, 0) + TINY))
        self.y = (
            np.column_stack([interpolated(row) for row in (outputs - self.centre).T]) @ self.mix
        )
        if len(self.mix) > _MAX_OUTPUTS:
            axes = la.svd(self.y, full_matrices=False)[2][:_MAX_OUTPUTS].T
            self.y, self.mix = self.y @ axes, self.mix @ axes
        if self.known.mean() < 0.5:  # the outputs are sampled at different rates
            self.known = ~np.isnan(outputs).all(1)
        affordable = len(self.v) // (_SAMPLES_PER_COEFFICIENT * self.both.shape[1])
        self.lags = int(np.clip(min(affordable, (self.age.max() + 1) // 4), 1, _MAX_LAGS))

    @property
    def both(self) -> Array:
        """The table [y, v] of the outputs and the inputs side by side."""
        return np.hstack([self.y, self.v])

    def rows(self, lags: int) -> Array:
        """The indices of the measured rows with at least `lags` earlier samples in their run."""
        return np.flatnonzero(self.known & (self.age >= lags))

    @cached_property
    def slowest_pole(self) -> float:
        """The largest modulus of a pole of the ARX model."""
        rows, p = self.rows(self.lags), self.y.shape[1]
        X = np.hstack([past(self.y, rows, self.lags), past(self.v, rows, self.lags, 0)])
        companion = np.eye(p * self.lags, k=-p)
        companion[:p] = regress(X, self.y[rows])[0][: p * self.lags].T
        return float(abs(np.linalg.eigvals(companion)).max())

    def state_space(
        self, order: int, bilinear: int, hidden: Array, feedthrough: bool = True
    ) -> Model:
        """An initial guess by predictor-based subspace identification, valid under feedback too.

        The states are the combinations of past samples that best predict the next outputs. The
        first `bilinear` inputs get a bilinear term, and the rows in the mask `hidden` are not used.
        The model's outputs are the standardized `y`, and it has no initial states.
        """
        lags, (y, v) = self.lags, (self.y, self.v)
        z = np.hstack([y, v, *(y * v[:, [k]] for k in range(bilinear))])
        rows = np.flatnonzero(self.age >= lags)
        if len(rows := rows[~past(hidden, rows, lags, 0).any(1)]) <= order:
            raise np.linalg.LinAlgError("the log is too short for a guess of this order")
        history, direct = past(z, rows, lags), v[rows, : v.shape[1] * feedthrough]
        markov = regress(np.hstack([history, direct]), y[rows])[0][: history.shape[1]]
        width = z.shape[1]
        ahead = np.hstack(
            [history[:, : (lags - k) * width] @ markov[k * width :] for k in range(lags)]
        )
        X = la.svd(ahead - ahead.mean(0), full_matrices=False)[0][:, :order] * np.sqrt(len(rows))
        if X.shape[1] < order:
            raise np.linalg.LinAlgError("the lags are too few for a guess of this order")
        gains, innovations = regress(np.hstack([X, direct]), y[rows])
        now = np.flatnonzero(np.diff(rows) == 1)
        products = [X[now] * v[rows[now], k, None] for k in range(bilinear)]
        regressors = np.hstack([X[now], *products, innovations[now], v[rows[now]]])
        steps = regress(regressors, X[now + 1])[0].T
        A, *N = np.split(steps[:, : order * (1 + bilinear)], 1 + bilinear, axis=1)
        F = np.array([_logarithm(A), *((_logarithm(A + M) - _logarithm(A - M)) / 2 for M in N)])
        integral = la.expm(np.eye(2 * order, k=order) + la.block_diag(F[0], 0 * A))[:order, order:]
        G = np.linalg.solve(integral, steps[:, -1 - v.shape[1] :])
        H = np.zeros((y.shape[1], G.shape[1]))
        H[:, : direct.shape[1]], H[:, -1] = gains[order:-1].T, gains[-1]
        return Model(F / self.step, G / self.step, gains[:order].T, H, np.zeros((0, order)))


def interpolated(samples: Array) -> Array:
    """The samples with each NaN replaced by linear interpolation between its neighbours."""
    known = np.flatnonzero(~np.isnan(samples))
    return np.interp(np.arange(len(samples)), known, samples[known])


def past(signals: Array, rows: Array, last: int, first: int = 1) -> Array:
    """Lagged regressors: for each index in `rows`, the `signals` at the lags `first` to `last`.

    `signals` is (samples, count), and the result is (rows, lags * count), most recent lag first.
    """
    table = signals[rows[:, None] - np.arange(first, last + 1)]
    return table.reshape(len(rows), math.prod(table.shape[1:]))


def regress(X: Array, Y: Array, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
    """Fit Y ≈ [X, 1] @ coefficients in the given `rows`; return those and all rows' residuals."""
    X = np.column_stack([X, np.ones(len(X))])
    coefficients = la.lstsq(X[rows], Y[rows], cond=_RANK_TOLERANCE, lapack_driver="gelsy")[0]
    return coefficients, Y - X @ coefficients


def robust_deviation(samples: Array) -> float:
    """The standard deviation of zero-mean Gaussian samples, from their median absolute value."""
    return 1.4826 * float(np.median(abs(samples)))


def _logarithm(A: Array) -> Array:
    """A real matrix logarithm, which converts a discrete-time state matrix to continuous time.

    Eigenvalues that are negative or nearly zero have no useful logarithm, and become a fast pole.
    """
    poles, V = np.linalg.eig(A)
    is_fast = (abs(poles) < _MIN_POLE_MODULUS) | ((poles.imag == 0) & (poles.real < 0))
    return np.linalg.solve(V.T, (V * np.log(np.where(is_fast, _MIN_POLE_MODULUS, poles))).T).T.real
