"""`compare`: the simulation of a plant and its reduced models under the same input."""

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ._arguments.scalars import fraction
from ._arguments.signals import Samples, read_inputs
from ._arguments.times import read_times
from ._linalg.matrices import Array
from ._runtime.table import html_table
from .errors import UnstableSystemError, warn
from .fitting.output_error import output_errors
from .identification.states import read_run, response_of, start_of, warm_up
from .input_range import InputRange, limits_of
from .intervals import TimeWindow
from .plotting.responses import plot_comparison
from .reduction.cautions import check_inputs, check_origin, check_start, holds_for_all_time
from .reduction.for_inputs.pair import model_starts
from .reduction.printing import describe_models
from .simulation.arguments import aliased, read_starts
from .simulation.nonlinear import nonlinear_response
from .simulation.responses import RTOL, forced_response
from .simulation.settling import plant_settling_time
from .system.convert import as_models_of, as_system
from .system.mapped import System
from .system.nonlinear import Plant, PlantFault, as_plant

#: Maximum number of outputs with their own columns in the printed table. If there are more, the
#: table shows only each model's worst output.
_MAX_TABULATED_OUTPUTS = 6
_NOTES = [
    "error: rms, over the output's variation. peak: the largest, in the output's units.",
    "max error: the peak of the 2-norm across the outputs. relative: that over the plant's.",
]
#: Longest settling time (to 0.1%) of a plant that counts as settled within a model's horizon, in
#: multiples of that horizon. A decay to 0.1% in two horizons is a decay to 3% in one.
_MAX_SETTLING_HORIZONS = 2
#: Relative difference below which two times are equal up to rounding.
_TIME_RTOL = 1e-12
#: The default of `initial_state`. It equals 0, but `is` tells it from a 0 that the user passed.
_NOT_GIVEN = type("NotGiven", (int,), {})()


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table.

    The figures are numbers for one model, and arrays for a list of models. They count the times
    of `timepts` that lie in `interval`.

    Attributes
    ----------
    output_errors : (p,) or (models, p) ndarray
        The error of each output over its variation, in the 2-norm over time.
    peak_errors : (p,) or (models, p) ndarray
        The largest ``|y - yr|`` of each output, in its own units.
    max_error : float or ndarray
        The peak over time of the error's 2-norm across the outputs.
    relative_error : float or ndarray
        `max_error` over the peak of the 2-norm of the plant's output. A large offset in the output,
        as of a temperature in kelvin, makes it small.
    speedup : float or ndarray
        The time to simulate the plant over the time to simulate the model.
    plant_response : control.TimeResponseData
        The plant's response.
    responses : tuple of control.TimeResponseData or None
        Each model's response; ``None`` if it overflowed, which makes its errors infinite.
    models : tuple of BilinearSS or MappedSS
        The models.
    initial_state : (n,) ndarray or None
        The plant's start; ``None`` for a measured run, which is then `plant_response`.
    interval : TimeWindow or None
        The window in which errors count, from the first time; ``None`` for the whole run.

    Examples
    --------
    >>> plant = cb.models.heat(5)
    >>> roms = cb.bilinear_reduce(plant, [1, 3], "truncate")
    >>> cb.compare(plant, roms, np.linspace(0, 1, 101), 1).max_error.shape
    (2,)
    """

    max_error: Any
    relative_error: Any
    speedup: Any
    plant_response: ct.TimeResponseData
    responses: tuple[ct.TimeResponseData | None, ...]
    models: tuple[System, ...]
    initial_state: Array | None = None
    interval: TimeWindow | None = None

    @property
    def _counts(self) -> Array:
        """A mask of the time points whose errors count, which are those in `interval`."""
        return _within(self.plant_response.t, self.interval)

    def _for_each(self, measure: Callable[[Array, Array], Array]) -> Array:
        """Apply ``measure(y_plant, y_model)`` to each model, giving (p,) or (models, p) errors."""
        exact, counts = self.plant_response.y, self._counts
        outputs = (exact + np.inf if run is None else run.y for run in self.responses)
        errors = np.array([_where_known(measure, exact[:, counts], y[:, counts]) for y in outputs])
        return errors if np.ndim(self.max_error) else errors[0]

    @property
    def output_errors(self) -> Array:
        """The simulated error of each output, ``|y - yr| / |y - mean(y)|`` over `timepts`.

        Its shape is (p,) for one model, and (models, p) for a list. An output that never moves is
        measured against its size.
        """
        return self._for_each(output_errors)

    @property
    def peak_errors(self) -> Array:
        """The largest ``|y - yr|`` of each output, as (p,) or (models, p)."""
        return self._for_each(lambda exact, y: abs(exact - y).max(1))

    def _table(self) -> list[list[str]]:
        """The cells of the printed table: a header row, and then one row for each model."""
        errors, peaks = np.atleast_2d(self.output_errors, self.peak_errors)
        names, is_many = self.plant_response.output_labels, errors.shape[1] > _MAX_TABULATED_OUTPUTS
        header = ["worst output error", "largest peak"]
        if not is_many:
            header = [text for name in names for text in (f"error in {name}", "peak")]
        table = [["model", *header, "max error (2-norm)", "relative", "speed-up"]]
        figures = map(np.atleast_1d, (self.max_error, self.relative_error, self.speedup))
        rows = zip(describe_models(self.models), errors, peaks, *figures, strict=True)
        for label, rms, peak, error, relative, speedup in rows:
            pairs = [(f"{100 * a:.3g}%", f"{b:.3g}") for a, b in zip(rms, peak, strict=True)]
            cells = [text for pair in pairs for text in pair]
            if is_many:
                worst = enumerate([rms.argmax(), peak.argmax()])
                cells = [f"{pairs[k][kind]} in {names[k]}" for kind, k in worst]
            table.append([label, *cells, f"{error:.3e}", f"{relative:.3e}", f"{speedup:.1f}"])
        return table

    def _notes(self) -> list[str]:
        return _NOTES + [f"Errors count in {self.interval}."] * (self.interval is not None)

    def __repr__(self) -> str:
        table = self._table()
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = [
            "   ".join([label.ljust(first), *map(str.rjust, cells, widths)])
            for label, *cells in table
        ]
        return "\n".join(lines + self._notes())

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        span = len(header)
        notes = "".join(f'<tr><td colspan="{span}">{note}</td></tr>' for note in self._notes())
        return html_table(rows, header).replace("</table>", f"<tfoot>{notes}</tfoot></table>")

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Plot each output beside its absolute error, with the models' time windows shaded.

        Of more than 12 outputs, a new figure shows the 12 with the largest errors.

        Parameters
        ----------
        ax : (p, 2) array_like of matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        control.ControlPlot
            The lines, the axes and the figure.

        Examples
        --------
        >>> plant = cb.models.heat(5)
        >>> rom = cb.bilinear_reduce(plant, 2, "truncate")
        >>> cb.compare(plant, rom, np.linspace(0, 1, 101), 1).plot().axes.shape
        (1, 2)
        """
        return plot_comparison(self.plant_response, self.responses, self.models, self.interval, ax)


