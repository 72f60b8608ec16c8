"""Approximations of the zero-order-hold step that have a fixed cost, for a range of inputs.

A `Frame` collects the state and the inputs v in a vector w. The *head* of w is the part in which
the step is linear: the state, the inputs that have no N_k, and a constant 1. Each `Step` evaluates
a matrix d, a Chebyshev series in the inputs that have an N_k, and multiplies the head of w by it.
There are two schemes. In a series step, that product is the change of the state over one period. In
a rational step it is the state's derivative, which a rational approximation of the matrix
exponential then integrates.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrices import TINY, Array
from ..stepping.exponential import doubled

#: The rational step approximates (exp(X) - I) / X by Σ WEIGHTS[j] (I - GAMMA X)^-(j+1). 1 / GAMMA
#: is a root of the Laguerre polynomial of degree 4, which makes the step L-stable.
GAMMA = 0.5728160624821349
#: The weights match the first four Taylor coefficients, so the step has order 4.
WEIGHTS = np.linalg.solve(
    [[1, 1, 1, 1], [1, 2, 3, 4], [1, 3, 6, 10], [1, 4, 10, 20]],
    1 / np.array([1, 2, 6, 24]) / GAMMA ** np.arange(4),
)
#: Largest number of terms in a series. With more, a step would cost more than the exact one.
MAX_TERMS = 128
#: Largest number of substeps in a rational step. With more, the exact step would be cheaper.
_MAX_SUBSTEPS = 64
#: Values of k to try for a rational step that replaces 2^k substeps by k squarings of one substep's
#: matrix. Only the CasADi export can use these; the C code has no squaring.
_SQUARING_COUNTS = range(4, 17)
#: The terms of a series are selected by how well they fit random linear combinations of the matrix
#: entries, in place of all entries. This is the number of combinations.
_SKETCH_SIZE = 24


class Frame(NamedTuple):
    """The layout and scaling of w = (x - origin, linear inputs, 1, bilinear inputs).

    An input is *bilinear* if it has an N_k, and otherwise *linear* (the mask `is_linear`). An input
    v enters w as (v - middle) * gain, which lies in [-1, 1].
    """

    origin: Array
    middle: Array
    gain: Array
    is_linear: Array

    @classmethod
    def around(cls, x: Array, v: Array, bilinear: Array, real: type) -> "Frame":
        """A frame of the type `real`, centred on the states x (steps, runs, n) and the rows of v.

        `bilinear` has the indices of the inputs that have an N_k.
        """
        middle, is_linear = (v.max(0) + v.min(0)) / 2, ~np.isin(np.arange(v.shape[1]), bilinear)
        # The half-width has a floor, as a smaller relative variation would be only rounding.
        half = np.maximum(np.ptp(v, axis=0) / 2, 1e-6 * abs(middle))
        gain = 1 / np.where(half > 0, half, 1)
        return cls(real(np.median(x[::16], (0, 1))), real(middle), real(gain), is_linear)

    @property
    def width(self) -> int:
        """The length of the head of w, which ends with the 1."""
        return len(self.origin) + int(self.is_linear.sum()) + 1

    @property
    def slots(self) -> Array:
        """The index of each input in w."""
        ranks = np.argsort(np.argsort(~self.is_linear, kind="stable"))
        return len(self.origin) + ranks + ~self.is_linear

    def vectors(self, v: Array) -> Array:
        """The vector w at x = origin for each row of inputs v, in the precision of v."""
        w = np.zeros((len(v), len(self.origin) + len(self.middle) + 1), v.dtype)
        w[:, self.slots], w[:, self.width - 1] = (v - self.middle) * self.gain, 1
        return w

    def sensors(self, C: Array, D: Array, offset: Array) -> tuple[Array, Array]:
        """The matrix M and the constant c of the output equation y = M w + c.

        The error from rounding c to the frame's precision is put in the column of M that multiplies
        the constant 1.
        """
        real, level = self.origin.dtype.type, C @ self.origin + D @ self.middle + offset
        M = np.pad(C, ((0, 0), (0, len(self.middle) + 1)))
        M[:, self.slots], M[:, self.width - 1] = D / self.gain, level - real(level)
        return real(M), real(level)

    def recast(self, M: Array, v: Array) -> Array:
        """Convert matrices that act on (x, v, 1) into matrices that act on the head of w.

        M has one matrix for each row of v. The bilinear inputs are not in the head, so their
        contribution at that row moves into the constant column.
        """
        n, held = len(self.origin), np.where(self.is_linear, self.middle, v)
        constant = M[..., :n] @ self.origin + (M[..., n:-1] * held[:, None]).sum(-1) + M[..., -1]
        return np.dstack([M[..., :n], (M[..., n:-1] / self.gain)[..., self.is_linear], constant])


class Step(NamedTuple):
    """A step of fixed cost, built on the matrix d = table @ terms.

    `table` has the shape (n, length of the head of w, terms). If `substeps` is 0, d maps the head
    of w to the change of x over a period. Otherwise d gives the derivative of x, with time measured
    in substeps.
    """

    #: The Chebyshev recurrence: (slot, last, before) of `_term`, for each term but the first.
    rules: Sequence[tuple[int, int, int]]
    table: Array
    substeps: int = 0
    #: Number of times that the substeps' transition matrix is squared, doubling its time.
    squarings: int = 0

    @property
    def cost(self) -> int:
        """The number of multiplications in one step."""
        n, width, count = self.table.shape
        solves = n**3 + self.substeps * n * (width + len(WEIGHTS) * (n + 1))
        solves += (len(WEIGHTS) + self.squarings) * n * n * width * (self.squarings > 0)
        return n * width * count + (solves if self.substeps else n * width)

    def terms(self, w: Any) -> list[Any]:
        """The terms of the series at w, whose entries may be arrays or CasADi symbols."""
        terms = [w[self.table.shape[1] - 1]]
        for rule in self.rules:
            terms.append(_term(w, terms, *rule))
        return terms

    def changes(self, w: Array) -> Array:
        """For each row of w, the matrix that maps its head to the change of x over a period.

        The matrices are computed in the precision of w.
        """
        d = np.tensordot(np.transpose(self.terms(w.T)), self.table.astype(w.dtype), (1, 2))
        if not self.substeps:
            return d
        A = d[..., : (n := len(self.table))]
        d = self.integral(d, A, _inverses(np.eye(n, dtype=w.dtype) - GAMMA * A))
        for _ in range(self.squarings):
            d = doubled(d)
        return d

    def integral(self, rate: Any, A: Any, inverse: Any) -> Any:
        """Integrate c' = rate + A c from c = 0 over all substeps, each of length 1.

        `inverse` is (I - GAMMA A)^-1. The arguments may be arrays or CasADi matrices.
        """
        change = 0 * rate
        for _ in range(self.substeps):
            stage = rate + A @ change
            for weight in WEIGHTS.tolist():
                stage = inverse @ stage
                change += weight * stage
        return change


def _term(w: Any, terms: list[Any], slot: int, last: int, before: int) -> Any:
    """The next term by the Chebyshev recurrence T(k+1) = 2 s T(k) - T(k-1), with s = w[slot].

    `last` and `before` are the indices of T(k) and T(k-1) in `terms`. If k = 0, `before` is -1 and
    T(1) = s T(0).
    """
    product = w[slot] * terms[last]
    return product if before < 0 else 2 * product - terms[before]


def _inverses(M: Array) -> Array:
    """Invert a stack of matrices by Gauss-Jordan elimination without pivoting, as the C code does.

    The result is NaN if a pivot does not have the same sign in all matrices, because that pivot
    then vanishes somewhere in the range of the inputs.
    """
    n = M.shape[1]
    M = np.dstack([M, np.broadcast_to(np.eye(n, dtype=M.dtype), M.shape)])
    for k in range(n):
        row = M[:, k] / (M[:, k, k, None] if abs(np.sign(M[:, k, k]).mean()) == 1 else np.nan)
        M -= M[:, :, k, None] * row[:, None]
        M[:, k] = row
    return M[..., n:]


def tables(w: Array, changes: Array, sizes: Array, slots: Array) -> Iterator[Step]:
    """Yield series steps with more and more terms, fitted to the exact `changes` at the rows of w.

    Terms are selected greedily by orthogonal least squares: each new term is the one that lowers
    the residual most, with the states scaled by `sizes`. So an input that matters little gets a low
    degree, and inputs that formulas tie together share their terms. `slots` has the indices of the
    bilinear inputs in w. A step is yielded whenever the residual has halved or the number of terms
    has grown by a quarter.
    """
    flat, count = changes.reshape(len(w), -1), len(w)
    weights = np.append(sizes, np.ones(changes.shape[2] - len(sizes))) / sizes[:, None]
    mix = weights.reshape(-1, 1) * np.random.default_rng(0).standard_normal(
        (weights.size, _SKETCH_SIZE)
    )
    residual, terms, degrees = flat @ mix, [np.ones(count)], [(0,) * len(slots)]
    rules: list[tuple[int, int, int]] = []
    # The recurrence rule of each candidate term, keyed by its degree in each input.
    candidates: dict[tuple[int, ...], tuple[int, int, int]] = {}
    # The rows of `basis` are an orthonormal basis of the selected terms. The rows of `parts` are
    # the candidate terms, orthogonalized against that basis.
    parts, basis = np.empty((0, count)), np.full((1, count), count**-0.5)
    rounding, last_size, last_count = 1e-8 * np.linalg.norm(residual), np.inf, 0
    while True:
        residual -= np.outer(basis[-1], basis[-1] @ residual)
        size = float(np.linalg.norm(residual))
        is_last = size <= rounding or len(terms) == MAX_TERMS or not len(slots)
        if is_last or size < last_size / 2 or len(terms) > 1.25 * last_count:
            table = np.linalg.lstsq(np.transpose(terms), flat, 1e-9)[0]
            yield Step(rules, table.T.reshape(*changes.shape[1:], -1))
            last_size, last_count = size, len(terms)
        if is_last:
            return
        parts -= np.outer(parts @ basis[-1], basis[-1])
        for slot, unit in zip(slots.tolist(), np.eye(len(slots), dtype=int), strict=True):
            above, below = tuple(degrees[-1] + unit), tuple(degrees[-1] - unit)
            if above not in candidates and (below in degrees or min(below) < 0):
                before = degrees.index(below) if min(below) >= 0 else -1
                candidates[above] = slot, len(terms) - 1, before
                term = _term(w.T, terms, *candidates[above])
                parts = np.vstack([parts, term - basis @ term @ basis])
        # The reduction of the squared residual by each candidate. The regularization penalizes a
        # term that is nearly a combination of the selected ones: it would need large coefficients,
        # which cancel.
        gains = ((parts @ residual) ** 2).sum(1) / ((parts**2).sum(1) + 1e-8 * count)
        best = int(gains.argmax())
        degree, rule = list(candidates.items())[best]
        if degree in degrees:  # already selected, so no new term lowers the residual
            return
        degrees, rules = [*degrees, degree], [*rules, rule]
        terms.append(_term(w.T, terms, *rule))
        part = parts[best] - basis @ parts[best] @ basis
        basis = np.vstack([basis, part / (np.linalg.norm(part) + TINY)])


def rationals(
    frame: Frame, Ts: float, rate: Array, N: dict[int, Array], moving: Array, may_square: bool
) -> list[Step]:
    """Rational steps with more and more substeps, in order of cost.

    `rate` = E^-1 [A B drift] and `N` = {k: E^-1 N_k} come from `system.facts.explicit`. The
    derivative is affine in the inputs, so the series needs only one term for each bilinear input
    that varies (the mask `moving`). That makes these steps suit models with many inputs.
    `may_square` adds steps that use squarings.
    """
    moving = np.flatnonzero(moving & ~frame.is_linear)
    v = frame.middle + np.vstack([0 * frame.gain, np.diag(1 / frame.gain.astype(float))[moving]])
    rates = np.repeat(rate[None], len(v), 0)
    for k, Nk in N.items():
        rates[..., : len(Nk)] += v[:, k, None, None] * Nk
    table = np.moveaxis(frame.recast(Ts * rates, v), 0, -1)
    table[..., 1:] -= table[..., :1]
    rules = [(slot, 0, -1) for slot in frame.slots[moving]]
    counts = np.unique(np.geomspace(1, _MAX_SUBSTEPS, 11).round().astype(int)).tolist()
    steps = [Step(rules, table / count, count) for count in counts]
    steps += [Step(rules, table / 2**k, 1, k) for k in _SQUARING_COUNTS] * may_square
    return sorted(steps, key=lambda step: step.cost)
