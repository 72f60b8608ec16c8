"""The H2 methods 'irka' and 'pseudo', applied to a range of inputs.

The plant is centred on the middle of the range. Several H2 norms (an interval and an input scale)
are tried, and the simulated error chooses among them.
"""

import math
from dataclasses import replace

import numpy as np

from ..._linalg.mass import Mass
from ...equation.gramians import Gramians
from ...equation.realization import Couplings, Realization
from ...equation.spec import NormSpec
from ...errors import ConvergenceError, unless_it_breaks_down
from ...fitting.fit import FitResult
from ...intervals import FrequencyBand, FrequencyBands, Interval, TimeWindow
from ...solvers.criteria import Criterion
from ...solvers.dense import DenseSolver
from ...stepping.model import Model
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from ..methods import METHODS
from ..request import Request
from ..task import Outcome, Task, pole_limit
from .methods import Method, Reduced
from .plant_data import PlantData
from .plant_poles import PlantPoles
from .scenario import Scenario
from .translate import at_rest, guess_model

#: Typical root mean square of an input that moves over all of [-1, 1].
_INPUT_RMS = 0.7
#: Input bandwidths for which an H2 norm is tried, in radians per horizon.
_TRIAL_BANDWIDTHS = (3, 10, 30, 100, 500)
#: Number of Volterra terms in the H2 norm. A truncated series needs no check of convergence, and
#: later terms matter only where the series diverges.
_VOLTERRA_TERMS = 3
#: A plant counts as settling within a run if the horizon exceeds 2 of its slowest time constants.
_SETTLING_TIME_CONSTANTS = 2


class Centred:
    """An H2 reduction problem that imitates the training runs, for one assumed input bandwidth.

    An input of bandwidth ω is treated as white noise of intensity rms² π / ω. The remaining drift
    and each initial state become further columns of B. The free response from an initial state is
    weighted by its mean square over the horizon.
    """

    def __init__(self, source: PlantData, about: Model, plant: Gramians) -> None:
        self._source, self._about, self.plant = source, about, plant

    def reduce(self, order: int, request: Request) -> tuple[Model, Outcome]:
        """Run the requested H2 method. Return its result as a `Model`, and its `Outcome`."""
        order, rightmost = min(order, self.plant.balancing.rank), self.plant.form.A.rightmost.real
        limit = pole_limit(rightmost, self.plant.spec, request.keep_stable)
        guess = request.guess if isinstance(request.guess, str) else self._guess(request.guess)
        task = Task(self.plant, limit, guess, request.tol, request.max_iter, request.progress)
        outcome = METHODS[request.method](task, order)
        small, about = outcome.model, self._about
        scales, m = self.plant.spec.scales(small.B.shape[1]), about.G.shape[1]
        F = np.array([small.A, *small.N.scaled(1 / scales[: len(small.N)]).stack])
        B, D = small.B / scales, np.zeros((len(small.C), 1)) + outcome.feedthrough / scales
        model = Model(F, B[:, :m], small.C, about.H + D[:, :m], B[:, m:].T)
        source = self._source
        if not source.feedthrough.is_homogeneous:
            return model, outcome
        return min(at_rest(source.scenario.derived, model), key=source.data.training.error), outcome

    def _guess(self, guess: BilinearSS) -> Realization:
        """The caller's initial guess, in the states and the input scale of this H2 problem."""
        model = self._source.mixed(guess_model(self._source.scenario, guess))
        if not self._about.G[:, -1].any():
            model = model.about(-np.linalg.lstsq(model.F[0], model.G[:, -1])[0])
        B = np.hstack([model.G, model.starts.T])
        scales = self.plant.spec.scales(B.shape[1])
        N = Couplings(model.F[1:]).scaled(scales[: len(model.F) - 1])
        return Realization(model.F[0], N, B * scales, model.C)


