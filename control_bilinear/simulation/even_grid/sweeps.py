"""Radau steps by iteration, for many steps and traces at once. It serves any number of gains.

The terms g_k N_k x are taken from the last sweep, which leaves a linear model with constant
matrices. So a sweep over a window of steps is a few matrix products, with a column for each step
of each trace. Each pass takes more stages than the last one, or twice the steps.
"""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from ..._linalg.matrices import EPS, TINY, Array
from ..radau import STAGES, radau
from .batch import Batch, Blocks, NotWorthwhile
from .scans import ConstantScan

#: Python's overhead in one sweep, as a number of multiplications.
_OVERHEAD = 1e6
#: Fewer columns make poor matrix products, and longer windows converge slowly.
_FEWEST_COLUMNS, _FIRST_WINDOW, _LONGEST_WINDOW = 32, 16, 128
#: Below the first number of sweeps the window doubles. At the second, it is halved and redone.
_FEW_SWEEPS, _MOST_SWEEPS = 10, 60
#: The first interval takes this many times the steps, as the start may excite fast modes.
_FIRST_REFINEMENT = 8
#: Above so many radians a step damps an oscillation, and two passes could agree by both losing it.
_TURN = 4.0
#: A sweep should shrink the error by the first factor, and is of no use above the second.
_GOOD_RATE, _POOR_RATE = 0.5, 0.75
#: About the size of the eigenvalues of Radau's differentiation matrix, for a step of length 1.
_SHIFT = 5.0
#: With more steps to a sample than this, adaptive steps do better.
_MOST_STEPS = 64


def column_work(batch: Batch) -> float:
    """The cost, in multiplications, of one step of one trace in one sweep."""
    n, gains = len(batch.A), len(batch.N)
    return (4 * gains + 14) * n * n + (50 * gains + 400) * n


