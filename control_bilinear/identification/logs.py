"""Read measured runs (a "log") from the caller's arrays or tables, and check their signals."""

from typing import Any, NamedTuple, TypeAlias

import control as ct
import numpy as np

from .._arguments.arrays import real_array
from .._arguments.labelled import Columns, check_same_rows, positions, read_columns, samples_of
from .._arguments.names import check_labels
from .._arguments.times import read_times
from .._linalg.matrices import Array
from ..errors import warn
from ..fitting.output_error import is_still
from ..fitting.records import Record
from ..fitting.scaling import InputScaling
from ..input_range import InputRange
from ..simulation.data import Response

Names: TypeAlias = list[str] | None

#: An input draws a collinearity warning if regressing it on the earlier inputs leaves a residual
#: below this fraction of its standard deviation.
_COLLINEAR_RESIDUAL = 0.02
#: The model ignores an input if regressing it on the earlier inputs leaves a residual below this
#: fraction of its standard deviation. Such a residual is only the logger's rounding.
_REDUNDANT_RESIDUAL = 1e-4


class Log(NamedTuple):
    """Measured runs of the same signals, with the names of the inputs and outputs if known."""

    records: list[Record]
    inputs: Names
    outputs: Names
    #: False if all runs were simulated by this package, whose inputs are linear between samples.
    #: None if the data do not say whether the inputs are held.
    hold: bool | None = None


def is_run(data: Any) -> bool:
    """Whether `data` has the form of a single run, as opposed to a list of runs."""
    if not (isinstance(data, tuple | list) and len(data) == 3):
        return isinstance(data, ct.TimeResponseData)
    is_nested = isinstance(data[0], tuple | list) and any(map(np.iterable, data[0][:1]))
    return not (is_nested or isinstance(data[0], ct.TimeResponseData))


def read_log(data: Any, inputs: Names = None, outputs: Names = None) -> Log:
    """Convert one run or a list of runs into a `Log`.

    Named signals are put in the order of `inputs` and `outputs`, or else in that of the first run.
    """
    runs = data if isinstance(data, tuple | list) and not is_run(data) else [data]
    if not runs or not all(map(is_run, runs)):
        raise TypeError(
            "data must be a run or a list of runs, where a run is a tuple (timepts, inputs, "
            f"outputs) or a TimeResponseData; not {type(data).__name__} {data!r:.40}"
        )
    records: list[Record] = []
    for k, run in enumerate(runs):
        where = f" of run {k}" * (len(runs) > 1)
        for timepts, given_u, given_y in _traces(run, where):
            times = read_times(timepts, f"timepts{where}")
            check_same_rows([*given_u.values, *given_y.values], f"the signals{where}")
            u, inputs = _samples(given_u, len(times), f"inputs{where}", inputs)
            y, outputs = _samples(given_y, len(times), f"outputs{where}", outputs)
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
    is_ours = all(isinstance(run, Response) for run in runs)
    return Log(records, inputs, outputs, False if is_ours else None)


def examine(log: Log) -> tuple[InputRange, InputScaling]:
    """Check that the signals vary; return the range of the inputs and their scaling to [-1, 1].

    The scaling leaves out constant and redundant inputs, whose effect the data cannot show.
    """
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
        used += [k] * bool(own > _REDUNDANT_RESIDUAL)
        if own < _COLLINEAR_RESIDUAL:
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


def _traces(run: Any, where: str) -> list[tuple[Any, Columns, Columns]]:
    """The times, inputs and outputs of each trace in a run. A plain tuple has a single trace."""
    if not isinstance(run, ct.TimeResponseData):
        return [(run[0], _signals(run[1], f"inputs{where}"), _signals(run[2], f"outputs{where}"))]
    if run.u is None or not run.ninputs:
        raise ValueError(f"the response{where} has no inputs; give (timepts, inputs, outputs)")
    u, y = (np.reshape(a, (len(a), -1, len(run.t))).swapaxes(0, 1) for a in (run.u, run.y))
    return [
        (run.t, Columns(list(uk), run.input_labels), Columns(list(yk), run.output_labels))
        for uk, yk in zip(u, y, strict=True)
    ]


def _signals(given: Any, name: str) -> Columns:
    """The signals in a pandas table, one for each column, or in an array, one for each row."""
    is_one_column = hasattr(given, "iloc") and given.ndim == 1
    columns = read_columns([given] if is_one_column else given)
    return columns or Columns(list(np.atleast_2d(samples_of(given, name))), None)


def _samples(given: Columns, count: int, name: str, expected: Names) -> tuple[Array, Names]:
    """The signals as an array (count, signals), with NaN for missing samples, and their names.

    Named signals are put in the order of the `expected` names.
    """
    columns, names, is_ordered = given
    if expected and (places := positions(names, expected, name, is_ordered)):
        columns = [columns[k] for k in places]
    elif names:
        check_labels(names, name, len(names))
    values = real_array([samples_of(column, name) for column in columns], name, finite=False)
    if values.ndim != 2 or values.shape[1] != count:
        remedy = ", so it seems transposed" * (len(values) == count)
        raise ValueError(
            f"{name} has the shape {values.shape}, for {count} times{remedy}. An array has a row "
            "for each signal, and a pandas table a column."
        )
    if np.isinf(values).any():
        raise ValueError(f"{name} contains infinity; mark a missing output with NaN")
    return values.T, expected or names
