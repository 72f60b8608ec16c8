"""A nonlinear plant under constant inputs: whether it is stable there, and where it settles."""

import math

import numpy as np

from ..._arguments.signals import Signal, scattered_times
from ..._linalg.matrices import TINY, Array
from ..._runtime.progress import Progress
from ...errors import UnstableSystemError
from ...fitting.switching import UNSEEN
from ...simulation.nonlinear import Integrator, jacobian
from ...simulation.settling import Settling, settling
from ...stability.cycles import Cycle
from ...stability.points import corners
from ...stability.poles import PoleLimits
from ...stepping.model import Model
from ...system.nonlinear import NonlinearPlant, PlantFault
from ...worst_input.climb import climb, spread
from ...worst_input.steady import SteadySearch
from .scenario import Scenario
from .source import BLOW_UP_FACTOR

#: Number of corners of the input range that are examined. Each costs a simulation until the plant
#: has settled.
_MAX_CORNERS = 8
#: Ratio ‖x(T) - x(0)‖ / ‖x(T/2) - x(0)‖ above which a run counts as growing exponentially. A ramp
#: has the ratio 2.
_MIN_EXPONENTIAL_GROWTH = 10
#: Number of scattered times at which the plant's functions are evaluated for one state and input,
#: to check that they do not depend on time.
_TIME_INVARIANCE_SAMPLES = 20
#: Local error tolerance of a run to a steady state, relative to the range that each state covers.
_STEP_TOL = 1e-7


class AtRest:
    """A nonlinear plant under constant inputs, at the middle and the corners of their range.

    Its stability is judged by runs from the first initial state.

    Attributes
    ----------
    linear
        The linearization for the input in the middle, with the scaled inputs of a `Model`.
    weakest
        The scaled input at which the plant's spectral abscissa is largest.
    """

    def __init__(self, plant: NonlinearPlant, scenario: Scenario, progress: Progress) -> None:
        self._plant, self._scenario, self._progress = plant, scenario, progress
        self._points = corners(len(scenario.rates), _MAX_CORNERS)
        times = scenario.horizon * np.linspace(0, 1, 3)
        signals = scenario.signals(np.stack([self._points] * len(times)), times)
        traces = [(signal, scenario.starts[0]) for signal in signals]
        self._refuse_time(scenario.starts, signals[0])
        self._integrator = Integrator(plant).tuned(traces, _STEP_TOL)
        self._ends: dict[tuple[bytes, int], Settling | None] = {}
        self._abscissas, linear = zip(*map(self._examined, signals), strict=True)
        self.linear, self.weakest = linear[0], self._points[np.argmax(self._abscissas)]
        self.limits = PoleLimits(scenario.region, scenario.horizon, self.abscissa)

    def grows_under(self, cycle: Cycle) -> bool:
        """Always False, as a nonlinear plant is not tested for growth under switching inputs."""
        return False

    def abscissa(self, point: Array) -> float:
        """The largest real part of the plant's poles, at the examined input nearest to `point`."""
        return float(self._abscissas[((self._points - point) ** 2).sum(1).argmin()])

    def steady_errors(self, model: Model, suspects: Array) -> Array | None:
        """Each output's largest steady-state error, or None if the plant never settles.

        `suspects` are further scaled inputs from which the search starts.
        """
        if not any(self._ends.values()) and self._outputs(self._points[:1]) is None:
            return None
        region = self._scenario.region
        search = SteadySearch(self._outputs, lambda _: True, model.balanced(), region)
        return climb(search.at, np.vstack([spread(region.bilinear, _MAX_CORNERS), suspects]), 0)[0]

    def _outputs(self, v: Array) -> Array | None:
        """The steady outputs (starts, 1, p) at the input v[0]; NaN for a run that never rests."""
        u, unknown = self._inputs(v)[0], np.full(self._plant.noutputs, np.nan)
        ends = [self._end(u, k) for k in range(len(self._scenario.starts))]
        return np.array([[end.outputs if end else unknown] for end in ends]) if any(ends) else None

    def _inputs(self, v: Array) -> Array:
        return self._scenario.scaling.unscaled(v).clip(*self._scenario.limits)

    def _end(self, u: Array, start: int) -> Settling | None:
        if (key := (u.tobytes(), start)) not in self._ends:
            self._ends[key] = self._settled(self._integrator, u, start)
        return self._ends[key]

    def _settled(self, integrator: Integrator, u: Array, start: int) -> Settling | None:
        self._progress.step("finding steady states")
        try:
            return settling(integrator, u, self._scenario.starts[start])
        # A failure after the horizon is no error of the call.
        except (UnstableSystemError, PlantFault):
            return None

    def _examined(self, signal: Signal) -> tuple[float, Model]:
        """The plant's spectral abscissa and linearization under a constant input.

        Both are taken at the steady state. Without one, the plant is linearized at the end of the
        run, and the abscissa is the growth rate of the run.
        """
        plant, horizon, u = self._plant, self._scenario.horizon, signal.samples[0]
        X = Integrator(plant).states(signal, self._scenario.starts[0])
        self._refuse_time(X, signal)
        growth = abs(X[2] - X[0]).max() / (abs(X[1] - X[0]).max() + TINY)
        if growth**2 > BLOW_UP_FACTOR and not self._settled(Integrator(plant), u, 0):
            raise UnstableSystemError(
                f"{plant.name} blows up with u = {u}: it has grown a millionfold by t = "
                f"{horizon:.4g}. Narrow the range, or shorten the window."
            )
        x = end.state if (end := self._end(u, 0)) else X[-1]
        sizes = np.maximum(abs(X).max(0), abs(x))
        A, C = (jacobian(function, x, u, sizes) for function in (plant.rate, plant.output))
        moved = self._inputs(np.eye(len(self._scenario.rates) + 1)[:, :-1])
        G = np.transpose([plant.rate(0, x, each) for each in moved])
        linear = Model(A[None], G, C, np.zeros((len(C), len(moved))), X[:1] - x)
        if end:
            rate = np.linalg.eigvals(A).real.max()
            return rate * (abs(rate) * horizon > UNSEEN), linear
        return 2 * math.log(growth) / horizon if growth > _MIN_EXPONENTIAL_GROWTH else 0, linear

    def _refuse_time(self, states: Array, signal: Signal) -> None:
        """Raise if the plant's functions depend on time at any of these states."""
        plant, u = self._plant, signal.samples[0]
        for x in states:
            values = [
                np.append(plant.rate(t, x, u), plant.output(t, x, u))
                for t in (*signal.times, *scattered_times(signal.times, _TIME_INVARIANCE_SAMPLES))
            ]
            if not np.allclose(values, values[0], rtol=1e-9, atol=0):
                raise ValueError(
                    f"{plant.name} depends on time, or is random: at one state and input, its "
                    "functions give other values at other times. A bilinear model cannot; make "
                    "what varies one more input."
                )
