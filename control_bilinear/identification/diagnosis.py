"""What least squares shows of a log before any fit: feedback, and dead times."""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import TINY, Array, r_factor
from .regression import Signals, past, regress, robust_deviation

#: An input whose changes follow from its own past to this fraction of its range reacts to nothing.
_PREDICTABLE = 1e-7
#: The rounds of a robust regression, each on the rows within this number of standard deviations.
_ROUNDS, _BULK = 5, 3
#: An input reacts to the outputs if their surprises explain this fraction of its own.
_REACTION = 0.1
#: It follows a PID law if that leaves at most this multiple of the variance that any law leaves.
_AS_WELL = 1.3
#: Or if the integral of the outputs leaves only this fraction of the variance that they leave.
_INTEGRAL_LEAVES = 0.05
#: Twice the log of a likelihood ratio, beyond the coefficients added, that chance does not give.
_SIGNIFICANT = 30
#: The past samples that a controller uses, as a PID law with a filter does.
_CONTROLLER_LAGS = 3
#: A step of the set point departs from that law by this multiple of the usual departure, and by
#: this much in an input that spans 2.
_JUMP, _LEAST_JUMP = 10, 0.005
#: Dead times are sought from the first number of samples to the second, and a sixth of a run.
_SHORTEST_DELAY, _LONGEST_DELAY = 4, 100
#: The variance of an output's residual that counts as none.
_EXACT = 1e-12


class Loop(NamedTuple):
    """The inputs that react to the outputs, and what the log shows nevertheless."""

    inputs: list[int]
    #: Those of them that never move for a reason of their own, such as a set point.
    unexcited: list[int]
    has_feedthrough: bool


def find_loop(signals: Signals) -> Loop:
    """Compare each input's surprises, which its past does not predict, with the outputs'."""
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
        if own[bulk].std() > _PREDICTABLE:
            reacts = _explains(recent[bulk], own[bulk]) and surprises.std() ** 2 > _EXACT
            if reacts or _follows_pid_law(signals, k, own[bulk], rows[bulk]):
                inputs.append(k)
    unexcited = [k for k in inputs if not _is_excited(signals, k)]
    return Loop(inputs, unexcited, bool(inputs) and _has_feedthrough(signals, history, rows))


def _robust(X: Array, y: Array) -> tuple[Array, Array]:
    """The residuals of a regression that ignores rare large ones, and the rows that it keeps."""
    bulk = np.ones(len(y), bool)
    for _ in range(_ROUNDS):
        residuals = regress(X, y, bulk)[1]
        bulk = abs(residuals) <= _BULK * robust_deviation(residuals) + _PREDICTABLE / 10
    return residuals, bulk


def _evidence(before: Array, after: Array, added: int) -> float:
    """Twice the log of the likelihood ratio of two fits, less what the added coefficients give."""
    ratios = ((before**2).mean(0) + _EXACT) / ((after**2).mean(0) + _EXACT)
    return float(len(before) * np.log(np.max(ratios)) - added)


def _explains(X: Array, y: Array) -> bool:
    left = regress(X, y)[1]
    return left.var() < (1 - _REACTION) * y.var() and _evidence(y, left, X.shape[1]) > _SIGNIFICANT


def _follows_pid_law(signals: Signals, k: int, own: Array, rows: Array) -> bool:
    """Whether an input is a PID law of the outputs.

    Without set-point changes, that is all that tells a controller from a plant with feedthrough.
    """
    y, u, lags = signals.y, signals.v[:, [k]], signals.lags
    general = regress(np.hstack([past(y, rows, lags, 0), past(u, rows, lags)]), u[rows])[1].var()
    laws = (regress(past(y, rows, 2, 0), u[rows] - memory * u[rows - 1])[1] for memory in (0, 1))
    if (best := min(law.var() for law in laws)) < own.var() / 2 and (
        best < _AS_WELL * general + _PREDICTABLE**2
    ):
        return True
    # Noise or rounding in the log blurs those laws, but not the integral in the input's level.
    last = int(signals.age.argmax())
    rows = np.arange(last - signals.age[last] + 2, last + 1)
    terms = [past(y, rows, 2, 0), np.linspace(-1, 1, len(rows))[:, None], y[rows].cumsum(0)]
    without, with_integral = (regress(np.hstack(terms[:n]), u[rows])[1].var() for n in (2, 3))
    return bool(with_integral < _INTEGRAL_LEAVES * without)


def _own_moves(signals: Signals, k: int) -> Array:
    """What no controller explains of an input, as a column. It may act now, or a sample later."""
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
    """Whether an input has moves that no controller explains: jumps, or others with effects."""
    y, v, lags = signals.y, signals.v, signals.lags
    moves = _own_moves(signals, k)
    own = moves[signals.rows(_CONTROLLER_LAGS), 0]
    if np.count_nonzero(abs(own) > _JUMP * robust_deviation(own) + _LEAST_JUMP) > _CONTROLLER_LAGS:
        return True
    rows = signals.rows(3 * lags)
    known = np.hstack([past(y, rows, 3 * lags), past(np.delete(v, k, 1), rows, lags)])
    before, after = (
        regress(np.hstack([known, past(moves, rows, n)]), y[rows])[1] for n in (0, 3 * lags)
    )
    return own.std() > _PREDICTABLE and _evidence(before, after, 6 * lags) > _SIGNIFICANT


def _has_feedthrough(signals: Signals, history: Array, rows: Array) -> bool:
    """Whether the outputs jump with the inputs' own moves, and not only with their reactions."""
    y = signals.y[rows]
    moves = np.hstack([_own_moves(signals, k)[rows] for k in range(signals.v.shape[1])])
    before, after = (regress(np.hstack(X), y)[1] for X in ([history], [history, moves]))
    return _evidence(before, after, 0) > max(_SIGNIFICANT, len(y) * math.log(1 + _REACTION))


def dead_times(signals: Signals) -> list[int]:
    """For each input, the samples that seem to pass before it has any effect; 0 for a few."""
    y, v = signals.y, signals.v
    longest = min(_LONGEST_DELAY, (signals.age.max() + 1) // 6, len(y) // (8 * v.shape[1]))
    rows, delays = signals.rows(max(longest, signals.lags)), []
    if longest <= _SHORTEST_DELAY or len(rows) < 3 * longest * v.shape[1]:
        return [0] * v.shape[1]
    for k in range(v.shape[1]):
        others = [past(y, rows, signals.lags), past(np.delete(v, k, 1), rows, longest, 0)]
        oldest_first = past(v[:, [k]], rows, longest, 0)[:, ::-1]
        R = r_factor(np.column_stack([np.ones(len(rows)), *others, oldest_first, y[rows]]))
        # Each row of R is what one more lag explains, and its last rows are what is left.
        squares = R[-y.shape[1] - longest - 1 :, -y.shape[1] :] ** 2
        left = squares[longest + 1 :].sum(0) + _EXACT * len(rows)
        gained = (np.cumsum(squares[longest::-1], 0) / (left + TINY)).max(1) * len(rows)
        is_felt = gained > _SIGNIFICANT + 2 * np.arange(longest + 1)
        delay = int(is_felt.argmax()) - 1
        delays.append(delay * (delay >= _SHORTEST_DELAY))
    return delays
