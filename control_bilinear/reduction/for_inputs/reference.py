"""The plant in a size that can be simulated again and again."""

import math

import numpy as np
import scipy.linalg as la

from ..._arguments.signals import Signal
from ..._linalg.matrices import Array, is_symmetric, snapped
from ..._linalg.terms import state_matrix
from ..._runtime.memory import require_memory
from ..._runtime.progress import Progress
from ...equation.realization import Realization
from ...equation.spec import NormSpec
from ...errors import ConvergenceError, UnstableSystemError
from ...fitting.scaling import InputScaling
from ...intervals import TimeWindow
from ...simulation.projected.compression import Projection, compress
from ...solvers import prepare
from ...solvers.units import well_scaled
from ...stability.poles import sample_points
from ...stepping.model import Model, frozen
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from ...system.mapped import System
from .scenario import Scenario

#: A plant of up to so many states is taken as it is; one of up to the second number if it does
#: not compress.
_SMALL, _DENSE_FALLBACK = 60, 500
#: A compression that is less accurate than this is no plant to fit a model to.
_USELESS = 0.1
#: A compression's first tolerance, for a few inputs and for more, which leave larger errors.
_FEW_INPUTS, FINE, ROUGH = 3, 1e-4, 1e-3
#: No compression resolves less than this share of an output's variation.
FINEST = 1e-8


def first_tolerance(scenario: Scenario) -> float:
    """That of a compression, before a model's error is known."""
    return FINE if len(scenario.rates) <= _FEW_INPUTS else ROUGH


def make_reference(
    system: System, given: list[Signal], starts: Array, tol: float, solver: str, progress: Progress
) -> Projection:
    """The plant or a compression of it, for runs with these signals and starts (runs, n)."""
    sys, signals = system._bilinear, system._signals(given)
    n, duration = sys.nstates, float(np.ptp(signals[0].times))
    inputs = np.vstack([signal.samples for signal in signals])
    plant = well_scaled(Dynamics.of(sys), inputs, starts, duration)

    def reference(inner: Projection) -> Projection:
        def lift(Z: Array, adjoint: bool = False) -> Array:
            X = inner.lift(Z, adjoint)
            if not adjoint:
                return plant.states[:, None] * X
            return sys._mass.solve(plant.dynamics.mass.times(X, True) / plant.states[:, None], True)

        dynamics = inner.dynamics._replace(C=plant.outputs[:, None] * inner.dynamics.C)
        return inner._replace(dynamics=dynamics, lift=lift)

    if n > _SMALL and solver != "dense":
        projection = compress(plant.dynamics, signals, plant.starts, tol, progress)
        if projection.settled or (n > _DENSE_FALLBACK and projection.error < _USELESS):
            return reference(projection)
        if n > _DENSE_FALLBACK and math.isinf(projection.error):
            raise UnstableSystemError(
                "the plant's response to these inputs blows up, or at least that of each of its "
                "projections does. Narrow the range, or shorten the window."
            )
        if n > _DENSE_FALLBACK:
            raise ConvergenceError(
                f"the plant's runs did not compress: {len(projection.dynamics.B)} vectors leave an "
                f"error of about {projection.error:.2g}. Give the inputs a bandwidth, shorten the "
                "window, or use solver='dense' if the memory allows."
            )
    require_memory(
        8 * n * (100 * n + 1e5), f"Simulating {n} states densely", "Use solver='sparse'."
    )

    def same(Z: Array, adjoint: bool = False) -> Array:
        return plant.dynamics.mass.solve(Z, adjoint) if adjoint else Z

    return reference(Projection(plant.dynamics, plant.starts, same, 0.0, True, is_compressed=False))


def as_model(dynamics: Dynamics, scaling: InputScaling, starts: Array) -> Model:
    """A small system in the scaled inputs, with E folded in, and without its D and offset."""
    small, owners = Realization.of(dynamics.drift_as_input()), list(dynamics.inputs)
    A = state_matrix(small.A, small.N.stack, scaling.middle[owners])
    N = np.tensordot(scaling.to_u[owners, : scaling.bilinear].T, small.N.stack, 1)
    G = small.B @ np.vstack([scaling.to_u, np.eye(len(scaling.to_w))[-1]])
    return Model(np.array([A, *N]), G, small.C, np.zeros((len(small.C), G.shape[1])), starts)


class PlantPoles:
    """The plant's rightmost poles over the range, from the matrices F of its reference.

    A compression may have unstable poles of its own. They excuse a model only if the `original`
    plant is unstable too.
    """

    def __init__(self, F: Array, scenario: Scenario, original: BilinearSS | None) -> None:
        self._F, self._region, self._highest = F, scenario.region, math.inf
        self._known: dict[bytes, float] = {}
        #: The sampled point at which the plant is least stable.
        self.weakest = max(sample_points(self._region.bilinear), key=self.abscissa)
        u = scenario.derived.unscaled(self._region.inputs_at(self.weakest))
        if original is not None and (
            self.abscissa(self.weakest) < 0 or _is_stable_at(original, u, scenario.horizon)
        ):
            self._highest = -1 / scenario.horizon

    def abscissa(self, point: Array) -> float:
        """The largest real part of the poles at a point."""
        return self.under(self._region.inputs_at(point))

    def under(self, v: Array) -> float:
        """The same under the inputs v."""
        if (key := v[: len(self._F) - 1].tobytes()) not in self._known:
            A = frozen(self._F, v)
            poles = la.eigvalsh(A) if is_symmetric(A) else la.eigvals(A)
            self._known[key] = snapped(poles[np.argmax(poles.real)], abs(A).max()).real
        return self._known[key] if self._known[key] < 0 else min(self._known[key], self._highest)


def _is_stable_at(sys: BilinearSS, u: Array, horizon: float) -> bool:
    """Whether the plant itself, however large, is stable at a constant input."""
    linear = Dynamics.of(sys)._replace(A=sys._matrices.state_matrix(u), N=(), inputs=())
    with prepare(linear, NormSpec(TimeWindow(0, horizon)), "auto") as prepared:
        return prepared.rightmost.real < 0


def thin(C: Array) -> tuple[Array, Array]:
    """Two factors of C, of which the second has no more rows than columns."""
    if len(C) <= C.shape[1]:
        return np.eye(len(C)), C
    # With the rows sorted and the columns pivoted, a tiny row keeps its digits.
    order = np.argsort(-abs(C).max(1))
    mix, rows, columns = la.qr(C[order], mode="economic", pivoting=True)
    return mix[np.argsort(order)], rows[:, np.argsort(columns)]
