"""Steps with a fixed amount of work, for a range of inputs.

Each is built on a matrix d, a Chebyshev series in the bilinear inputs, which acts on the head of
the vector w of a `Frame`. Either d w is the change of the state over a period, or it is the rate,
from which a rational approximation of the exponential gives that change.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrices import TINY, Array
from ..stepping.exponential import doubled

#: (exp(X) - I) / X is Σ WEIGHTS[j] (I - GAMMA X)^-(j+1) to order 4. This root of the Laguerre
#: polynomial makes the step L-stable, and the weights match the Taylor coefficients.
GAMMA = 0.5728160624821349
WEIGHTS = np.linalg.solve(
    [[1, 1, 1, 1], [1, 2, 3, 4], [1, 3, 6, 10], [1, 4, 10, 20]],
    1 / np.array([1, 2, 6, 24]) / GAMMA ** np.arange(4),
)
#: Beyond these sizes, a step costs more than the exact one would.
MOST_TERMS, MOST_SUBSTEPS = 128, 64
#: Squarings can take the place of many substeps, in a step that need not be written in C.
_SQUARINGS = range(4, 17)
#: The terms are chosen for so many random sums of the entries, which stand for them all.
_SUMS = 24


class Frame(NamedTuple):
    """w = (x - origin, the linear inputs, 1, the bilinear inputs), with the inputs in [-1, 1]."""

    origin: Array
    middle: Array
    gain: Array
    is_linear: Array

    @classmethod
    def around(cls, x: Array, v: Array, bilinear: Array, real: type) -> "Frame":
        """The frame, in the type `real`, for runs of states x and rows of inputs v."""
        middle, is_linear = (v.max(0) + v.min(0)) / 2, ~np.isin(np.arange(v.shape[1]), bilinear)
        half = np.maximum(np.ptp(v, axis=0) / 2, 1e-6 * abs(middle))  # less would be rounding
        gain = 1 / np.where(half > 0, half, 1)
        return cls(real(np.median(x[::16], (0, 1))), real(middle), real(gain), is_linear)

    @property
    def width(self) -> int:
        """The length of the head of w, which ends with the 1."""
        return len(self.origin) + int(self.is_linear.sum()) + 1

    @property
    def slots(self) -> Array:
        """The place of each input in w."""
        ranks = np.argsort(np.argsort(~self.is_linear, kind="stable"))
        return len(self.origin) + ranks + ~self.is_linear

    def vectors(self, v: Array) -> Array:
        """w at the origin for rows of inputs, in their precision."""
        w = np.zeros((len(v), len(self.origin) + len(self.middle) + 1), v.dtype)
        w[:, self.slots], w[:, self.width - 1] = (v - self.middle) * self.gain, 1
        return w

    def sensors(self, C: Array, D: Array, offset: Array) -> tuple[Array, Array]:
        """The matrix on w and the constant that give y. The first has the second's remainder."""
        real, level = self.origin.dtype.type, C @ self.origin + D @ self.middle + offset
        M = np.pad(C, ((0, 0), (0, len(self.middle) + 1)))
        M[:, self.slots], M[:, self.width - 1] = D / self.gain, level - real(level)
        return real(M), real(level)

    def recast(self, M: Array, v: Array) -> Array:
        """Matrices on (x, v, 1), one for each row of v, as matrices on the head of w."""
        n, held = len(self.origin), np.where(self.is_linear, self.middle, v)
        constant = M[..., :n] @ self.origin + (M[..., n:-1] * held[:, None]).sum(-1) + M[..., -1]
        return np.dstack([M[..., :n], (M[..., n:-1] / self.gain)[..., self.is_linear], constant])


class Step(NamedTuple):
    """d = table @ terms. With `substeps`, it is the rate per substep, and else the change."""

    #: For each term after the constant one, the arguments of `_term`.
    rules: Sequence[tuple[int, int, int]]
    table: Array
    substeps: int = 0
    #: How often the map of the substeps is then squared.
    squarings: int = 0

    @property
    def cost(self) -> int:
        """The multiplications in a step."""
        n, width, count = self.table.shape
        solves = n**3 + self.substeps * n * (width + len(WEIGHTS) * (n + 1))
        solves += (len(WEIGHTS) + self.squarings) * n * n * width * (self.squarings > 0)
        return n * width * count + (solves if self.substeps else n * width)

    def terms(self, w: Any) -> list[Any]:
        """The Chebyshev polynomials, in the arithmetic of the entries of w."""
        terms = [w[self.table.shape[1] - 1]]
        for rule in self.rules:
            terms.append(_term(w, terms, *rule))
        return terms

    def changes(self, w: Array) -> Array:
        """The matrices that take the head of w to the change of x, in the precision of its rows."""
        d = np.tensordot(np.transpose(self.terms(w.T)), self.table.astype(w.dtype), (1, 2))
        if not self.substeps:
            return d
        A = d[..., : (n := len(self.table))]
        d = self.integral(d, A, _inverses(np.eye(n, dtype=w.dtype) - GAMMA * A))
        for _ in range(self.squarings):
            d = doubled(d)
        return d

    def integral(self, rate: Any, A: Any, inverse: Any) -> Any:
        """The change c over all substeps of c' = rate + A c. `inverse` is that of I - GAMMA A."""
        change = 0 * rate
        for _ in range(self.substeps):
            stage = rate + A @ change
            for weight in WEIGHTS.tolist():
                stage = inverse @ stage
                change += weight * stage
        return change


