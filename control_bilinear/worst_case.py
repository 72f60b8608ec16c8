"""`worst_case`: a comparison of a model and its plant under the input that maximizes the error."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ._arguments.scalars import count
from ._runtime.progress import Progress
from ._runtime.threads import one_blas_thread
from .comparison import Comparison, compare
from .input_range import InputRange, in_order_of
from .intervals import Interval, TimeWindow, check_interval
from .plotting.responses import plot_worst_case
from .reduction.for_inputs.basis import make_reference
from .reduction.for_inputs.final_test import FinalTest
from .reduction.for_inputs.nonlinear_search import NonlinearSearch
from .reduction.for_inputs.pair import model_starts, with_common_formulas
from .reduction.for_inputs.peaks import PeakSearch
from .reduction.for_inputs.reference import Reference
from .reduction.for_inputs.scenario import Scenario, read_scenario
from .reduction.for_inputs.translate import whole_model
from .simulation.arguments import read_initial_states
from .system.convert import as_model_of, as_system
from .system.mapped import System
from .system.nonlinear import Plant, as_plant


@dataclass(frozen=True, eq=False, repr=False)
class _WorstCase(Comparison):
    """The result of `worst_case`: a `Comparison` that plots only the output searched for."""

    _output: int = 0

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Plot the inputs, both outputs and the error. `ax` has the shape (3, 2)."""
        pair = self.plant_response, self.responses[0]
        return plot_worst_case(*pair, self.models[0], self._output, self._counts, ax)


def worst_case(
    sys: ct.NonlinearIOSystem,
    rom: System | ct.StateSpace,
    output: int | str | None = None,
    *,
    inputs: Any = None,
    timepts: Any = None,
    interval: Interval = None,
    initial_states: Any = None,
) -> Comparison:
    r"""Search for the input under which a model errs most, and compare it with its plant there.

    .. math:: \max_{u(\cdot),\ x(0),\ t} |y_i(t) - \tilde y_i(t)|

    The error is attained, under an input with short ramps for its jumps. It is the worst that was
    found, not a bound.

    Parameters
    ----------
    sys : BilinearSS, MappedSS, StateSpace or NonlinearIOSystem
        The plant.
    rom : BilinearSS, MappedSS or StateSpace
        Any model with the same inputs and outputs.
    output : int or str, optional
        The output; by default the one with the largest peak error relative to its variation.
    inputs, timepts, interval, initial_states : optional
        As for `bilinear_reduce`, and by default those of ``rom.reduction``. Recordings must be
        given again. With them or with a band, the result is the worst of those signals and of
        runs like them.

    Returns
    -------
    Comparison
        Its `plant_response` holds the times and the inputs, and `initial_state` the start. Its
        ``plot()`` shows the inputs, both outputs and the error, over time and over the time that
        is left until the peak, on (3, 2) axes.

    Examples
    --------
    >>> plant = cb.models.heat(5)
    >>> rom = cb.bilinear_reduce(plant, 3, "truncate")
    >>> worst = cb.worst_case(plant, rom, inputs=cb.InputRange(-1, 1), interval=cb.TimeWindow(0, 1))
    >>> worst.peak_errors.shape, float(worst.plant_response.inputs.max())
    ((1,), 1.0)
    """
    plant = as_plant(sys)
    model = as_model_of(plant, rom, read=as_system)
    index = None if output is None else _read_output(plant, output)
    if interval is None and model.reduction is not None:
        interval = model.reduction.interval
    if isinstance(plant, System):
        plant, model = with_common_formulas(plant, model)
    interval = check_interval(interval)
    scenario = _read_scenario(plant, model, inputs, timepts, interval, initial_states)
    starts = model_starts(scenario.starts, plant, model)
    with Progress(None, "searching") as progress, np.errstate(all="ignore"), one_blas_thread():
        search: PeakSearch | NonlinearSearch
        if isinstance(plant, System):
            small = whole_model(model, scenario.derived, starts)

            def expected(reference: Reference) -> float:
                return float(reference.probes.errors(small).max())

            reference = make_reference(plant._bilinear, scenario, expected, None, "auto", progress)
            search = PeakSearch(plant, reference)
        else:
            reference, search = None, NonlinearSearch(plant, scenario, progress)
        if scenario.is_range:
            peaks = search.measure(model)
        else:
            peaks = FinalTest(plant, scenario, reference, progress).peaks(model)
        if index is None:
            index = int(np.argmax(peaks.errors / search.variations()))
    window = interval if isinstance(interval, TimeWindow) else None
    rtol = peaks.rtols[peaks.table[:, index].argmax()]
    result = compare(sys, rom, *peaks.run(index), interval=window, rtol=rtol)
    return _WorstCase(**vars(result), _output=index)


def _read_output(sys: Plant, output: Any) -> int:
    places = {label: k for k, label in enumerate(sys.output_labels)}
    index = places.get(output) if isinstance(output, str) else count(output, "output", 0)
    if index is None or index >= sys.noutputs:
        raise ValueError(
            f"there is no output {output!r}; give an index below {sys.noutputs}, or one of the "
            f"names {sys.output_labels!r:.200}"
        )
    return int(index)


def _read_scenario(
    sys: Plant, rom: System, inputs: Any, timepts: Any, interval: Interval, starts: Any
) -> Scenario:
    """The `Scenario`, or set of admissible runs, that the arguments of `worst_case` describe.

    Arguments that are None are taken from the model's reduction report.
    """
    report = rom.reduction
    if inputs is None:
        if report is None or report.inputs is None:
            raise TypeError(
                f"{rom.name} was not made for given inputs, so worst_case needs them: give "
                "inputs=InputRange(low, high), or recordings with their timepts"
            )
        if report.from_recordings:
            raise TypeError(
                f"{rom.name} was made from recordings, which its report does not hold. Give them "
                "again as inputs and timepts, or search their range, rom.reduction.inputs."
            )
        inputs = report.inputs
    if starts is None and report is not None and np.any(report.initial_states):
        starts = report.initial_states
    if starts is not None:
        starts = read_initial_states(starts, sys)
    if isinstance(inputs, InputRange):
        inputs = in_order_of(inputs, sys.input_labels)
    is_same = report and isinstance(inputs, InputRange) and inputs == report.inputs
    if report and is_same and interval == report.interval and timepts is None:
        # Reuse the reduction's horizon, which may have come from timepts given to it.
        timepts = [0, report.horizon]
    also = rom._bilinear._bilinear_inputs if isinstance(sys, System) else ()
    return read_scenario(sys, inputs, timepts, interval, starts, also)
