"""Measured runs, as the caller gives them, and the faults that show before any fit."""

from typing import Any, NamedTuple, TypeAlias

import control as ct
import numpy as np

from .._arguments.arrays import real_array
from .._arguments.names import check_labels
from .._arguments.signals import read_times
from .._linalg.matrices import Array
from ..errors import warn
from ..fitting.output_error import is_still
from ..fitting.records import Record
from ..fitting.scaling import InputScaling
from ..input_range import InputRange

Names: TypeAlias = list[str] | None

#: An input moves with those before it if they leave the first share of its variation unexplained.
#: Below the second, what is left is the logger's rounding.
_TOGETHER, _SAME = 0.02, 1e-4


class Log(NamedTuple):
    """Runs of the same signals, and the names of those if they have any."""

    records: list[Record]
    inputs: Names
    outputs: Names


def is_run(data: Any) -> bool:
    """Whether this has the form of one run, and not of a list of them."""
    if not (isinstance(data, tuple | list) and len(data) == 3):
        return isinstance(data, ct.TimeResponseData)
    is_nested = isinstance(data[0], tuple | list) and any(map(np.iterable, data[0][:1]))
    return not (is_nested or isinstance(data[0], ct.TimeResponseData))


def read_log(data: Any, inputs: Names = None, outputs: Names = None) -> Log:
    """One run or several. Signals that have these names, or the first run's, take their order."""
    runs = data if isinstance(data, tuple | list) and not is_run(data) else [data]
    if not runs or not all(map(is_run, runs)):
        raise TypeError(
            "data must be a run or a list of runs, where a run is a tuple (timepts, inputs, "
            f"outputs) or a TimeResponseData; not {type(data).__name__} {data!r:.40}"
        )
    records: list[Record] = []
    for k, run in enumerate(runs):
        where = f" of run {k}" * (len(runs) > 1)
        for timepts, (u, u_names), (y, y_names) in _traces(run, where):
            times = _seconds(timepts, where)
            u = _columns(u, len(times), f"inputs{where}", u_names, inputs)
            y = _columns(y, len(times), f"outputs{where}", y_names, outputs)
            inputs, outputs = inputs or u_names, outputs or y_names
            for j, column in np.argwhere(np.isnan(u))[:1]:
                raise ValueError(
                    f"the input {inputs[column] if inputs else column}{where} is NaN at sample "
                    f"{j}, and only outputs may be missing. Fill it in, or split the run there."
                )
            records.append(Record(times, u, y))
    if len(shapes := {(run.inputs.shape[1], run.outputs.shape[1]) for run in records}) > 1:
        raise ValueError(
            f"the runs differ in their numbers of inputs and outputs: {sorted(shapes)}"
        )
    return Log(records, inputs, outputs)


def examine(log: Log) -> tuple[InputRange, InputScaling]:
    """The range seen, and a scaling that leaves out the inputs whose effect the data hide."""
    u, y = (np.vstack([run[k] for run in log.records]).T for k in (1, 2))
    for k, row in enumerate(y):
        known = row[~np.isnan(row)]
        if not len(known) or is_still(np.ptp(known), abs(known).max()):
            fault = "never moves" if len(known) else "is all NaN"
            raise ValueError(f"the output {log.outputs[k] if log.outputs else k} {fault}; drop it")
    low, high = u.min(1), u.max(1)
    if (still := is_still(high - low, abs(u).max(1))).all():
        raise ValueError(
            "the input never moves, so the data do not show its effect. Give a run in which it "
            "varies, with some samples before the first step, or runs at several levels."
        )
    used: list[int] = []
    v = (u.T - u.mean(1)) / u.std(1)
    for k, row in enumerate(u):
        subject = f"the input {log.inputs[k] if log.inputs else k}"
        if still[k]:
            warn(f"{subject} never moves, so the model ignores it, and holds only at {low[k]:g}")
            continue
        own = np.std(v[:, k] - v[:, used] @ np.linalg.lstsq(v[:, used], v[:, k])[0])
        used += [k] * bool(own > _SAME)
        if own < _TOGETHER:
            warn(
                f"{subject} moves together with those before it, so the data cannot tell their "
                f"effects apart. The model {'ignores it, and ' * (k not in used)}holds only while "
                "they move in that way. Add a run in which they do not."
            )
        elif len(np.unique(row)) == 2:
            warn(
                f"{subject} takes only two levels, so neither the model nor its error is tested "
                "between them. If it is no switch, add a run with more levels."
            )
    ends = np.where(np.isin(range(len(u)), used), high, low)
    return InputRange(low, high), InputScaling.of(low, ends, used)


def _traces(run: Any, where: str) -> list[tuple[Any, tuple[Any, Names], tuple[Any, Names]]]:
    """The times of each trace, and its inputs and outputs as rows with their names."""
    if not isinstance(run, ct.TimeResponseData):
        return [(run[0], _rows(run[1], "inputs"), _rows(run[2], "outputs"))]
    if run.u is None or not run.ninputs:
        raise ValueError(f"the response{where} has no inputs; give (timepts, inputs, outputs)")
    u, y = (np.reshape(a, (len(a), -1, len(run.t))).swapaxes(0, 1) for a in (run.u, run.y))
    names = run.input_labels, run.output_labels
    return [(run.t, (uk, names[0]), (yk, names[1])) for uk, yk in zip(u, y, strict=True)]


def _rows(signals: Any, name: str) -> tuple[Any, Names]:
    """A pandas table or column as rows, with the names that are text."""
    if not hasattr(signals, "iloc"):
        return signals, None
    names = list(signals.columns) if signals.ndim == 2 else [signals.name]
    try:
        rows = signals.to_numpy(dtype=float, na_value=np.nan).T
    except (TypeError, ValueError) as error:
        raise TypeError(f"the columns {names} of {name} must hold numbers: {error}") from None
    if not all(isinstance(label, str) for label in names):
        return rows, None
    names = [label.replace(".", "_") for label in names]  # python-control allows no dot
    check_labels(names, name, len(names))
    return rows, names


def _seconds(timepts: Any, where: str) -> Array:
    """Dates and durations count in seconds from the first."""
    if getattr(getattr(timepts, "dtype", None), "kind", "") in ("m", "M") and len(timepts):
        timepts = (timepts - timepts.min()) / np.timedelta64(1, "s")
    try:
        return read_times(timepts)
    except ValueError as error:
        raise ValueError(str(error).replace("timepts", f"timepts{where}", 1)) from None


def _columns(rows: Any, count: int, name: str, names: Names, expected: Names) -> Array:
    """(count, signals), with NaN where a sample is missing."""
    values = np.ma.filled(rows.astype(float), np.nan) if np.ma.isMaskedArray(rows) else rows
    values = np.atleast_2d(real_array(values, name, finite=False))
    if values.ndim > 2 or values.shape[1] != count or not values.size:
        remedy = ", so it seems transposed" * (len(values) == count)
        raise ValueError(
            f"{name} has the shape {values.shape}, for {count} times{remedy}. An array has a row "
            "for each signal, and a pandas table a column."
        )
    if np.isinf(values).any():
        raise ValueError(f"{name} contains infinity; mark a missing output with NaN")
    if names and expected and set(names) == set(expected):
        values = values[[names.index(label) for label in expected]]
    elif names and expected and not any(label.endswith("]") for label in (*names, *expected)):
        raise ValueError(  # python-control's default names, such as u[0], say nothing
            f"{name} has the names {names}, where {expected} are expected. Give the same signals, "
            "under the same names or as plain arrays."
        )
    return values.T
