"""New directions for the basis, from random samples of the error in the Gramians' integrands.

The Gramian P is the integral over s of x x*, where x = (s E - A)⁻¹ G and
G G' = B B' + Σ N_k P N_k'; Q is its dual. At each quadrature node s, the projection's approximation
of x leaves a residual. A solve at a nearby shift, for which s E - A is already factored, turns the
residual into an estimate of the error in x. The nodes that share a shift are combined with random
weights into a few samples, and the dominant directions of all samples join the basis. A "side" is
one of the two Gramians.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import TINY, Array
from ..._linalg.sylvester import sylvester
from ...equation.balancing import gramian_factor
from ...equation.quadrature import laplace_nodes
from ...equation.schur import SchurForm, Triangular, left
from ...intervals import Interval, TimeWindow
from .basis import Basis
from .sampler import MIN_ERROR_FRACTION, Residuals, Sampler

#: Largest condition number of (σ E - A)⁻¹ (s E - A) at which the factored shift σ is a good enough
#: preconditioner for the quadrature node s. It is estimated from the projection's poles.
_MAX_CONDITION = 8.0
#: Edges of the quadrature cell around each resonance, as offsets from its frequency in units of its
#: half-width |Re λ|.
_PEAK_EDGES = (-1, 1)
#: Number of logarithmically spaced quadrature cells over the range of the poles. A coarse rule
#: suffices, because only the magnitude of the error is needed.
_CELL_COUNT = 24
#: Minimum number of error samples per round for each Gramian.
_MIN_SAMPLES_PER_GRAMIAN = 8
#: If convergence is slow, a round takes further samples, at most one per two basis vectors.
_MAX_EXTRA_SAMPLES_PER_VECTOR = 0.5
#: Factor by which one round should lower the error. Aiming higher would waste work, because the
#: last round only confirms that the one before it had converged.
_TARGET_ERROR_REDUCTION = 10.0
#: Number of recent rounds from which the convergence rate is estimated. Several are needed, since a
#: single error estimate can be off by a factor of two.
_RATE_ROUNDS = 3
#: Number of new shifts that any round may add. Each shift costs a sparse factorization.
_BASE_NEW_SHIFTS = 2
#: A round may also add one new shift for every ten basis vectors.
_NEW_SHIFTS_PER_VECTOR = 0.1
#: Number of random vectors with which the norm of each node's residual is estimated. Six give the
#: norm within a factor of two, which is enough to rank the nodes.
_SKETCH_VECTORS = 6
#: Number of nodes per Sylvester solve in `_resolvents`. It is limited because the block-diagonal
#: matrix of the nodes is stored as a dense array.
_NODES_PER_GROUP = 96


class Source(NamedTuple):
    """The right-hand side of one Gramian's equation: B B' + Σ N_k X N_k', or its dual if `adjoint`.

    `ports` holds the scale of each column of B (or of C'). `gramian` is the matrix X in the
    projection's Schur coordinates, or None to leave out the sum over k.
    """

    adjoint: bool
    ports: Array
    gramian: Array | None


class _Nodes(NamedTuple):
    """The projection's responses to random right-hand sides, with one column per quadrature node.

    At the node s in `points`, the right-hand side is E V w + B b + Σ N_k V n_k, where w, b and n_k
    are the columns of `on_basis`, `on_ports` and `on_couplings`. The projection's solution is V z,
    where z is the column of `states`.
    """

    points: Array
    states: Array
    on_basis: Array
    on_ports: Array
    on_couplings: Array

    @property
    def on_mass(self) -> Array:
        """The coefficients w - s z of E V in the residual of each node."""
        return self.on_basis - self.states * self.points


class Enrichment(Sampler):
    """Estimates the error of each successive projection, and samples most where it was large."""

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis)
        #: The last round's squared error for each pair (shift, adjoint).
        self._errors: dict[tuple[complex, bool], float] = {}
        #: For each recent round, its number of samples and the product of the Gramians' errors.
        self._rounds: deque[tuple[int, float]] = deque(maxlen=_RATE_ROUNDS)

    def sample(
        self, form: SchurForm, on_N: Array, sides: list[Source], interval: Interval, damping: float
    ) -> list[float]:
        """Estimate the relative state error for each Gramian, and keep the samples for `grow`.

        `on_N` holds the input scale of each N_k, and `damping` is the real part of the quadrature
        nodes.
        """
        poles = form.A.poles
        points, weights = laplace_nodes(interval, damping, poles, _PEAK_EDGES, _CELL_COUNT)
        budget = self._budget(sides)
        repeats = math.ceil(2 * budget / len(points))
        points, weights = np.tile(points, repeats), np.tile(weights, repeats)
        nodes = [self._respond(form, on_N, side, interval, points, weights) for side in sides]
        shifts, cells = self._assign(nodes, sides, poles)
        counts = self._allocate(budget, shifts, sides)
        parts = [
            self._mixed(part, cells == cell, shift, side.adjoint, counts[shift, side.adjoint])
            for side, part in zip(sides, nodes, strict=True)
            for cell, shift in enumerate(shifts)
        ]
        squares = zip(parts, self.squared_errors(parts), strict=True)
        self._errors = {(part.shift, part.adjoint): square for part, square in squares}
        errors = [
            math.sqrt(sum(e for (_, adjoint), e in self._errors.items() if adjoint == side.adjoint))
            for side in sides
        ]
        self._rounds.append((budget, math.prod(errors)))
        return errors

    def _budget(self, sides: list[Source]) -> int:
        """The number of samples needed for the targeted error reduction, at the recent rate."""
        least = _MIN_SAMPLES_PER_GRAMIAN * len(sides)
        most = least + int(_MAX_EXTRA_SAMPLES_PER_VECTOR * len(self._basis))
        if len(self._rounds) < 2 or not 0 < self._rounds[-1][1] < self._rounds[0][1]:
            return most
        budgets, errors = zip(*self._rounds, strict=True)
        needed = sum(budgets[:-1]) / math.log(errors[0] / errors[-1], _TARGET_ERROR_REDUCTION)
        return round(min(max(least, needed), most))

    def _noise(self, *shape: int) -> Array:
        """Complex normal random numbers with variance 1."""
        return self._rng.standard_normal((*shape, 2)).view(complex)[..., 0] / math.sqrt(2)

    def _respond(
        self,
        form: SchurForm,
        on_N: Array,
        side: Source,
        interval: Interval,
        points: Array,
        weights: Array,
    ) -> _Nodes:
        """Solve the projected system for a random right-hand side at each quadrature node.

        The result is scaled so that the solutions together have the Frobenius norm 1.
        """
        root = np.sqrt(weights)
        ports, back = (form.C.T, form.W) if side.adjoint else (form.B, form.V)
        drawn = self._noise(ports.shape[1], len(points)) * root
        source = ports @ drawn
        fed = np.zeros((len(form.N), len(form.A), len(points)), complex)
        if side.gramian is not None and len(form.N) and np.isfinite(side.gramian).all():
            L = gramian_factor(side.gramian)
            fed = _times(L, self._noise(len(form.N), L.shape[1], len(points)) * root)
            N = form.N.transposed if side.adjoint else form.N
            source += N.times(fed.view(float)).sum(0).view(complex)
        states = _times(back, _resolvents(form.A, points, source, side.adjoint))
        scale = 1 / (np.linalg.norm(states) or 1)
        nodes = _Nodes(
            points,
            states * scale,
            np.zeros_like(states),
            side.ports[:, None] * drawn * scale,
            on_N[:, None, None] * _times(back, fed) * scale,
        )
        if not (isinstance(interval, TimeWindow) and interval.start):
            return nodes
        # A window that starts at t1 > 0 depends on exp(A t1) G, which may be tiny compared with the
        # right-hand side G. So that vector gets its own, separately normalized samples.
        flow = form.A.flow(interval.start)
        source = left(flow.T if side.adjoint else flow, source)
        source /= abs(source).max() or 1
        states = _times(back, _resolvents(form.A, points, source, side.adjoint))
        scale = 1 / (np.linalg.norm(states) or 1)
        late = points, states * scale, _times(back, source) * scale, 0 * nodes[3], 0 * nodes[4]
        return _Nodes(*(np.concatenate(pair, axis=-1) for pair in zip(nodes, late, strict=True)))

    def _mixed(
        self, nodes: _Nodes, members: Array, shift: complex, adjoint: bool, count: int
    ) -> Residuals:
        """Form `count` random combinations of the residuals at the nodes that use this shift.

        `members` is the boolean mask of those nodes.
        """
        mix = self._noise(len(members), count) * members[:, None] / math.sqrt(count)
        # At the shift σ, (σ E - A)⁻¹ A V z = σ (σ E - A)⁻¹ E V z - V z, and V z lies in the basis.
        # So the term A V z of the residual can be replaced by σ E V z.
        parts = nodes.on_mass + shift * nodes.states, nodes.on_ports, nodes.on_couplings
        return Residuals(shift, adjoint, *(_real(part @ mix, bool(shift.imag)) for part in parts))

    def _assign(
        self, nodes: list[_Nodes], sides: list[Source], poles: Array
    ) -> tuple[list[complex], Array]:
        """Choose a factored shift for each node; return the shifts in use and each node's index.

        If no shift preconditions some nodes well enough, those with the largest residuals become
        new shifts.
        """
        points = nodes[0].points
        distances = np.log(abs(points[:, None] - poles) + TINY)

        def misfit(shift: complex) -> Array:
            """For each node s, the log condition number of (shift E - A)⁻¹ (s E - A)."""
            # `initial=0` stands for the plant's very fast poles λ, which the projection lacks, and
            # for which |s - λ| / |shift - λ| is 1.
            ratios = distances - np.log(abs(shift - poles) + TINY)
            return ratios.max(1, initial=0) - ratios.min(1, initial=0)

        misfits = {shift: misfit(shift) for shift in self._pencil.shifts}
        best = np.min(list(misfits.values()), axis=0)
        if best.max() > math.log(_MAX_CONDITION):
            errors = sum(self._sketch(*pair) for pair in zip(sides, nodes, strict=True))
            errors = errors * np.exp(-distances.min(1))
            new: list[complex] = []
            most = _BASE_NEW_SHIFTS + int(_NEW_SHIFTS_PER_VECTOR * len(self._basis))
            most = min(most, self._pencil.room // 2)
            for j in np.argsort(-errors):
                if len(new) == most or errors[j] < MIN_ERROR_FRACTION * errors.max():
                    break
                if best[j] > math.log(_MAX_CONDITION):
                    new.append(complex(points[j]))
                    misfits[new[-1]] = misfit(new[-1])
                    best = np.minimum(best, misfits[new[-1]])
            self._pencil.factor(new)
        held = self._pencil.shifts
        used, cells = np.unique(np.argmin([misfits[s] for s in held], axis=0), return_inverse=True)
        return [held[k] for k in used], cells

    def _sketch(self, side: Source, nodes: _Nodes) -> Array:
        """Estimate the norm of each node's residual, up to a common factor, by a random sketch."""
        basis, pencil, adjoint = self._basis, self._pencil, side.adjoint
        probes = self._rng.standard_normal((pencil.order, _SKETCH_VECTORS))
        product, trial = basis.product, basis.W if adjoint else basis.V
        probes /= np.sqrt(abs(product.metric(np.ones(pencil.order))) + TINY)[:, None]
        probes = probes if adjoint else product.test(probes)
        total = trial.inner(pencil.mass.times(probes, not adjoint)).T @ nodes.on_mass
        total += probes.T @ (basis.C.T if adjoint else basis.B) @ nodes.on_ports
        coefficients = nodes.states, *nodes.on_couplings
        for operator, Z in zip((basis.A, *basis.N), coefficients, strict=True):
            total += trial.inner((operator.matrix if adjoint else operator.matrix.T) @ probes).T @ Z
        return np.linalg.norm(total, axis=0)

    def _allocate(
        self, budget: int, shifts: list[complex], sides: list[Source]
    ) -> dict[tuple[complex, bool], int]:
        """Divide the `budget` of samples among the pairs (shift, adjoint).

        Each pair gets at least one sample, and more if its error was large in the last round. A
        sample at a complex shift counts twice, as it has a real and an imaginary part.
        """
        keys = [(shift, side.adjoint) for shift in shifts for side in sides]
        top = max(self._errors.values(), default=1.0) or 1.0
        errors = np.array([self._errors.get(key, top) for key in keys]) / top
        needs = np.log(np.maximum(errors / MIN_ERROR_FRACTION**2, 1)) + 1e-9
        counts = budget * needs / needs.sum()
        return {
            key: max(1, round(count / (2 if key[0].imag else 1)))
            for key, count in zip(keys, counts, strict=True)
        }


def _real(Z: Array, both_parts: bool) -> Array:
    """Turn complex samples into real columns.

    With `both_parts`, real and imaginary parts are interleaved. Otherwise only the real parts are
    kept, times √2 to preserve the variance.
    """
    return np.ascontiguousarray(Z).view(float) if both_parts else math.sqrt(2) * Z.real


def _times(M: Array, Z: Array) -> Array:
    """M @ Z for a real M and a complex Z, at half the cost of a complex product."""
    return (M @ _real(Z, True)).view(complex)


def _resolvents(T: Triangular, points: Array, G: Array, adjoint: bool) -> Array:
    """Return the matrix whose column j is (s_j I - T)⁻¹ G[:, j], with T' for T if `adjoint`."""
    if T.is_diagonal:
        return G / (points - T.entries[:, None])
    S, G = (T.reflected, G[::-1]) if adjoint else (T.entries, G)
    Z = np.empty(G.shape, complex)
    for start in range(0, len(points), _NODES_PER_GROUP):
        some = slice(start, start + _NODES_PER_GROUP)
        blocks = la.block_diag(*([[-s.real, s.imag], [-s.imag, -s.real]] for s in points[some]))
        pairs = sylvester(S, blocks, -_real(G[:, some], True))
        Z[:, some] = np.ascontiguousarray(pairs).view(complex)
    return Z[::-1] if adjoint else Z
