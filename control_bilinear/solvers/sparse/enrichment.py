"""New directions for the basis, from samples of the error in the Gramians' integrands.

A Gramian is the integral of x x* for x = (s E - A)⁻¹ G, with G G' = B B' + Σ N_k P N_k'. At each
node s the projection leaves a residual, and a solve with a nearby factored shift turns that into
an estimate of the error. Random sums over the nodes give a few samples for each shift. The
leading directions of all samples join the basis.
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
from .sampler import WORTHWHILE, Residuals, Sampler

#: A shift serves a node if, as a preconditioner there, it leaves at most this condition number.
_SERVED = 8.0
#: Each resonance gets a cell of the quadrature, which reaches one width to either side.
_OFFSETS = (-1, 1)
#: The cells over the range of the poles. Only the error's size is wanted, so a coarse rule serves.
_CELLS = 24
#: The samples per round: a minimum per Gramian, and more per basis vector if progress is slow.
_SAMPLES_PER_SIDE, _SAMPLES_PER_VECTOR = 8, 0.5
#: The error reduction that a round aims at. The last round only confirms, so more is wasted.
_GAIN = 10.0
#: The progress is judged over this many rounds, since one estimate can be off by a factor of two.
_REMEMBERED = 3
#: The limit on new shifts per round, fixed and per basis vector; each costs a factorization.
_NEW_SHIFTS, _NEW_SHIFTS_PER_VECTOR = 2, 0.1
#: The random functionals that rank the nodes' residuals; six give a size within a factor of two.
_PROBES = 6
#: Nodes are solved for in groups, as the block-diagonal matrix of a group is stored in full.
_NODES_PER_GROUP = 96


class Source(NamedTuple):
    """The source of P, or of Q if `adjoint`: scales for B or C', and X for Σ N_k X N_k'."""

    adjoint: bool
    ports: Array
    gramian: Array | None


class _Nodes(NamedTuple):
    """A column per quadrature node: the projected state, and its source's coefficients."""

    points: Array
    states: Array
    on_basis: Array
    on_ports: Array
    on_couplings: Array

    @property
    def on_mass(self) -> Array:
        """The coefficients of E V in the residual."""
        return self.on_basis - self.states * self.points


class Enrichment(Sampler):
    """Samples the error of one projection after another, and remembers where it was large."""

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis)
        self._errors: dict[tuple[complex, bool], float] = {}
        #: The latest rounds' budgets of samples, and the products of their sides' errors.
        self._rounds: deque[tuple[int, float]] = deque(maxlen=_REMEMBERED)

    def sample(
        self, form: SchurForm, on_N: Array, sides: list[Source], interval: Interval, damping: float
    ) -> list[float]:
        """Estimate each side's relative error in the states, and keep the samples for `grow`."""
        poles = form.A.poles
        points, weights = laplace_nodes(interval, damping, poles, _OFFSETS, _CELLS)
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
        """The samples needed to divide the error by `_GAIN`, at the recent convergence rate."""
        least = _SAMPLES_PER_SIDE * len(sides)
        most = least + int(_SAMPLES_PER_VECTOR * len(self._basis))
        if len(self._rounds) < 2 or not 0 < self._rounds[-1][1] < self._rounds[0][1]:
            return most
        budgets, errors = zip(*self._rounds, strict=True)
        needed = sum(budgets[:-1]) / math.log(errors[0] / errors[-1], _GAIN)
        return round(min(max(least, needed), most))

    def _noise(self, *shape: int) -> Array:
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
        """The projection's response to a random source at each node, with a total size of 1."""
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
        # A late window needs exp(A t1) G, which may be tiny, so it gets samples of its own.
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
        """Random sums of the residuals at the nodes that a shift serves."""
        mix = self._noise(len(members), count) * members[:, None] / math.sqrt(count)
        # (s E - A)⁻¹ A V z differs from s (s E - A)⁻¹ E V z only within the basis.
        parts = nodes.on_mass + shift * nodes.states, nodes.on_ports, nodes.on_couplings
        return Residuals(shift, adjoint, *(_real(part @ mix, bool(shift.imag)) for part in parts))

    def _assign(
        self, nodes: list[_Nodes], sides: list[Source], poles: Array
    ) -> tuple[list[complex], Array]:
        """The shifts in use and each node's index. New shifts go to the worst unserved nodes."""
        points = nodes[0].points
        distances = np.log(abs(points[:, None] - poles) + TINY)

        def misfit(shift: complex) -> Array:
            # Poles at infinity, which the projection lacks, have the ratio 1.
            ratios = distances - np.log(abs(shift - poles) + TINY)
            return ratios.max(1, initial=0) - ratios.min(1, initial=0)

        misfits = {shift: misfit(shift) for shift in self._pencil.shifts}
        best = np.min(list(misfits.values()), axis=0)
        if best.max() > math.log(_SERVED):
            errors = sum(self._sketch(*pair) for pair in zip(sides, nodes, strict=True))
            errors = errors * np.exp(-distances.min(1))
            new: list[complex] = []
            most = _NEW_SHIFTS + int(_NEW_SHIFTS_PER_VECTOR * len(self._basis))
            most = min(most, self._pencil.room // 2)
            for j in np.argsort(-errors):
                if len(new) == most or errors[j] < WORTHWHILE * errors.max():
                    break
                if best[j] > math.log(_SERVED):
                    new.append(complex(points[j]))
                    misfits[new[-1]] = misfit(new[-1])
                    best = np.minimum(best, misfits[new[-1]])
            self._pencil.factor(new)
        held = self._pencil.shifts
        used, cells = np.unique(np.argmin([misfits[s] for s in held], axis=0), return_inverse=True)
        return [held[k] for k in used], cells

    def _sketch(self, side: Source, nodes: _Nodes) -> Array:
        """The size of each node's residual, up to a factor, from a few random functionals."""
        basis, pencil, adjoint = self._basis, self._pencil, side.adjoint
        probes = self._rng.standard_normal((pencil.order, _PROBES))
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
        """The samples for each shift and side: one at least, and more where the error was large."""
        keys = [(shift, side.adjoint) for shift in shifts for side in sides]
        top = max(self._errors.values(), default=1.0) or 1.0
        errors = np.array([self._errors.get(key, top) for key in keys]) / top
        needs = np.log(np.maximum(errors / WORTHWHILE**2, 1)) + 1e-9
        counts = budget * needs / needs.sum()
        return {
            key: max(1, round(count / (2 if key[0].imag else 1)))
            for key, count in zip(keys, counts, strict=True)
        }


def _real(Z: Array, both_parts: bool) -> Array:
    """The real parts of complex samples, or their real and imaginary parts interleaved."""
    return np.ascontiguousarray(Z).view(float) if both_parts else math.sqrt(2) * Z.real


def _times(M: Array, Z: Array) -> Array:
    """M @ Z for a real M and a complex Z, at half the cost of a complex product."""
    return (M @ _real(Z, True)).view(complex)


def _resolvents(T: Triangular, points: Array, G: Array, adjoint: bool) -> Array:
    """Column j of the result is (s_j I - T)⁻¹ times column j of G, or the same with T'."""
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
