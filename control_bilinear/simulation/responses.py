"""The time responses, in python-control's form."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from .._arguments.arrays import real_array, real_vector
from .._arguments.scalars import flag, fraction
from .._arguments.signals import Samples, Signal, read_inputs, read_times
from .._linalg.matrices import Array
from .._runtime.memory import require_memory
from .._runtime.pool import make_mapper
from ..errors import ConvergenceWarning, warn
from ..system.bilinear import BilinearSS
from ..system.convert import as_bilinear
from ..system.dynamics import Dynamics
from .horizon import choose_times
from .integrator import integrate_all

RTOL = 1e-7
_SMALLEST_RTOL = 1e-13


class _Response(ct.TimeResponseData):
    """python-control's own `states` fails where none were stored."""

    @property
    def states(self) -> Any:
        """The states; None unless they were asked for with ``return_states=True``."""
        return None if self.x is None else super().states


def forced_response(
    sys: BilinearSS | ct.StateSpace,
    timepts: Any = None,
    inputs: Any = 0,
    initial_state: Any = 0,
    *,
    rtol: float = RTOL,
    return_states: bool = False,
    squeeze: bool | None = None,
    executor: Any = None,
    **aliases: Any,
) -> ct.TimeResponseData:
    r"""Simulate a bilinear system under given inputs.

    .. math:: E \dot x = A x + \sum_k u_k N_k x + B u + f, \qquad y = C x + D u + g

    Here f is the system's `drift` and g its `offset`.

    The method is Radau IIA of order 7, which suits stiff models. No step crosses a time of the
    grid, so no pulse in the samples is missed, and the grid's spacing does not limit the accuracy.
    The error control does not depend on the units of the states.

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The system. Sparse matrices stay sparse.
    timepts : (T,) array_like
        Increasing times, evenly spaced or not.
    inputs : array_like or callable, optional
        Samples of shape (m, T), or (T,) for one input, joined by straight lines; constants; or a
        function from one time to the m inputs. The shape (m, traces, T) runs an ensemble. A
        function is called at least five times in each interval of the grid, so a narrower pulse
        needs times of the grid at its edges.
    initial_state : (n,) array_like, optional
        The state at the first time; for an ensemble also (n, traces).
    rtol : float, optional
        The accuracy to aim at, relative to each output's peak.
    return_states : bool, optional
        Whether to store the states.
    squeeze : bool, optional
        As for `control.TimeResponseData`.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the traces of an ensemble, with the same results.
    **aliases
        python-control's `T`, `U` and `X0`, for `timepts`, `inputs` and `initial_state`.

    Returns
    -------
    control.TimeResponseData
        With the system's signal names.

    Raises
    ------
    UnstableSystemError
        If the response overflows; the message gives the time.

    Examples
    --------
    >>> response = cb.forced_response(cb.BilinearSS(-1, 1, 1, 1), [0, 1, 2], 1)
    >>> print(response.outputs.round(9).tolist())
    [0.0, 1.0, 2.0]
    """
    sys = as_bilinear(sys)
    timepts, inputs, initial_state = _aliased(aliases, T=timepts, U=inputs, X0=initial_state)
    if timepts is None:
        raise TypeError("forced_response needs timepts, the times of the samples")
    signals, ensemble = read_inputs(inputs, read_times(timepts), sys.ninputs)
    labels = [f"trace {k}" for k in range(len(signals))] if ensemble else None
    settings = rtol, return_states, squeeze, executor
    return _respond(sys, signals, initial_state, "forced", labels, *settings)


def step_response(
    sys: BilinearSS | ct.StateSpace,
    timepts: Any = None,
    initial_state: Any = 0,
    *,
    amplitude: Any = 1,
    rtol: float = RTOL,
    return_states: bool = False,
    squeeze: bool | None = None,
    **aliases: Any,
) -> ct.TimeResponseData:
    r"""Simulate a step in each input in turn.

    .. math:: E \dot x = (A + a N_k) x + a b_k + f

    The step changes the poles, so the response is not proportional to its amplitude a.

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The system.
    timepts : (T,) array_like or float, optional
        The times, or the final time; by default long enough for the response to settle.
    initial_state : (n,) array_like, optional
        The state at the first time.
    amplitude : float or (m,) array_like, optional
        The height of the steps.
    rtol, return_states, squeeze, **aliases : optional
        As for `forced_response`.

    Returns
    -------
    control.TimeResponseData
        One trace per input: the outputs have the shape (p, m, T), or (T,) if p = m = 1.

    Examples
    --------
    >>> response = cb.step_response(cb.BilinearSS(-1, 1, 1, 1), 50, amplitude=0.5)
    >>> round(float(response.outputs[-1]), 6)
    1.0
    """
    sys = as_bilinear(sys)
    timepts, initial_state = _aliased(aliases, T=timepts, X0=initial_state)
    steps = np.diag(real_vector(amplitude, "amplitude", sys.ninputs))
    times = choose_times(sys, timepts, steps)
    signals = [Samples(times, np.tile(step, (len(times), 1))) for step in steps]
    labels = [f"From {label}" for label in sys.input_labels]
    return _respond(sys, signals, initial_state, "step", labels, rtol, return_states, squeeze)