class Sweeps:
    """Each pass is more accurate than the last. Gives up if a step costs more than `budget`."""

    #: From level -1 to the 2^6 steps of `_MOST_STEPS`.
    most_passes = 8
    wants_guess = True

    def __init__(self, batch: Batch, rtol: float, budget: float) -> None:
        self._tolerance, self._budget = rtol, budget
        poles = np.linalg.eigvals(batch.A)
        lasting = poles[poles.real > np.minimum(math.log(rtol), -0.3 * abs(poles.imag))]
        speed = np.maximum(abs(lasting.imag), lasting.real).max(initial=0)
        #: The next pass takes 2^level steps to a sample; at -1, one step of fewer stages.
        self._level = _converging_level(batch, math.ceil(math.log2(max(speed / _TURN, 0.5))))

    def run(self, batch: Batch) -> Blocks:
        """One pass over these traces."""
        # With one stage less a stiff mode's error has the other sign, so no two passes share it.
        stages, steps = (STAGES, 2**self._level) if self._level >= 0 else (STAGES - 1, 1)
        if steps > _MOST_STEPS:
            raise NotWorthwhile
        self._level += 1
        self._tolerance /= 3
        refined = _Step(batch, stages, _FIRST_REFINEMENT * steps)
        x = yield from self._march(batch, refined, batch.starts.T, 0, 1)
        yield from self._march(batch, _Step(batch, stages, steps), x, 1, batch.steps)

    def _march(
        self, batch: Batch, step: _Step, x: Array, first: int, last: int
    ) -> Generator[tuple[slice, slice, Array], None, Array]:
        """From the sample `first` to `last`, window by window. Returns the states at the end."""
        traces, work, k = x.shape[1], column_work(batch), step.count
        columns = max(4 * _OVERHEAD / work, _FEWEST_COLUMNS)
        longest = int(np.clip(columns / traces, 1, _LONGEST_WINDOW))
        window = min(longest, _FIRST_WINDOW)
        done, end, credit = first * k, last * k, self._budget * traces * k * batch.steps / 4
        while done < end:
            count = min(window, end - done)
            goal = self._tolerance * batch.strictness * math.sqrt(count / k / batch.steps)
            X, sweeps = step.solve(batch, x, done, count, max(goal, 10 * EPS))
            credit -= sweeps * (_OVERHEAD + work * count * traces)
            if credit < 0 or (X is None and window == 1):
                raise NotWorthwhile
            if X is None:
                window = longest = window // 2
                continue
            if (samples := X[:, (-done - 1) % k :: k]).size:
                yield slice(None), slice(done // k + 1, (done + count) // k + 1), samples.T
            x, done, credit = X[:, -1], done + count, credit + self._budget * traces * count
            # Doubling a window halves the overhead, but takes more sweeps.
            few = _FEW_SWEEPS * (1 + _OVERHEAD / (work * window * traces))
            pays = sweeps < min(few, _MOST_SWEEPS / 2)
            window = min(2 * window, longest) if pays else max(window * 3 // 4, 1)
        return x


def _converging_level(batch: Batch, level: int) -> int:
    """The least level from this one where (s I - A)⁻¹ Σ ±N_k contracts, by the power method."""
    rng, n, rates = np.random.default_rng(0), len(batch.A), {}
    signs = rng.choice([-1, 1], (len(batch.N), 1, 4))
    signs[:, :, 0] = 1
    while 2**level <= _MOST_STEPS:
        G = np.linalg.inv(_SHIFT * 2.0**level * np.eye(n) - batch.A)
        powers = [rng.standard_normal((n, 4))]
        for _ in range(12):
            powers.append(G @ (signs * (batch.N @ powers[-1])).sum(0))
        rates[level] = (abs(powers[12]).max() / (abs(powers[6]).max() + TINY)) ** (1 / 6)
        if rates[level] < _GOOD_RATE:
            return level
        level += 1
    # Shorter steps do not help where the N_k are stiff, so accept a poorer rate.
    for level, rate in rates.items():
        if rate < _POOR_RATE:
            return level
    raise NotWorthwhile


class _Step:
    """A Radau step of the linear part, 1 / `count` long. Stages are (stages, n, columns)."""

    def __init__(self, batch: Batch, stages: int, count: int) -> None:
        rule, n = radau(stages), len(batch.A)
        self.count, self._nodes = count, rule.nodes[1:]
        # Each complex mode is held as two real ones, so that all products are real.
        self._to = np.stack([rule.to_modes.real, rule.to_modes.imag], 1).reshape(-1, stages)
        self._from = np.stack([rule.from_modes.real, -rule.from_modes.imag], 2).reshape(stages, -1)
        G = np.linalg.inv(count * rule.shifts[:, None, None] * np.eye(n) - batch.A)
        self._inverses = np.block([[G.real, -G.imag], [G.imag, G.real]])
        self._free = self._respond(count * rule.slopes.sum(1)[:, None, None] * np.eye(n))
        self._scan, self._coupling = ConstantScan(self._free[-1]), np.hstack([*batch.N, batch.B])

    def _respond(self, sources: Array) -> Array:
        """The stages from the zero state, under these terms of the right-hand side."""
        stages, n, columns = sources.shape
        modes = (self._to @ sources.reshape(stages, -1)).reshape(-1, 2 * n, columns)
        solved = (self._inverses @ modes).reshape(-1, n * columns)
        return (self._from @ solved).reshape(sources.shape)

    def _at_stages(self, samples: Array, first: int, count: int) -> Array:
        index, part = np.divmod(np.arange(first, first + count), self.count)
        before, after = samples[:, index].T, samples[:, index + 1].T
        fractions = (part + self._nodes[:, None])[:, None, :, None] / self.count
        values = before + fractions * (after - before)
        return values.reshape(len(values), len(before), count * len(samples))

    def solve(
        self, batch: Batch, x: Array, first: int, count: int, goal: float
    ) -> tuple[Array | None, int]:
        """The states (n, count, traces) after x, or None if they do not settle; and the sweeps."""
        (n, traces), stages, q = x.shape, len(self._nodes), len(batch.N)
        gains = self._at_stages(batch.gains, first, count)[:, :, None]
        terms = np.empty((stages, self._coupling.shape[1], count * traces))
        terms[:, q * n :] = self._at_stages(batch.inputs, first, count)
        fed = terms[:, : q * n].reshape(stages, q, n, count * traces)
        X, previous = np.tile(x, count)[None], math.inf
        if batch.guess is not None:
            X = self._at_stages(batch.guess, first, count)
        for sweep in range(1, _MOST_SWEEPS + 1):
            np.multiply(gains, X[:, None], out=fed)
            before, X = X, self._respond(self._coupling @ terms)
            lefts = np.hstack([x, X[-1, :, :-traces]])
            self._scan(lefts, traces)
            X += self._free @ lefts
            if sweep <= 2:
                weights = 1 / (_squares(X, traces) + _squares(x, traces) + TINY)
            change = math.sqrt((_squares(X - before, traces) * weights).max())
            rate, previous = change / previous, change
            rate = math.sqrt(rate) if sweep == 2 else rate  # the first change held the forcing too
            if change <= goal or (sweep > 1 and change * rate <= goal * (1 - rate)):
                return X[-1].reshape(n, count, traces), sweep
            if not change < 1e3:
                break
        return None, sweep


def _squares(X: Array, traces: int) -> Array:
    X = X.reshape(-1, traces)
    return np.einsum("kt,kt->t", X, X)
