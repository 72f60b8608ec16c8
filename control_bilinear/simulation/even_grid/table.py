"""An integrator that tabulates the exact map over one sample interval as a Chebyshev series.

The variables of the series are the gains (the scaled bilinear inputs) at both ends of the interval.
The table is built like a matrix exponential, by scaling and squaring. Over a very short step the
map is a Taylor series. Each further level doubles the step, by composing two maps of the previous
level that meet at the mean of the gains. So stiffness and fast oscillation cost only a few more
levels.

A map is the (n, n + 2 m) matrix that gives the change of x from [x; u; Δu], where Δu is the change
of u over a sample interval.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from ..._linalg.matrices import EPS, Array
from ..._linalg.terms import state_matrix
from ..._runtime.memory import total_memory
from ...stepping.runs import march
from ..trajectory import Report
from .batch import Batch, Blocks, NotWorthwhile
from .scans import ConstantScan, VaryingScan

#: Norm of h A for the shortest step h. Four Taylor terms then leave 2^-36 / 5!, which is 1e-13.
_SHORTEST_STEP_NORM = 2.0**-9
#: The first table's tolerance, in units of rtol / √steps. It can be this loose, because the
#: tolerance bounds the worst case, which is far above the actual error.
_FIRST_TOLERANCE_FACTOR = 30
#: Each pass divides the tolerance by this factor, so that the difference between two passes is
#: essentially the error of the earlier one.
_TIGHTENING_FACTOR = 50
#: Maximum number of Chebyshev nodes for one gain.
_MAX_NODES = 48
#: Maximum number of entries in a table (320 MB).
_MAX_TABLE_ENTRIES = 4e7
#: Bytes of machine memory required per table entry. Building a level holds six tables of 8-byte
#: entries, and may use an eighth of the memory.
_MEMORY_PER_ENTRY = 400
#: Approximate number of entries in the maps that are evaluated at once, to stay in the CPU cache.
_BLOCK_ENTRIES = 150_000
#: Largest order at which all steps are solved as one banded system. Above it, a NumPy call for each
#: step costs less than copying the step's map into the band.
_MAX_BANDED_STATES = 45
#: Maximum number of consecutive intervals that share a map. It bounds the states in one block.
_MAX_INTERVALS_PER_MAP = 128
#: Cost of reading or writing one number in memory, as an equivalent number of multiplications.
_MEMORY_ACCESS_WORK = 25


class Table:
    """An integrator by tabulated maps, which builds a more accurate table in each call of `run`.

    It raises NotWorthwhile if one call would cost more than `budget` multiplications.
    """

    #: Maximum number of passes. The second nearly always agrees with the first, and after the
    #: fourth, rounding errors dominate.
    most_passes = 4
    wants_guess = False

    def __init__(self, batch: Batch, rtol: float, budget: float, report: Report) -> None:
        self._budget, self._report = budget, report
        self._room = min(_MAX_TABLE_ENTRIES, total_memory() / _MEMORY_PER_ENTRY)
        self._tolerance = (
            _TIGHTENING_FACTOR * _FIRST_TOLERANCE_FACTOR * rtol / math.sqrt(batch.steps)
        )
        rows = abs(batch.A).sum(1) + abs(batch.N).sum((0, 2)) + abs(batch.B).sum(1)
        if not np.isfinite(rows).all():
            raise NotWorthwhile
        self._levels = math.ceil(math.log2(max(rows.max(), 1) / _SHORTEST_STEP_NORM))
        #: From the previous pass: the numbers of Chebyshev nodes (levels + 1, gains), and the
        #: number of series terms that were kept. The next pass uses more of both.
        self._nodes, self._terms = np.ones((self._levels + 1, len(batch.N)), int), 0

    def run(self, batch: Batch) -> Blocks:
        """Build a table at a tighter tolerance, and integrate the batch over the grid with it."""
        self._tolerance /= _TIGHTENING_FACTOR
        series = self._build(batch)
        series[0, 0, :, : len(batch.A)] += np.eye(len(batch.A))
        return self._march(batch, series) if len(batch.N) else _march_constant(batch, series[0, 0])

    def _build(self, batch: Batch) -> Array:
        """The Chebyshev coefficients of the map over one sample interval.

        Their shape is (polynomials in the left gains, polynomials in the right gains, n, n + 2 m).
        """
        values: Callable[[Array], Array]
        values = functools.partial(_short_maps, batch, 2.0**-self._levels)
        # The first table must be confirmed by a second, which has one more node for each gain. So
        # the first pass checks the budget for that larger table (`more` = 1).
        nodes, spent, more = self._nodes[0], 0.0, int(not self._terms)
        for level in range(self._levels + 1):
            length, nodes = 2.0 ** (level - self._levels), np.maximum(nodes, self._nodes[level] + 1)
            while True:
                self._report(0)
                spent += self._afford(batch, nodes + more, self._levels - level, spent)
                series = _fit(values(nodes), nodes)
                coarse = _too_coarse(series, nodes, self._tolerance * batch.strictness * length)
                if not coarse.any():
                    break
                nodes = nodes + coarse * (1 + nodes // 6)
            self._nodes[level] = nodes
            values = functools.partial(_doubled_maps, series, nodes, length)
        return series

    def _afford(self, batch: Batch, nodes: Array, levels_left: int, spent: float) -> float:
        """The work of one level. Raises NotWorthwhile if the pass will exceed budget or memory."""
        (n, m), side = batch.B.shape, math.prod(nodes.tolist())
        entries = side**2 * n * (n + 2 * m)
        level = entries * (6 * side + n + 8 * _MEMORY_ACCESS_WORK) + side**3 * _MEMORY_ACCESS_WORK
        # Estimate the entries of the final series, whose terms of high mixed degree are dropped.
        kept = entries / math.factorial(len(nodes) + 1)
        total = spent + (levels_left + 1) * level + len(batch.starts) * batch.steps * kept
        too_large = max(entries, side**3) > self._room or nodes.max(initial=0) > _MAX_NODES
        if too_large or total > self._budget:
            raise NotWorthwhile
        return level

    def _march(self, batch: Batch, series: Array) -> Blocks:
        n, side = len(batch.A), len(series)
        sizes = abs(series).sum(3).max(2).ravel()
        order = np.argsort(-sizes, kind="stable")
        tails = np.cumsum(sizes[order[::-1]])
        needed = np.count_nonzero(tails > self._tolerance * batch.strictness)
        self._terms = max(int(needed), self._terms * 5 // 4 + 1)
        first, last = np.divmod(order[: self._terms], side)
        terms = series[first, last].mT.reshape(len(first), -1)
        block = max(_BLOCK_ENTRIES // max(terms.shape), min(len(terms), 64))
        scan = VaryingScan(n, block) if n <= _MAX_BANDED_STATES else None
        for trace, x in enumerate(batch.starts):
            is_new = np.ones(batch.steps, bool) if scan else _needs_a_map(batch.gains[trace])
            for begin, end in itertools.pairwise([*np.flatnonzero(is_new)[::block], batch.steps]):
                ends, new = (trace, slice(begin, end + 1)), is_new[begin:end]
                basis, u = _basis(batch.gains[ends], self._nodes[-1]).T, _ramps(batch.inputs[ends])
                weights = (basis[first, :-1] * basis[last, 1:]).T[new]
                maps = (weights @ terms).reshape(len(weights), -1, n)
                if scan:
                    X = scan(maps[:, :n], x, np.einsum("sk,skn->sn", u, maps[:, n:]))
                else:
                    X = march(maps.mT, np.cumsum(new)[:, None] - 1, x[None], u[:, None])[1:, 0, :n]
                x = X[-1]
                yield slice(trace, trace + 1), slice(begin + 1, end + 1), X[None]


def _needs_a_map(gains: Array) -> Array:
    """For each interval, False if the gains are constant, so that it can reuse the previous map."""
    moves = np.asarray(np.diff(gains, axis=0).any(1))
    is_new = moves | np.append(True, moves[:-1])
    is_new[::_MAX_INTERVALS_PER_MAP] = True
    return is_new


def _march_constant(batch: Batch, step: Array) -> Blocks:
    x, (traces, n) = batch.starts.T, batch.starts.shape
    scan, block = ConstantScan(step[:, :n]), max(_BLOCK_ENTRIES // (10 * traces * n * n), 16)
    for begin in range(0, batch.steps, block):
        forcing = _ramps(batch.inputs[:, begin : begin + block + 1]) @ step[:, n:].T
        X = np.hstack([x, forcing.T.reshape(n, -1)])
        scan(X, traces)
        x, X = X[:, -traces:], X[:, traces:].reshape(n, -1, traces).T
        yield slice(None), slice(begin + 1, begin + 1 + X.shape[1]), X


def _ramps(u: Array) -> Array:
    """The rows [u, Δu] for each interval: the input at its start, and the change over it."""
    return np.concatenate([u[..., :-1, :], np.diff(u, axis=-2)], axis=-1)


def _basis(points: Array, nodes: Array) -> Array:
    """The tensor-product Chebyshev basis (..., terms) at `points` (..., gains).

    The degree in each gain is below its number of `nodes`.
    """
    shape = points.T.shape[1:]
    basis = np.ones((1, *shape))
    for gain, count in zip(points.T, nodes, strict=True):
        basis = (basis[:, None] * chebvander(gain.T, count - 1).T).reshape(-1, *shape)
    return basis.T


def _grid(nodes: Array) -> Array:
    """The tensor grid (points, gains) of Chebyshev points, with `nodes[k]` points for gain k."""
    axes = np.meshgrid(*map(chebpts1, nodes), indexing="ij")
    return np.reshape(axes, (len(nodes), math.prod(nodes))).T


def _fit(values: Array, nodes: Array) -> Array:
    basis = _basis(_grid(nodes), nodes)
    # The polynomials are orthogonal on their nodes, so the inverse is a scaled transpose.
    inverse = (basis / (basis**2).sum(0)).T
    half = inverse @ values.reshape(len(basis), len(basis), -1)
    return (inverse @ half.reshape(len(basis), -1)).reshape(values.shape)


def _too_coarse(series: Array, nodes: Array, tolerance: float) -> Array:
    """For each gain, whether the terms of its highest degree exceed the tolerance."""
    sizes = abs(series).sum(3)
    if not np.isfinite(sizes).all():
        raise NotWorthwhile
    allowed = tolerance + 8 * len(series) * EPS * sizes.max((0, 1))
    degrees = (sizes.sum(0) + sizes.sum(1)).reshape(*nodes, -1) / allowed
    tails = [degrees.take(-1, k).reshape(-1, len(allowed)).sum(0) for k in range(len(nodes))]
    return np.array([tail.max() > 1 for tail in tails], bool)


def _short_maps(batch: Batch, length: float, nodes: Array) -> Array:
    """The maps over a short step, for all pairs of grid points as the gains at its two ends.

    They come from the Magnus expansion of order 4, and four Taylor terms of its exponential.
    """
    (n, m), points = batch.B.shape, _grid(nodes)
    rates = np.zeros((len(points), n + 2 * m, n + 2 * m))
    rates[:, :n, :n] = state_matrix(batch.A, batch.N, points)
    rates[:, :n, n : n + m], rates[:, n : n + m, n + m :] = batch.B, np.eye(m)
    rates *= length
    products = rates @ rates[:, None]
    exponent = (rates + rates[:, None]) / 2 + (products - products.swapaxes(0, 1)) / 12
    change = top = exponent[:, :, :n]
    for k in (4, 3, 2):
        change = top + change @ exponent / k
    return change


def _doubled_maps(series: Array, known: Array, length: float, nodes: Array) -> Array:
    """The maps over 2 · `length`, for all pairs of grid points as the gains at the two ends.

    Each is composed of two maps over `length` from `series`, which was fitted on `known` nodes.
    """
    points, (n, width) = _grid(nodes), series.shape[2:]
    ends, middles = _basis(points, known), _basis((points + points[:, None]) / 2, known)
    shape, flat = (len(points), len(points), n, width), series.reshape(*series.shape[:2], -1)
    first = (middles @ np.tensordot(ends, flat, 1)).reshape(shape)
    second = (middles @ (ends @ flat).swapaxes(0, 1)).reshape(shape).swapaxes(0, 1)
    change = second[..., :n] @ first
    change += first
    change += second
    slopes = (width + n) // 2
    change[..., slopes:] += length * second[..., n:slopes]
    return change
