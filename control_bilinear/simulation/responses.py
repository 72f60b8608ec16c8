"""The time responses, in python-control's form."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import control as ct
import numpy as np

from .._arguments.signals import read_inputs
from .._arguments.times import read_times
from ..system.mapped import System
from .arguments import aliased, is_list, read_amplitudes, read_starts, read_systems, selected
from .experiment import Experiment, Options, constant_inputs, respond

RTOL = 1e-7

Systems: TypeAlias = System | ct.StateSpace | Sequence[System | ct.StateSpace]
Responses: TypeAlias = ct.TimeResponseData | ct.TimeResponseList


def forced_response(
    sys: Systems,
    timepts: Any = None,
    inputs: Any = 0,
    initial_state: Any = 0,
    *,
    rtol: float = RTOL,
    return_states: bool = False,
    squeeze: bool | None = None,
    transpose: bool = False,
    progress: bool | None = None,
    executor: Any = None,
    **aliases: Any,
) -> Responses:
    r"""Simulate a bilinear system under given inputs.

    .. math:: E \dot x = A x + \sum_k u_k N_k x + B u + f, \qquad y = C x + D u + g

    Here f is the system's `drift` and g its `offset`.

    Stiff models are welcome. No step crosses a time of the grid, so no pulse in the samples is
    missed, and the grid's spacing does not limit the accuracy. The error control does not depend
    on the units of the states. Samples on an even grid are the fastest.

    Parameters
    ----------
    sys : BilinearSS, MappedSS or StateSpace, or a list of them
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
    transpose : bool, optional
        Whether time is the first axis, of the samples in `inputs` and of the results.
    progress : bool, optional
        Whether to show a progress bar; by default for long work in a terminal or notebook.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the traces of an ensemble, with the same results.
    **aliases
        python-control's `T`, `U`, `X0` and `return_x`.

    Returns
    -------
    control.TimeResponseData
        With the system's signal names. A list of systems gives a `control.TimeResponseList`.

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
    timepts, inputs, initial_state, return_states = aliased(
        aliases, T=timepts, U=inputs, X0=initial_state, return_x=return_states
    )
    options = Options.read(rtol, return_states, squeeze, transpose, progress, executor)
    if timepts is None:
        raise TypeError("forced_response needs timepts, the times of the samples")
    experiments, times = [], read_times(timepts)
    for one in read_systems(sys):
        signals, ensemble = read_inputs(inputs, times, one, options.transpose)
        labels = [f"trace {k}" for k in range(len(signals))] if ensemble else None
        starts = read_starts(initial_state, one, len(signals))
        experiments.append(Experiment("forced", one, signals, starts, labels))
    return respond(experiments, options, is_list(sys))


def step_response(
    sys: Systems,
    timepts: Any = None,
    initial_state: Any = 0,
    *,
    amplitude: Any = 1,
    input_indices: Any = None,
    output_indices: Any = None,
    timepts_num: int | None = None,
    rtol: float = RTOL,
    return_states: bool = False,
    squeeze: bool | None = None,
    transpose: bool = False,
    progress: bool | None = None,
    **aliases: Any,
) -> Responses:
    r"""Simulate a step in each input in turn.

    .. math:: E \dot x = (A + a N_k) x + a b_k + f

    The step changes the poles, so the response is not proportional to its amplitude a.

    Parameters
    ----------
    sys : BilinearSS, MappedSS or StateSpace, or a list of them
        The system.
    timepts : (T,) array_like or float, optional
        The times, or the final time; by default until the outputs have settled to 0.1%.
    initial_state : (n,) array_like, optional
        The state at the first time.
    amplitude : float or (m,) array_like, optional
        The height of the steps.
    input_indices, output_indices : int or str, or a list of them, optional
        The inputs to step and the outputs to return; by default all.
    timepts_num : int, optional
        The number of times, unless `timepts` lists them; by default enough to show the response.
    rtol, return_states, squeeze, transpose, progress : optional
        As for `forced_response`.
    **aliases
        python-control's `T`, `X0`, `input`, `output`, `T_num` and `return_x`.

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
    timepts, initial_state, input_indices, output_indices, timepts_num, return_states = aliased(
        aliases,
        T=timepts,
        X0=initial_state,
        input=input_indices,
        output=output_indices,
        T_num=timepts_num,
        return_x=return_states,
    )
    options, cases = Options.read(rtol, return_states, squeeze, transpose, progress), []
    for whole in read_systems(sys):
        one = selected(whole, output_indices, input_indices)
        heights = read_amplitudes(amplitude, whole, one)
        cases.append((one, np.diag(heights), read_starts(initial_state, one, one.ninputs)))
    return respond(constant_inputs("step", cases, timepts, timepts_num), options, is_list(sys))


def initial_response(
    sys: Systems,
    timepts: Any = None,
    initial_state: Any = 0,
    *,
    output_indices: Any = None,
    timepts_num: int | None = None,
    rtol: float = RTOL,
    return_states: bool = False,
    squeeze: bool | None = None,
    transpose: bool = False,
    progress: bool | None = None,
    **aliases: Any,
) -> Responses:
    r"""Simulate the free response from an initial state.

    .. math:: E \dot x = A x + f, \qquad y = C x + g

    Parameters
    ----------
    sys : BilinearSS, MappedSS or StateSpace, or a list of them
        The system.
    timepts : (T,) array_like or float, optional
        The times, or the final time; by default until the outputs have settled to 0.1%.
    initial_state : (n,) array_like, optional
        The state at the first time.
    output_indices, timepts_num, rtol, return_states, squeeze, transpose, progress : optional
        As for `step_response`.
    **aliases
        python-control's `T`, `X0`, `output`, `T_num` and `return_x`.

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
    timepts, initial_state, output_indices, timepts_num, return_states = aliased(
        aliases,
        T=timepts,
        X0=initial_state,
        output=output_indices,
        T_num=timepts_num,
        return_x=return_states,
    )
    options, cases = Options.read(rtol, return_states, squeeze, transpose, progress), []
    for whole in read_systems(sys):
        one = selected(whole, output_indices, None if output_indices is None else 0)
        cases.append((one, np.zeros((1, one.ninputs)), read_starts(initial_state, one, 1)))
    return respond(constant_inputs("initial", cases, timepts, timepts_num), options, is_list(sys))
