"""Reduced models beside their plant, under the same input."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from ._arguments.signals import read_inputs, read_times
from ._linalg.matrices import Array
from ._runtime.table import html_table
from .errors import UnstableSystemError, warn
from .fitting.output_error import output_errors
from .plotting.responses import plot_comparison
from .reduction.cautions import check_inputs, check_origin, check_start
from .reduction.report import describe_models
from .simulation.arguments import aliased, read_starts
from .simulation.responses import RTOL, forced_response
from .system.bilinear import BilinearSS
from .system.convert import as_bilinear, as_models_of

#: With more outputs than this, the table gives only the worst of each model.
_MOST_COLUMNS = 6


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table.

    The figures are numbers for one model, and arrays for a list of models.

    Attributes
    ----------
    output_errors : (p,) or (models, p) ndarray
        The error of each output over its variation, in the 2-norm over `timepts`.
    max_error : float or ndarray
        The peak of the 2-norm of the output error, over `timepts`.
    relative_error : float or ndarray
        That over the peak of the 2-norm of the plant's output. An offset, as of kelvin, shrinks it.
    speedup : float or ndarray
        The time to simulate the plant over the time to simulate the model.
    plant_response : control.TimeResponseData
        The plant's response.
    responses : tuple of control.TimeResponseData or None
        Each model's response; ``None`` if it overflowed, which makes its errors infinite.
    models : tuple of BilinearSS
        The models.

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
    models: tuple[BilinearSS, ...]

    @property
    def output_errors(self) -> Array:
        """The simulated error of each output, ``|y - yr| / |y - mean(y)|`` over `timepts`.

        Its shape is (p,) for one model, and (models, p) for a list. An output that never moves is
        measured against its size.
        """
        exact = self.plant_response.y
        outputs = (exact + np.inf if run is None else run.y for run in self.responses)
        errors = np.array([output_errors(exact, y) for y in outputs])
        return errors if np.ndim(self.max_error) else errors[0]

    def _table(self) -> list[list[str]]:
        """The header, and a row for each model."""
        errors, names = np.atleast_2d(self.output_errors), self.plant_response.output_labels
        if len(names) > _MOST_COLUMNS:
            header = ["worst output error"]
            cells = [[f"{100 * row.max():.3g}% in {names[row.argmax()]}"] for row in errors]
        else:
            header = [f"error in {name}" for name in names]
            cells = [[f"{100 * error:.3g}%" for error in row] for row in errors]
        figures = map(np.atleast_1d, (self.max_error, self.relative_error, self.speedup))
        rows = zip(describe_models(self.models), cells, *figures, strict=True)
        return [["model", *header, "max error", "over the peak", "speed-up"]] + [
            [label, *shares, f"{error:.3e}", f"{relative:.3e}", f"{speedup:.1f}"]
            for label, shares, error, relative, speedup in rows
        ]

    def __repr__(self) -> str:
        table = self._table()
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        return "\n".join(
            "   ".join([label.ljust(first), *map(str.rjust, cells, widths)])
            for label, *cells in table
        )

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return html_table(rows, header)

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
        return plot_comparison(self.plant_response, self.responses, self.models, ax)


def compare(
    sys: BilinearSS | ct.StateSpace,
    roms: BilinearSS | ct.StateSpace | Sequence[BilinearSS | ct.StateSpace],
    timepts: Any = None,
    inputs: Any = None,
    initial_state: Any = 0,
    *,
    rtol: float = RTOL,
    **aliases: Any,
) -> Comparison:
    r"""Simulate a plant and its reduced models under one input, and measure the errors.

    .. math:: \text{output\_errors}_i = \frac{\|y_i - \tilde y_i\|}{\|y_i - \bar y_i\|},
        \qquad \text{max\_error} = \max_t \|y(t) - \tilde y(t)\|_2

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The plant.
    roms : BilinearSS or StateSpace, or a sequence of them
        The reduced models.
    timepts, inputs
        As for `forced_response`, for one trace.
    initial_state : (n,) array_like, optional
        The plant's state at the first time. Each model starts from
        ``rom.reduction.project(initial_state)``.
    rtol, **aliases : optional
        As for `forced_response`.

    Returns
    -------
    Comparison
        The errors and speed-ups, which print as a table, and ``plot()``.

    Warns
    -----
    BilinearWarning
        If a model represents the initial state poorly, was made for another range of inputs or
        about another operating point, or has a response that overflows.

    Examples
    --------
    >>> plant, t = cb.models.heat(10), np.linspace(0, 0.5, 201)
    >>> rom = cb.bilinear_reduce(plant, 4, "truncate")
    >>> cb.compare(plant, rom, t, np.sin(20 * t)).output_errors < 0.01
    array([ True])
    """
    sys = as_bilinear(sys)
    timepts, inputs, initial_state = aliased(aliases, T=timepts, U=inputs, X0=initial_state)
    if timepts is None or inputs is None:
        raise TypeError("compare needs timepts and inputs, as forced_response takes them")
    models, times = as_models_of(sys, roms), read_times(timepts)
    signals, ensemble = read_inputs(inputs, times, sys.ninputs)
    if ensemble:
        raise ValueError("inputs is an ensemble; compare takes one trace at a time")
    x0, labels = read_starts(initial_state, sys.nstates, 1)[0], describe_models(models)
    starts = []
    for model, label in zip(models, labels, strict=True):
        check_origin(sys, model, label)
        check_inputs(model, signals[0], label)
        starts.append(_mapped(x0, sys, model, label))

    def timed(model: BilinearSS, start: Array) -> tuple[ct.TimeResponseData, float]:
        began = time.perf_counter()
        response = forced_response(model, times, inputs, start, rtol=rtol)
        return response, time.perf_counter() - began

    exact, seconds = timed(sys, x0)
    peak, responses, figures = _peak(exact.y), [], []
    for model, start, label in zip(models, starts, labels, strict=True):
        try:
            response, own = timed(model, start)
            error = _peak(exact.y - response.y)
        except UnstableSystemError as blown:
            warn(f"for {label}, {blown}")
            response, own, error = None, np.nan, np.inf
        responses.append(response)
        figures.append((error, error / peak if peak else np.inf if error else 0.0, seconds / own))
    several = not isinstance(roms, ct.InputOutputSystem)
    errors, relative, speedups = np.array(figures).T if several else figures[0]
    return Comparison(errors, relative, speedups, exact, tuple(responses), tuple(models))


def _peak(outputs: Array) -> float:
    return float(np.hypot.reduce(abs(outputs), axis=0).max())


def _mapped(x0: Array, sys: BilinearSS, model: BilinearSS, label: str) -> Array:
    """The model's initial state."""
    report = model.reduction
    if model is sys:
        return x0
    if report is None or report.W is None or len(report.W) != sys.nstates:
        if not x0.any():
            return np.zeros(model.nstates)
        raise ValueError(
            f"initial_state cannot be mapped into {label}, which has no reduction report for this "
            "plant. Start from rest, or simulate it with forced_response."
        )
    if report.projector is None:  # an older report leaves E to us
        report = replace(report, projector=sys._mass.times(report.W, adjoint=True).T)
    start = report.project(x0)
    check_start(x0, report.reconstruct(start), report.origin, label)
    return start
