"""The steady state and the settling time of a nonlinear plant under a constant input."""

import contextlib
from typing import NamedTuple

import numpy as np

from .._arguments.signals import Samples
from .._linalg.matrices import EPS, Array
from ..errors import BilinearError, UnstableSystemError
from ..system.dynamics import Dynamics
from ..system.nonlinear import NonlinearPlant, Plant, PlantFault
from .horizon import settling_time, time_to_rest, time_to_settle
from .nonlinear import ONE_AT_A_TIME, Integrator, jacobian

#: Number of output samples in each decade of time.
_SAMPLES_PER_DECADE = 12
#: The decades of time that are simulated in turn, as exponents: from 1e-12 to 1e12.
_DECADES = range(-12, 12)
#: Decades of time for which the outputs must be at rest before the simulation stops.
_REST_DECADES = 5
#: Decades of time at rest that suffice to count as settled, if the simulation ends before that.
_MIN_REST_DECADES = 1
#: Distance from an equilibrium, relative to each state's range, at which the plant has reached it.
_EQUILIBRIUM_TOL = 1e-5
#: Minimum number of changes of direction, within a decade's samples, of an oscillating output.
_MIN_REVERSALS = 3
#: Plant evaluations that a decade must exceed to be tested for an oscillation. In a cheaper decade,
#: changes of direction are the jitter of rounding.
_MIN_OSCILLATION_CALLS = 1000
#: Evaluations that are added to `_MIN_OSCILLATION_CALLS` for each state of the plant.
_CALLS_PER_STATE = 100
#: Smallest damping ratio that the finite-difference Jacobian can tell from zero.
_MIN_DAMPING_RATIO = 1e-5


class Settling(NamedTuple):
    """The outputs' settling time under a constant input, and the final state and outputs."""

    time: float
    state: Array
    outputs: Array


def plant_settling_time(sys: Plant, inputs: Array, starts: Array) -> float:
    """`settling_time` for a bilinear or nonlinear plant. The latter raises unless it settles."""
    if not isinstance(sys, NonlinearPlant):
        return settling_time(Dynamics.of(sys._bilinear), sys._values(inputs), starts)
    runs = zip(inputs, starts, strict=True)
    return max(settling(Integrator(sys), *run).time for run in runs) or 1.0


def plant_time_to_settle(sys: Plant, u: Array, starts: Array) -> float:
    """`time_to_settle` for a bilinear or nonlinear plant. The latter raises unless it settles."""
    if isinstance(sys, NonlinearPlant):
        return max(settling(Integrator(sys), u, start).time for start in starts)
    return time_to_settle(Dynamics.of(sys._bilinear), sys._values(u), starts)


def settling(integrator: Integrator, u: Array, x0: Array) -> Settling:
    """Simulate from x0 under the constant input u, one decade of time after another, until rest.

    Raises UnstableSystemError if the plant does not settle.
    """
    plant, times, X, fault = integrator.plant, np.zeros(1), x0[None], None
    Y = integrator.run((Samples(times, u[None]), x0)).outputs
    for decade in _DECADES:
        ahead = np.append(times[-1], np.logspace(decade, decade + 1, _SAMPLES_PER_DECADE + 1)[1:])
        cheap = plant.calls + _MIN_OSCILLATION_CALLS + _CALLS_PER_STATE * plant.nstates
        try:
            outputs, more, _ = integrator.run((Samples(ahead, np.tile(u, (len(ahead), 1))), X[-1]))
        except (BilinearError, PlantFault) as error:
            # Rounding may break a very long run of a plant that has settled; that is tested below.
            fault = error
            break
        assert more is not None
        times = np.append(times, ahead[1:])
        X, Y = np.vstack([X, more[1:]]), np.vstack([Y, outputs[1:]])
        if 0 < (time := time_to_rest(times, Y)) < times[-1] / 10**_REST_DECADES:
            break
        # Stop early at a stable equilibrium or a sustained oscillation, because LSODA would take
        # every further decade in short steps if the plant has oscillatory modes.
        with contextlib.suppress(BilinearError, PlantFault, np.linalg.LinAlgError), ONE_AT_A_TIME:
            if time < times[-1] / 2 and (x := _equilibrium(plant, X, u)) is not None:
                return Settling(time, x, plant.output(0, x, u))
            if plant.calls > cheap and _oscillates_for_ever(plant, X, Y, u):
                break
    if (time := time_to_rest(times, Y)) < times[-1] / 10**_MIN_REST_DECADES:
        return Settling(time, X[-1], Y[-1])
    if isinstance(fault, UnstableSystemError | PlantFault):
        raise fault
    raise UnstableSystemError(
        f"{plant.name} does not settle at u = {u}, so the runs have no length of their own. Give "
        "interval=TimeWindow(0, T), or narrow the range."
    )


def _equilibrium(plant: NonlinearPlant, X: Array, u: Array) -> Array | None:
    """The stable equilibrium that one Newton step finds very near the last state X[-1], or None."""
    J = jacobian(plant.rate, X[-1], u, abs(X).max(0))
    step = np.linalg.solve(J, plant.rate(0, X[-1], u))
    is_near = abs(step) <= _EQUILIBRIUM_TOL * np.ptp(X, axis=0) + 1e3 * EPS * abs(X[-1])
    return X[-1] - step if is_near.all() and np.linalg.eigvals(J).real.max() < 0 else None


def _oscillates_for_ever(plant: NonlinearPlant, X: Array, Y: Array, u: Array) -> bool:
    """Whether the outputs Y show a sustained oscillation.

    An output must have oscillated through the last two decades and still cover half its range, and
    the Jacobian at the mean state must not explain that as a damped oscillation.
    """
    slopes = np.sign(np.diff(Y[-2 * _SAMPLES_PER_DECADE - 2 :], axis=0))
    turns = [half.sum(0) for half in np.array_split(slopes[1:] * slopes[:-1] < 0, 2)]
    least = np.ptp(Y, axis=0) / 2 + 1e3 * EPS * abs(Y[-1])
    is_kept = np.ptp(Y[-_SAMPLES_PER_DECADE // 2 :], axis=0) > least
    if not (is_kept & (np.min(turns, 0) >= _MIN_REVERSALS)).any():
        return False
    mean = X[-_SAMPLES_PER_DECADE:].mean(0)
    poles = np.linalg.eigvals(jacobian(plant.rate, mean, u, abs(X).max(0)))
    ringing = poles[poles.imag > 0]
    return not len(ringing) or bool((ringing.real > -_MIN_DAMPING_RATIO * abs(ringing)).any())
