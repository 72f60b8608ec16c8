"""Design of a Kalman filter from the sensor noise and the input errors, given in physical units."""

import difflib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np

from .._arguments.names import check_labels, check_name
from .._arguments.scalars import finite_number
from .._arguments.times import seconds
from .._linalg.matrices import Array, r_factor
from ..input_range import InputRange
from ..stability.points import corners, scattered
from ..system.convert import as_system
from ..system.facts import explicit, range_of, starts_of
from ..system.mapped import System
from ..system.sampled import SampledSystem
from .recursion import Estimate, Recursion
from .system import ExactEquations, KalmanFilter

#: Largest order of a model. At this order, a step of the exported C filter needs most of a megabyte
#: of stack.
_MAX_STATES = 100
#: The default `drift_time`, as a multiple of the model's slowest time constant.
_DRIFT_TIME_CONSTANTS = 100
#: An integrator has no steady state from which to estimate the initial covariance. For that
#: estimate, every state gets a small leak, with this time constant in sampling periods.
_INTEGRATOR_PERIODS = 1e6
#: Number of random inputs within the range at which the model is examined, besides the range's
#: middle and corners.
_INNER_POINTS = 16
#: A reduced model's reported peak error is treated as three standard deviations of the output.
_STDS_PER_PEAK_ERROR = 3
#: Standard deviation of the process noise that keeps the covariance positive definite, relative to
#: each state's initial standard deviation.
_RELATIVE_NOISE_FLOOR = 1e-12
#: Lower limit of that standard deviation, chosen so that its square does not underflow a float32.
_ABSOLUTE_NOISE_FLOOR = 1e-18
#: Distance that an uncertain input keeps from a limit at which a formula has an infinite
#: derivative, as sqrt has at 0. It is relative to the width of the input's range.
_SINGULARITY_MARGIN = 1e-4


def kalman_filter(
    sys: System | ct.StateSpace,
    Ts: float,
    sensors: Mapping[str, float],
    input_errors: Mapping[str, float],
    *,
    drift_time: float | None = None,
    inputs: InputRange | None = None,
    name: str | None = None,
) -> ct.NonlinearIOSystem:
    """Estimate all outputs of a model from the readings of a few, though its inputs are in error.

    This is the Kalman filter of ``sys.sample(Ts)``, with one more state for the slowly drifting
    error of each uncertain input. Only those errors are linearized. `export_c` writes it as C.

    Parameters
    ----------
    sys : BilinearSS, MappedSS or StateSpace
        A continuous-time model with at most 100 states.
    Ts : float or timedelta
        The sampling period.
    sensors : dict
        For each measured output by name, the standard deviation of its noise, in its own units.
    input_errors : dict
        For each uncertain input by name, the standard deviation of its error, in its own units.
        Give an unmeasured disturbance its usual value, and a large error.
    drift_time : float or timedelta, optional
        The time over which such an error changes; by default 100 times the model's slowest time
        constant.
    inputs : InputRange, optional
        By default the range of ``sys.reduction``. The plant may start at any steady state of this
        range, and an input plus its estimated error is kept within the range.
    name : str, optional
        The name of the filter.

    Returns
    -------
    control.NonlinearIOSystem
        A discrete-time system that starts from the zero state. Its inputs are those of `sys`, and
        then ``NAME_measured`` for each sensor; a reading that is NaN is skipped. Its outputs are
        those of `sys` after the present readings, then ``NAME_std`` for each, and then
        ``NAME_error`` for each uncertain input. The standard deviations include a third of the
        model's peak error. They are estimates, not bounds.

    Examples
    --------
    The heater of this lag gives 0.3 more than it is said to:

    >>> lag = cb.BilinearSS(-1, 0, 1, 1, inputs="heat", outputs="T")
    >>> sensor = cb.kalman_filter(lag, 0.1, {"T": 0.01}, {"heat": 0.5}, inputs=cb.InputRange(0, 2))
    >>> run = ct.input_output_response(sensor, np.arange(100) / 10, [1, 1.3])
    >>> sensor.output_labels, run.outputs[:, -1].round(2).tolist()
    (['T', 'T_std', 'heat_error'], [1.3, 0.01, 0.3])
    """
    sys = as_system(sys)
    if sys.nstates > _MAX_STATES:
        raise ValueError(
            f"{sys.name} has {sys.nstates} states, and a filter takes at most {_MAX_STATES}. "
            "Reduce it first, with bilinear_reduce."
        )
    measured, noise = _deviations(sensors, "sensors", "output", sys.output_labels)
    uncertain, errors = _deviations(input_errors, "input_errors", "input", sys.input_labels)
    if not len(measured):
        raise ValueError("sensors is empty; name at least one measured output, with its noise")
    if drift_time is not None and not (drift_time := seconds(drift_time, "drift_time")) > 0:
        raise ValueError(f"drift_time must be positive, not {drift_time:g}")
    limits, names = _limits(sys, inputs, uncertain), _names(sys, measured, uncertain, name)
    sampled = SampledSystem(sys, Ts)
    equations = ExactEquations(sys, sampled, uncertain)

    mean, departures, slowest = _steady_states(sys, limits, sampled.dt)
    steps = (drift_time or _DRIFT_TIME_CONSTANTS * slowest) / sampled.dt
    n, q = sys.nstates, len(uncertain)
    S = np.diag(np.append(np.zeros(n), errors))
    S[:n, :n] = r_factor(np.vstack([departures, np.zeros((n, n))])).T
    excitation = np.maximum(
        _RELATIVE_NOISE_FLOOR * np.linalg.norm(S, axis=1), _ABSOLUTE_NOISE_FLOOR
    )
    # An input error is a first-order Gauss-Markov process, e <- exp(-1 / steps) e + noise. This
    # noise keeps its standard deviation at the value that the user gave.
    excitation[n:] += errors * math.sqrt(-math.expm1(-2 / steps))
    recursion = Recursion(
        Estimate(np.append(mean, np.zeros(q)), S),
        measured,
        noise,
        uncertain,
        _with_finite_slopes(sys, limits, uncertain),
        np.array(-math.expm1(-1 / steps)),
        excitation,
        _model_error(sys),
    )
    return KalmanFilter(sys, InputRange(*limits), equations, recursion, dt=sampled.dt, **names)


