"""Simulation of a large plant through a projection that is built for the given inputs.

The basis grows in rounds: first from the cheap runs of a `Schedule`, and then from error-controlled
runs under the true inputs, until the outputs have converged.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._arguments.signals import Function, Signal
from ..._linalg.matrices import TINY, Array
from ..._runtime.progress import SILENT, Progress
from ...equation.realization import Realization
from ...errors import ConvergenceError, UnstableSystemError
from ...solvers.criteria import Accuracy, Criterion, settle
from ...system.dynamics import Dynamics
from ..integrator import integrate_all
from ..trajectory import Trajectory
from .rounds import Aim, Rounds, include_growing_modes
from .runs import OWN_SHARE, Round, Snapshots
from .schedule import Schedule, held_steps
from .subspace import Subspace, open_subspace

#: Smallest order for which projection is used. Below it, building the basis and simulating the
#: projection twice cost as much as time stepping of the plant itself.
_MIN_ORDER = 2500
#: Largest number of sample intervals, over all traces, of a brief simulation such as one period of
#: a controller. Direct time stepping is faster for it, below the order `_MIN_BRIEF_ORDER`.
_MAX_BRIEF_STEPS = 4
#: Smallest order at which even a brief simulation is projected.
_MIN_BRIEF_ORDER = 20_000
#: Smallest `rtol` for which projection is used; a smaller one is too near its rounding errors.
_MIN_RTOL = 1e-11
#: The basis size k is limited to this factor times √(order · traces), because the projection's cost
#: grows as k², and that of direct time stepping as order · traces.
_VECTORS_PER_ROOT = 3
#: Maximum number of basis vectors, whatever the order.
_MAX_VECTORS = 500
#: Fraction of the maximum basis size from which a basis that converges too slowly is given up.
_PATIENCE_FRACTION = 0.25
#: Minimum number of steps in the cheap runs of the `Schedule`, so that they resolve the inputs.
_MIN_SCHEDULE_STEPS = 128
#: Minimum number of those steps per sample interval, if an input is a function of time.
_MIN_FUNCTION_STEPS = 2
#: Number of input levels in the schedule for A, and for each N_k. Each level costs a dense
#: step matrix in every round.
_LEVELS_PER_MATRIX = 12
#: The rounds on the schedule stop at this multiple of `rtol`, because two rounds with error control
#: follow and enlarge the basis further.
_SCHEDULE_SLACK = 5.0
#: Ratio of the largest to the smallest |A_ii + Σ u_k N_k,ii| over the inputs' range, above which
#: the stiffness counts as varying.
_STIFFNESS_RATIO = 1e3
#: `rtol` is divided by this factor if the stiffness varies. Residuals are solved at the mean input,
#: which underestimates the error at inputs where the plant is less stiff.
_STIFFNESS_SAFETY_FACTOR = 10
#: Fraction of `rtol` that is allowed for the time-stepping error. The projection takes the rest.
_STEPPING_TOL_FRACTION = 0.3
#: Factor by which the error of a returned state may exceed `rtol`, as in adaptive stepping.
_STATE_SLACK = 10.0
#: Lower bound on the error scale of a state, relative to the peak of the largest state.
_MIN_STATE_SCALE = 1e-5


def integrate_projected(
    dynamics: Dynamics,
    signals: Sequence[Signal],
    starts: Array,
    rtol: float,
    keep: bool,
    progress: Progress = SILENT,
) -> list[Trajectory] | None:
    """The results of `integrate_all`, computed through a projection.

    Returns None if the caller should step the plant itself: where projection does not pay, or does
    not converge.
    """
    n = len(dynamics.B)
    if n < _MIN_ORDER or rtol < _MIN_RTOL:
        return None
    is_brief = (len(signals[0].times) - 1) * len(signals) <= _MAX_BRIEF_STEPS
    if n < _MIN_BRIEF_ORDER and is_brief and not _has_function(signals):
        return None
    most = min(int(_VECTORS_PER_ROOT * math.sqrt(n * len(signals))), _MAX_VECTORS)
    return integrate_on_basis(dynamics, signals, starts, rtol, keep, progress, most)


def integrate_on_basis(
    dynamics: Dynamics,
    signals: Sequence[Signal],
    starts: Array,
    rtol: float,
    keep: bool,
    progress: Progress,
    most: int,
) -> list[Trajectory] | None:
    """Simulate through a basis of at most `most` vectors; None if that does not reach `rtol`."""
    lengths = np.diff(signals[0].times)
    pieces = np.ceil(_MIN_SCHEDULE_STEPS * lengths / lengths.sum() - 1e-9).astype(int)
    fewest = _MIN_FUNCTION_STEPS if _has_function(signals) else 1
    steps = held_steps(signals, np.maximum(pieces, fewest))
    schedule = Schedule(*steps, dynamics.inputs, _LEVELS_PER_MATRIX * (1 + len(dynamics.N)))
    rtol /= _STIFFNESS_SAFETY_FACTOR if _stiffness_varies(dynamics, signals) else 1
    with open_subspace(dynamics, schedule, starts, progress, all_states=keep) as space:
        include_growing_modes(space, progress)
        rounds = Rounds(space, Aim(rtol, (), most, int(_PATIENCE_FRACTION * most)), progress)
        if not settle(rounds(), _criterion(space, _SCHEDULE_SLACK * rtol, False)).settled:
            return None
        simulation = _Simulation(space, signals, _STEPPING_TOL_FRACTION * rtol, progress)
        try:
            verdict = settle(rounds(simulation), _criterion(space, rtol / OWN_SHARE, keep))
        except (UnstableSystemError, ConvergenceError):
            # The projection may be at fault. Stepping the plant shows whether the plant fails too.
            return None
        if verdict.result is None or not (verdict.settled and simulation.accurate):
            return None
        C = verdict.result.model.C
        return [
            Trajectory(Z @ C.T, space.lift(Z.T).T if keep else None, True)
            for Z in verdict.result.states
        ]


def _has_function(signals: Sequence[Signal]) -> bool:
    return any(isinstance(signal, Function) for signal in signals)


def _stiffness_varies(dynamics: Dynamics, signals: Sequence[Signal]) -> bool:
    """Whether the inputs change the diagonal of A + Σ u_k N_k by more than `_STIFFNESS_RATIO`."""
    u, n = np.vstack([each.extremes for each in signals])[:, dynamics.inputs], len(dynamics.B)
    diagonals = np.reshape([Nk.diagonal() for Nk in dynamics.N], (-1, n))
    terms = np.sort(np.array([u.min(0), u.max(0)])[:, :, None] * diagonals, axis=0)
    ends = abs(dynamics.A.diagonal() + terms.sum(1))
    return bool((ends.max(0) > _STIFFNESS_RATIO * ends.min(0)).any())


class _Simulation:
    """Simulates a projection under the true inputs, with error control, for `Rounds`.

    `accurate` tells whether the latest simulation met its tolerance.
    """

    def __init__(
        self, space: Subspace, signals: Sequence[Signal], rtol: float, progress: Progress
    ) -> None:
        self._space, self._signals, self._rtol, self._progress = space, signals, rtol, progress
        self.accurate = True

    def __call__(self, model: Realization) -> Snapshots:
        space, signals, k = self._space, self._signals, model.order
        # The coordinates of the last basis vectors are tiny. A random rotation Q mixes them with
        # the others, so that the integrator does not resolve each to its own relative accuracy.
        Q = np.linalg.qr(np.random.default_rng(k).standard_normal((k, k)))[0]
        small = space.dynamics(model.projected(Q, Q))
        runs = integrate_all(small, signals, space.starts(k) @ Q, self._rtol, True, self._progress)
        self.accurate = all(run.accurate for run in runs)
        states = np.array([run.states for run in runs])[:, 1:] @ Q.T
        inputs = np.array([signal.with_one().samples[1:] for signal in signals])
        gains = inputs[:, :, list(small.inputs)] - space.schedule.centre
        return Snapshots(False, signals[0].times, states, gains, inputs)


def _criterion(space: Subspace, rtol: float, keep: bool) -> Criterion[Round]:
    """The convergence test, which compares the latest projection with an earlier, worse one.

    In every trace, each output (and each state, with `keep`) must differ by little relative to its
    own peak.
    """

    def measure(latest: Round, worse: Round) -> Accuracy:
        # The state error is still too large, so skip the tests below, which read the whole basis.
        if latest.error > rtol:
            return Accuracy(latest.error, rtol)
        C, moved = latest.model.C, []
        for states, moves in zip(latest.states, latest.moves(worse), strict=True):
            peaks, changes = abs(states @ C.T).max(0), abs(moves @ C.T).max(0)
            moved.append(np.max(changes / space.resolved(peaks, states, rtol), initial=0))
            if keep:
                peaks, changes = (abs(space.lift(Z.T)).max(1) for Z in (states, moves))
                scales = _STATE_SLACK * np.maximum(peaks, _MIN_STATE_SCALE * peaks.max() + TINY)
                moved.append((changes / scales).max())
        # If a run blew up, the difference is NaN. It becomes infinite, so that the test fails.
        return Accuracy(float(np.nan_to_num(np.max(moved), nan=math.inf)), rtol)

    return Criterion(measure)
