"""A basis that serves a plant at every level of its inputs.

`Enrichment` samples the error of the projection for one state matrix. Here the state matrix is
A + Σ g_k N_k, and each round samples it at several rows of gains g, each with factors of its own.
Those of the anchors, which are sampled in every round, are kept.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..._linalg.matrices import TINY, Array, is_symmetric
from ..._linalg.terms import state_matrix
from ...equation.realization import Couplings, Realization
from ...equation.schur import SchurForm, schur_of
from ...intervals import FrequencyBands, Interval
from ...system.dynamics import Dynamics
from ..scaling import OFF_ROUND
from .basis import Basis
from .enrichment import Enrichment, Nodes, Source, quadrature
from .inner_product import choose_inner_product
from .pencil import Pencil, Solve

#: The largest ratio of neighbouring real shifts. Complex ones join where an error calls for them.
_SHIFT_RATIO = 50.0
#: The first real shift, times the horizon.
_SLOWEST_SHIFT = 3.0
#: Directions whose error is below this fraction of the largest wait for a later round.
_WORTHWHILE = 0.05
#: The samples in a round: a minimum for each level, and more for each vector of the basis.
_SAMPLES_PER_LEVEL, _SAMPLES_PER_VECTOR = 12, 0.7
#: The steps of the inverse iteration that brings an unstable mode into the first basis.
_INVERSE_ITERATIONS = 10


class Drive(NamedTuple):
    """How hard and how fast the inputs act."""

    #: The sizes of the inputs of the N_k, and of those of the columns of B.
    on_N: Array
    on_B: Array
    horizon: float
    #: The corner frequency of the inputs, in rad/s, and any bands in which they have power too.
    bandwidth: float
    bands: Interval


class Level(NamedTuple):
    """A row of gains, and the pencil there with the factors of its real shifts."""

    gains: Array
    pencil: Pencil


#: Factors the plant at a row of gains, for the duration of a block.
Factored: TypeAlias = Callable[[Array], contextlib.AbstractContextManager[Level]]


class LevelEnrichment(Enrichment):
    """Grows a basis towards the states and the adjoint states at given levels."""

    def __init__(self, basis: Basis, anchors: list[Level], factored: Factored, drive: Drive):
        super().__init__(basis)
        self.basis, self._anchors, self._factored, self._drive = basis, anchors, factored, drive
        self._is_symmetric = basis.product.symmetric and all(map(is_symmetric, basis.pencil.N))
        #: The gains of the level that is being sampled.
        self._gains = anchors[0].gains
        #: The second moment of the adjoint states in the last round, which the N_k' act on.
        self._adjoint_moment = np.zeros((0, 0))

    @property
    def model(self) -> Realization:
        """The projected plant. If it is symmetric but for rounding, it is made exactly so."""
        model = self.basis.model.unfactored()
        if not self._is_symmetric:
            return model
        A, N = model.A, model.N.stack
        return replace(model, A=(A + A.T) / 2, N=Couplings((N + N.mT) / 2))

    def sample_levels(self, further: Array, moment: Array | None, on_C: Array) -> float:
        """The product of the relative errors in the states and in the adjoint states.

        The `further` rows of gains join the anchors. `moment` is the mean of x x' over the states
        that occur, and `on_C` are the outputs' weights. The samples are kept for `advance`.
        """
        model, drive, order = self.model, self._drive, len(self.basis)
        adjoint_moment = np.pad(self._adjoint_moment, (0, order - len(self._adjoint_moment)))
        sides = [Source(False, drive.on_B, moment), Source(True, on_C, adjoint_moment)]
        count = len(self._anchors) + len(further)
        budget = _SAMPLES_PER_LEVEL + int(_SAMPLES_PER_VECTOR * order / count)
        errors: dict[tuple[complex, bool], float] = {}
        samples, is_adjoint, self._adjoint_moment = [], [], np.zeros((order, order))
        for self._gains, self._pencil in self._levels(further):
            T, U = schur_of(state_matrix(model.A, model.N.stack, self._gains))
            form = SchurForm.given(T.entries, replace(model, C=on_C[:, None] * model.C), U, U)
            form, rule = form.with_input_scale(drive.on_N, drive.on_B), self._rule(T.poles)
            parts = self._residuals(form, drive.on_N, sides, None, rule, budget)
            for part, square in zip(parts, self.squared_errors(parts), strict=True):
                errors[part.shift, part.adjoint] = errors.get((part.shift, part.adjoint), 0) + square
                is_adjoint += [part.adjoint] * part.on_mass.shape[1]
            samples.append(self._samples)
            self._adjoint_moment += self._adjoint_responses(form, rule[0].real[0]) / count
        self._errors, self._samples = errors, np.hstack(samples)
        self._gram = self.basis.tall(self._samples).inner(self.basis.product.metric(self._samples))
        squares = np.bincount(is_adjoint, self._gram.diagonal()) / count
        # The outputs' error goes with the product of the sides', so halving either gains as much.
        self._weights = 1 / np.sqrt(squares + TINY)[np.array(is_adjoint, int)]
        return float(np.sqrt(squares.prod()))

    def _levels(self, further: Array) -> Iterator[Level]:
        yield from self._anchors
        for gains in further:
            with self._factored(gains) as level:
                yield level

    def advance(self) -> bool:
        """Add the leading directions of the samples; False if only rounding is left in them."""
        return self.grow(_WORTHWHILE, self._weights / self._weights.min())

    def _rule(self, poles: Array) -> tuple[Array, Array]:
        """Nodes over all frequencies, weighted by the inputs' power there."""
        drive = self._drive
        damping = 1 / drive.horizon + max(poles.real.max(), 0)
        points, weights = quadrature(None, damping, poles)
        weights = weights / (1 + (points.imag / drive.bandwidth) ** 2)
        if not isinstance(drive.bands, FrequencyBands):
            return points, weights
        inside, widths = quadrature(drive.bands, damping, poles)
        return np.append(points, inside), np.append(weights / weights.sum(), widths / widths.sum())

    def _adjoint_responses(self, form: SchurForm, shift: float) -> Array:
        """The mean of p p' over the adjoint responses p to a step in each output."""
        responses = form.V @ np.linalg.solve(shift * np.eye(len(form.A)) - form.A.matrix.T, form.C.T)
        return responses @ responses.T / len(form.C)

    def _sketch(self, side: Source, nodes: Nodes) -> Array:
        """The basis holds the state matrix of the middle, so the level's gains join the residual."""
        fed = nodes.on_couplings + self._gains[:, None, None] * nodes.states
        return super()._sketch(side, nodes._replace(on_couplings=fed))


