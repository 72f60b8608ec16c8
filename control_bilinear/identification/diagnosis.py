"""Detect feedback and dead times in a log before any fit, by linear regression on past samples.

The "innovation" of a signal is the residual of such a regression: what the past does not predict.
The inputs are scaled to [-1, 1], and the outputs to unit variance.
"""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import TINY, Array, r_factor
from .regression import Signals, past, regress, robust_deviation

#: Standard deviation of a scaled input's innovation below which the input counts as determined by
#: its own past, and so is not tested for feedback.
_MIN_INPUT_INNOVATION = 1e-7
#: Iterations of the robust regression, each of which refits the inliers of the previous one.
_ROBUST_ITERATIONS = 5
#: Largest residual of an inlier in the robust regression, in standard deviations.
_INLIER_DEVIATIONS = 3
#: Fraction of the variance of an input's innovation that the outputs' innovations must explain to
#: indicate feedback. The test for feedthrough asks for an effect of the same size.
_MIN_EXPLAINED_VARIANCE = 0.1
#: An input counts as a PID law of the outputs if the residual variance of that law is at most this
#: factor above the residual variance of a general linear controller.
_MAX_PID_VARIANCE_RATIO = 1.3
#: An input also counts as a PID law if adding the outputs' integral to the regressors multiplies
#: the residual variance by less than this factor.
_MAX_INTEGRAL_VARIANCE_RATIO = 0.05
#: Threshold of the likelihood-ratio tests, on 2 log(ratio) minus the number of added coefficients.
#: Chance alone does not reach it.
_SIGNIFICANCE_THRESHOLD = 30
#: Number of past samples in the regression that models a controller; enough for a filtered PID law.
_CONTROLLER_LAGS = 3
#: A residual of the controller's regression indicates a set-point step if it exceeds
#: ``_JUMP_DEVIATIONS * (robust standard deviation) + _MIN_JUMP``.
_JUMP_DEVIATIONS = 10
#: Smallest jump of an input, scaled to [-1, 1], that can indicate a set-point step.
_MIN_JUMP = 0.005
#: Shortest dead time that is reported, in samples.
_MIN_DELAY = 4
#: Longest dead time that is sought, in samples. It is also limited to a sixth of the longest run.
_MAX_DELAY = 100
#: Residual variance of a standardized output that counts as zero.
_VARIANCE_FLOOR = 1e-12


class Loop(NamedTuple):
    """The result of the test for feedback in a log."""

    #: The indices of the inputs that depend on the outputs through feedback.
    inputs: list[int]
    #: The feedback inputs that have no external excitation, such as set-point changes.
    unexcited: list[int]
    #: Whether the plant has direct feedthrough. This is tested only if there is feedback.
    has_feedthrough: bool


