"""Least squares on past inputs and outputs: an ARX model, and a state-space guess from it.

Samples count as evenly spaced here. That serves to diagnose a log and to begin a descent.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import TINY, Array
from .._runtime.lazy import cached_property
from ..fitting.records import Record
from ..stepping.model import Model

#: The past samples of each signal in an ARX model, in a log that is long enough for them.
_LAGS = 10
#: The samples that a regression needs for each of its coefficients.
_SAMPLES_PER_COEFFICIENT = 6
#: More outputs than this are replaced by their principal components.
_MOST_OUTPUTS = 6
#: A regression leaves out the directions below this fraction of its largest singular value.
_RANK = 1e-7
#: The smallest pole of a guess in discrete time. A faster one has no effect that a log could show.
_FASTEST_POLE = 0.02


class Signals:
    """The records in one table, with a row for each sample.

    Attributes
    ----------
    v
        The inputs.
    y
        The outputs, with unit variance and no gaps: what is missing is interpolated.
    known
        Whether each row has all outputs.
    mix, centre
        They give `y` as (outputs - centre) @ mix.
    age
        The number of earlier samples in each row's run.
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
        if len(self.mix) > _MOST_OUTPUTS:
            axes = la.svd(self.y, full_matrices=False)[2][:_MOST_OUTPUTS].T
            self.y, self.mix = self.y @ axes, self.mix @ axes
        if self.known.mean() < 0.5:  # the outputs are sampled at rates of their own
            self.known = ~np.isnan(outputs).all(1)
        affordable = len(self.v) // (_SAMPLES_PER_COEFFICIENT * self.both.shape[1])
        self.lags = int(np.clip(min(affordable, (self.age.max() + 1) // 4), 1, _LAGS))

    @property
    def both(self) -> Array:
        """The outputs, and then the inputs."""
        return np.hstack([self.y, self.v])

    def rows(self, lags: int) -> Array:
        """The rows that are measured, and have this many samples before them in their run."""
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
        """A guess by predictor-based subspace identification, which holds under feedback too.

        The states are the combinations of past samples that best predict the next outputs. The
        `hidden` rows play no part. The model gives `y`, and has no starts.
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
    """The samples with straight lines in place of NaN."""
    known = np.flatnonzero(~np.isnan(samples))
    return np.interp(np.arange(len(samples)), known, samples[known])


def past(signals: Array, rows: Array, last: int, first: int = 1) -> Array:
    """For each row, the signals (samples, count) from `first` to `last` samples before it."""
    table = signals[rows[:, None] - np.arange(first, last + 1)]
    return table.reshape(len(rows), math.prod(table.shape[1:]))


def regress(X: Array, Y: Array, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
    """The coefficients of X and a constant that fit Y in some rows, and the residuals in all."""
    X = np.column_stack([X, np.ones(len(X))])
    coefficients = la.lstsq(X[rows], Y[rows], cond=_RANK, lapack_driver="gelsy")[0]
    return coefficients, Y - X @ coefficients


def robust_deviation(samples: Array) -> float:
    """The standard deviation of Gaussian samples about zero, whatever a minority of them does."""
    return 1.4826 * float(np.median(abs(samples)))


def _logarithm(A: Array) -> Array:
    """A real logarithm, after moving the poles that no continuous model has to a fast one."""
    poles, V = np.linalg.eig(A)
    is_fast = (abs(poles) < _FASTEST_POLE) | ((poles.imag == 0) & (poles.real < 0))
    return np.linalg.solve(V.T, (V * np.log(np.where(is_fast, _FASTEST_POLE, poles))).T).T.real
