"""Builds the `Reference`: a bilinear plant itself, or a projection of it if it is large.

The projection basis grows in rounds. Each round simulates the current projection in cheap runs that
cover every time scale of the inputs, and takes the residuals of those runs as the right-hand sides
of sparse solves with the plant.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Generator, Iterator
from typing import TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..._linalg.factor import is_definite
from ..._linalg.mass import Mass
from ..._linalg.matrices import Array, dense, is_symmetric
from ..._runtime.memory import require_memory
from ..._runtime.progress import Progress
from ...errors import ConvergenceError
from ...simulation.projected.rounds import FEW_OUTPUTS, Aim, Rounds, include_growing_modes
from ...simulation.projected.runs import OWN_SHARE
from ...simulation.projected.schedule import Schedule
from ...simulation.projected.simplification import simplified
from ...simulation.projected.subspace import open_subspace
from ...solvers.criteria import CLEARLY_WORSE, Accuracy, Criterion, settle
from ...solvers.sparse.inner_product import WORTH_THE_ENERGY, energy_product
from ...solvers.sparse.pencil import Pencil
from ...solvers.units import well_scaled
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from .family import MIN_RELATIVE_ERROR
from .plant_poles import refuse_growth
from .reference import Lift, Reference
from .run_plan import basis_runs
from .scenario import Scenario
from .source import refuse_stillness

#: A function that predicts, from a reference, the simulated error of the reduced model that will be
#: made or judged with it.
Expected: TypeAlias = Callable[[Reference], float]
#: A sequence of projections on a growing basis, each with its estimated relative error in the
#: states.
Projections: TypeAlias = Generator[tuple[Reference, float], None, None]

#: Largest plant that the solver 'auto' takes as its own reference, without a projection.
_MAX_UNPROJECTED_STATES = 200
#: Largest plant that is taken whole if its projection has not converged with n / 2 vectors.
_MAX_DENSE_FALLBACK_STATES = 500
#: Largest size of the projection basis. At this size, one round takes seconds.
_MAX_BASIS_VECTORS = 600
#: Basis size below which slow convergence is no reason to give up. The error of a mechanical
#: structure stagnates at first, and then drops all at once.
_MIN_VECTORS_TO_GIVE_UP = 200
#: Target for the projection's output error, relative to the expected error of the reduced model.
_BASIS_ERROR_RATIO = 0.2
#: Upper limit on the target for the projection's output error, relative to the output's variation.
_LOOSEST_BASIS_TOL = 3e-3
#: Relative output error from which an unconverged projection is refused as useless.
_MAX_USABLE_ERROR = 0.1
#: Number of distinct input values in the runs that build the basis, for A and for each N_k. Each
#: value needs its own time-step matrix.
_LEVELS_PER_MATRIX = 10
#: Largest ratio of neighbouring shifts s. The first basis vectors are the input responses and the
#: adjoint responses at these shifts. They capture fast modes with too little energy to show in the
#: runs.
_MAX_SHIFT_RATIO = 20.0


def make_reference(
    sys: BilinearSS,
    scenario: Scenario,
    expected: Expected,
    peak_tol: Array | None,
    solver: str,
    progress: Progress,
) -> Reference:
    """The plant itself, or a projection whose error is well below the `expected` error."""
    plant, n = _Plant(sys, scenario), sys.nstates
    reference = functools.partial(Reference, sys, scenario, peak_tol, progress, plant.fastest_rate)
    if solver != "dense" and n > _MAX_UNPROJECTED_STATES * (solver != "sparse"):
        is_large = n > _MAX_DENSE_FALLBACK_STATES
        most = _MAX_BASIS_VECTORS if is_large else n // 2
        projection = _settled(plant.projections(reference, most, progress), expected)
        if projection.settled or (is_large and projection.error < _MAX_USABLE_ERROR):
            return projection
        if is_large:
            # `PlantPoles` reports an unstable pole only if the full plant is unstable too.
            if projection.poles.abscissa(projection.poles.weakest) > 0:
                refuse_growth(projection.poles, projection.probes)
            raise ConvergenceError(
                f"the plant did not compress: {projection.model.order} vectors leave an error of "
                f"about {projection.error:.2g}. Give the inputs a bandwidth, shorten the window, "
                "or use solver='dense' if the memory allows."
            )
    require_memory(8 * n * (100 * n + 1e5), f"Reducing {n} states densely", "Use solver='sparse'.")
    return reference(*plant.whole())


def _settled(rounds: Projections, expected: Expected) -> Reference:
    """The first projection that has converged, or else the last, with its `error` and `settled`.

    A projection has converged if its outputs in the probe runs are close to those of an earlier
    projection whose state error is at least `CLEARLY_WORSE` times as large.
    """
    needed, tried = _LOOSEST_BASIS_TOL, list[Reference]()

    def outputs(latest: Reference, worse: Reference) -> Accuracy:
        nonlocal needed
        probes = latest.probes
        # `reference_for` refuses a plant that overflows or whose outputs never move.
        if not (probes.is_finite and probes.spread.any()):
            return Accuracy(latest.error, MIN_RELATIVE_ERROR)
        reached = OWN_SHARE * probes.weighted(probes.errors(worse.model, worse.probes.states))
        # `expected` may solve for the Gramians, so it is called only near convergence.
        if reached <= needed:
            target = _BASIS_ERROR_RATIO * expected(latest)
            needed = min(max(target, MIN_RELATIVE_ERROR), _LOOSEST_BASIS_TOL)
        return Accuracy(reached, needed)

    def clearly_better() -> Iterator[tuple[Reference, float]]:
        """The projections that cut the state error enough to be worth simulating, and the last."""
        tested = math.inf
        for latest, error in rounds:
            tried[:], latest.error = [latest], error
            if CLEARLY_WORSE * error <= tested:
                yield latest, (tested := error)
        yield tried[0], tried[0].error

    with contextlib.closing(rounds):
        verdict = settle(clearly_better(), Criterion(outputs))
    reference = verdict.result or tried[0]
    reference.error, reference.settled = min(verdict.accuracy.reached, 1), verdict.settled
    return reference


def _sizes(plant: Dynamics, R: Array) -> Array:
    """‖A‖ and ‖B‖ ‖C‖ in the states R x, with E folded in. Rounding errors grow with both."""
    V = la.solve_triangular(R, np.eye(len(R)))
    A, B = (R @ plant.mass.solve(M) for M in (plant.A @ V, np.c_[plant.B, plant.drift]))
    return np.array([np.linalg.norm(A), np.linalg.norm(B) * np.linalg.norm(plant.C @ V)])


class _Plant:
    """The plant, scaled, with its first initial state as the origin and no constant states."""

    def __init__(self, sys: BilinearSS, scenario: Scenario) -> None:
        self._scenario, derived = scenario, scenario.derived
        ends = derived.middle + np.outer([-1, 1], derived.half)
        scaled = well_scaled(Dynamics.of(sys), ends, scenario.starts, scenario.horizon)
        plant, origin = scaled.dynamics, scaled.starts[0]
        drift = plant.A @ origin + (0 if plant.drift is None else plant.drift)
        C = scaled.outputs[:, None] * plant.C
        plant = plant._replace(B=plant.input_matrix(origin), C=C, drift=drift)
        if not any(part.any() for part in (plant.B, drift, scaled.starts - origin)):
            refuse_stillness(np.zeros(1), scenario)
        self._dynamics, self._starts, states = simplified(plant, scaled.starts - origin)
        self._to_field = sp.diags_array(scaled.states) @ states
        self._from_field = sp.diags_array(1 / scaled.states) @ states
        with contextlib.closing(Pencil(self._dynamics)) as pencil:
            frozen = (sp.csr_array(self._dynamics.state_matrix(u)) for u in ends)
            self.fastest_rate = max(pencil.lumped(A).sum(1).max() for A in frozen)

    def whole(self) -> tuple[Dynamics, Array, Lift, Lift]:
        """The unprojected plant as a dense system with E = I, in the states R x.

        Returns the `Reference` fields `dynamics`, `starts`, `field` and `projector`. R' R is the
        plant's energy inner product, if it has one. A diagonal E can look like such a product when
        it only holds the units of the equations. R would then undo the scaling of the states, so
        R = I is used if R inflates the matrices.
        """
        plant, eye = self._dynamics, np.eye(len(self._dynamics.B))
        with contextlib.closing(Pencil(plant)) as pencil:
            E, product = pencil.E, energy_product(pencil)
        is_energy = E is not None and is_symmetric(E) and is_definite(E)
        R = la.cholesky(product.metric(eye) if product else dense(E) if is_energy else eye)
        if (_sizes(plant, R) > WORTH_THE_ENERGY * _sizes(plant, eye)).any():
            R, product = eye, None
        V, left = la.solve_triangular(R, eye), plant.mass.solve(R.T, adjoint=True).T
        A, *N = (left @ (M @ V) for M in (plant.A, *plant.N))
        if product and all(is_symmetric(M) for M in (plant.A, *plant.N)):
            A, *N = ((M + M.T) / 2 for M in (A, *N))
        B, drift = left @ plant.B, left @ plant.drift
        small = plant._replace(A=A, N=tuple(N), B=B, C=plant.C @ V, mass=Mass(None), drift=drift)
        return small, self._starts @ R.T, Lift(self._to_field, [V]), Lift(self._from_field, [R.T])

    def projections(
        self, reference: Callable[..., Reference], most: int, progress: Progress
    ) -> Projections:
        """Yield the projections of the plant on a basis that grows to at most `most` vectors."""
        scenario, plant = self._scenario, self._dynamics
        held = basis_runs(scenario, self.fastest_rate)
        u, lengths = scenario.derived.unscaled(held.w[:, :, :-1]).swapaxes(0, 1), held.lengths.T
        levels = _LEVELS_PER_MATRIX * (1 + len(plant.N)) + 2 * len(np.unique(np.frexp(lengths)[1]))
        schedule = Schedule(u, lengths, plant.inputs, levels)
        back = self._from_field if plant.E is None else self._from_field @ sp.csr_array(plant.E).T
        with open_subspace(
            plant, schedule, self._starts[held.starts], progress, spacing=_MAX_SHIFT_RATIO
        ) as space:
            include_growing_modes(space, progress)
            if plant.C is not None and len(plant.C) <= FEW_OUTPUTS:
                space.seed_adjoints()
            aim = Aim(_LOOSEST_BASIS_TOL, schedule.groups, most, _MIN_VECTORS_TO_GIVE_UP)
            basis = space.basis
            for latest, error in Rounds(space, aim, progress)():
                starts = basis.V.inner(basis.product.metric(self._starts.T)).T
                lifts = Lift(self._to_field, [*basis.V.blocks]), Lift(back, [*basis.W.blocks])
                yield reference(space.dynamics(latest.model), starts, *lifts, True), error
