"""The simulation of a large plant through a projection that is made for these very runs."""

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

#: Below this order the rounds and two runs of the projection cost as much as stepping the plant.
_LEAST_ORDER = 2500
#: Below this order, this few intervals (as in one period of a controller) are faster stepped.
_BRIEF_ORDER, _BRIEF_STEPS = 20_000, 4
#: Rounding in a projection is too near a tolerance below this.
_LEAST_RTOL = 1e-11
#: The basis may have this many times √(order · traces): it costs k², and stepping that product.
_VECTORS_PER_ROOT, _LARGEST_BASIS = 3, 500
#: From this share of that size on, a basis that converges too slowly is given up.
_PATIENCE = 0.25
#: The schedule's fewest steps, in all and per interval of a function, so that it sees the inputs.
_FEWEST_STEPS, _FUNCTION_STEPS = 128, 2
#: Its input levels, and as many more for each N_k. Each costs a dense step matrix per round.
_LEVELS = 12
#: Its rounds stop at this multiple of the tolerance, as two rounds with error control follow.
_SLACK = 5.0
#: Residuals are solved at the inputs' mean, which understates the error where they take stiffness
#: away. Above this contrast, the tolerance is divided by the second number.
_CONTRAST, _CAUTION = 1e3, 10
#: The share of the tolerance for the time steps; the projection takes the rest.
_STEPS_SHARE = 0.3
#: As in stepping, a state's error may be this many times the tolerance.
_STATE_SLACK = 10.0
#: A state that stays below this share of the largest has its error measured against that share.
_FAINT = 1e-5


def integrate_projected(
    dynamics: Dynamics,
    signals: Sequence[Signal],
    starts: Array,
    rtol: float,
    keep: bool,
    progress: Progress = SILENT,
) -> list[Trajectory] | None:
    """As `integrate_all`, or None for a plant to be stepped: it is small, or does not settle."""
    n = len(dynamics.B)
    if n < _LEAST_ORDER or rtol < _LEAST_RTOL:
        return None
    most = min(int(_VECTORS_PER_ROOT * math.sqrt(n * len(signals))), _LARGEST_BASIS)
    lengths = np.diff(signals[0].times)
    has_function = any(isinstance(signal, Function) for signal in signals)
    if n < _BRIEF_ORDER and len(lengths) * len(signals) <= _BRIEF_STEPS and not has_function:
        return None
    pieces = np.ceil(_FEWEST_STEPS * lengths / lengths.sum() - 1e-9).astype(int)
    fewest = _FUNCTION_STEPS if has_function else 1
    steps = held_steps(signals, np.maximum(pieces, fewest))
    schedule = Schedule(*steps, dynamics.inputs, _LEVELS * (1 + len(dynamics.N)))
    rtol /= _CAUTION if _stiffness_varies(dynamics, signals) else 1
    with open_subspace(dynamics, schedule, starts, progress, all_states=keep) as space:
        include_growing_modes(space, progress)
        rounds = Rounds(space, Aim(rtol, (), most, int(_PATIENCE * most)), progress)
        if not settle(rounds(), _criterion(space, _SLACK * rtol, False)).settled:
            return None
        simulation = _Simulation(space, signals, _STEPS_SHARE * rtol, progress)
        try:
            verdict = settle(rounds(simulation), _criterion(space, rtol / OWN_SHARE, keep))
        except (UnstableSystemError, ConvergenceError):  # stepping tells if the plant is at fault
            return None
        if verdict.result is None or not (verdict.settled and simulation.accurate):
            return None
        C = verdict.result.model.C
        return [
            Trajectory(Z @ C.T, space.lift(Z.T).T if keep else None, True)
            for Z in verdict.result.states
        ]


def _stiffness_varies(dynamics: Dynamics, signals: Sequence[Signal]) -> bool:
    """Whether the inputs change an entry on the diagonal of A by more than `_CONTRAST`."""
    u, n = np.vstack([each.extremes for each in signals])[:, dynamics.inputs], len(dynamics.B)
    diagonals = np.reshape([Nk.diagonal() for Nk in dynamics.N], (-1, n))
    terms = np.sort(np.array([u.min(0), u.max(0)])[:, :, None] * diagonals, axis=0)
    ends = abs(dynamics.A.diagonal() + terms.sum(1))
    return bool((ends.max(0) > _CONTRAST * ends.min(0)).any())


class _Simulation:
    """Snapshots of a projection under the true inputs, with error control."""

    def __init__(
        self, space: Subspace, signals: Sequence[Signal], rtol: float, progress: Progress
    ) -> None:
        self._space, self._signals, self._rtol, self._progress = space, signals, rtol, progress
        self.accurate = True

    def __call__(self, model: Realization) -> Snapshots:
        space, signals, k = self._space, self._signals, model.order
        # The last coordinates are tiny. Mixed with the others, they need no accuracy of their own.
        Q = np.linalg.qr(np.random.default_rng(k).standard_normal((k, k)))[0]
        small = space.dynamics(model.projected(Q, Q))
        runs = integrate_all(small, signals, space.starts(k) @ Q, self._rtol, True, self._progress)
        self.accurate = all(run.accurate for run in runs)
        states = np.array([run.states for run in runs])[:, 1:] @ Q.T
        inputs = np.array([signal.with_one().samples[1:] for signal in signals])
        gains = inputs[:, :, list(small.inputs)] - space.schedule.centre
        return Snapshots(False, signals[0].times, states, gains, inputs)


def _criterion(space: Subspace, rtol: float, keep: bool) -> Criterion[Round]:
    """In every trace, each output and each wanted state has converged, relative to its own peak."""

    def measure(latest: Round, worse: Round) -> Accuracy:
        if latest.error > rtol:  # the tests below read the whole basis, and would decide nothing
            return Accuracy(latest.error, rtol)
        C, moved = latest.model.C, []
        for states, moves in zip(latest.states, latest.moves(worse), strict=True):
            peaks, changes = abs(states @ C.T).max(0), abs(moves @ C.T).max(0)
            moved.append(np.max(changes / space.resolved(peaks, states, rtol), initial=0))
            if keep:
                peaks, changes = (abs(space.lift(Z.T)).max(1) for Z in (states, moves))
                scales = _STATE_SLACK * np.maximum(peaks, _FAINT * peaks.max() + TINY)
                moved.append((changes / scales).max())
        # A comparison with runs that blew up must fail, not be passed over.
        return Accuracy(float(np.nan_to_num(np.max(moved), nan=math.inf)), rtol)

    return Criterion(measure)
