"""The file format that `save` writes: the matrices, the names and the reduction report.

The variable ``control_bilinear``, called the record, is JSON text with the format version, the
names and the report's small fields. The report's arrays are the variables ``reduction_hsv``,
``reduction_V`` and so on. A file gets the lowest format version that can hold its model, so that as
many releases as possible read it.

The saved fields are listed here by name, so that the format does not change when a class gains a
field or reorders its fields.
"""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._linalg.matrices import freeze
from ..input_range import InputRange
from ..intervals import FrequencyBand, FrequencyBands, Interval, TimeWindow, bands_of
from ..reduction.report import Optimality, ReductionReport
from ..system.bilinear import BilinearSS
from ..system.map_inputs import map_inputs
from ..system.mapped import MappedSS, System
from ..system.provenance import Provenance
from .variables import Variable, reading

#: The highest format version that this release reads and writes.
VERSION = 4
#: The name of the variable that holds the record. Its presence shows that `save` wrote a file.
KEY = "control_bilinear"
#: The report's saved fields, under the format version that introduced each. `projector` is listed
#: under version 1 because a reader of that version can safely ignore it.
_FIELDS = {
    1: "method interval terms input_scale error relative_error converged iterations history stable "
    "at_margin optimality hsv V W gramian_factors projector",
    2: "inputs horizon simulated_error stable_in_range origin",
    3: "peak_errors steady_errors stable_switching initial_states output_labels from_recordings "
    "worst_design linear_error hold model_starts from_carleman",
    4: "ignored_samples gaps spread",
}
#: For each field of the report, the lowest format version that holds it.
_SINCE = {name: version for version, names in _FIELDS.items() for name in names.split()}
#: The report's 1-D arrays, each saved as the variable ``reduction_<field>``.
_VECTORS = ("history", "hsv", "origin", "peak_errors", "steady_errors")
#: The report's 2-D arrays, saved in the same way.
_MATRICES = ("V", "W", "projector", "initial_states", "model_starts")
#: The two `gramian_factors` are saved as ``reduction_cf`` and ``reduction_of``.
_FACTORS = ("cf", "of")
#: The report's remaining fields, which are saved in the JSON record.
_SMALL = [name for name in _SINCE if name not in (*_VECTORS, *_MATRICES, "gramian_factors")]
#: The report's fields that hold an array of sample indices for each run.
_INDICES = ("ignored_samples", "gaps")
#: The report's fields that must not be None in a file of version 1.
_NEEDED_BY_1 = ("error", "relative_error", "hsv")
#: The saved attributes of an `InputRange`.
_LIMITS = ("low", "high", "bandwidth")
#: The saved attributes of a `Provenance`.
_PROVENANCE = ("plant", "shift", "made_name", "method")
#: The attributes of an `Optimality`, in the order in which they are saved as a list.
_OPTIMALITY = ("A", "N", "B", "C")


def to_variables(whole: System) -> dict[str, Any]:
    """Return the variables of the file for a system, by name.

    The record comes first and lists the other variables, so that `load` notices a truncated file.
    """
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
        "provenance": _attributes(sys._provenance, _PROVENANCE),
    }
    if isinstance(whole, MappedSS):
        record["mapping"] = _mapping_to_json(whole)
    return {KEY: _standard_json(record), **arrays}


def _version(sys: BilinearSS, report: ReductionReport | None) -> int:
    """The lowest format version that can hold this system and this report."""
    versions = [2 if sys.drift.any() or sys.offset.any() else 1]
    if report is not None:
        versions += [since for name, since in _SINCE.items() if getattr(report, name) is not None]
        versions += [2] * any(getattr(report, name) is None for name in _NEEDED_BY_1)
        versions += [3] * (report.V is None)
    return max(versions)


def _split(report: ReductionReport) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split a report into the fields for the JSON record and the arrays saved as variables."""
    fields, arrays = _attributes(report, _SMALL), _attributes(report, _VECTORS + _MATRICES)
    if report.optimality:
        fields["optimality"] = [getattr(report.optimality, name) for name in _OPTIMALITY]
    arrays |= zip(_FACTORS, report.gramian_factors or (), strict=False)
    for name, value in fields.items():
        # JSON has no NaN, so a field that holds one is saved as a variable instead.
        is_real = isinstance(value, float) or (name == "optimality" and value is not None)
        if is_real and np.isnan(value).any():
            fields[name], arrays[name] = None, np.array(value)
    fields["interval"] = _interval_to_json(report.interval)
    fields["inputs"] = report.inputs and _attributes(report.inputs, _LIMITS)
    return fields, arrays


def _attributes(value: Any, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(value, name) for name in names}


def _standard_json(record: dict[str, Any]) -> str:
    """Encode the record as standard JSON, which has no literal for infinity.

    Infinity is written as 2e308, which overflows to infinity in Python, Octave and JavaScript.
    """
    text = json.dumps(record, default=lambda value: value.tolist())
    return re.sub(r'("(?:\\.|[^"\\])*")|Infinity', lambda found: found[1] or "2e308", text)


def from_variables(
    variables: Mapping[str, Variable], with_report: bool
) -> tuple[dict[str, Any], ReductionReport | None, Provenance | None, Any]:
    """Decode the record: return the names, the report, the provenance and the input mapping.

    The mapping is the stored description of a `MappedSS`. What the file lacks is None, and the
    names are empty for a file that `save` did not write.
    """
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
    """Rebuild the report from its `stored` JSON fields and the file's ``reduction_*`` arrays."""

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
        "optimality": optimality and Optimality(**dict(zip(_OPTIMALITY, optimality, strict=True))),
        "output_labels": (labels := fields.get("output_labels")) and tuple(labels),
        "inputs": inputs and InputRange(**inputs),
        "gramian_factors": tuple(map(array, _FACTORS)) if "reduction_cf" in variables else None,
    }
    return ReductionReport(**fields)


def _mapping_to_json(sys: MappedSS) -> dict[str, Any]:
    """What the record of a `MappedSS` holds in addition to that of its bilinear system.

    That is the formulas, the names that differ between the two systems, and whether the report
    belongs to the mapped system or to the bilinear one.
    """
    inner = sys.bilinear._labels() | {"inputs": list(sys._input_map.names)}
    names = {kind: labels for kind, labels in sys._labels().items() if labels != inner[kind]}
    return {
        "formulas": sys._input_map.texts,
        "inputs": sys._input_map.names,
        "names": {"name": sys.name, **names},
        "provenance": _attributes(sys._provenance, _PROVENANCE),
        "has_report": sys.reduction is not None,
    }


def restore_mapping(sys: BilinearSS, stored: Any, names: dict[str, Any], path: Path) -> MappedSS:
    """Rebuild a `MappedSS` from the loaded bilinear system and the result of `_mapping_to_json`.

    The formulas pass the same checks as those given to `map_inputs`. `names` holds the caller's
    names, which override the stored ones.
    """
    try:
        formulas = map_inputs(sys, stored["formulas"], stored["inputs"])._input_map
        mapped = MappedSS(sys, formulas, **stored["names"] | names)
        mapped._provenance = Provenance.of_record(stored["provenance"])
        if stored["has_report"]:
            mapped.reduction, sys.reduction = sys.reduction, None
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"cannot load the formulas of {path}: {error}") from error
    return mapped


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
