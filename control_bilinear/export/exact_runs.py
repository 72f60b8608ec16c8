"""Runs of the exact step over a range of inputs, by which a cheaper step is judged."""

import numpy as np

from .._linalg.matrices import Array
from ..system.facts import starts_of
from ..system.hold import Hold
from ..system.mapped import System

#: The runs, their steps, and the values that their inputs take.
_RUNS, STEPS, _LEVELS = 16, 20_000, 256
#: A pole that decays by less than this in a step may be an integrator's, but for rounding.
_NO_DECAY = 1e-12
#: These runs begin at steady states, where there are any.
FROM_STEADY = slice(1, None, 3)


class ExactRuns:
    """The states x (steps, runs, n) and outputs y under the levels ``u[index]``, or ``v[index]``.

    The runs hold their inputs for one step up to all of them, and half take only corners. They
    begin at the model's starts, at steady states, and in the directions that no input reaches.
    """

    def __init__(self, sys: System, hold: Hold, limits: Array, rng: np.random.Generator) -> None:
        self.u, n = draw(sys, limits, _LEVELS, rng), sys.nstates
        self.v = sys._values(self.u)
        self.changes = exact_changes(hold, self.v)
        jumps = rng.random((STEPS, _RUNS)) < np.geomspace(1, 0.02 / STEPS, _RUNS)
        levels = rng.integers(0, np.resize([_LEVELS // 4, len(self.u)], _RUNS), jumps.shape)
        index = np.take_along_axis(levels, jumps.cumsum(0) % STEPS, 0)

        flow = self.changes[..., :n]
        push = self.changes[..., n:-1] @ self.v[..., None] + self.changes[..., -1:]
        poles = np.linalg.eigvals(flow)
        decay = 1 - abs(1 + poles).max(1)
        #: Whether a state can sum ever smaller changes.
        self.integrates = bool((abs(poles) <= _NO_DECAY).any())
        #: The levels that have a steady state, and those states.
        self.settles = settles = decay > _NO_DECAY
        self.steady = np.linalg.solve(flow[settles], -push[settles])[..., 0]
        starts = np.resize(starts_of(sys), (_RUNS, n))
        if len(reached := self.steady[decay[settles] > 1e-6]):  # within a million steps
            starts[FROM_STEADY] = rng.choice(reached, len(starts[FROM_STEADY]))

        def run(steps: int) -> Array:
            x = march(flow, push, index[:steps], starts, np.zeros(n))
            while len(x) > 2 and not abs(x).max() <= 1e3 * abs(x[: len(x) // 8 + 2]).max() < np.inf:
                x = x[: len(x) // 2 + 1]  # it grows, and its end would hide the rest
            return x

        seen = run(STEPS // 10).reshape(-1, n)
        spans = np.ptp(seen, axis=0)
        #: How far each state moves; one that only rounding moves counts as the others do.
        self.sizes = np.where(spans > 1e-13 * abs(seen).max(), spans, spans.max() or 1)
        spreads, axes = np.linalg.eigh(np.atleast_2d(np.cov(seen / self.sizes, rowvar=False)))
        unseen = axes[:, spreads < 1e-15]
        starts[2::3] += rng.uniform(-0.5, 0.5, starts[2::3].shape) @ unseen @ unseen.T * self.sizes
        self.x = run(STEPS)[:-1]
        self.index, core = index[: len(self.x)], sys._bilinear
        self.y = self.x @ core.C.T + (self.v @ core.D.T + core.offset)[self.index]


def draw(sys: System, limits: Array, count: int, rng: np.random.Generator) -> Array:
    """Inputs: corners, then the extremes of each formula, then points of Chebyshev's density."""
    s = np.cos(np.pi * rng.random((32 * count, limits.shape[1])))
    s[: count // 4] = np.sign(s[: count // 4])
    u = np.clip(limits.mean(0) + s * (limits[1] - limits[0]) / 2, *limits)
    v = sys._values(u)
    return np.vstack([u[: count // 4], u[v.argmin(0)], u[v.argmax(0)], u[-3 * count // 4 :]])


def exact_changes(hold: Hold, v: Array) -> Array:
    """`Hold.change` for each row of v, which must not overflow."""
    changes = np.array([hold.change(row) for row in v])
    if not abs(changes).max() < np.finfo(np.float32).max:
        raise ValueError("the model overflows within a step. Shorten Ts, or narrow the range.")
    return changes


def march(
    flow: Array, push: Array, index: Array, starts: Array, origin: Array, rest: Array | None = None
) -> Array:
    """The states (steps + 1, runs, n) of x += flow (x - origin) + push, in the type of `flow`.

    With `rest` (runs, n, 1), the sums are Kahan's, and it holds their remainders.
    """
    x, origin = np.empty((len(index) + 1, *starts.shape, 1), flow.dtype), origin[:, None]
    x[0], x[1:] = starts[..., None], push[index]
    for levels, before, after in zip(index, x, x[1:], strict=False):
        after += flow.take(levels, 0) @ (before - origin)
        if rest is None:
            after += before
        else:
            rest += after
            np.add(before, rest, out=after)
            rest -= after - before
    return x[..., 0]
