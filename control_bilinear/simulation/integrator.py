"""Error-controlled simulation of many traces on one time grid, by the fastest suitable method."""

import functools
from collections.abc import Sequence

import numpy as np

from .._arguments.signals import Signal
from .._linalg.matrices import Array
from .._runtime.cancel import checkpoint
from .._runtime.pool import Mapper, serial
from .._runtime.progress import SILENT, Progress
from ..solvers.fixed_nodes import slowed_in_range
from ..system.dynamics import Dynamics
from .adaptive import integrate_adaptively
from .even_grid.passes import integrate_together, suits
from .trajectory import Trajectory

#: Number of traces that are simulated together. It does not depend on the number of workers, so
#: that an executor does not change the results.
_BATCH_TRACES = 64


def integrate_all(
    dynamics: Dynamics,
    signals: Sequence[Signal],
    starts: Array,
    rtol: float,
    keep: bool,
    progress: Progress = SILENT,
    mapper: Mapper = serial,
) -> list[Trajectory]:
    """Simulate traces on one time grid from the `starts` (traces, n); `keep` stores the states."""
    # A huge A_ii that fixes a node by a penalty would drown the other entries of E⁻¹ A in rounding,
    # so the poles of such nodes are slowed.
    if dynamics.E is not None:
        inputs = np.vstack([signal.extremes for signal in signals])
        dynamics = slowed_in_range(dynamics, inputs, 1 / np.diff(signals[0].times).min())
    # The integrators treat the drift as one more input, which is constant at 1.
    if dynamics.drift is not None:
        dynamics = dynamics.drift_as_input()
        signals = [signal.with_one() for signal in signals]
    traces = [(signal, np.array(x0, float)) for signal, x0 in zip(signals, starts, strict=True)]
    runs: list[Trajectory | None] = [None] * len(traces)
    task = dynamics, rtol, keep, functools.partial(_report, progress)
    if suits(dynamics, signals):
        together = functools.partial(integrate_together, *task)
        groups = [traces[k : k + _BATCH_TRACES] for k in range(0, len(traces), _BATCH_TRACES)]
        runs = [run for group in mapper(together, groups) for run in group]
    left = [trace for trace, run in zip(traces, runs, strict=True) if run is None]
    rest = iter(mapper(functools.partial(integrate_adaptively, *task), left))
    return [run or next(rest) for run in runs]


def _report(progress: Progress, fraction: float) -> None:
    checkpoint()
    progress.step(f"at {fraction:.0%} of the times")
