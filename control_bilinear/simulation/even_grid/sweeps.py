"""Radau steps by fixed-point iteration over many steps and traces at once (waveform relaxation).

A sweep is one iteration over a window of consecutive steps. It takes the bilinear terms g_k N_k x
from the previous sweep, which leaves a linear model with constant matrices. So a sweep is a few
matrix products, with a column for each step of each trace, and any number of bilinear inputs g_k is
affordable. Each pass over the grid takes more stages than the last pass, or twice the steps.
"""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from ..._linalg.matrices import EPS, TINY, Array
from ..radau import STAGES, radau
from .batch import Batch, Blocks, NotWorthwhile
from .scans import ConstantScan

#: Python's overhead in one sweep, as an equivalent number of multiplications.
_SWEEP_OVERHEAD = 1e6
#: Number of columns (steps times traces) that a window may always grow to, because matrix products
#: with fewer columns are inefficient.
_MIN_COLUMNS = 32
#: Number of steps in the first window.
_FIRST_WINDOW_STEPS = 16
#: Maximum number of steps in a window, because the sweeps converge slowly on longer windows.
_MAX_WINDOW_STEPS = 128
#: A window that converges in fewer sweeps is doubled. The limit rises where overhead dominates.
_SWEEPS_FOR_DOUBLING = 10
#: Maximum number of sweeps on one window. If they do not converge, it is halved and repeated.
_MAX_SWEEPS = 60
#: Factor on the number of steps in the first sample interval, where x0 may excite fast modes.
_FIRST_INTERVAL_REFINEMENT = 8
#: Largest phase, in radians, that a lightly damped mode may advance in one step. A longer step
#: damps the oscillation, and two passes could then agree because both have lost it.
_MAX_RADIANS_PER_STEP = 4.0
#: Contraction rate per sweep that the choice of the step length aims to stay below.
_TARGET_CONTRACTION = 0.5
#: Contraction rate per sweep above which the iteration is too slow to be of use.
_MAX_CONTRACTION = 0.75
#: About the size of the eigenvalues of Radau's differentiation matrix, for a step of length 1.
_TYPICAL_SHIFT = 5.0
#: Maximum number of steps per sample interval. Beyond it, the adaptive integrator is faster.
_MAX_STEPS_PER_SAMPLE = 64


def column_work(batch: Batch) -> float:
    """The cost, in multiplications, of one step of one trace in one sweep."""
    n, gains = len(batch.A), len(batch.N)
    return (4 * gains + 14) * n * n + (50 * gains + 400) * n


