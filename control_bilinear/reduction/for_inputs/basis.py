"""From a bilinear plant to its reference. A large one is projected on a basis from sparse solves.

The right-hand sides of those solves are the residuals of the projection so far, in cheap runs that
reach every time scale of the inputs.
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
from .family import FINEST
from .plant_poles import refuse_growth
from .reference import Lift, Reference
from .run_plan import basis_runs
from .scenario import Scenario
from .source import refuse_stillness

#: The simulated error that the model to be made or judged is expected to have.
Expected: TypeAlias = Callable[[Reference], float]
#: Ever better projections, each with its error in the states.
Projections: TypeAlias = Generator[tuple[Reference, float], None, None]

#: A plant of up to the first number of states is taken as it is, and one of up to the second if its
#: basis does not settle within half of them.
_SMALL_ORDER, _DENSE_ORDER = 200, 500
#: The most vectors of a basis, at which a round takes seconds. Up to the second number it grows on
#: however slowly the error falls, as that of a structure falls all at once.
_MOST_VECTORS, _PATIENCE = 600, 200
#: A basis grows until its error is this fraction of the expected error.
_BASIS_ERROR = 0.2
#: Its error is at most the first fraction of an output's variation, whatever is expected. Above the
#: second, it is of no use.
_ROUGHEST, _USELESS = 3e-3, 0.1
#: The levels of the inputs in its runs, for A and for each N_k. Each costs a step matrix.
_LEVELS = 10
#: The largest ratio of neighbouring shifts. The responses to the inputs at these, and the adjoint
#: ones, begin the basis. They hold fast modes that have too little energy to show in the runs.
_SHIFT_RATIO = 20.0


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
            if projection.poles.abscissa(projection.poles.weakest) > 0:  # so has the plant itself
                refuse_growth(projection.poles, projection.probes)
            raise ConvergenceError(
                f"the plant did not compress: {projection.model.order} vectors leave an error of "
                f"about {projection.error:.2g}. Give the inputs a bandwidth, shorten the window, "
                "or use solver='dense' if the memory allows."
            )
    require_memory(8 * n * (100 * n + 1e5), f"Reducing {n} states densely", "Use solver='sparse'.")
    return reference(*plant.whole())


def _settled(rounds: Projections, expected: Expected) -> Reference:
    """The first projection whose probes hardly differ from those of a clearly worse one."""
    needed, tried = _ROUGHEST, list[Reference]()

    def outputs(latest: Reference, worse: Reference) -> Accuracy:
        nonlocal needed
        probes = latest.probes
        if not (probes.is_finite and probes.spread.any()):  # the route refuses such a plant
            return Accuracy(latest.error, FINEST)
        reached = OWN_SHARE * probes.weighted(probes.errors(worse.model, worse.probes.states))
        if reached <= needed:  # the expected error may take the Gramians, so it is asked for late
            needed = min(max(_BASIS_ERROR * expected(latest), FINEST), _ROUGHEST)
        return Accuracy(reached, needed)

    def clearly_better() -> Iterator[tuple[Reference, float]]:
        """The rounds that are worth their probes, and the last one."""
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
    """The norm of A, and that of B times that of C, in the states R x. Rounding grows with them."""
    V = la.solve_triangular(R, np.eye(len(R)))
    A, B = (R @ plant.mass.solve(M) for M in (plant.A @ V, np.c_[plant.B, plant.drift]))
    return np.array([np.linalg.norm(A), np.linalg.norm(B) * np.linalg.norm(plant.C @ V)])


class _Plant:
    """The plant about its first start, in good units, and without the states that never move."""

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
        """The plant in the states R x, where R' R is its energy; their starts, and both maps.

        A diagonal E can look like an energy while it only holds the units of the equations. R would
        then undo the scaling of the states, and is left out.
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
        """The projections on up to `most` vectors."""
        scenario, plant = self._scenario, self._dynamics
        held = basis_runs(scenario, self.fastest_rate)
        u, lengths = scenario.derived.unscaled(held.w[:, :, :-1]).swapaxes(0, 1), held.lengths.T
        levels = _LEVELS * (1 + len(plant.N)) + 2 * len(np.unique(np.frexp(lengths)[1]))
        schedule = Schedule(u, lengths, plant.inputs, levels)
        back = self._from_field if plant.E is None else self._from_field @ sp.csr_array(plant.E).T
        with open_subspace(
            plant, schedule, self._starts[held.starts], progress, spacing=_SHIFT_RATIO
        ) as space:
            include_growing_modes(space, progress)
            if plant.C is not None and len(plant.C) <= FEW_OUTPUTS:
                space.seed_adjoints()
            aim, basis = Aim(_ROUGHEST, schedule.groups, most, _PATIENCE), space.basis
            for latest, error in Rounds(space, aim, progress)():
                starts = basis.V.inner(basis.product.metric(self._starts.T)).T
                lifts = Lift(self._to_field, [*basis.V.blocks]), Lift(back, [*basis.W.blocks])
                yield reference(space.dynamics(latest.model), starts, *lifts, True), error
