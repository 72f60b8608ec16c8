"""Simulation of a nonlinear plant by LSODA, restarted wherever the input jumps or has a kink."""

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

#: Threshold for a kink in an input, at which LSODA is restarted: the change of slope times the
#: sample interval, relative to the input's range.
_KINK_THRESHOLD = 0.05
#: Maximum number of pilot runs, which measure the range of each state to set the tolerances.
_MAX_PILOT_RUNS = 4
#: Step of the finite differences for a Jacobian, relative to the size of each state.
_DIFFERENCE_STEP = 1e-7
#: Maximum number of LSODA steps between two samples. A plant that needs more is taken to blow up,
#: chatter or oscillate for ever.
_MAX_STEPS_PER_SAMPLE = 20_000
#: If LSODA fails with a state above this magnitude, the failure is reported as a blow-up.
_BLOW_UP_SIZE = 1e30
#: Size of a state, relative to its range, down to which it keeps its relative accuracy. This sets
#: `atol`, and is small because a state may grow again from a small value.
_MIN_RESOLVED_SIZE = 1e-4
#: Lock around all calls of a plant: neither LSODA nor python-control's `params` is thread-safe.
ONE_AT_A_TIME = threading.RLock()


class Held(Samples):
    """A piecewise constant input: each sample acts over the interval that ends at its time."""


@dataclass(frozen=True)
class Integrator:
    """A nonlinear plant with tolerances for LSODA.

    The default tolerances are rough, because the states' units are unknown until `tuned` is called.
    """

    plant: NonlinearPlant
    rtol: Array | float = 1e-6
    atol: Array | float = 1e-12
    #: The lower and upper bandwidth of the Jacobian, or (None, None) to treat it as dense.
    band: tuple[int, int] | tuple[None, None] = None, None

    def tuned(self, traces: Sequence[Trace], tol: float) -> Integrator:
        """An integrator whose local error is `tol` times each state's range in these traces."""
        some = traces[:: math.ceil(len(traces) / _MAX_PILOT_RUNS)]
        X = np.vstack([self.states(*trace) for trace in some])
        swings, sizes, (signal, _) = np.ptp(X, axis=0), abs(X).max(0), some[-1]
        J = jacobian(self.plant.rate, X[-1], signal.samples[-1], sizes)
        # A state driven by terms that cancel cannot be more accurate than their rounding error,
        # integrated over the state's time constant (`memories`). This puts a floor under `atol`.
        memories = 1 / np.maximum(abs(J.diagonal()), 1 / np.ptp(signal.times))
        drives = abs(J - np.diag(J.diagonal())) @ sizes
        atol = _MIN_RESOLVED_SIZE * tol * swings + 100 * EPS * memories * drives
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
            # A long trial step may have left the region where the plant is defined or bounded, so
            # try again with a limit on the step size.
            except (PlantFault, UnstableSystemError):
                longest = (signal.times[last] - signal.times[first]) / 1e3
                X[first : last + 1] = self._piece(signal, first, last, X[first], longest)
        return X

    def _piece(self, signal: Signal, first: int, last: int, x0: Array, longest: float) -> Array:
        """The states at the samples `first` to `last`, from one call of LSODA.

        LSODA's time starts at 0 at the sample `first`. A nonzero `longest` limits its step size.
        """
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
                    mxstep=_MAX_STEPS_PER_SAMPLE,
                )
            except ODEintWarning:
                t, x = latest
        where = f"at t = {start + t:.6g}, with u = {inputs(t)}"
        if not abs(x).max() <= _BLOW_UP_SIZE:
            raise UnstableSystemError(
                f"{self.plant.name} blows up {where}. Narrow the inputs, or shorten the run."
            )
        raise ConvergenceError(
            f"{self.plant.name} cannot be integrated {where}: its steps become too short. Smooth "
            "any jump in its equations, as in tanh(v / 0.001) for sign(v), or shorten the run."
        )


def _refuse_nested_lsoda(plant: NonlinearPlant, t: float, x: Array, u: Array) -> None:
    """Raise if one traced call of the plant's update function runs LSODA itself.

    LSODA inside LSODA would deadlock, or overwrite the outer integration's state.
    """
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
    """Simulate one run of a nonlinear plant, and return it as `forced_response` would."""
    with np.errstate(all="ignore"):
        outputs = Integrator(plant).tuned([(signal, x0)], rtol / 10).run((signal, x0)).outputs
    names = {"input_labels": plant.input_labels, "output_labels": plant.output_labels}
    return Response(signal.times, outputs.T, None, signal.samples.T, sysname=plant.name, **names)


def jacobian(
    function: Callable[[float, Array, Array], Array], x: Array, u: Array, sizes: Array
) -> Array:
    """The finite-difference Jacobian in x of a plant's `rate` or `output`.

    `sizes` holds the typical magnitude of each state, which scales its difference step.
    """
    steps = _DIFFERENCE_STEP * np.where(sizes > 0, sizes, 1)
    with ONE_AT_A_TIME:
        return np.reshape(approx_fprime(x, lambda x: function(0, x, u), steps), (-1, len(x)))


def _restarts(signal: Signal) -> list[int]:
    """The sample indices at which LSODA starts: 0 and each jump or kink; and the last index."""
    u, h = signal.samples, np.diff(signal.times)[:, None]
    if isinstance(signal, Held):
        is_sharp = (u[2:] != u[1:-1]).any(1)
    else:
        bends = abs(np.diff(np.diff(u, axis=0) / h, axis=0)) * np.maximum(h[1:], h[:-1])
        is_sharp = (bends > _KINK_THRESHOLD * np.ptp(u, axis=0)).any(1)
    return sorted({0, *(np.flatnonzero(is_sharp) + 1).tolist(), len(u) - 1})


def _moving(signal: Signal, first: int, last: int) -> Callable[[float], Array]:
    """The input between the samples `first` and `last`, as a function of the time since `first`."""
    u, times = signal.samples[first : last + 1], signal.times[first : last + 1]
    changes, edges = np.diff(u, axis=0), (times - times[0]).tolist()

    def at(t: float) -> Array:
        k = bisect.bisect(edges, t, 1, len(edges) - 1) - 1
        share = (t - edges[k]) / (edges[k + 1] - edges[k])
        if isinstance(signal, Samples):
            return u[k] + share * changes[k]
        return signal.within(np.array([first + k]), np.array([[share]]))[0, 0]

    return at
