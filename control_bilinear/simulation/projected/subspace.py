"""The projection basis for the states that given inputs reach, with the plant's LU factors."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..._linalg.factor import is_definite
from ..._linalg.local import Local
from ..._linalg.mass import Mass
from ..._linalg.matrices import TINY, Array, Matrix
from ..._linalg.terms import state_matrix
from ..._runtime.lazy import cached_property
from ..._runtime.progress import Progress
from ..._runtime.threads import one_blas_thread
from ...equation.realization import Realization
from ...solvers.scaling import OFF_ROUND
from ...solvers.sparse.basis import Basis
from ...solvers.sparse.inner_product import choose_inner_product
from ...solvers.sparse.pencil import Pencil, Solve
from ...system.dynamics import Dynamics
from .runs import condensed
from .schedule import Schedule, frozen
from .simplification import simplified

#: The smallest real shift, times the duration of the runs: the slowest rate that they show.
_MIN_SHIFT_FACTOR = 20.0
#: The largest real shift, times the shortest step: the fastest rate that the runs show.
_MAX_SHIFT_FACTOR = 8.0
#: Default limit on the ratio of neighbouring shifts. It is large, as each costs a factorization.
_MAX_SHIFT_RATIO = 300.0
#: The rounding error in an output C x, relative to |C| |x|.
_OUTPUT_ROUNDING = 1e-13
#: Lower bound on an output's error scale, relative to |C| |x|. An output that is zero by a
#: conservation law still drifts by rounding.
_MIN_OUTPUT_SCALE = 1e-7
#: Number of principal directions of the states from which |x| is estimated for these two bounds.
#: Further directions could only raise the estimate.
_PRINCIPAL_DIRECTIONS = 8
#: Smallest basis whose projected poles are used to place a complex shift.
_MIN_VECTORS_FOR_COMPLEX = 30
#: Maximum number of complex shifts that are factored.
_MAX_COMPLEX_SHIFTS = 6
#: Ratio |Im λ| / |Re λ| above which a pole is lightly damped, and real shifts capture it poorly.
_OSCILLATORY_POLE_RATIO = 2.0
#: A complex shift s covers the poles whose frequency is within this factor of Im s.
_COVERED_FREQUENCY_RATIO = 2.0

#: A cluster of traces with similar parameters: their indices, their typical bilinear inputs minus
#: `Schedule.centre`, and the pencil s E - A at those inputs.
Cluster = tuple[Array, Array, Pencil]


class Subspace:
    """A growing basis. It begins with each initial state x0, and (s E - A)⁻¹ [B, E x0].

    The solves are made at every shift s. The drift is appended to B as a last column, and A is the
    state matrix at `Schedule.centre`.
    """

    def __init__(
        self,
        plant: Dynamics,
        basis: Basis,
        schedule: Schedule,
        starts: Array,
        back: Matrix,
        clusters: list[Cluster],
    ) -> None:
        """`back` is the matrix that maps the states of the simplified `plant` to the original's."""
        self._plant, self.basis, self.schedule, self._back = plant, basis, schedule, back
        self._pencil = pencil = basis.pencil
        self.clusters = clusters
        basis.include(_unit(_distinct(starts)))
        self._starts = basis.V.inner(basis.product.metric(starts.T)).T
        sources = _unit(_sources(basis.B, pencil, schedule, starts))
        basis.include(np.hstack(pencil.solve([Solve(s, sources) for s in pencil.shifts])))
        if not len(basis):
            basis.include(np.ones((pencil.order, 1)))

    def is_dissipative(self) -> bool:
        """Whether the plant's energy provably decays under all of the schedule's inputs.

        Each corner of the inputs' range may cost a factorization, so the answer is False, without a
        test, if more than one bilinear input varies.
        """
        pencil, gains = self._pencil, self.schedule.level_gains
        moving = np.count_nonzero(np.ptp(gains, axis=0))
        if not self.basis.product.stable or moving > 1:
            return False
        ends = (state_matrix(pencil.A, pencil.N, end) for end in (gains.max(0), gains.min(0)))
        return not moving or all(is_definite(-(A + A.T)) for A in ends)

    def disturbed(self) -> Subspace:
        """A new subspace, with the same LU factors, for the free response from a random state."""
        product, n = self.basis.product, self._pencil.order
        noise = np.random.default_rng(0).standard_normal((n, 8))
        start = noise[:, 0] / np.sqrt(np.linalg.norm(product.metric(noise), axis=1))
        silent = self._plant._replace(B=np.zeros_like(self.basis.B), C=None)
        starts = np.broadcast_to(start, (len(self._starts), n))
        basis, back = Basis(silent, self._pencil, product), sp.eye_array(n)
        return Subspace(self._plant, basis, self.schedule, starts, back, self.clusters)

    @cached_property
    def _adjoint_seeds(self) -> list[Array]:
        """For each real shift s, the adjoint responses (s E - A)⁻ᵀ C', mapped to states."""
        pencil, basis = self._pencil, self.basis
        requests = [Solve(s, basis.C.T, True) for s in pencil.shifts if not s.imag]
        return [basis.product.trial(Y) for Y in pencil.solve(requests)]

    @cached_property
    def sensitivities(self) -> Array:
        """For each output, roughly its largest value over states of norm 1."""
        X = self._adjoint_seeds[-1]
        norms = np.sqrt(abs((X * self.basis.product.metric(X)).sum(0)))
        return abs((self.basis.C * X.T).sum(1)) / np.where(norms > 0, norms, 1)

    def seed_adjoints(self) -> None:
        """Add the outputs' adjoint responses to the basis."""
        self.basis.include(np.hstack(self._adjoint_seeds))

    def starts(self, order: int) -> Array:
        """The initial states (traces, order), as coordinates in the first `order` basis vectors."""
        return np.pad(self._starts, ((0, 0), (0, order - self._starts.shape[1])))

    def dynamics(self, model: Realization) -> Dynamics:
        """A projected model in the form of the original plant: A at u = 0, and the drift apart."""
        N, plant = model.N.stack, self._plant
        A = frozen(model, -self.schedule.centre)
        drift = None if plant.drift is None else model.B[:, -1].copy()
        return plant._replace(
            A=A, N=tuple(N), B=model.B[:, :-1].copy(), C=model.C, mass=Mass(None), drift=drift
        )

    def lift(self, Z: Array) -> Array:
        """The original plant's states, for coordinates Z (k, ...) in the first k basis vectors."""
        return self._back @ self.basis.V.times(np.pad(Z, ((0, len(self.basis) - len(Z)), (0, 0))))

    @cached_property
    def _sensors(self) -> Local:
        return Local.of(abs(self.basis.C))

    def resolved(self, sizes: Array, states: Array, tol: float) -> Array:
        """The outputs' error scales: their `sizes`, raised where rounding would rule out `tol`."""
        seen, columns, gains = self._sensors
        _, values, directions = np.linalg.svd(condensed(states), full_matrices=False)
        V, floor = self.basis.V.rows(columns)[:, : states.shape[-1]], np.full(len(sizes), TINY)
        levels = np.linalg.norm(V @ (values * directions.T)[:, :_PRINCIPAL_DIRECTIONS], axis=1)
        floor[seen] += max(_MIN_OUTPUT_SCALE, _OUTPUT_ROUNDING / tol) * (gains @ levels)
        return np.maximum(sizes, floor)

    def follow_oscillations(self, model: Realization) -> None:
        """Add a complex shift at the median frequency of lightly damped poles that none covers."""
        pencil = self._pencil
        held = [s.imag for s in pencil.shifts if s.imag]
        if (
            self.basis.product.symmetric
            or model.order < _MIN_VECTORS_FOR_COMPLEX
            or len(held) >= min(_MAX_COMPLEX_SHIFTS, pencil.room)
        ):
            return
        poles, slowest = np.linalg.eigvals(model.A), min(s.real for s in pencil.shifts)
        ringing = poles.imag[(poles.imag > _OSCILLATORY_POLE_RATIO * (slowest + abs(poles.real)))]
        ringing = ringing[ringing * self.schedule.level_lengths.min() < math.pi]
        distances = abs(np.log(ringing[:, None] / held))
        unserved = ringing[(distances > math.log(_COVERED_FREQUENCY_RATIO)).all(1)]
        if len(unserved) > 1:
            median = np.sort(unserved)[len(unserved) // 2]
            pencil.factor([median * complex(1 / _OSCILLATORY_POLE_RATIO / 2, 1)])


@contextlib.contextmanager
def open_subspace(
    plant: Dynamics,
    schedule: Schedule,
    starts: Array,
    progress: Progress,
    all_states: bool = False,
    spacing: float = _MAX_SHIFT_RATIO,
) -> Iterator[Subspace]:
    """Yield a `Subspace` for the plant, and free its LU factors when the `with` block ends.

    `all_states` says that every state must be accurate, not only the outputs. `spacing` is the
    largest ratio of neighbouring shifts.
    """
    plant, starts, back = simplified(plant, starts)
    N = [sp.csr_array(Nk) for Nk in plant.N]
    A = state_matrix(sp.csr_array(plant.A), N, schedule.centre)
    centred = plant.drift_as_input()._replace(A=A)
    low = _MIN_SHIFT_FACTOR / schedule.times[-1]
    high = _MAX_SHIFT_FACTOR / schedule.level_lengths.min()
    ladder = np.geomspace(low, high, 1 + math.ceil(abs(math.log(high / low, spacing))))
    with one_blas_thread(), np.errstate(all="ignore"), contextlib.ExitStack() as stack:

        def pencil_at(gains: Array) -> Pencil:
            moved = centred._replace(A=state_matrix(A, N, gains))
            return stack.enter_context(contextlib.closing(Pencil(moved)))

        pencil = pencil_at(0 * schedule.centre)
        clusters = [(k, g, pencil_at(g) if g.any() else pencil) for k, g in schedule.clusters]
        progress.step("factoring")
        while not (shifts := pencil.factor((OFF_ROUND * ladder).tolist())):
            ladder *= 1.1
        sources = _sources(centred.B, pencil, schedule, starts)
        surveyed = centred._replace(B=sources, C=None if all_states else centred.C)
        on_N = abs(schedule.gains).max((0, 1)) / math.sqrt(low)
        product = choose_inner_product(pencil, surveyed, on_N, lambda: shifts)
        yield Subspace(plant, Basis(centred, pencil, product), schedule, starts, back, clusters)


def _distinct(starts: Array) -> Array:
    """The distinct rows of `starts`, as columns. `np.unique` is slow on rows of this length."""
    return starts[list({start.tobytes(): j for j, start in enumerate(starts)}.values())].T


def _unit(X: Array) -> Array:
    return X / (abs(X).max(0) + TINY)


def _sources(B: Array, pencil: Pencil, schedule: Schedule, starts: Array) -> Array:
    """The nonzero columns of [B max|u|, s E x0], where s is the smallest real shift."""
    free = pencil.mass.times(_distinct(starts)) * _MIN_SHIFT_FACTOR / schedule.times[-1]
    sources = np.hstack([B * abs(schedule.inputs).max((0, 1)), free])
    return sources[:, sources.any(0)]
