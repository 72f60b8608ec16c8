"""Reference simulations with the exact step, against which a cheaper step is tested."""

import numpy as np

from .._linalg.matrices import Array
from ..system.facts import starts_of
from ..system.hold import Hold
from ..system.mapped import System

#: Number of reference runs.
_RUNS = 16
#: Length of each run, in sampling periods.
STEPS_PER_RUN = 20_000
#: Number of random input vectors (levels) between which the runs switch.
_INPUT_LEVELS = 256
#: A mode counts as decaying if 1 - |z| exceeds this tolerance, where z is its discrete-time pole. A
#: slower mode may be an integrator whose pole was moved by rounding.
_MIN_DECAY = 1e-12
#: Indices of the runs that start at a steady state, if the model has any.
RUNS_FROM_STEADY = slice(1, None, 3)


class ExactRuns:
    """Simulations with the exact step, under random piecewise constant inputs within `limits`.

    `x` (steps, runs, n) and `y` (steps, runs, p) are the states and outputs. The inputs are
    ``u[index]``, where the rows of `u` are the input levels and `index` has the shape (steps,
    runs). For each level, `v` holds the inputs of the bilinear model, after any formulas, and
    `changes` holds the matrix `Hold.change`.

    The time between input switches ranges from one step in the first run to the whole length in the
    last. Every second run is bang-bang: it uses only corners of the range. The runs start in turn
    at the model's initial states, at steady states, and at initial states that are displaced in the
    directions that no input reaches.
    """

    def __init__(self, sys: System, hold: Hold, limits: Array, rng: np.random.Generator) -> None:
        self.u, n = draw(sys, limits, _INPUT_LEVELS, rng), sys.nstates
        self.v = sys._values(self.u)
        self.changes = exact_changes(hold, self.v)
        jumps = rng.random((STEPS_PER_RUN, _RUNS)) < np.geomspace(1, 0.02 / STEPS_PER_RUN, _RUNS)
        levels = rng.integers(0, np.resize([_INPUT_LEVELS // 4, len(self.u)], _RUNS), jumps.shape)
        index = np.take_along_axis(levels, jumps.cumsum(0) % STEPS_PER_RUN, 0)

        # At each level, a step is x <- x + flow x + forcing. So the eigenvalues of flow are the
        # discrete-time poles minus 1.
        flow = self.changes[..., :n]
        forcing = self.changes[..., n:-1] @ self.v[..., None] + self.changes[..., -1:]
        poles = np.linalg.eigvals(flow)
        decay = 1 - abs(1 + poles).max(1)
        #: Whether the model has an integrator (a pole at z = 1) at some level. Such a state must
        #: accumulate arbitrarily small changes.
        self.integrates = bool((abs(poles) <= _MIN_DECAY).any())
        #: A mask of the levels at which the model is stable. `steady` has their steady states.
        self.settles = settles = decay > _MIN_DECAY
        self.steady = np.linalg.solve(flow[settles], -forcing[settles])[..., 0]
        starts = np.resize(starts_of(sys), (_RUNS, n))
        # Start only at steady states whose time constants are below a million steps.
        if len(reached := self.steady[decay[settles] > 1e-6]):
            starts[RUNS_FROM_STEADY] = rng.choice(reached, len(starts[RUNS_FROM_STEADY]))

        def run(steps: int) -> Array:
            x = march(flow, forcing, index[:steps], starts, np.zeros(n))
            # Halve an unstable run until its peak is at most 1000 times the peak of its first
            # eighth. Otherwise the large states at its end would hide all earlier errors.
            while len(x) > 2 and not abs(x).max() <= 1e3 * abs(x[: len(x) // 8 + 2]).max() < np.inf:
                x = x[: len(x) // 2 + 1]
            return x

        seen = run(STEPS_PER_RUN // 10).reshape(-1, n)
        spans = np.ptp(seen, axis=0)
        #: The scale of each state: its largest minus its smallest value in a short pilot run. A
        #: state that moves only by rounding gets the largest scale of the others.
        self.sizes = np.where(spans > 1e-13 * abs(seen).max(), spans, spans.max() or 1)
        spreads, axes = np.linalg.eigh(np.atleast_2d(np.cov(seen / self.sizes, rowvar=False)))
        # Directions with no variance in the pilot run are not reached by any input.
        unseen = axes[:, spreads < 1e-15]
        starts[2::3] += rng.uniform(-0.5, 0.5, starts[2::3].shape) @ unseen @ unseen.T * self.sizes
        self.x = run(STEPS_PER_RUN)[:-1]
        self.index, core = index[: len(self.x)], sys._bilinear
        self.y = self.x @ core.C.T + (self.v @ core.D.T + core.offset)[self.index]


def draw(sys: System, limits: Array, count: int, rng: np.random.Generator) -> Array:
    """Random input vectors within `limits` (2, m), as rows.

    The first ``count // 4`` rows are corners of the range. Next come the inputs, out of a larger
    sample, that minimize and maximize each formula v(u). The last ``3 * count // 4`` rows have the
    Chebyshev (arcsine) density, which is highest near the limits.
    """
    s = np.cos(np.pi * rng.random((32 * count, limits.shape[1])))
    s[: count // 4] = np.sign(s[: count // 4])
    u = np.clip(limits.mean(0) + s * (limits[1] - limits[0]) / 2, *limits)
    v = sys._values(u)
    return np.vstack([u[: count // 4], u[v.argmin(0)], u[v.argmax(0)], u[-3 * count // 4 :]])


def exact_changes(hold: Hold, v: Array) -> Array:
    """The matrix `Hold.change` for each row of v. Raises if an entry overflows a float32."""
    changes = np.array([hold.change(row) for row in v])
    if not abs(changes).max() < np.finfo(np.float32).max:
        raise ValueError("the model overflows within a step. Shorten Ts, or narrow the range.")
    return changes


def march(
    flow: Array,
    forcing: Array,
    index: Array,
    starts: Array,
    origin: Array,
    remainder: Array | None = None,
) -> Array:
    """Iterate x <- x + flow (x - origin) + forcing, in the floating-point type of `flow`.

    `index` (steps, runs) selects the `flow` and `forcing` of each step, and the result has the
    shape (steps + 1, runs, n). If `remainder` (runs, n, 1) is given, the states are accumulated by
    Kahan summation, and `remainder` is updated in place.
    """
    x, origin = np.empty((len(index) + 1, *starts.shape, 1), flow.dtype), origin[:, None]
    x[0], x[1:] = starts[..., None], forcing[index]
    for levels, before, after in zip(index, x, x[1:], strict=False):
        after += flow.take(levels, 0) @ (before - origin)
        if remainder is None:
            after += before
        else:
            remainder += after
            np.add(before, remainder, out=after)
            remainder -= after - before
    return x[..., 0]
