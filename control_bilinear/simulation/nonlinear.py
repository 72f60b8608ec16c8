"""Runs of a nonlinear plant, by LSODA, which is restarted wherever the input jumps or bends."""

from __future__ import annotations

import bisect
import contextlib
import functools
import itertools
import math
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import ODEintWarning, odeint
from scipy.linalg import bandwidth
from scipy.optimize import approx_fprime

from .._arguments.signals import Samples, Signal
from .._linalg.matrices import EPS, TINY, Array
from .._runtime.cancel import checkpoint
from .._runtime.pool import Mapper, serial
from .._runtime.progress import SILENT, Progress
from ..errors import BilinearError, ConvergenceError, UnstableSystemError
from ..system.dynamics import Dynamics
from ..system.nonlinear import NonlinearPlant, Plant, PlantFault
from .data import Response
from .horizon import settling_time, time_to_rest
from .trajectory import Trace, Trajectory

#: An input bends sharply where its change of slope, over one interval, is this share of its span.
_SHARP = 0.05
#: The runs that show how far each state moves.
_PILOTS = 4
#: The step of a finite difference, as a share of a variable's size.
_STEP = 1e-7
#: The steps between two samples, beyond which the plant blows up, chatters or oscillates for ever.
_MOST_STEPS = 20_000
#: A state of this size, when the integrator gives up, has blown up.
_HUGE = 1e30
#: A state is followed as closely down to this share of its swing, since it may yet grow from there.
_SEED = 1e-4
#: Under a constant input, so many samples of each decade of time are taken, over these decades.
_PER_DECADE, _DECADES = 12, range(-12, 12)
#: The decades for which settled outputs must stay at rest; and those in a record that ends early.
_AT_REST, _LEAST_REST = 5, 1
#: A state within this share of its swing from an equilibrium has arrived there.
_ARRIVED = 1e-5
#: Neither LSODA nor python-control's `params` can serve two threads at once.
_ONE_AT_A_TIME = threading.RLock()


class Held(Samples):
    """Each sample acts throughout the interval that ends at its time."""


class Settling(NamedTuple):
    """The time that the outputs take to settle at a constant input, and where they then are."""

    time: float
    state: Array
    outputs: Array


@dataclass(frozen=True)
class Integrator:
    """A plant and tolerances. The first are rough, as the states' units are not known."""

    plant: NonlinearPlant
    rtol: Array | float = 1e-6
    atol: Array | float = 1e-12
    #: The lower and upper bandwidth of the Jacobian, if it has few diagonals.
    band: tuple[int, int] | tuple[None, None] = None, None

    def tuned(self, traces: Sequence[Trace], tol: float) -> Integrator:
        """One whose steps err by this share of each state's swing in runs like these."""
        some = traces[:: math.ceil(len(traces) / _PILOTS)]
        X = np.vstack([self.states(*trace) for trace in some])
        swings, sizes, (signal, _) = np.ptp(X, axis=0), abs(X).max(0), some[-1]
        J = jacobian(self.plant.rate, X[-1], signal.samples[-1], sizes)
        # A state that is driven by terms that cancel is no more exact than their rounding.
        memories = 1 / np.maximum(abs(J.diagonal()), 1 / np.ptp(signal.times))
        drives = abs(J - np.diag(J.diagonal())) @ sizes
        atol = _SEED * tol * swings + 100 * EPS * memories * drives
        rtol = np.maximum(tol * swings / (sizes + TINY), 1e3 * EPS)
        band = bandwidth(J) if 2 * sum(bandwidth(J)) + 4 < len(J) else (None, None)
        return Integrator(self.plant, rtol, np.where(atol > TINY, atol, self.atol), band)

    def run_all(
        self, traces: Sequence[Trace], progress: Progress = SILENT, mapper: Mapper = serial
    ) -> list[Trajectory]:
        """The outputs and states of independent runs."""
        return mapper(functools.partial(self.run, progress=progress), traces)

    def run(self, trace: Trace, progress: Progress = SILENT) -> Trajectory:
        """The outputs and states at the signal's times."""
        progress.step("simulating the plant")
        (signal, _), X = trace, self.states(*trace)
        with _ONE_AT_A_TIME:
            outputs = list(map(self.plant.output, signal.times, X, signal.samples))
        return Trajectory(np.array(outputs, float), X, True)

    def settling(self, u: Array, x0: Array) -> Settling:
        """The end of a run under a constant input. It raises if the plant does not settle."""
        times, X, fault = np.zeros(1), x0[None], None
        Y = self.run((Samples(times, u[None]), x0)).outputs
        for decade in _DECADES:
            ahead = np.append(times[-1], np.logspace(decade, decade + 1, _PER_DECADE + 1)[1:])
            try:
                outputs, more, _ = self.run((Samples(ahead, np.tile(u, (len(ahead), 1))), X[-1]))
            except (BilinearError, PlantFault) as error:  # or rounding has caught up with it
                fault = error
                break
            assert more is not None
            times = np.append(times, ahead[1:])
            X, Y = np.vstack([X, more[1:]]), np.vstack([Y, outputs[1:]])
            if 0 < (time := time_to_rest(times, Y)) < times[-1] / 10**_AT_REST:
                break
            if time < times[-1] / 2 and (end := self._stable_end(time, X, u)):
                return end
        if (time := time_to_rest(times, Y)) < times[-1] / 10**_LEAST_REST:
            return Settling(time, X[-1], Y[-1])
        if isinstance(fault, UnstableSystemError | PlantFault):
            raise fault
        raise UnstableSystemError(
            f"{self.plant.name} does not settle at u = {u}, so the runs have no length of their "
            "own. Give interval=TimeWindow(0, T), or narrow the range."
        )

    def _stable_end(self, time: float, X: Array, u: Array) -> Settling | None:
        """The stable equilibrium at the end of these states, if a Newton step finds one there.

        It saves the further decades, through which LSODA takes short steps if the plant rings.
        """
        with _ONE_AT_A_TIME, contextlib.suppress(BilinearError, PlantFault, np.linalg.LinAlgError):
            J = jacobian(self.plant.rate, X[-1], u, abs(X).max(0))
            x = X[-1] - np.linalg.solve(J, self.plant.rate(0, X[-1], u))
            is_near = abs(x - X[-1]) <= _ARRIVED * np.ptp(X, axis=0) + 1e3 * EPS * abs(X[-1])
            if is_near.all() and np.linalg.eigvals(J).real.max() < 0:
                return Settling(time, x, self.plant.output(0, x, u))
        return None

    def states(self, signal: Signal, x0: Array) -> Array:
        """The states at the signal's times."""
        X = np.tile(x0, (len(signal.times), 1))
        for first, last in itertools.pairwise(_restarts(signal)):
            checkpoint()
            try:
                X[first : last + 1] = self._piece(signal, first, last, X[first], 0)
            except (PlantFault, UnstableSystemError):  # a long trial step may have gone astray
                longest = (signal.times[last] - signal.times[first]) / 1e3
                X[first : last + 1] = self._piece(signal, first, last, X[first], longest)
        return X

    def _piece(self, signal: Signal, first: int, last: int, x0: Array, longest: float) -> Array:
        """The states from one restart to the next, in a time that counts from there."""
        start, latest = float(signal.times[first]), (0.0, x0)
        times, u = signal.times[first : last + 1] - start, signal.samples[first : last + 1]
        is_held = isinstance(signal, Held) or (isinstance(signal, Samples) and (u == u[0]).all())
        inputs = (lambda t: u[-1]) if is_held else _moving(signal, first, last)

        def rate(x: Array, t: float) -> Array:
            nonlocal latest
            latest = t, x.copy()
            return self.plant.rate(start + t, x, inputs(t))

        with _ONE_AT_A_TIME, warnings.catch_warnings(action="error", category=ODEintWarning):
            try:
                return odeint(
                    rate,
                    x0,
                    times,
                    rtol=self.rtol,
                    atol=self.atol,
                    ml=self.band[0],
                    mu=self.band[1],
                    tcrit=times[-1:] if is_held else times[1:],
                    hmax=longest,
                    mxstep=_MOST_STEPS,
                )
            except ODEintWarning:
                t, x = latest
        where = f"at t = {start + t:.6g}, with u = {inputs(t)}"
        if not abs(x).max() <= _HUGE:
            raise UnstableSystemError(
                f"{self.plant.name} blows up {where}. Narrow the inputs, or shorten the run."
            )
        raise ConvergenceError(
            f"{self.plant.name} cannot be integrated {where}: its steps become too short. Smooth "
            "any jump in its equations, as in tanh(v / 0.001) for sign(v), or shorten the run."
        )