def compare(
    sys: ct.NonlinearIOSystem | ct.TimeResponseData | tuple[Any, Any, Any],
    roms: System | ct.StateSpace | Sequence[System | ct.StateSpace],
    timepts: Any = None,
    inputs: Any = None,
    initial_state: Any = _NOT_GIVEN,
    *,
    interval: TimeWindow | None = None,
    rtol: float = RTOL,
    hold: bool | None = None,
    **aliases: Any,
) -> Comparison:
    r"""Simulate a plant and its reduced models under one input, and measure the errors.

    .. math:: \text{output\_errors}_i = \frac{\|y_i - \tilde y_i\|}{\|y_i - \bar y_i\|},
        \qquad \text{max\_error} = \max_t \|y(t) - \tilde y(t)\|_2

    Parameters
    ----------
    sys : BilinearSS, MappedSS, StateSpace or NonlinearIOSystem, or a run
        The plant; or one measured run of it as for `bilinear_fit`, without `timepts` and `inputs`.
        Missing samples do not count, and the speed-up is NaN.
    roms : BilinearSS, MappedSS or StateSpace, or a sequence of them
        The reduced models.
    timepts, inputs
        As for `forced_response`, for one trace.
    initial_state : (n,) array_like, optional
        The plant's state at the first time. Each model starts from
        ``rom.reduction.project(initial_state)``. With a measured run it is the models' own initial
        state, by default estimated from the first tenth of the run, whose errors then do not count.
    interval : TimeWindow, optional
        The window in which errors count, from the first time.
    rtol, **aliases : optional
        As for `forced_response`.
    hold : bool, optional
        With a run, as for `estimate_state`.

    Returns
    -------
    Comparison
        The errors and speed-ups, which print as a table, and ``plot()``.

    Warns
    -----
    BilinearWarning
        If a model represents the initial state poorly, was made for another range of inputs or
        about another operating point, or has a response that overflows; and if the run outlasts
        the horizon of a model whose plant had not settled by then.

    Examples
    --------
    >>> plant, t = cb.models.heat(10), np.linspace(0, 0.5, 201)
    >>> rom = cb.bilinear_reduce(plant, 4, "truncate")
    >>> cb.compare(plant, rom, t, np.sin(20 * t)).output_errors < 0.01
    array([ True])
    """
    is_given = initial_state is not _NOT_GIVEN or "X0" in aliases
    initial_state = 0 if initial_state is _NOT_GIVEN else initial_state
    timepts, inputs, initial_state = aliased(aliases, T=timepts, U=inputs, X0=initial_state)
    if isinstance(sys, tuple | list | ct.TimeResponseData):
        if timepts is not None or inputs is not None:
            raise TypeError("a run has its own times and inputs; leave out timepts and inputs")
        return _against_run(sys, roms, initial_state if is_given else None, interval, hold)
    if hold is not None:
        raise TypeError("hold is for a measured run; a plant's inputs are as for forced_response")
    sys = as_plant(sys)
    if timepts is None or inputs is None:
        raise TypeError("compare needs timepts and inputs, as forced_response takes them")
    models, times = as_models_of(sys, roms, as_system), read_times(timepts)
    signals, ensemble = read_inputs(inputs, times, sys)
    if ensemble:
        raise ValueError("inputs is an ensemble; compare takes one trace at a time")
    x0, labels = read_starts(initial_state, sys, 1)[0], describe_models(models)
    starts, counts = [], _within(times, interval)
    for model, label in zip(models, labels, strict=True):
        check_origin(sys, model, label)
        check_inputs(model, signals[0], label)
        starts.append(_model_start(x0, sys, model, label))
    _check_horizons(sys, models, labels, x0, times[counts][-1] - times[0])

    def timed(model: Plant, start: Array) -> tuple[ct.TimeResponseData, float]:
        began = time.perf_counter()
        if isinstance(model, System):
            response = forced_response(model, times, inputs, start, rtol=rtol)
        else:
            response = nonlinear_response(model, signals[0], start, fraction(rtol, "rtol"))
        return response, time.perf_counter() - began

    exact, seconds = timed(sys, x0)
    peak, responses, figures = _peak(exact.y[:, counts]), [], []
    for model, start, label in zip(models, starts, labels, strict=True):
        try:
            response, own = timed(model, start)
            error = _peak((exact.y - response.y)[:, counts])
        except UnstableSystemError as blown:
            warn(f"for {label}, {blown}")
            response, own, error = None, np.nan, np.inf
        responses.append(response)
        figures.append((error, error / peak if peak else np.inf if error else 0.0, seconds / own))
    several = not isinstance(roms, ct.InputOutputSystem)
    errors, relative, speedups = np.array(figures).T if several else figures[0]
    results = exact, tuple(responses), tuple(models)
    return Comparison(errors, relative, speedups, *results, x0.copy(), interval)