@contextlib.contextmanager
def open_levels(
    plant: Dynamics, anchors: Array, drive: Drive, fastest: float, included: Array
) -> Iterator[LevelEnrichment]:
    """Factor the plant at the anchors' gains, for the block's duration, and begin the basis.

    The shifts reach up to the rate `fastest`. The basis holds the columns `included` exactly.
    """
    A, N = sp.csr_array(plant.A), [sp.csr_array(Nk) for Nk in plant.N]
    low = _SLOWEST_SHIFT / drive.horizon
    steps = math.ceil(math.log(max(fastest / low, 1), _SHIFT_RATIO))
    ladder = (OFF_ROUND * np.geomspace(low, max(fastest, low), 1 + steps)).tolist()

    @contextlib.contextmanager
    def factored(gains: Array) -> Iterator[Level]:
        with contextlib.closing(Pencil(plant._replace(A=state_matrix(A, N, gains)))) as pencil:
            pencil.factor(ladder)
            yield Level(gains, pencil)

    with contextlib.ExitStack() as stack:
        centre = stack.enter_context(contextlib.closing(Pencil(plant)))
        surveyed = plant._replace(B=plant.B * drive.on_B)
        on_N = drive.on_N / math.sqrt(low)
        product = choose_inner_product(centre, surveyed, on_N, lambda: centre.factor(ladder))
        basis, rng = Basis(plant, centre, product), np.random.default_rng(0)
        basis.include(included)
        levels = [stack.enter_context(factored(gains)) for gains in anchors]
        for _, pencil in levels:
            shifts = pencil.shifts
            source = surveyed.B @ rng.standard_normal((surveyed.B.shape[1], 1))
            mode = rng.standard_normal((pencil.order, 1))
            for _ in range(_INVERSE_ITERATIONS):
                mode = pencil.solve_here(shifts[0], plant.mass.times(mode / abs(mode).max()))
            basis.include(np.hstack([mode, *pencil.solve([Solve(s, source) for s in shifts])]))
        yield LevelEnrichment(basis, levels, factored, drive)
