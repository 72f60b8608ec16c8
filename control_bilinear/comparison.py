"""Reduced models beside their plant, under the same input."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ._arguments.signals import read_inputs, read_times
from ._linalg.matrices import Array
from .errors import UnstableSystemError, warn
from .plotting import plot_comparison
from .reduction.report import describe_models
from .simulation.responses import RTOL, forced_response, read_starts
from .system.bilinear import BilinearSS
from .system.convert import as_bilinear, as_models_of

#: An initial state is poorly represented if more than this fraction of it is lost.
_LOST_STATE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table.

    The figures are numbers for one model, and arrays for a list of models.

    Attributes
    ----------
    max_error : float or ndarray
        The peak of the 2-norm of the output error, over `timepts`.
    relative_error : float or ndarray
        That over the peak of the 2-norm of the plant's output.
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

    def __repr__(self) -> str:
        labels = describe_models(self.models)
        width = max(map(len, ["model", *labels])) + 2
        lines = [f"{'model':<{width}}{'max error':>11}{'relative':>11}{'speed-up':>10}"]
        figures = map(np.atleast_1d, (self.max_error, self.relative_error, self.speedup))
        for label, error, relative, speedup in zip(labels, *figures, strict=True):
            lines.append(f"{label:<{width}}{error:>11.3e}{relative:>11.3e}{speedup:>10.1f}")
        return "\n".join(lines)

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Plot each output beside its absolute error, with the models' time windows shaded.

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
    timepts: Any,
    inputs: Any,
    initial_state: Any = 0,
    *,
    rtol: float = RTOL,
) -> Comparison:
    r"""Simulate a plant and its reduced models under one input, and measure the errors.

    .. math:: \text{max\_error} = \max_t \|y(t) - \tilde y(t)\|_2,
        \qquad \tilde x_0 = W^T E x_0

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The plant.
    roms : BilinearSS or StateSpace, or a sequence of them
        The reduced models.
    timepts, inputs
        As for `forced_response`, for one trace.
    initial_state : (n,) array_like, optional
        The plant's state at the first time. Each model starts from its image under the `W` of
        its ``reduction`` report.
    rtol : float, optional
        As for `forced_response`.

    Returns
    -------
    Comparison
        The errors and speed-ups, which print as a table, and ``plot()``.

    Warns
    -----
    BilinearWarning
        If a model loses more than a tenth of the initial state, or its response overflows.

    Examples
    --------
    >>> plant, t = cb.models.heat(10), np.linspace(0, 0.5, 201)
    >>> rom = cb.bilinear_reduce(plant, 4, "truncate")
    >>> cb.compare(plant, rom, t, np.sin(20 * t)).relative_error < 0.01
    True
    """
    sys = as_bilinear(sys)
    models, times = as_models_of(sys, roms), read_times(timepts)
    if read_inputs(inputs, times, sys.ninputs)[1]:
        raise ValueError("inputs is an ensemble; compare takes one trace at a time")
    x0, labels = read_starts(initial_state, sys.nstates, 1)[0], describe_models(models)
    starts = [_mapped(x0, sys, *pair) for pair in zip(models, labels, strict=True)]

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
    if not x0.any():
        return np.zeros(model.nstates)
    if model is sys:
        return x0
    if report is None or len(report.W) != sys.nstates:
        raise ValueError(
            f"initial_state cannot be mapped into {label}, which has no reduction report for this "
            "plant. Start from rest, or simulate it with forced_response."
        )
    start = report.W.T @ sys._mass.times(x0)
    lost = np.linalg.norm(x0 - report.V @ start) / np.linalg.norm(x0)
    if lost > _LOST_STATE:
        warn(
            f"the initial state is poorly represented by {label}: it is off by {lost:.0%}. The "
            "reduction keeps the states that the inputs reach. For a steady state, reduce "
            "sys.shifted(u0) and start from rest."
        )
    return start
