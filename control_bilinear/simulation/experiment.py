"""Simulate systems under given input signals, and return python-control's response objects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arguments.scalars import flag, fraction
from .._arguments.signals import Samples, Signal
from .._linalg.matrices import Array
from .._runtime.memory import require_memory
from .._runtime.pool import make_mapper
from .._runtime.progress import Progress
from ..errors import ConvergenceWarning, warn
from ..system.dynamics import Dynamics
from ..system.mapped import System
from .data import Response, ResponseList
from .horizon import choose_times
from .integrator import integrate_all
from .projected.integration import integrate_projected
from .trajectory import Trajectory

#: Smallest `rtol` that a caller may ask for; rounding errors rule out a smaller one.
_MIN_RTOL = 1e-13


class Options(NamedTuple):
    """The keyword arguments that all time responses share; `keep` is `return_states`."""

    rtol: float
    keep: bool
    squeeze: bool | None
    transpose: bool
    progress: bool | None
    executor: Any

    @classmethod
    def read(
        cls, rtol: Any, keep: Any, squeeze: Any, transpose: Any, progress: Any, executor: Any = None
    ) -> Options:
        """Check the caller's keyword arguments, and collect them."""
        if fraction(rtol, "rtol") < _MIN_RTOL:
            raise ValueError(
                f"rtol is {rtol:g}, which rounding rules out; give {_MIN_RTOL:g} or more"
            )
        return cls(
            float(rtol),
            keep is not None and flag(keep, "return_states"),
            None if squeeze is None else flag(squeeze, "squeeze"),
            flag(transpose, "transpose"),
            None if progress is None else flag(progress, "progress"),
            executor,
        )


class Experiment(NamedTuple):
    """The simulations of one system: an input signal and an initial state for each trace.

    `kind` is 'forced', 'step' or 'initial'. `trace_labels` is None for a single trace whose
    response has no trace axis.
    """

    kind: str
    sys: System
    signals: Sequence[Signal]
    starts: Array
    trace_labels: list[str] | None


def constant_inputs(
    kind: str, cases: list[tuple[System, Array, Array]], timepts: Any, timepts_num: Any
) -> list[Experiment]:
    """An experiment under constant inputs for each case, all on one time grid.

    A case is a system, its inputs (traces, m) and its initial states (traces, n).
    """
    runs = [(Dynamics.of(sys._bilinear), sys._values(u), starts) for sys, u, starts in cases]
    experiments, times = [], choose_times(runs, timepts, timepts_num)
    for sys, levels, starts in cases:
        signals = [Samples(times, np.tile(level, (len(times), 1))) for level in levels]
        labels = [f"From {label}" for label in sys.input_labels] if kind == "step" else None
        experiments.append(Experiment(kind, sys, signals, starts, labels))
    return experiments


def respond(experiments: list[Experiment], options: Options, as_list: bool) -> Any:
    """Simulate the experiments. Returns a list of responses if `as_list`, else the single one."""
    with Progress(options.progress, "simulating") as progress:
        results = [_simulate(experiment, options, progress) for experiment in experiments]
    if not all(run.accurate for runs in results for run in runs):
        message = f"the simulation could not confirm the accuracy rtol={options.rtol:g}"
        warn(message, ConvergenceWarning)
    responses = [_wrap(*pair, options) for pair in zip(experiments, results, strict=True)]
    return ResponseList(responses) if as_list else responses[0]


def _simulate(experiment: Experiment, options: Options, progress: Progress) -> list[Trajectory]:
    _, sys, signals, starts, _ = experiment
    times, mapper = signals[0].times, make_mapper(options.executor, progress)
    require_memory(
        16 * options.keep * starts.size * len(times),
        f"Storing {sys.nstates} states at {len(times)} times",
        "Leave return_states off, or use fewer timepts.",
    )
    signals = sys._signals(signals)
    task = Dynamics.of(sys._bilinear), signals, starts, options.rtol, options.keep, progress
    return integrate_projected(*task) or integrate_all(*task, mapper)


def _wrap(experiment: Experiment, runs: list[Trajectory], options: Options) -> Response:
    kind, sys, signals, _, trace_labels = experiment

    def gathered(traces: list[Any]) -> Array:
        return traces[0].T if trace_labels is None else np.stack([t.T for t in traces], axis=1)

    inputs = gathered([signal.samples for signal in signals])
    direct = np.tensordot(sys._bilinear.D, sys._values(inputs.T).T, 1)
    outputs = gathered([run.outputs + sys._bilinear.offset for run in runs]) + direct
    return Response(
        signals[0].times,
        outputs,
        gathered([run.states for run in runs]) if options.keep else None,
        None if kind == "initial" else inputs,
        issiso=sys.issiso() and len(signals) == 1 and (kind == "step" or trace_labels is None),
        output_labels=sys.output_labels,
        state_labels=sys.state_labels if options.keep else None,
        input_labels=None if kind == "initial" else sys.input_labels,
        title=f"{kind.capitalize()} response for {sys.name}",
        return_x=options.keep,
        squeeze=options.squeeze,
        transpose=options.transpose,
        multi_trace=trace_labels is not None,
        trace_labels=trace_labels,
        trace_types=[kind] * len(signals),
        plot_inputs=kind == "forced",
        sysname=sys.name,
    )
