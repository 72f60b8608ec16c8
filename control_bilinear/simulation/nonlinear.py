"""Runs of a nonlinear plant, by LSODA, which is restarted wherever the input jumps or bends."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import FrameType

import numpy as np
from scipy.integrate import ODEintWarning, odeint
from scipy.linalg import bandwidth
from scipy.optimize import approx_fprime

from .._arguments.signals import Samples, Signal
from .._linalg.matrices import EPS, TINY, Array
from .._runtime.cancel import checkpoint
from .._runtime.pool import Mapper, serial
from .._runtime.progress import SILENT, Progress
from ..errors import ConvergenceError, UnstableSystemError
from ..system.nonlinear import NonlinearPlant, PlantFault
from .data import Response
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
#: Neither LSODA nor python-control's `params` can serve two threads at once.
ONE_AT_A_TIME = threading.RLock()


class Held(Samples):
    """Each sample acts throughout the interval that ends at its time."""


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
        with ONE_AT_A_TIME:
            outputs = list(map(self.plant.output, signal.times, X, signal.samples))
        return Trajectory(np.array(outputs, float), X, True)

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

        _refuse_nested_lsoda(self.plant, start, x0, inputs(0))

        def rate(x: Array, t: float) -> Array:
            nonlocal latest
            latest = t, x.copy()
            return self.plant.rate(start + t, x, inputs(t))

        with ONE_AT_A_TIME, warnings.catch_warnings(action="error", category=ODEintWarning):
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


def _refuse_nested_lsoda(plant: NonlinearPlant, t: float, x: Array, u: Array) -> None:
    """Watch one call of the plant. LSODA inside LSODA would deadlock, or overwrite its state."""
    called: set[str] = set()

    def watch(frame: FrameType, event: str, _: object) -> None:
        if frame.f_globals.get("__name__", "").startswith("scipy.integrate"):
            called.add(frame.f_code.co_qualname.partition(".")[0].lower())

    with ONE_AT_A_TIME:
        before = sys.gettrace()
        sys.settrace(watch)
        try:
            plant.rate(t, x, u)
        finally:
            sys.settrace(before)
    if called & {"odeint", "lsoda"}:
        raise ValueError(
            f"the update function of {plant.name} calls odeint or LSODA, which also integrates "
            "the plant, and cannot be nested. Use solve_ivp with another method there."
        )


def nonlinear_response(plant: NonlinearPlant, signal: Signal, x0: Array, rtol: float) -> Response:
    """One run, in the form of `forced_response`."""
    with np.errstate(all="ignore"):
        outputs = Integrator(plant).tuned([(signal, x0)], rtol / 10).run((signal, x0)).outputs
    names = {"input_labels": plant.input_labels, "output_labels": plant.output_labels}
    return Response(signal.times, outputs.T, None, signal.samples.T, sysname=plant.name, **names)


def jacobian(
    function: Callable[[float, Array, Array], Array], x: Array, u: Array, sizes: Array
) -> Array:
    """The derivative in x of a plant's `rate` or `output`, for states of these sizes."""
    steps = _STEP * np.where(sizes > 0, sizes, 1)
    with ONE_AT_A_TIME:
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
