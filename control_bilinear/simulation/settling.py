"""Where a nonlinear plant comes to rest under a constant input, and when."""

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

#: So many samples of each decade of time are taken, over these decades.
_PER_DECADE, _DECADES = 12, range(-12, 12)
#: The decades for which settled outputs must stay at rest; and those in a record that ends early.
_AT_REST, _LEAST_REST = 5, 1
#: A state within this share of its swing from an equilibrium has arrived there.
_ARRIVED = 1e-5
#: An output oscillates if it turns back so often in a decade's samples.
_TURNS = 3
#: A decade with fewer calls of the plant holds no such oscillation, though rounding may jitter.
_CHEAP, _CHEAP_PER_STATE = 1000, 100
#: A damping ratio below this is the error of the finite differences.
_UNDAMPED = 1e-5


class Settling(NamedTuple):
    """The time that the outputs take to settle at a constant input, and where they then are."""

    time: float
    state: Array
    outputs: Array


def plant_settling_time(sys: Plant, inputs: Array, starts: Array) -> float:
    """`settling_time` for a plant of any kind. A nonlinear one raises if it does not settle."""
    if not isinstance(sys, NonlinearPlant):
        return settling_time(Dynamics.of(sys._bilinear), sys._values(inputs), starts)
    runs = zip(inputs, starts, strict=True)
    return max(settling(Integrator(sys), *run).time for run in runs) or 1.0


def plant_time_to_settle(sys: Plant, u: Array, starts: Array) -> float:
    """`time_to_settle` for a plant of any kind. A nonlinear one raises if it does not settle."""
    if isinstance(sys, NonlinearPlant):
        return max(settling(Integrator(sys), u, start).time for start in starts)
    return time_to_settle(Dynamics.of(sys._bilinear), sys._values(u), starts)


def settling(integrator: Integrator, u: Array, x0: Array) -> Settling:
    """The end of a run under a constant input. It raises if the plant does not settle."""
    plant, times, X, fault = integrator.plant, np.zeros(1), x0[None], None
    Y = integrator.run((Samples(times, u[None]), x0)).outputs
    for decade in _DECADES:
        ahead = np.append(times[-1], np.logspace(decade, decade + 1, _PER_DECADE + 1)[1:])
        cheap = plant.calls + _CHEAP + _CHEAP_PER_STATE * plant.nstates
        try:
            outputs, more, _ = integrator.run((Samples(ahead, np.tile(u, (len(ahead), 1))), X[-1]))
        except (BilinearError, PlantFault) as error:  # or rounding has caught up with it
            fault = error
            break
        assert more is not None
        times = np.append(times, ahead[1:])
        X, Y = np.vstack([X, more[1:]]), np.vstack([Y, outputs[1:]])
        if 0 < (time := time_to_rest(times, Y)) < times[-1] / 10**_AT_REST:
            break
        # Two short cuts, as LSODA takes every further decade in short steps if the plant rings.
        with contextlib.suppress(BilinearError, PlantFault, np.linalg.LinAlgError), ONE_AT_A_TIME:
            if time < times[-1] / 2 and (x := _equilibrium(plant, X, u)) is not None:
                return Settling(time, x, plant.output(0, x, u))
            if plant.calls > cheap and _oscillates_for_ever(plant, X, Y, u):
                break
    if (time := time_to_rest(times, Y)) < times[-1] / 10**_LEAST_REST:
        return Settling(time, X[-1], Y[-1])
    if isinstance(fault, UnstableSystemError | PlantFault):
        raise fault
    raise UnstableSystemError(
        f"{plant.name} does not settle at u = {u}, so the runs have no length of their own. Give "
        "interval=TimeWindow(0, T), or narrow the range."
    )


def _equilibrium(plant: NonlinearPlant, X: Array, u: Array) -> Array | None:
    """The stable one at the end of these states, if a Newton step finds one there."""
    J = jacobian(plant.rate, X[-1], u, abs(X).max(0))
    step = np.linalg.solve(J, plant.rate(0, X[-1], u))
    is_near = abs(step) <= _ARRIVED * np.ptp(X, axis=0) + 1e3 * EPS * abs(X[-1])
    return X[-1] - step if is_near.all() and np.linalg.eigvals(J).real.max() < 0 else None


def _oscillates_for_ever(plant: NonlinearPlant, X: Array, Y: Array, u: Array) -> bool:
    """Whether an output has kept half its swing for two decades, where the plant is not damped."""
    slopes = np.sign(np.diff(Y[-2 * _PER_DECADE - 2 :], axis=0))
    turns = [half.sum(0) for half in np.array_split(slopes[1:] * slopes[:-1] < 0, 2)]
    least = np.ptp(Y, axis=0) / 2 + 1e3 * EPS * abs(Y[-1])
    is_kept = np.ptp(Y[-_PER_DECADE // 2 :], axis=0) > least
    if not (is_kept & (np.min(turns, 0) >= _TURNS)).any():
        return False
    poles = np.linalg.eigvals(jacobian(plant.rate, X[-_PER_DECADE:].mean(0), u, abs(X).max(0)))
    ringing = poles[poles.imag > 0]
    return not len(ringing) or bool((ringing.real > -_UNDAMPED * abs(ringing)).any())
