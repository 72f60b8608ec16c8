"""Estimate a model's initial state from a measured run, and simulate the model along that run."""

import math
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from .._arguments.scalars import flag
from .._linalg.matrices import Array
from .._runtime.memory import require_memory
from .._runtime.threads import one_blas_thread
from ..errors import UnstableSystemError
from ..fitting.data import Runs
from ..fitting.records import WARM_UP_FRACTION, Record, padded_runs
from ..fitting.scaling import InputScaling
from ..reduction.for_inputs.translate import whole_model
from ..stepping.model import Model
from ..system.convert import as_system
from ..system.mapped import System
from .logs import read_log

#: Maximum order of the model. Each time step needs a dense matrix exponential, which takes about a
#: millisecond at this order.
_MAX_STATES = 100
#: Memory per entry of a sample's discrete-time matrices [A_d, B_d]: 8 bytes, for two steps per
#: sample, in about five arrays.
_BYTES_PER_ENTRY = 80


def estimate_state(sys: System | ct.StateSpace, data: Any, *, hold: bool | None = None) -> Array:
    r"""Estimate the state at the first sample of a measured run.

    .. math:: \min_{x_0} \; \|y - \tilde y(x_0)\|^2 / \sigma^2 + \|x_0 - \bar x\|^2_{P^{-1}}

    The noise level σ is estimated from the residual, so exact data give the exact state. Directions
    that the samples do not determine stay near the mean state. For a model from `bilinear_fit`,
    that is the mean over the fitted data, and for any other system the mean along this run.

    Parameters
    ----------
    sys : BilinearSS, MappedSS or StateSpace
        The model, with at most 100 states.
    data : tuple or control.TimeResponseData
        One run, as for `bilinear_fit`.
    hold : bool, optional
        Whether the inputs are held between samples, or else linear. By default they are linear in
        this package's own responses; otherwise as in the fit that made `sys`, and else held.

    Returns
    -------
    (n,) ndarray
        The state at the first time.

    Examples
    --------
    >>> tank, t = cb.BilinearSS(-1, -0.5, 1, 1), np.linspace(0, 2, 21)
    >>> run = cb.forced_response(tank, t, np.sin(t), 3)
    >>> cb.estimate_state(tank, run).round(4)
    array([3.])
    """
    sys = as_system(sys)
    return start_of(sys, *read_run(sys, data, hold))


def read_run(sys: System, data: Any, hold: bool | None) -> tuple[Record, bool | None]:
    """Read one run, and check that its signals match the system's.

    Also return `hold`. If that is None, it becomes False for a run that this package simulated.
    """
    log = read_log(data, sys.input_labels, sys.output_labels)
    record, *others = log.records
    if others:
        raise ValueError(f"the data hold {1 + len(others)} runs or traces; give one at a time")
    m, p = record.inputs.shape[1], record.outputs.shape[1]
    if (p, m) != sys.shape:
        raise ValueError(
            f"the run has {m} inputs and {p} outputs, but {sys.name} has {sys.ninputs} and "
            f"{sys.noutputs}"
        )
    return record, log.hold if hold is None else hold


def start_of(sys: System, record: Record, hold: bool | None) -> Array:
    """The maximum a posteriori estimate of the state at the record's first time."""
    if np.isnan(record.outputs).all():
        raise ValueError("all outputs that should give the start are missing; begin the run later")
    model, runs = _stepped(sys, record, hold)
    is_fit = _fit_report(sys) is not None
    try:
        with np.errstate(all="ignore"), one_blas_thread():
            return runs.estimate_starts(model, runs.weights, is_fit)[0]
    except np.linalg.LinAlgError:
        raise UnstableSystemError(f"the response of {sys.name} overflows in this run") from None


def warm_up(record: Record) -> Record:
    """The first samples of a run, at least two, from which its initial state is estimated."""
    count = max(math.ceil(WARM_UP_FRACTION * len(record.times)), 2)
    return Record(*(part[:count] for part in record))


def response_of(sys: System, record: Record, hold: bool | None, start: Array) -> Array:
    """The system's outputs (T, p) under the record's inputs, from the initial state `start`."""
    model, runs = _stepped(sys, record, hold)
    with np.errstate(all="ignore"), one_blas_thread():
        X = runs.held.respond(replace(model, starts=start[None]))[0][:, 0]
        y = X @ model.C.T + runs.feed[:, 0] @ model.H.T
    if not np.isfinite(y).all():
        raise UnstableSystemError(f"the response of {sys.name} overflows in this run")
    stride = (len(y) - 1) // (len(record.times) - 1)
    return y[::stride]


def _fit_report(sys: System) -> Any:
    """The report of `bilinear_fit` if it made `sys` or the model inside a `MappedSS`; else None."""
    report = sys.reduction or sys._bilinear.reduction
    return report if report and report.method == "fit" else None


def _stepped(sys: System, record: Record, hold: bool | None) -> tuple[Model, Runs]:
    """The system as a `Model` and the record as `Runs`, the forms that the fit can simulate."""
    plant, n = sys._bilinear, sys.nstates
    if hold is None:
        hold = report.hold if (report := _fit_report(sys)) else True
    if n > _MAX_STATES:
        raise ValueError(
            f"{sys.name} has {n} states, and a measured run serves at most {_MAX_STATES}. "
            "Reduce it first, with bilinear_reduce."
        )
    entries, ones = len(record.times) * n * (n + plant.ninputs), np.ones(plant.ninputs)
    require_memory(_BYTES_PER_ENTRY * entries, "the run", "Give a part of it.")
    # For the range [-1, 1], the scaling does nothing but put the bilinear inputs first.
    scaling = InputScaling.of(-ones, ones, plant._bilinear_inputs)

    def to_v(u: Array) -> Array:
        return scaling.scaled(sys._values(u))

    model = whole_model(plant, scaling, np.zeros((1, n)))
    return model, padded_runs([record], scaling.bilinear, flag(hold, "hold"), True, to_v)