def _against_run(
    run: Any, roms: Any, given: Any, interval: TimeWindow | None, hold: bool | None
) -> Comparison:
    """`compare` for a measured run in place of a plant.

    `given` is the models' initial state, or None to estimate it from the first tenth of the run.
    """
    models = as_models_of(None, roms, as_system)
    record, hold = read_run(as_models_of(models[0], models, as_system)[0], run, hold)
    times, first, counts = record.times, warm_up(record), _within(record.times, interval)
    if given is None:
        counts = counts & (times > first.times[-1])
    if np.isnan(record.outputs[counts]).all() or counts.sum() < 2:
        raise ValueError(
            "the run has too few samples to score, beside the first tenth that gives the start; "
            "give a longer run or interval, or initial_state"
        )
    if given is None:
        interval = TimeWindow(*(times[counts][[0, -1]] - times[0]))

    def response(outputs: Array, name: str) -> ct.TimeResponseData:
        names = {"input_labels": models[0].input_labels, "output_labels": models[0].output_labels}
        return ct.TimeResponseData(times, outputs.T, None, record.inputs.T, sysname=name, **names)

    errors, responses = np.full(len(models), np.inf), [None] * len(models)
    for k, (model, label) in enumerate(zip(models, describe_models(models), strict=True)):
        check_inputs(model, Samples(times, record.inputs), label)
        try:
            if given is None:
                start = start_of(model, first, hold)
            else:
                start = read_starts(given, model, 1)[0]
            responses[k] = response(y := response_of(model, record, hold, start), model.name)
            errors[k] = _peak(np.nan_to_num(y - record.outputs)[counts].T)
        except UnstableSystemError as blown:
            warn(f"for {label}, {blown}")
    size = _peak(np.nan_to_num(record.outputs[counts]).T) or 1
    figures = np.array([errors, errors / size, np.full(len(models), np.nan)])
    error, relative, speedup = figures[:, 0] if isinstance(roms, ct.InputOutputSystem) else figures
    results = response(record.outputs, "measured"), tuple(responses), tuple(models)
    return Comparison(error, relative, speedup, *results, None, interval)


