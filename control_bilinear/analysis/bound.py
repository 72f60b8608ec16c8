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

#: Lower limit of the search over the energy ‖u / γ‖² of the scaled input.
_MIN_ENERGY = 1e-3
#: Upper limit of that search. The bound contains exp(energy / 2), which overflows above 1419.
_MAX_ENERGY = 1400.0
#: Limit on the spectral radii of the plant's and the reduced model's Volterra series during the
#: search. Near 1, a series converges slowly and its H2 norm blows up.
_MAX_RADIUS = 0.95
#: Safety factor on the expected rounding error that is added to the squared H2 error.
_ROUNDING_SAFETY_FACTOR = 16
#: Replaces the logarithm of an infinite bound, because the scalar minimizer needs finite values.
#: The logarithm of any finite float is below 710.
_INFINITE_LOG_BOUND = 1e4
#: The search ends at this multiple of the smallest admissible energy, or of 1 if that is larger.
_ENERGY_SEARCH_RATIO = 10
#: Tolerance of the search in log(energy). It is coarse because the minimum is flat.
_LOG_ENERGY_TOL = 0.1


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
        # The drift becomes one more input, whose column of B is scaled like the others.
        columns = tuple(range(sys.ninputs + 1))
        plant, model = (M.drift_as_input()._replace(columns=columns) for M in (plant, model))
        each = np.column_stack([each, np.full(len(each), math.sqrt(duration))])
    sizes = each.max(0)
    if not sizes.any():
        return direct
    energy = ((each / np.where(sizes > 0, sizes, 1)) ** 2).sum(1).max()
    # With the input scale γ of `unit`, the largest ‖u / γ‖² (in L2) over the traces is 1.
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
    """Minimize the error bound over the energy ‖u / γ‖² of the scaled input.

    `unit` has the input scale γ at which the energy is 1; the energy e has the scale γ / √e. The
    search reuses the plant's projection from a first guess of e, and the bound is then evaluated
    with a new solve at the best e.
    """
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
        hidden = _ROUNDING_SAFETY_FACTOR * h2_error.noise + plant.rounding.worst
        hidden += h2_error.own.rounding.worst
        error = math.sqrt(max(h2_error.squared, 0) + hidden) + plant.gap
        return math.log(error or TINY) + (energy + math.log(-math.expm1(-energy))) / 2

    def objective(log_energy: float) -> float:
        energy, factor = math.exp(log_energy), math.sqrt(guess / math.exp(log_energy))
        try:
            scaled = Gramians(plant.form.with_input_scale(factor, factor), at(energy))
            return min(log_bound(scaled, energy), _INFINITE_LOG_BOUND - log_energy)
        except BilinearError:
            return _INFINITE_LOG_BOUND - log_energy

    own = Gramians(model, unit).equation.radius
    guess = min(max(1.0, own / SAFE_RADIUS), _MAX_ENERGY)
    try:
        plant = prepare_plant(guess)
    except DivergentSeriesError as error:
        guess *= error.radius / SAFE_RADIUS
        plant = prepare_plant(guess)
    least = max(_MIN_ENERGY, max(own, plant.equation.radius * guess) / _MAX_RADIUS)
    if not least < _MAX_ENERGY:
        return math.inf
    limits = math.log(least), math.log(min(_ENERGY_SEARCH_RATIO * max(least, 1), _MAX_ENERGY))
    best = math.exp(minimize_scalar(objective, bounds=limits, options={"xatol": _LOG_ENERGY_TOL}).x)
    try:
        value = log_bound(prepare_plant(best), best)
    except DivergentSeriesError:
        # The projection used in the search had underestimated the plant's spectral radius.
        value = log_bound(prepare_plant(guess), guess)
    except ConvergenceError:
        # The projection basis has reached its size limit, and cannot serve another input scale.
        value = log_bound(plant, guess)
    return float(np.exp(value))