def _term(w: Any, terms: list[Any], slot: int, last: int, before: int) -> Any:
    """The term one degree above `last` in w[slot]. The term `before` is one below it, or -1."""
    product = w[slot] * terms[last]
    return product if before < 0 else 2 * product - terms[before]


def _inverses(M: Array) -> Array:
    """By elimination without pivoting, as in C. NaN if a pivot passes zero between the matrices."""
    n = M.shape[1]
    M = np.dstack([M, np.broadcast_to(np.eye(n, dtype=M.dtype), M.shape)])
    for k in range(n):
        row = M[:, k] / (M[:, k, k, None] if abs(np.sign(M[:, k, k]).mean()) == 1 else np.nan)
        M -= M[:, :, k, None] * row[:, None]
        M[:, k] = row
    return M[..., n:]


def tables(w: Array, changes: Array, sizes: Array, slots: Array) -> Iterator[Step]:
    """Ever longer series for the `changes` at the rows of w, by orthogonal least squares.

    Each new term is the one that lowers the residual most, for states of these `sizes`. So an input
    that matters little gets a low degree, and inputs that formulas tie together share their terms.
    """
    flat, count = changes.reshape(len(w), -1), len(w)
    weights = np.append(sizes, np.ones(changes.shape[2] - len(sizes))) / sizes[:, None]
    mix = weights.reshape(-1, 1) * np.random.default_rng(0).standard_normal((weights.size, _SUMS))
    residual, terms, degrees = flat @ mix, [np.ones(count)], [(0,) * len(slots)]
    rules: list[tuple[int, int, int]] = []
    offers: dict[tuple[int, ...], tuple[int, int, int]] = {}
    # The offered terms, less their parts along the orthonormal basis of those taken.
    parts, basis = np.empty((0, count)), np.full((1, count), count**-0.5)
    rounding, last_size, last_count = 1e-8 * np.linalg.norm(residual), np.inf, 0
    while True:
        residual -= np.outer(basis[-1], basis[-1] @ residual)
        size = float(np.linalg.norm(residual))
        is_last = size <= rounding or len(terms) == MOST_TERMS or not len(slots)
        if is_last or size < last_size / 2 or len(terms) > 1.25 * last_count:
            table = np.linalg.lstsq(np.transpose(terms), flat, 1e-9)[0]
            yield Step(rules, table.T.reshape(*changes.shape[1:], -1))
            last_size, last_count = size, len(terms)
        if is_last:
            return
        parts -= np.outer(parts @ basis[-1], basis[-1])
        for slot, unit in zip(slots.tolist(), np.eye(len(slots), dtype=int), strict=True):
            above, below = tuple(degrees[-1] + unit), tuple(degrees[-1] - unit)
            if above not in offers and (below in degrees or min(below) < 0):
                before = degrees.index(below) if min(below) >= 0 else -1
                offers[above] = slot, len(terms) - 1, before
                term = _term(w.T, terms, *offers[above])
                parts = np.vstack([parts, term - basis @ term @ basis])
        # A term that is nearly a sum of the others would need large coefficients, which cancel.
        gains = ((parts @ residual) ** 2).sum(1) / ((parts**2).sum(1) + 1e-8 * count)
        best = int(gains.argmax())
        degree, rule = list(offers.items())[best]
        if degree in degrees:  # nothing is left to gain
            return
        degrees, rules = [*degrees, degree], [*rules, rule]
        terms.append(_term(w.T, terms, *rule))
        part = parts[best] - basis @ parts[best] @ basis
        basis = np.vstack([basis, part / (np.linalg.norm(part) + TINY)])


def rationals(
    frame: Frame, Ts: float, rate: Array, N: dict[int, Array], moving: Array, may_square: bool
) -> list[Step]:
    """Ever more substeps, for the `explicit` matrices. They suit many inputs."""
    moving = np.flatnonzero(moving & ~frame.is_linear)
    v = frame.middle + np.vstack([0 * frame.gain, np.diag(1 / frame.gain.astype(float))[moving]])
    rates = np.repeat(rate[None], len(v), 0)
    for k, Nk in N.items():
        rates[..., : len(Nk)] += v[:, k, None, None] * Nk
    table = np.moveaxis(frame.recast(Ts * rates, v), 0, -1)
    table[..., 1:] -= table[..., :1]
    rules = [(slot, 0, -1) for slot in frame.slots[moving]]
    counts = np.unique(np.geomspace(1, MOST_SUBSTEPS, 11).round().astype(int)).tolist()
    steps = [Step(rules, table / count, count) for count in counts]
    steps += [Step(rules, table / 2**k, 1, k) for k in _SQUARINGS] * may_square
    return sorted(steps, key=lambda step: step.cost)