class Sweeps:
    """An integrator by sweeps, which is more accurate with each call of `run`.

    It raises NotWorthwhile if a step of one trace costs more than about `budget` multiplications.
    """

    #: Maximum number of passes: one for each `_level` from -1 to log2(`_MAX_STEPS_PER_SAMPLE`).
    most_passes = 8
    wants_guess = True

    def __init__(self, batch: Batch, rtol: float, budget: float) -> None:
        self._tolerance, self._budget = rtol, budget
        poles = np.linalg.eigvals(batch.A)
        lasting = poles[poles.real > np.minimum(math.log(rtol), -0.3 * abs(poles.imag))]
        speed = np.maximum(abs(lasting.imag), lasting.real).max(initial=0)
        resolving = math.ceil(math.log2(max(speed / _MAX_RADIANS_PER_STEP, 0.5)))
        #: The next pass takes 2^level steps per sample; at level -1, one step with a stage less.
        self._level = _converging_level(batch, resolving)

    def run(self, batch: Batch) -> Blocks:
        """Integrate the batch once over the grid, and refine the step for the next call."""
        # With one stage less, a stiff mode's error has the opposite sign. So the passes at the
        # levels -1 and 0, which have the same step length, cannot agree on a wrong value.
        stages, steps = (STAGES, 2**self._level) if self._level >= 0 else (STAGES - 1, 1)
        if steps > _MAX_STEPS_PER_SAMPLE:
            raise NotWorthwhile
        self._level += 1
        self._tolerance /= 3
        refined = _Step(batch, stages, _FIRST_INTERVAL_REFINEMENT * steps)
        x = yield from self._march(batch, refined, batch.starts.T, 0, 1)
        yield from self._march(batch, _Step(batch, stages, steps), x, 1, batch.steps)

    def _march(
        self, batch: Batch, step: _Step, x: Array, first: int, last: int
    ) -> Generator[tuple[slice, slice, Array], None, Array]:
        """Yield the states from the sample `first` to `last`, and return the final state."""
        traces, work, k = x.shape[1], column_work(batch), step.count
        columns = max(4 * _SWEEP_OVERHEAD / work, _MIN_COLUMNS)
        longest = int(np.clip(columns / traces, 1, _MAX_WINDOW_STEPS))
        window = min(longest, _FIRST_WINDOW_STEPS)
        done, end, credit = first * k, last * k, self._budget * traces * k * batch.steps / 4
        while done < end:
            count = min(window, end - done)
            goal = self._tolerance * batch.strictness * math.sqrt(count / k / batch.steps)
            X, sweeps = step.solve(batch, x, done, count, max(goal, 10 * EPS))
            credit -= sweeps * (_SWEEP_OVERHEAD + work * count * traces)
            if credit < 0 or (X is None and window == 1):
                raise NotWorthwhile
            if X is None:
                window = longest = window // 2
                continue
            if (samples := X[:, (-done - 1) % k :: k]).size:
                yield slice(None), slice(done // k + 1, (done + count) // k + 1), samples.T
            x, done, credit = X[:, -1], done + count, credit + self._budget * traces * count
            # Doubling the window halves the overhead per step, but needs more sweeps to converge.
            few = _SWEEPS_FOR_DOUBLING * (1 + _SWEEP_OVERHEAD / (work * window * traces))
            pays = sweeps < min(few, _MAX_SWEEPS / 2)
            window = min(2 * window, longest) if pays else max(window * 3 // 4, 1)
        return x


def _converging_level(batch: Batch, level: int) -> int:
    """The smallest level, from `level` on, at which sweeps with 2^level steps per sample contract.

    The contraction rate is estimated by the power method on (s I - A)⁻¹ Σ ±N_k.
    """
    rng, n, rates = np.random.default_rng(0), len(batch.A), {}
    signs = rng.choice([-1, 1], (len(batch.N), 1, 4))
    signs[:, :, 0] = 1
    while 2**level <= _MAX_STEPS_PER_SAMPLE:
        G = np.linalg.inv(_TYPICAL_SHIFT * 2.0**level * np.eye(n) - batch.A)
        powers = [rng.standard_normal((n, 4))]
        for _ in range(12):
            powers.append(G @ (signs * (batch.N @ powers[-1])).sum(0))
        rates[level] = (abs(powers[12]).max() / (abs(powers[6]).max() + TINY)) ** (1 / 6)
        if rates[level] < _TARGET_CONTRACTION:
            return level
        level += 1
    # No step length reached the target rate, as happens if the N_k are stiff. Accept a slower one.
    for level, rate in rates.items():
        if rate < _MAX_CONTRACTION:
            return level
    raise NotWorthwhile


class _Step:
    """A Radau step of length 1 / `count` for x' = A x + sources, applied to many columns at once.

    Arrays of stage values have the shape (stages, n, columns).
    """

    def __init__(self, batch: Batch, stages: int, count: int) -> None:
        rule, n = radau(stages), len(batch.A)
        self.count, self._nodes = count, rule.nodes[1:]
        # Complex modes are stored as real and imaginary parts, so that all products are real.
        self._to = np.stack([rule.to_modes.real, rule.to_modes.imag], 1).reshape(-1, stages)
        self._from = np.stack([rule.from_modes.real, -rule.from_modes.imag], 2).reshape(stages, -1)
        G = np.linalg.inv(count * rule.shifts[:, None, None] * np.eye(n) - batch.A)
        self._inverses = np.block([[G.real, -G.imag], [G.imag, G.real]])
        self._free = self._respond(count * rule.slopes.sum(1)[:, None, None] * np.eye(n))
        self._scan, self._coupling = ConstantScan(self._free[-1]), np.hstack([*batch.N, batch.B])

    def _respond(self, sources: Array) -> Array:
        """The stage values of a step from x = 0, for the `sources` in x' at the stages."""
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
        """Sweep over `count` steps, from the state x at the step `first`, to the tolerance `goal`.

        Returns the states (n, count, traces), or None if the sweeps do not converge, and the number
        of sweeps taken.
        """
        (n, traces), stages, q = x.shape, len(self._nodes), len(batch.N)
        gains = self._at_stages(batch.gains, first, count)[:, :, None]
        terms = np.empty((stages, self._coupling.shape[1], count * traces))
        terms[:, q * n :] = self._at_stages(batch.inputs, first, count)
        fed = terms[:, : q * n].reshape(stages, q, n, count * traces)
        X, previous = np.tile(x, count)[None], math.inf
        if batch.guess is not None:
            X = self._at_stages(batch.guess, first, count)
        for sweep in range(1, _MAX_SWEEPS + 1):
            np.multiply(gains, X[:, None], out=fed)
            before, X = X, self._respond(self._coupling @ terms)
            lefts = np.hstack([x, X[-1, :, :-traces]])
            self._scan(lefts, traces)
            X += self._free @ lefts
            if sweep <= 2:
                weights = 1 / (_squares(X, traces) + _squares(x, traces) + TINY)
            change = math.sqrt((_squares(X - before, traces) * weights).max())
            rate, previous = change / previous, change
            # The first change includes the response to the inputs, so the first ratio is too small.
            rate = math.sqrt(rate) if sweep == 2 else rate
            if change <= goal or (sweep > 1 and change * rate <= goal * (1 - rate)):
                return X[-1].reshape(n, count, traces), sweep
            if not change < 1e3:
                break
        return None, sweep


def _squares(X: Array, traces: int) -> Array:
    X = X.reshape(-1, traces)
    return np.einsum("kt,kt->t", X, X)