def nonlinear_response(plant: NonlinearPlant, signal: Signal, x0: Array, rtol: float) -> Response:
    """One run, in the form of `forced_response`."""
    with np.errstate(all="ignore"):
        outputs = Integrator(plant).tuned([(signal, x0)], rtol / 10).run((signal, x0)).outputs
    names = {"input_labels": plant.input_labels, "output_labels": plant.output_labels}
    return Response(signal.times, outputs.T, None, signal.samples.T, sysname=plant.name, **names)


def plant_settling_time(sys: Plant, inputs: Array, starts: Array) -> float:
    """`settling_time` for a plant of any kind. A nonlinear one raises if it does not settle."""
    if not isinstance(sys, NonlinearPlant):
        return settling_time(Dynamics.of(sys._bilinear), sys._values(inputs), starts)
    return max(end.time for end in map(Integrator(sys).settling, inputs, starts)) or 1.0


def jacobian(
    function: Callable[[float, Array, Array], Array], x: Array, u: Array, sizes: Array
) -> Array:
    """The derivative in x of a plant's `rate` or `output`, for states of these sizes."""
    steps = _STEP * np.where(sizes > 0, sizes, 1)
    with _ONE_AT_A_TIME:
        return np.reshape(approx_fprime(x, lambda x: function(0, x, u), steps), (-1, len(x)))


def _restarts(signal: Signal) -> list[int]:
    """The places in the signal's times at which the integrator begins anew, and the last one."""
    u, h = signal.samples, np.diff(signal.times)[:, None]
    if isinstance(signal, Held):
        is_sharp = (u[2:] != u[1:-1]).any(1)
    else:
        bends = abs(np.diff(np.diff(u, axis=0) / h, axis=0)) * np.maximum(h[1:], h[:-1])
        is_sharp = (bends > _SHARP * np.ptp(u, axis=0)).any(1)
    return sorted({0, *(np.flatnonzero(is_sharp) + 1).tolist(), len(u) - 1})


def _moving(signal: Signal, first: int, last: int) -> Callable[[float], Array]:
    """The input between two restarts, as a function of the time since the first."""
    u, times = signal.samples[first : last + 1], signal.times[first : last + 1]
    changes, edges = np.diff(u, axis=0), (times - times[0]).tolist()

    def at(t: float) -> Array:
        k = bisect.bisect(edges, t, 1, len(edges) - 1) - 1
        share = (t - edges[k]) / (edges[k + 1] - edges[k])
        if isinstance(signal, Samples):
            return u[k] + share * changes[k]
        return signal.within(np.array([first + k]), np.array([[share]]))[0, 0]

    return at
