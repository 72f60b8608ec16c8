"""Format version 1: the matrices, and beside them the names and the reduction report.

The variable ``control_bilinear`` is JSON text with the version, the names and the report's small
fields. The report's arrays are the variables ``reduction_hsv``, ``reduction_V`` and so on.
"""

import json
from typing import Any

import numpy as np

from .._linalg.matrices import freeze
from ..intervals import FrequencyBand, FrequencyBands, Interval, TimeWindow, bands_of
from ..reduction.report import Optimality, ReductionReport
from ..system.bilinear import BilinearSS
from .variables import Variables, reading

VERSION = 1
_KEY = "control_bilinear"
_PLAIN = (
    "method",
    "terms",
    "error",
    "relative_error",
    "converged",
    "iterations",
    "stable",
    "at_margin",
)


def to_variables(sys: BilinearSS) -> Variables:
    """All that is to be saved. The record comes first, so that a cut file is known as one."""
    names = {"name": sys.name, **sys._labels()}
    if names["states"] == [f"x[{k}]" for k in range(sys.nstates)]:
        del names["states"]
    arrays = {"A": sys.A, "N": list(sys.N), "B": sys.B, "C": sys.C, "D": sys.D, "E": sys.E}
    fields = None
    if (report := sys.reduction) is not None:
        fields = {name: getattr(report, name) for name in (*_PLAIN, "input_scale", "optimality")}
        fields["interval"] = _interval_to_json(report.interval)
        factors = dict(zip(("cf", "of"), report.gramian_factors or (), strict=False))
        stored = {name: getattr(report, name) for name in ("history", "hsv", "V", "W")} | factors
        arrays |= {f"reduction_{name}": array for name, array in stored.items()}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    record = {
        "format_version": VERSION,
        "names": names,
        "arrays": list(arrays),
        "reduction": fields,
    }
    return {_KEY: json.dumps(record, default=lambda value: value.tolist()), **arrays}


def from_variables(variables: Variables) -> tuple[dict[str, Any], ReductionReport | None]:
    """The names and the report, if `save` wrote the file."""
    if _KEY not in variables:
        return {}, None
    with reading("saved model"):
        record = json.loads(variables[_KEY])
        newer = record["format_version"] > VERSION
    if newer:
        raise ValueError(
            f"it has format version {record['format_version']}, and this release reads up to "
            f"{VERSION}; upgrade control-bilinear"
        )
    with reading("saved model"):
        for name in record["arrays"]:
            if name not in variables and f"{name}1" not in variables:
                raise EOFError(f"the variable {name} is missing")
        fields = record["reduction"]
        return dict(record["names"]), fields and _report(fields, variables)


def _report(fields: dict[str, Any], variables: Variables) -> ReductionReport:
    def array(name: str, flat: bool = False) -> Any:
        value = variables.get(f"reduction_{name}")
        return None if value is None else freeze(np.array(value.ravel() if flat else value, float))

    scale, optimality = fields["input_scale"], fields["optimality"]
    return ReductionReport(
        **{name: fields[name] for name in _PLAIN},
        interval=_interval_from_json(fields["interval"]),
        input_scale=np.array(scale) if isinstance(scale, list) else scale,
        optimality=optimality and Optimality(*optimality),
        history=array("history", flat=True),
        hsv=array("hsv", flat=True),
        V=array("V"),
        W=array("W"),
        gramian_factors=(array("cf"), array("of")) if "reduction_cf" in variables else None,
    )


def _interval_to_json(interval: Interval) -> Any:
    if isinstance(interval, TimeWindow):
        return {"window": [interval.start, interval.stop]}
    if isinstance(interval, FrequencyBand):
        return {"band": [interval.low, interval.high]}
    return interval and {"bands": [[band.low, band.high] for band in bands_of(interval)]}


def _interval_from_json(stored: Any) -> Interval:
    if stored is None:
        return None
    if "bands" in stored:
        return FrequencyBands(FrequencyBand(*limits) for limits in stored["bands"])
    return TimeWindow(*stored["window"]) if "window" in stored else FrequencyBand(*stored["band"])
