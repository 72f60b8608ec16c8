"""The format that `save` writes: the matrices, and beside them the names and the report.

The variable ``control_bilinear`` is JSON text with the version, the names and the report's small
fields. The report's arrays are the variables ``reduction_hsv``, ``reduction_V`` and so on. A file
gets the lowest version that holds its model, so that as many releases as possible read it.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._linalg.matrices import freeze
from ..input_range import InputRange
from ..intervals import FrequencyBand, FrequencyBands, Interval, TimeWindow, bands_of
from ..reduction.report import Optimality, ReductionReport
from ..system.bilinear import BilinearSS
from ..system.mapped import MappedSS, System
from ..system.provenance import Provenance
from .mapping import describe_mapping
from .variables import Variable, reading

VERSION = 4
KEY = "control_bilinear"
#: The report's fields, by the version that brought them. Version 1 has no use for `projector`.
_FIELDS = {
    1: "method interval terms input_scale error relative_error converged iterations history stable "
    "at_margin optimality hsv V W gramian_factors projector",
    2: "inputs horizon simulated_error stable_in_range origin",
    3: "peak_errors steady_errors stable_switching initial_states output_labels from_recordings "
    "worst_design linear_error hold model_starts from_carleman",
    4: "ignored_samples gaps spread",
}
_SINCE = {name: version for version, names in _FIELDS.items() for name in names.split()}
#: Those that are variables of the file, with the two `gramian_factors`. The rest is in the record.
_VECTORS = ("history", "hsv", "origin", "peak_errors", "steady_errors")
_MATRICES, _FACTORS = ("V", "W", "projector", "initial_states", "model_starts"), ("cf", "of")
_SMALL = [name for name in _SINCE if name not in (*_VECTORS, *_MATRICES, "gramian_factors")]
_LIMITS, _INDICES = ("low", "high", "bandwidth"), ("ignored_samples", "gaps")
#: The fields that a reader of version 1 cannot do without.
_NEEDED_BY_1 = ("error", "relative_error", "hsv")


def to_variables(whole: System) -> dict[str, Any]:
    """All that is to be saved. The record comes first, so that a cut file is known as one."""
    sys = whole._bilinear
    names = {"name": sys.name, **sys._labels()}
    if names["states"] == [f"x[{k}]" for k in range(sys.nstates)]:
        del names["states"]
    arrays = {"A": sys.A, "N": list(sys.N), "B": sys.B, "C": sys.C, "D": sys.D, "E": sys.E}
    constants = {"drift": sys.drift, "offset": sys.offset}
    arrays |= {name: vector[:, None] for name, vector in constants.items() if vector.any()}
    fields = None
    if (report := whole.reduction or sys.reduction) is not None:
        fields, stored = _split(report)
        arrays |= {f"reduction_{name}": array for name, array in stored.items()}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    record = {
        "format_version": max(_version(sys, report), 3 * isinstance(whole, MappedSS)),
        "names": names,
        "arrays": list(arrays),
        "reduction": fields,
        "provenance": sys._provenance._asdict(),
    }
    if isinstance(whole, MappedSS):
        record["mapping"] = describe_mapping(whole)
    return {KEY: _standard_json(record), **arrays}


def _version(sys: BilinearSS, report: ReductionReport | None) -> int:
    versions = [2 if sys.drift.any() or sys.offset.any() else 1]
    if report is not None:
        versions += [since for name, since in _SINCE.items() if getattr(report, name) is not None]
        versions += [2] * any(getattr(report, name) is None for name in _NEEDED_BY_1)
        versions += [3] * (report.V is None)
    return max(versions)


def _split(report: ReductionReport) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields that go into the record, and those that become variables."""
    fields = {name: getattr(report, name) for name in _SMALL}
    arrays = {name: getattr(report, name) for name in (*_VECTORS, *_MATRICES)}
    arrays |= zip(_FACTORS, report.gramian_factors or (), strict=False)
    for name, value in fields.items():
        if isinstance(value, float | Optimality) and np.isnan(value).any():  # JSON has no NaN
            fields[name], arrays[name] = None, np.array(value)
    fields["interval"] = _interval_to_json(report.interval)
    fields["inputs"] = report.inputs and {k: getattr(report.inputs, k) for k in _LIMITS}
    return fields, arrays


def _standard_json(record: dict[str, Any]) -> str:
    """JSON has no word for infinity, but Python, Octave and JavaScript read 2e308 as that."""
    text = json.dumps(record, default=lambda value: value.tolist())
    return re.sub(r'("(?:\\.|[^"\\])*")|Infinity', lambda found: found[1] or "2e308", text)


def from_variables(
    variables: Mapping[str, Variable], with_report: bool
) -> tuple[dict[str, Any], ReductionReport | None, Provenance | None, Any]:
    """The names, the report, the provenance and the formulas, if `save` wrote the file."""
    if KEY not in variables:
        return {}, None, None, None
    with reading():
        record = json.loads(variables[KEY].value())
        newer = record["format_version"] > VERSION
    if newer:
        raise ValueError(
            f"it has format version {record['format_version']}, and this release reads up to "
            f"{VERSION}; upgrade control-bilinear"
        )
    with reading():
        for name in record["arrays"]:
            if name not in variables and f"{name}1" not in variables:
                raise EOFError(f"the variable {name} is missing")
        fields = record["reduction"] if with_report else None
        names, report = dict(record["names"]), fields and _report(fields, variables)
        if (stored := record.get("provenance")) is None:
            return names, report, Provenance.of_old(str(names["name"])), None
        return names, report, Provenance.of_record(stored), record.get("mapping")


def _report(stored: dict[str, Any], variables: Mapping[str, Variable]) -> ReductionReport:
    def array(name: str, flat: bool = False) -> Any:
        if (variable := variables.get(f"reduction_{name}")) is None:
            return None
        value = np.array(variable.value(), float)
        return freeze(value.ravel() if flat else value)

    fields = {name: stored[name] for name in _SMALL if name in stored}
    for name in fields:
        if (with_nan := array(name)) is not None:
            fields[name] = with_nan.squeeze().tolist()
    for name in filter(fields.get, _INDICES):
        fields[name] = tuple(freeze(np.array(run, int)) for run in fields[name])
    scale, optimality, inputs = fields["input_scale"], fields["optimality"], fields.get("inputs")
    fields |= {name: array(name, flat=name in _VECTORS) for name in (*_VECTORS, *_MATRICES)}
    fields |= {
        "interval": _interval_from_json(fields["interval"]),
        "input_scale": np.array(scale) if isinstance(scale, list) else scale,
        "optimality": optimality and Optimality(*optimality),
        "output_labels": (labels := fields.get("output_labels")) and tuple(labels),
        "inputs": inputs and InputRange(**inputs),
        "gramian_factors": tuple(map(array, _FACTORS)) if "reduction_cf" in variables else None,
    }
    return ReductionReport(**fields)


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