def initial_response(
    sys: BilinearSS | ct.StateSpace,
    timepts: Any = None,
    initial_state: Any = 0,
    *,
    rtol: float = RTOL,
    return_states: bool = False,
    squeeze: bool | None = None,
    **aliases: Any,
) -> ct.TimeResponseData:
    r"""Simulate the free response from an initial state.

    .. math:: E \dot x = A x + f, \qquad y = C x + g

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The system.
    timepts : (T,) array_like or float, optional
        The times, or the final time; by default long enough for the response to settle.
    initial_state : (n,) array_like, optional
        The state at the first time.
    rtol, return_states, squeeze, **aliases : optional
        As for `forced_response`.

    Returns
    -------
    control.TimeResponseData
        The outputs have the shape (p, T), or (T,) if p = m = 1.

    Examples
    --------
    >>> response = cb.initial_response(cb.BilinearSS(-1, 1, 1, 1), [0, 1], 1)
    >>> round(float(response.outputs[-1]), 6)
    0.367879
    """
    sys = as_bilinear(sys)
    timepts, initial_state = _aliased(aliases, T=timepts, X0=initial_state)
    times = choose_times(sys, timepts, np.zeros((1, sys.ninputs)))
    signals = [Samples(times, np.zeros((len(times), sys.ninputs)))]
    return _respond(sys, signals, initial_state, "initial", None, rtol, return_states, squeeze)


def _aliased(aliases: dict[str, Any], **values: Any) -> list[Any]:
    """The values, or python-control's short keywords for those that were left at their default."""
    names = {"T": "timepts", "U": "inputs", "X0": "initial_state"}
    for alias in aliases:
        if alias not in values:
            raise TypeError(f"got an unexpected keyword argument {alias!r}")
        if not (values[alias] is None or (type(values[alias]) is int and values[alias] == 0)):
            raise TypeError(f"give either {names[alias]} or its alias {alias}, not both")
    return list((values | aliases).values())


def read_starts(initial_state: Any, n: int, traces: int) -> Array:
    """The state (traces, n) that each trace starts from."""
    if isinstance(initial_state, ct.OperatingPoint):
        initial_state = initial_state.states
    starts = real_array(initial_state, "initial_state")
    if starts.shape == (n, traces):
        return starts.T
    return np.broadcast_to(real_vector(starts, "initial_state", n), (traces, n))


def _respond(
    sys: BilinearSS,
    signals: Sequence[Signal],
    initial_state: Any,
    kind: str,
    trace_labels: list[str] | None,
    rtol: float,
    return_states: bool,
    squeeze: bool | None,
    executor: Any = None,
) -> ct.TimeResponseData:
    starts = read_starts(initial_state, sys.nstates, len(signals))
    if fraction(rtol, "rtol") < _SMALLEST_RTOL:
        raise ValueError(
            f"rtol is {rtol:g}, which rounding rules out; give {_SMALLEST_RTOL:g} or more"
        )
    keep, times = flag(return_states, "return_states"), signals[0].times
    squeeze = None if squeeze is None else flag(squeeze, "squeeze")
    require_memory(
        16 * keep * starts.size * len(times),
        f"Storing {sys.nstates} states at {len(times)} times",
        "Leave return_states off, or use fewer timepts.",
    )
    mapper = make_mapper(executor)
    runs = integrate_all(Dynamics.of(sys), signals, starts, rtol, keep, mapper=mapper)
    if not all(run.accurate for run in runs):
        warn(f"the simulation could not confirm the accuracy rtol={rtol:g}", ConvergenceWarning)

    def gathered(traces: list[Array]) -> Array:
        return traces[0].T if trace_labels is None else np.stack([t.T for t in traces], axis=1)

    inputs = gathered([signal.samples for signal in signals])
    outputs = gathered([run.outputs + sys.offset for run in runs]) + np.tensordot(sys.D, inputs, 1)
    return _Response(
        times,
        outputs,
        gathered([run.states for run in runs]) if keep else None,
        None if kind == "initial" else inputs,
        issiso=sys.issiso() and len(signals) == 1 and (kind == "step" or trace_labels is None),
        output_labels=sys.output_labels,
        state_labels=sys.state_labels if keep else None,
        input_labels=None if kind == "initial" else sys.input_labels,
        title=f"{kind.capitalize()} response for {sys.name}",
        return_x=keep,
        squeeze=squeeze,
        multi_trace=trace_labels is not None,
        trace_labels=trace_labels,
        trace_types=[kind] * len(signals),
        plot_inputs=kind == "forced",
        sysname=sys.name,
    )
