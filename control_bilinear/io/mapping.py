"""What the record of a `MappedSS` holds beyond that of its bilinear system."""

from pathlib import Path
from typing import Any

from ..system.bilinear import BilinearSS
from ..system.map_inputs import map_inputs
from ..system.mapped import MappedSS
from ..system.provenance import Provenance


def describe_mapping(sys: MappedSS) -> dict[str, Any]:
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
        "provenance": sys._provenance._asdict(),
        "has_report": sys.reduction is not None,
    }


def restore_mapping(sys: BilinearSS, stored: Any, names: dict[str, Any], path: Path) -> MappedSS:
    """Rebuild a `MappedSS` from the loaded bilinear system and the result of `describe_mapping`.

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