class Iterations(Method):
    """``'irka'`` and ``'pseudo'``, in the H2 norm whose balanced truncation simulates best."""

    def __init__(self, source: PlantData, plant: PlantPoles, request: Request) -> None:
        super().__init__(source, plant, request)
        self._source, self._problems = source, _problems(source, plant)
        self.rank = max((each.plant.balancing.rank for each in self._problems), default=1)
        self._drafts: dict[int, Reduced] = {}

    def draft(self, order: int, goal: float) -> Reduced:
        if (order := min(order, self.rank)) not in self._drafts:
            centred, source = self._best_scale(order), self._source
            model, outcome = centred.reduce(order, self._request)
            iterations = len(outcome.history) - 1 if outcome.history else None
            record = source.data.validation.error(model), outcome.converged, outcome.shortfall
            result = FitResult(source.unmixed(model), *record, iterations)
            self._drafts[order] = self._drafted(result, centred.plant.spec)
        return self._drafts[order]

    def _best_scale(self, order: int) -> Centred:
        """The H2 problem whose truncation has the least validation error; stable ones first."""
        ranked, request = [], replace(self._request, method="truncate", guess="truncate")
        for k, centred in enumerate(self._problems):
            if order <= centred.plant.balancing.rank:
                with unless_it_breaks_down():
                    model = centred.reduce(order, request)[0]
                    point = self._plant.limits.unstable_point(model.F, thorough=False)
                    is_unstable = request.keep_stable and point is not None
                    ranked.append((is_unstable, self._source.data.validation.error(model), k))
        if not ranked:
            raise ConvergenceError(
                f"the plant has no truncation of order {order} about the middle of the range; "
                "use method='optimal'"
            )
        return self._problems[min(ranked)[2]]


def _problems(source: PlantData, poles: PlantPoles) -> list[Centred]:
    """The candidate H2 problems, one for each of the `_intervals`.

    A plant that settles within the horizon is centred on its steady state, and gets
    frequency-limited norms. Any other plant is centred on its mean state, and gets time-limited
    norms.
    """
    plant, scenario = source.plant, source.scenario
    T = scenario.horizon
    settles = -poles.abscissa(np.zeros(scenario.scaling.bilinear)) * T > _SETTLING_TIME_CONSTANTS
    if settles:
        about = plant.about(-np.linalg.solve(plant.F[0], plant.G[:, -1]))
        about.G[:, -1] = 0
    else:
        about = plant.about(source.mean_state)
    B, q, m = np.hstack([about.G, about.starts.T]), len(about.F) - 1, about.G.shape[1] - 1
    bilinear, columns = tuple(range(q)), tuple(range(B.shape[1]))
    dynamics = Dynamics(about.F[0], tuple(about.F[1:]), B, about.C, Mass(None), bilinear, columns)
    specs = []
    for interval, width in _intervals(scenario, settles):
        scale = math.sqrt(math.pi / width)
        spread = 1 / math.sqrt(T * len(about.starts))
        scales = np.array([_INPUT_RMS * scale] * m + [scale] + [spread] * len(about.starts))
        specs.append(NormSpec(interval, _VOLTERRA_TERMS, scales))
    solver, problems = DenseSolver(dynamics, specs[0]), []
    for spec in specs:
        with unless_it_breaks_down():
            gramians = solver.solve(spec, Criterion()).plant
            if gramians.balancing.rank and gramians.norm:
                problems.append(Centred(source, about, gramians))
    return problems


def _intervals(scenario: Scenario, settles: bool) -> list[tuple[Interval, float]]:
    """The intervals of the H2 norms to try, each with its assumed input bandwidth in rad/s."""
    T, bands = scenario.horizon, scenario.bands
    fastest = max(scenario.rates.max(initial=0), _TRIAL_BANDWIDTHS[0] / T)
    widths = [width / T for width in _TRIAL_BANDWIDTHS]
    widths += [_TRIAL_BANDWIDTHS[-2] / (T * span) for span in scenario.spans[1:]]
    widths = sorted({min(width, fastest) for width in widths})
    if not settles:
        return [(TimeWindow(0, T), width) for width in widths]
    intervals: list[tuple[Interval, float]] = [(FrequencyBand(0, width), width) for width in widths]
    if len(bands) and np.isfinite(bands).all():
        given = FrequencyBands(FrequencyBand(*band) for band in bands)
        intervals.append((given, np.diff(bands).sum()))
    return intervals
