"""A bound on the output error under a given input."""

import math
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
from scipy.optimize import minimize_scalar

from .._arguments.signals import read_inputs
from .._arguments.times import read_times
from .._linalg.matrices import TINY
from ..equation.error import H2Error
from ..equation.gramians import SAFE_RADIUS, Gramians
from ..equation.schur import SchurForm
from ..equation.spec import NormSpec
from ..errors import BilinearError, ConvergenceError, DivergentSeriesError, warn
from ..intervals import TimeWindow
from ..solvers import check_solver
from ..solvers.base import Solver
from ..system.bilinear import BilinearSS
from ..system.convert import as_bilinear, as_model_of
from ..system.dynamics import Dynamics
from .envelope import Envelope
from .h2 import error_criterion
from .preparation import analysis, small_form

#: The range of the energy ‖u / γ‖². The bound has exp(energy / 2), which overflows above 1419.
_LEAST_ENERGY, _MOST_ENERGY = 1e-3, 1400.0
#: The limit on the radii of both series: near 1 they converge slowly, and the norm blows up.
_RADIUS = 0.95
#: A safety factor on the expected rounding error, which is added to the squared error.
_MARGIN = 16
#: Stands for log(inf) in the search, which needs finite values; any float's log is below 710.
_NO_BOUND = 1e4
#: The search spans this factor in energy, to this tolerance in its log: the minimum is flat.
_SPAN, _FLAT = 10, 0.1


def output_error_bound(
    sys: BilinearSS | ct.StateSpace,
    rom: BilinearSS | ct.StateSpace,
    timepts: Any,
    inputs: Any,
    *,
    solver: str = "auto",
) -> float:
    r"""Bound the largest output error under an input, without simulating the plant.

    .. math::

        \max_{t \le T} \|y - \tilde y\|_2 \le
        \|S_\gamma - R_\gamma\|_{H_2, [0, T]} \sqrt{e^{\|u / \gamma\|_{L_2}^2} - 1}
        + \max_{t \le T} \|(D - \tilde D) u + o - \tilde o\|_2

    Here :math:`S_\gamma` has each N_k and column of B multiplied by :math:`\gamma_k`. The scales
    are in proportion to the inputs' L2 norms, with the common factor that gives the least bound.
    A drift counts as one more input, held at 1, and o is the offset.

    The bound assumes that both models start from the zero state, and that the input is as
    `forced_response` reads it. It uses the full series, so it needs a scale at which both series
    converge; neither model has to be stable. The rounding error of the norm is added to it. So is
    the error of compressing a large plant, which is a cautious estimate and no proof. For an input
    that is too strong for the series, the bound holds but is far too large.

    Parameters
    ----------
    sys, rom : BilinearSS or StateSpace
        The plant and the reduced model.
    timepts : (T,) array_like
        Increasing times; the bound holds between them too.
    inputs : array_like or callable
        As for `forced_response`. For an ensemble, the bound holds for every trace. A function is
        read more finely wherever it bends; a pulse shorter than 1e-4 of the run needs one of the
        `timepts` within it.
    solver : {'auto', 'dense', 'sparse'}, optional
        As for `gram`.

    Returns
    -------
    float
        The bound. It is infinite, with a warning, if no scale gives a finite one.

    Examples
    --------
    >>> plant, t = cb.models.heat(5), np.linspace(0, 1, 101)
    >>> rom = cb.bilinear_reduce(plant, 2, "truncate")
    >>> error = cb.compare(plant, rom, t, np.sin(9 * t)).max_error
    >>> error < cb.output_error_bound(plant, rom, t, np.sin(9 * t)) < 20 * error
    True
    """
    sys = as_bilinear(sys)
    rom, times = as_model_of(sys, rom), read_times(timepts)
    signals, _ = read_inputs(inputs, times, sys)
    check_solver(solver)
    envelopes = [Envelope.of(signal) for signal in signals]
    direct = max(envelope.peak(sys.D - rom.D, sys.offset - rom.offset) for envelope in envelopes)
    each = np.array([envelope.sizes() for envelope in envelopes])
    plant, model, duration = Dynamics.of(sys, rom), Dynamics.of(rom, sys), times[-1] - times[0]
    if sys.drift.any() or rom.drift.any():
        columns = tuple(range(sys.ninputs + 1))  # the new input is scaled like the others
        plant, model = (M.drift_as_input()._replace(columns=columns) for M in (plant, model))
        each = np.column_stack([each, np.full(len(each), math.sqrt(duration))])
    sizes = each.max(0)
    if not sizes.any():
        return direct
    energy = ((each / np.where(sizes > 0, sizes, 1)) ** 2).sum(1).max()
    # At this scale the input has a squared L2 norm of 1.
    unit = NormSpec(TimeWindow(0, duration), None, sizes * math.sqrt(energy))
    with analysis(plant, unit, solver) as prepared:
        bound = _least_bound(prepared, model, unit) + direct
    if math.isinf(bound):
        warn(
            "the input is too strong for the Volterra series to give a finite bound; "
            "use compare to simulate the error"
        )
    return bound


def _least_bound(prepared: Solver, rom: Dynamics, unit: NormSpec) -> float:
    """The bound is a function of the scaled input's energy, and is minimized over it."""
    model = small_form(rom, unit)

    def model_at(energy: float) -> SchurForm:
        return model.with_input_scale(1 / math.sqrt(energy), 1 / math.sqrt(energy))

    def at(energy: float) -> NormSpec:
        return replace(unit, input_scale=unit.scales(rom.B.shape[1]) / math.sqrt(energy))

    def prepare_plant(energy: float) -> Gramians:
        return prepared.solve(at(energy), error_criterion(model_at(energy))).plant

    def log_bound(plant: Gramians, energy: float) -> float:
        h2_error = H2Error(plant, model_at(energy))
        if math.isinf(h2_error.squared):
            return math.inf
        hidden = _MARGIN * h2_error.noise + plant.rounding.worst + h2_error.own.rounding.worst
        error = math.sqrt(max(h2_error.squared, 0) + hidden) + plant.gap
        return math.log(error or TINY) + (energy + math.log(-math.expm1(-energy))) / 2

    def objective(log_energy: float) -> float:
        energy, factor = math.exp(log_energy), math.sqrt(guess / math.exp(log_energy))
        try:
            scaled = Gramians(plant.form.with_input_scale(factor, factor), at(energy))
            return min(log_bound(scaled, energy), _NO_BOUND - log_energy)
        except BilinearError:
            return _NO_BOUND - log_energy

    own = Gramians(model, unit).equation.radius
    guess = min(max(1.0, own / SAFE_RADIUS), _MOST_ENERGY)
    try:
        plant = prepare_plant(guess)
    except DivergentSeriesError as error:
        guess *= error.radius / SAFE_RADIUS
        plant = prepare_plant(guess)
    least = max(_LEAST_ENERGY, max(own, plant.equation.radius * guess) / _RADIUS)
    if not least < _MOST_ENERGY:
        return math.inf
    limits = math.log(least), math.log(min(_SPAN * max(least, 1), _MOST_ENERGY))
    best = math.exp(minimize_scalar(objective, bounds=limits, options={"xatol": _FLAT}).x)
    try:
        value = log_bound(prepare_plant(best), best)
    except DivergentSeriesError:  # a compression had hidden part of the radius
        value = log_bound(prepare_plant(guess), guess)
    except ConvergenceError:  # the basis has no room left for another scale
        value = log_bound(plant, guess)
    return float(np.exp(value))