def _deviations(given: Any, what: str, kind: str, labels: Sequence[str]) -> tuple[Array, Array]:
    """Check a dict {signal name: standard deviation}, and return the indices and the values.

    Error messages call the argument `what`, and a signal a `kind`.
    """
    if not hasattr(given, "items"):
        raise TypeError(f"{what} must be a dict from the names of {kind}s to standard deviations")
    indices, sizes = [], []
    for label, size in given.items():
        if label not in labels:
            (nearest,) = difflib.get_close_matches(str(label), labels, 1, 0)
            raise ValueError(
                f"{what} names {label!r}, which is no {kind}. Did you mean {nearest!r}?"
            )
        if (size := finite_number(size, f"{what}[{label!r}]")) <= 0:
            raise ValueError(
                f"{what}[{label!r}] is a standard deviation and must be positive, not {size:g}"
            )
        indices.append(labels.index(label))
        sizes.append(size)
    return np.array(indices, int), np.array(sizes, float)


def _limits(sys: System, inputs: InputRange | None, uncertain: Array) -> Array:
    """The limits (2, m) of the inputs, which must leave each uncertain input room to vary."""
    if (limits := range_of(sys, inputs)) is None:
        raise ValueError(
            f"kalman_filter needs the range of the inputs, and {sys.name} has no report that gives "
            "one. Pass inputs=InputRange(low, high)."
        )
    for k in uncertain[limits[0, uncertain] == limits[1, uncertain]]:
        raise ValueError(
            f"the range holds {sys.input_labels[k]} at {limits[0, k]:g}, which leaves no room "
            "for an error. Widen the range, or leave it out of input_errors."
        )
    if sys._input_map is not None:
        sys._input_map.check_finite(*limits)
    return limits


def _names(sys: System, measured: Array, uncertain: Array, name: str | None) -> dict[str, Any]:
    u, y = sys.input_labels, sys.output_labels
    inputs = [*u, *(f"{y[k]}_measured" for k in measured)]
    outputs = [*y, *(f"{label}_std" for label in y), *(f"{u[k]}_error" for k in uncertain)]
    return {
        "name": check_name(name) or f"{sys.name}$filter",
        "inputs": check_labels(inputs, "the filter's list of inputs", len(inputs)),
        "outputs": check_labels(outputs, "the filter's list of outputs", len(outputs)),
    }


def _points(limits: Array) -> Array:
    """Sample inputs, as rows: the middle of the range, its corners, and some random points."""
    count = limits.shape[1]
    s = np.vstack([corners(count), scattered(count, _INNER_POINTS)])
    return np.clip(limits.mean(0) + s * (limits[1] - limits[0]) / 2, *limits)


def _steady_states(sys: System, limits: Array, period: float) -> tuple[Array, Array, float]:
    """The prior of the initial state, from the steady states at sample inputs over the range.

    Returns the mean, a matrix R for which R'R is the second moment about that mean, and the slowest
    time constant. For a model with a projection basis, the mean is that of the initial states that
    the model was reduced for. Otherwise it is the mean of the steady states.
    """
    (rate, N), n, starts = explicit(sys._bilinear), sys.nstates, starts_of(sys)
    leak, states, decays = 1 / (_INTEGRATOR_PERIODS * period), [], []
    for v in sys._values(_points(limits)):
        A = rate[:, :n] + sum(v[k] * Nk for k, Nk in N.items())
        load = rate[:, n:] @ np.append(v, 1) + leak * starts[0]
        states.append(np.linalg.solve(leak * np.eye(n) - A, load))
        decays += list(abs(np.linalg.eigvals(A).real))
    mean = starts.mean(0) if sys.reduction and sys.reduction.V is not None else np.mean(states, 0)
    departures = np.vstack([states, starts]) if len(starts) > 1 else np.array(states)
    slowest = min((decay for decay in decays if decay > leak), default=_DRIFT_TIME_CONSTANTS * leak)
    return mean, (departures - mean) / math.sqrt(len(departures)), 1 / slowest


def _with_finite_slopes(sys: System, limits: Array, uncertain: Array) -> Array:
    """The uncertain inputs' limits, moved inwards where a formula has no finite derivative."""
    own = limits[:, uncertain]
    if sys._input_map is not None:
        for side, (j, k) in itertools.product((0, 1), enumerate(uncertain)):
            try:
                for u in _points(limits):
                    sys._input_map.jacobian(np.where(np.arange(len(u)) == k, limits[side], u), [k])
            except ValueError:
                own[side, j] += _SINGULARITY_MARGIN * (limits[1 - side, k] - limits[side, k])
    return own


def _model_error(sys: System) -> Array:
    """The reduction error of each output, as a standard deviation; zero if none is reported."""
    report = sys.reduction or sys._bilinear.reduction
    peaks = [getattr(report, kind, None) for kind in ("peak_errors", "steady_errors")]
    known = [errors for errors in peaks if errors is not None]
    return np.max([np.zeros(sys.noutputs), *known], 0) / _STDS_PER_PEAK_ERROR