def _where_known(measure: Callable[[Array, Array], Array], exact: Array, y: Array) -> Array:
    """Apply `measure` to each output, leaving out the samples at which `exact` is NaN.

    An output whose samples are all missing gets NaN.
    """
    if (known := ~np.isnan(exact)).all():
        return measure(exact, y)
    rows = zip(exact, y, known, strict=True)
    return np.array([measure(a[None, k], b[None, k])[0] if k.any() else np.nan for a, b, k in rows])


def _within(times: Array, interval: TimeWindow | None) -> Array:
    """A mask of the `times` that lie in `interval`, which is measured from ``times[0]``."""
    if interval is None:
        return np.ones(len(times), bool)
    if not isinstance(interval, TimeWindow):
        raise TypeError(f"interval must be a TimeWindow or None, not {interval!r:.60}")
    since, slack = times - times[0], _TIME_RTOL * abs(times).max()
    counts = (since >= interval.start - slack) & (since <= interval.stop + slack)
    if not counts.any():
        raise ValueError(
            f"no time of timepts lies in the interval {interval}, which counts from the first; "
            f"the run lasts {since[-1]:g} s. Give more times, or another window."
        )
    return np.asarray(counts)


def _check_horizons(
    sys: Plant, models: list[System], labels: list[str], x0: Array, duration: float
) -> None:
    """Warn if the run is longer than a model's horizon, and the plant had not settled by then.

    The horizon is the length of the runs for which the model was made. Its reported errors say
    nothing about the plant's later transient.
    """

    @functools.cache
    def settled(inputs: InputRange) -> float:
        low, high, _ = limits_of(inputs, sys.ninputs)
        constants = np.array([low, (2 * low + high) / 3, high])
        starts = np.tile(x0, (len(constants), 1))
        try:
            return plant_settling_time(sys, constants, starts)
        except (UnstableSystemError, PlantFault):
            return np.inf

    for report, label in zip((model.reduction for model in models), labels, strict=True):
        if not (report and report.inputs and report.horizon) or holds_for_all_time(report):
            continue
        never = report.peak_errors is not None and report.steady_errors is None
        outlasts = duration > (1 + _TIME_RTOL) * report.horizon
        if outlasts and (never or settled(report.inputs) > _MAX_SETTLING_HORIZONS * report.horizon):
            warn(
                f"the run lasts {duration:.4g} s, and so outlasts the horizon of {label}, which is "
                f"{report.horizon:.4g} s. The plant had not settled by then, so the errors "
                "reported do not hold here. Reduce the plant again with a longer window."
            )


def _peak(outputs: Array) -> float:
    """The maximum over time of the 2-norm of `outputs`, which has the shape (p, times)."""
    return float(np.hypot.reduce(abs(outputs), axis=0).max())


def _model_start(x0: Array, sys: Plant, model: System, label: str) -> Array:
    """Map the plant's initial state `x0` to the model's, and warn if it is poorly represented."""
    start = model_starts(x0[None], sys, model)[0]
    report = model.reduction or model._bilinear.reduction
    is_same = isinstance(sys, System) and model._bilinear is sys._bilinear
    if not is_same and report and report.V is not None and len(report.V) == sys.nstates:
        check_start(x0, report.reconstruct(start), report.origin, label)
    return np.asarray(start)
