"""From a bilinear plant to its reference. A large one is projected on a basis from sparse solves."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..._linalg.factor import is_definite
from ..._linalg.mass import Mass
from ..._linalg.matrices import Array, dense, is_symmetric
from ..._linalg.terms import state_matrix
from ..._runtime.memory import require_memory, total_memory
from ..._runtime.progress import Progress
from ...errors import ConvergenceError
from ...intervals import FrequencyBand, FrequencyBands
from ...simulation.projected.simplification import simplified
from ...solvers.criteria import Accuracy, Criterion, settle
from ...solvers.sparse.inner_product import energy_product
from ...solvers.sparse.levels import Drive, LevelEnrichment, open_levels
from ...solvers.sparse.pencil import Pencil
from ...solvers.units import well_scaled
from ...stability.points import corners, distinct, far_apart
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from .family import FINEST
from .reference import Lift, Reference
from .scenario import Purpose, Scenario

#: The simulated error that the model to be made or judged is expected to have.
Expected: TypeAlias = Callable[[Reference], float]

#: A plant of up to the first number of states is taken as it is, and one of up to the second if its
#: basis does not settle within half of them.
_SMALL_ORDER, _DENSE_ORDER = 200, 500
#: The most vectors of a basis, at which a round takes seconds; and the bytes for each entry.
_MOST_VECTORS, _BYTES_PER_ENTRY = 600, 64
#: A basis grows until its error is this fraction of the expected error.
_BASIS_ERROR = 0.2
#: Its error is at most the first fraction of an output's variation, whatever is expected. Above the
#: second, it is of no use.
_ROUGHEST, _USELESS = 3e-3, 0.1
#: A projection is compared with one that has fewer vectors by this factor, once the sampled error
#: in its states is below the second number. Two poor ones may agree by chance.
_CLEARLY_LARGER, _RESOLVED = 1.3, 0.03
#: If the smaller one has three times the error e, the two differ by 2 e at least.
_OWN_ERROR = 0.5
#: The random runs whose first inputs are levels to sample.
_LEVEL_RUNS = 64
#: The most levels, or the designs, that a round samples beside the lowest and the highest corner.
#: Each costs a factorization for each shift.
_MOST_FURTHER_LEVELS, _DESIGNS_PER_ROUND = 3, 6


def make_reference(
    sys: BilinearSS,
    scenario: Scenario,
    expected: Expected,
    peak_tol: Array | None,
    solver: str,
    progress: Progress,
) -> Reference:
    """The plant itself, or a projection that is accurate beside the `expected` error."""
    plant, n = _Plant(sys, scenario), sys.nstates
    reference = functools.partial(Reference, sys, scenario, peak_tol, progress, plant.fastest_rate)
    if solver != "dense" and n > _SMALL_ORDER * (solver != "sparse"):
        most = _MOST_VECTORS if n > _DENSE_ORDER else n // 2
        projection = _settled(plant.projections(reference, most, progress), expected)
        if projection.settled or (n > _DENSE_ORDER and projection.error < _USELESS):
            return projection
        if n > _DENSE_ORDER:
            raise ConvergenceError(
                f"the plant did not compress: {projection.model.order} vectors leave an error of "
                f"about {projection.error:.2g}. Give the inputs a bandwidth, shorten the window, "
                "or use solver='dense' if the memory allows."
            )
    require_memory(8 * n * (100 * n + 1e5), f"Reducing {n} states densely", "Use solver='sparse'.")
    return reference(*plant.whole())


def _settled(rounds: Iterator[tuple[Reference, float]], expected: Expected) -> Reference:
    """The first projection whose response hardly differs from that of a clearly smaller one."""
    earlier: list[Reference] = []
    with contextlib.closing(rounds):
        for latest, state_error in rounds:
            probes, order = latest.probes, latest.model.order
            smaller = [each for each in earlier if _CLEARLY_LARGER * each.model.order <= order]
            earlier = [*earlier[max(len(smaller) - 1, 0) :], latest]
            latest.error = state_error
            if probes.is_finite and probes.spread.any():  # the route refuses any other plant
                if state_error < _RESOLVED and smaller:
                    worse = smaller[-1].probes
                    change = _OWN_ERROR * probes.errors(worse.plant, worse.states).max()
                    latest.error = min(change, 1) if state_error else 0
                elif state_error:
                    continue
                # The expected error may take the Gramians, so it is asked for last.
                if latest.error > _ROUGHEST or latest.error > _BASIS_ERROR * expected(latest) + FINEST:
                    continue
            elif state_error > FINEST:
                continue
            return latest
    latest.settled = False
    return latest


class _Plant:
    """The plant about its first start, in good units, and without the states that never move."""

    def __init__(self, sys: BilinearSS, scenario: Scenario) -> None:
        self._scenario, region = scenario, scenario.region
        ends = np.pad(corners(region.bilinear)[1:3], [(0, 0), (0, len(region.rates))])
        drawn = scenario.draw(Purpose.TRAINING, _LEVEL_RUNS, np.linspace(0, 1, 3))[0]
        #: Rows of the plant's inputs, of which the first are at the lowest and the highest corner.
        self._levels = scenario.derived.unscaled(
            region.inputs(np.vstack([ends[:, : len(region.rates)], drawn]))
        )
        scaled = well_scaled(Dynamics.of(sys), self._levels, scenario.starts, scenario.horizon)
        plant, origin = scaled.dynamics, scaled.starts[0]
        drift = plant.A @ origin + (0 if plant.drift is None else plant.drift)
        C = scaled.outputs[:, None] * plant.C
        plant = plant._replace(B=plant.input_matrix(origin), C=C, drift=drift)
        if not any(part.any() for part in (plant.B, drift, scaled.starts - origin)):
            plant = plant._replace(drift=np.full(len(drift), 1e-300))
        self._dynamics, self._starts, (states, rows) = simplified(plant, scaled.starts - origin)
        self._to_field = sp.diags_array(scaled.states) @ states
        self._from_field = sp.diags_array(1 / scaled.states) @ states
        with contextlib.closing(Pencil(self._dynamics)) as pencil:
            ends = (self._dynamics.state_matrix(u) for u in self._levels[:2])
            self.fastest_rate = max(pencil.lumped(sp.csr_array(A)).sum(1).max() for A in ends)

    def whole(self) -> tuple[Dynamics, Array, Lift, Lift]:
        """The plant in the states R x, where R' R is its energy; their starts, and both maps."""
        plant, eye = self._dynamics, np.eye(len(self._dynamics.B))
        with contextlib.closing(Pencil(plant)) as pencil:
            E, product = pencil.E, energy_product(pencil)
        is_energy = E is not None and is_symmetric(E) and is_definite(E)
        R = la.cholesky(product.metric(eye) if product else dense(E) if is_energy else eye)
        V, left = la.solve_triangular(R, eye), plant.mass.solve(R.T, adjoint=True).T
        A, *N = (left @ (M @ V) for M in (plant.A, *plant.N))
        if product and all(is_symmetric(M) for M in (plant.A, *plant.N)):
            A, *N = ((M + M.T) / 2 for M in (A, *N))
        B, drift = left @ plant.B, left @ plant.drift
        small = plant._replace(A=A, N=tuple(N), B=B, C=plant.C @ V, mass=Mass(None), drift=drift)
        return small, self._starts @ R.T, Lift(self._to_field, [V]), Lift(self._from_field, [R.T])

    def projections(
        self, reference: Callable[..., Reference], most: int, progress: Progress
    ) -> Iterator[tuple[Reference, float]]:
        """Ever better projections, each with its error in the states, up to `most` vectors."""
        scenario, plant, starts = self._scenario, self._dynamics, self._starts
        most = min(most, total_memory() // (_BYTES_PER_ENTRY * len(plant.B)))
        middle, half = scenario.derived.middle, scenario.derived.half
        A, owners = plant.state_matrix(middle), list(plant.inputs)
        # The sources of the states: the inputs, the constant terms, and the other starts.
        others = distinct(starts[:, :]).T[:, 1:] if len(starts) > 1 else starts.T[:, :0]
        steps = A @ others - plant.mass.times(others) / scenario.horizon
        B = np.column_stack([plant.B, plant.drift + plant.B @ middle, steps])
        on_B = np.concatenate([half, [1], np.ones(steps.shape[1]) / math.sqrt(len(starts))])
        is_parameter = np.isin(owners, scenario.derived.moving[scenario.derived_rates == 0])
        drive = Drive(half[owners] * ~is_parameter, on_B, scenario.horizon, *_spectrum(scenario))
        anchors = distinct((self._levels[:2] - middle)[:, owners])
        centred = plant._replace(A=A, B=B, drift=None)
        progress.step("factoring")
        with open_levels(centred, anchors, drive, self.fastest_rate, others) as space:
            earlier: Reference | None = None
            while True:
                progress.step(f"compressing, with {len(space.basis)} vectors")
                latest = reference(*self._projected(space), is_projected=True)
                further = (self._further_levels(latest, earlier) - middle)[:, owners]
                sampled = space.sample_levels(further, *latest.probes.moment_and_weights())
                yield (earlier := latest), sampled
                if len(space.basis) >= most:
                    return
                if not space.advance():
                    yield latest, 0
                    return

    def _further_levels(self, latest: Reference, earlier: Reference | None) -> Array:
        """The designs whose response has changed most in the last round, or else random inputs."""
        scenario, order = self._scenario, latest.model.order
        if not scenario.has_designs:
            count = np.clip(len(self._dynamics.N) - 1, 0, _MOST_FURTHER_LEVELS)
            return np.random.default_rng(order).permutation(self._levels[2:])[:count]
        designs = latest.probes.plan.firsts[2:]
        if earlier:
            designs = latest.probes.worst_designs(earlier.model, earlier.probes.states)
        return scenario.derived.unscaled(scenario.region.inputs(designs[:_DESIGNS_PER_ROUND]))

    def _projected(self, space: LevelEnrichment) -> tuple[Dynamics, Array, Lift, Lift]:
        """As `whole`, for the projection on the present basis."""
        plant, basis, model = self._dynamics, space.basis, space.model
        middle, m = self._scenario.derived.middle, self._dynamics.B.shape[1]
        A = state_matrix(model.A, model.N.stack, -middle[list(plant.inputs)])
        B, drift = model.B[:, :m], model.B[:, m] - model.B[:, :m] @ middle
        small = plant._replace(
            A=A, N=tuple(model.N.stack), B=B, C=model.C, mass=Mass(None), drift=drift
        )
        starts = basis.V.inner(basis.product.metric(self._starts.T)).T
        back = self._from_field if plant.E is None else self._from_field @ sp.csr_array(plant.E).T
        return small, starts, Lift(self._to_field, [*basis.V.blocks]), Lift(back, [*basis.W.blocks])


def _spectrum(scenario: Scenario) -> tuple[float, FrequencyBands | None]:
    """The corner frequency of the inputs, and their bands. Beside those, a run begins by a step."""
    if len(scenario.bands):
        return 1 / scenario.horizon, FrequencyBands(FrequencyBand(*band) for band in scenario.bands)
    return scenario.rates.max(initial=1 / scenario.horizon), None