def find_loop(signals: Signals) -> Loop:
    """Find the inputs that are under feedback.

    An input is under feedback if its innovation (the part that past inputs do not predict) is
    correlated with the outputs' recent innovations, or if it follows a PID law of the outputs.
    """
    y, v, lags = signals.y, signals.v, signals.lags
    rows = signals.rows(2 * lags)
    if len(signals.rows(3 * lags)) < 4 * lags * (y.shape[1] + 2 * v.shape[1]):
        return Loop([], [], False)
    history = past(signals.both, rows, lags)
    surprises = np.zeros(y.shape)
    surprises[rows] = regress(np.hstack([history, v[rows]]), y[rows])[1]
    recent, inputs = past(surprises, rows, lags // 2, 0), []
    for k, u in enumerate(v.T):
        own, bulk = _robust(past(v, rows, 2 * lags), u[rows])
        if own[bulk].std() > _MIN_INPUT_INNOVATION:
            reacts = _explains(recent[bulk], own[bulk]) and surprises.std() ** 2 > _VARIANCE_FLOOR
            if reacts or _follows_pid_law(signals, k, own[bulk], rows[bulk]):
                inputs.append(k)
    unexcited = [k for k in inputs if not _is_excited(signals, k)]
    return Loop(inputs, unexcited, bool(inputs) and _has_feedthrough(signals, history, rows))


def _robust(X: Array, y: Array) -> tuple[Array, Array]:
    """Regress y on X while excluding outliers; return all residuals and the mask of the inliers."""
    bulk = np.ones(len(y), bool)
    for _ in range(_ROBUST_ITERATIONS):
        residuals = regress(X, y, bulk)[1]
        limit = _INLIER_DEVIATIONS * robust_deviation(residuals) + _MIN_INPUT_INNOVATION / 10
        bulk = abs(residuals) <= limit
    return residuals, bulk


def _evidence(before: Array, after: Array, added: int) -> float:
    """The likelihood-ratio statistic of two nested regressions, given their residuals.

    It is 2 log(ratio) for the output that gains most, minus the number of `added` coefficients,
    which is the gain expected by chance.
    """
    ratios = ((before**2).mean(0) + _VARIANCE_FLOOR) / ((after**2).mean(0) + _VARIANCE_FLOOR)
    return float(len(before) * np.log(np.max(ratios)) - added)


def _explains(X: Array, y: Array) -> bool:
    left = regress(X, y)[1]
    is_large = left.var() < (1 - _MIN_EXPLAINED_VARIANCE) * y.var()
    return is_large and _evidence(y, left, X.shape[1]) > _SIGNIFICANCE_THRESHOLD


def _follows_pid_law(signals: Signals, k: int, own: Array, rows: Array) -> bool:
    """Whether the input k is a PID law of the outputs. `own` is its innovation in the `rows`.

    Without set-point changes, only this structure tells a controller from a plant with feedthrough.
    """
    y, u, lags = signals.y, signals.v[:, [k]], signals.lags
    general = regress(np.hstack([past(y, rows, lags, 0), past(u, rows, lags)]), u[rows])[1].var()
    laws = (regress(past(y, rows, 2, 0), u[rows] - memory * u[rows - 1])[1] for memory in (0, 1))
    if (best := min(law.var() for law in laws)) < own.var() / 2 and (
        best < _MAX_PID_VARIANCE_RATIO * general + _MIN_INPUT_INNOVATION**2
    ):
        return True
    # Noise or rounding in the log spoils the regressions above, which use only adjacent samples.
    # Integral action still shows as a dependence of the input on the outputs' cumulative sum.
    last = int(signals.age.argmax())
    rows = np.arange(last - signals.age[last] + 2, last + 1)
    terms = [past(y, rows, 2, 0), np.linspace(-1, 1, len(rows))[:, None], y[rows].cumsum(0)]
    without, with_integral = (regress(np.hstack(terms[:n]), u[rows])[1].var() for n in (2, 3))
    return bool(with_integral < _MAX_INTEGRAL_VARIANCE_RATIO * without)


def _own_moves(signals: Signals, k: int) -> Array:
    """The external excitation of the input k: its residual after fitting a linear controller.

    The controller may act on the current output or with one sample of delay, whichever fits better.
    The result has the shape (samples, 1).
    """
    rows, moves = signals.rows(_CONTROLLER_LAGS), np.zeros((len(signals.y), 1))
    u, laws = signals.v[:, [k]], []
    for delay in (0, 1):
        X = np.hstack(
            [past(signals.y, rows, _CONTROLLER_LAGS, delay), past(u, rows, _CONTROLLER_LAGS)]
        )
        laws.append(_robust(X, u[rows, 0])[0])
    moves[rows, 0] = min(laws, key=robust_deviation)
    return moves


def _is_excited(signals: Signals, k: int) -> bool:
    """Whether the input k, which is under feedback, also has an external excitation.

    It has if its residual from a linear controller shows jumps, or helps to predict the outputs.
    """
    y, v, lags = signals.y, signals.v, signals.lags
    moves = _own_moves(signals, k)
    own = moves[signals.rows(_CONTROLLER_LAGS), 0]
    is_jump = abs(own) > _JUMP_DEVIATIONS * robust_deviation(own) + _MIN_JUMP
    if np.count_nonzero(is_jump) > _CONTROLLER_LAGS:
        return True
    rows = signals.rows(3 * lags)
    known = np.hstack([past(y, rows, 3 * lags), past(np.delete(v, k, 1), rows, lags)])
    before, after = (
        regress(np.hstack([known, past(moves, rows, n)]), y[rows])[1] for n in (0, 3 * lags)
    )
    has_effect = _evidence(before, after, 6 * lags) > _SIGNIFICANCE_THRESHOLD
    return own.std() > _MIN_INPUT_INNOVATION and has_effect


def _has_feedthrough(signals: Signals, history: Array, rows: Array) -> bool:
    """Whether the outputs respond in the same sample to the external excitation of the inputs.

    The inputs themselves cannot be used for this test, as feedback makes them follow the outputs.
    """
    y = signals.y[rows]
    moves = np.hstack([_own_moves(signals, k)[rows] for k in range(signals.v.shape[1])])
    before, after = (regress(np.hstack(X), y)[1] for X in ([history], [history, moves]))
    threshold = max(_SIGNIFICANCE_THRESHOLD, len(y) * math.log(1 + _MIN_EXPLAINED_VARIANCE))
    return _evidence(before, after, 0) > threshold


def dead_times(signals: Signals) -> list[int]:
    """For each input, the estimated dead time in samples; 0 if it is shorter than `_MIN_DELAY`."""
    y, v = signals.y, signals.v
    longest = min(_MAX_DELAY, (signals.age.max() + 1) // 6, len(y) // (8 * v.shape[1]))
    rows, delays = signals.rows(max(longest, signals.lags)), []
    if longest <= _MIN_DELAY or len(rows) < 3 * longest * v.shape[1]:
        return [0] * v.shape[1]
    for k in range(v.shape[1]):
        others = [past(y, rows, signals.lags), past(np.delete(v, k, 1), rows, longest, 0)]
        oldest_first = past(v[:, [k]], rows, longest, 0)[:, ::-1]
        R = r_factor(np.column_stack([np.ones(len(rows)), *others, oldest_first, y[rows]]))
        # In the outputs' columns of R, the square of each lag's entry is the sum of squares that
        # this lag explains beyond the older ones. The last rows of R hold the residual.
        squares = R[-y.shape[1] - longest - 1 :, -y.shape[1] :] ** 2
        left = squares[longest + 1 :].sum(0) + _VARIANCE_FLOOR * len(rows)
        gained = (np.cumsum(squares[longest::-1], 0) / (left + TINY)).max(1) * len(rows)
        is_felt = gained > _SIGNIFICANCE_THRESHOLD + 2 * np.arange(longest + 1)
        delay = int(is_felt.argmax()) - 1
        delays.append(delay * (delay >= _MIN_DELAY))
    return delays
