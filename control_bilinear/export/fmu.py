"""Export of a model as an FMI 2.0 co-simulation unit, around the exact step in C."""

import io
import re
import uuid
import xml.etree.ElementTree as ET
import zipfile
from string import Template
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from ..io.atomic import as_path, write_files
from ..system.convert import as_system
from ..system.facts import range_of, starts_of
from ..system.mapped import System
from .c_double import double_fields
from .c_model import c_files
from .c_text import braced
from .fmu_binary import binaries
from .fmu_wrapper import WRAPPER, other_functions
from .validity import validity, warn_of_window

_LOG_CATEGORY = "logStatusError"
#: Characters that a name in an FMU cannot contain: those that XML forbids, and the tabs and line
#: breaks that FMI forbids.
_FORBIDDEN_CHARACTERS = re.compile("[\0-\x1f\ud800-\udfff\ufffe\uffff]")


def export_fmu(sys: Any, path: Any) -> None:
    """Write a model as an FMI 2.0 co-simulation FMU, for Simulink, Modelica tools or FMPy.

    It is exact for held inputs at any communication step, and begins at the first start that the
    model was made for, or at zero. It holds the C sources, and a binary for this platform from the
    compiler ``cc``, or the one that the environment variable ``CC`` names. A master can save its
    state and roll back to it.

    Parameters
    ----------
    sys : BilinearSS, MappedSS or StateSpace
        A continuous-time model with at most 150 states. The variables have its signals' names;
        a name that is already in use gets the suffix ``_output`` or ``_state``.
    path : str or Path
        ``NAME.fmu`` or ``NAME``. A failed write leaves the old file.

    Warns
    -----
    BilinearWarning
        If no binary could be built, so that the FMU has only its sources; or if the model was made
        for a window, and its steady error is more than twice its peak error.

    Examples
    --------
    >>> cb.export_fmu(cb.models.boost(2), "converter.fmu")  # doctest: +SKIP
    """
    sys, path = as_system(sys), as_path(path)
    if path.suffix not in ("", ".fmu"):
        raise ValueError(f"path must end in .fmu, or have no suffix; {path.name!r} does not")
    stem = "_".join(re.findall("[A-Za-z0-9]+", path.stem))
    stem = stem if stem[:1].isalpha() else f"fmu{stem}"
    name = f"{stem}_model"
    header, source = c_files(sys.name, sys, double_fields(sys, name, 1, "export_fmu", False))
    warn_of_window(sys)
    limits = range_of(sys)
    inputs = np.zeros(sys.ninputs) if limits is None else np.clip(0, *limits)
    guid = str(uuid.uuid5(uuid.NAMESPACE_OID, f"{source!r} {inputs.tolist()}"))
    fields = {"name": name, "NAME": name.upper(), "stem": stem, "guid": guid}
    wrapper = Template(WRAPPER).substitute(
        fields, inputs=braced(inputs, "double"), category=_LOG_CATEGORY, others=other_functions()
    )
    sources = {f"{name}.h": header, f"{name}.c": source, f"{stem}.c": wrapper.encode()}
    files = {"modelDescription.xml": _description(sys, stem, guid, inputs)}
    files |= {f"sources/{file}": text for file, text in sources.items()} | binaries(stem, sources)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        # A bare ZipInfo has a fixed date, so the same model always gives the same archive.
        for file, content in files.items():
            archive.writestr(zipfile.ZipInfo(file), content, zipfile.ZIP_DEFLATED)
    write_files({path.with_suffix(".fmu"): lambda file: file.write(packed.getvalue())})


def _description(sys: System, stem: str, guid: str, inputs: Array) -> bytes:
    """The contents of modelDescription.xml. `inputs` has the initial values of the inputs."""
    signals = {"input": sys.input_labels, "output": sys.output_labels, "state": sys.state_labels}
    sizes = {"input": sys.ninputs, "output": sys.noutputs, "state": sys.nstates}
    for label in (sys.name, *(label for labels in signals.values() for label in labels)):
        if _FORBIDDEN_CHARACTERS.search(label):
            raise ValueError(f"an FMU cannot hold the name {label!r}; change it with update_names")
    root = ET.Element("fmiModelDescription", fmiVersion="2.0", modelName=sys.name, guid=guid)
    if text := validity(sys):
        root.set("description", text)
    root.set("generationTool", "control_bilinear")
    unit = ET.SubElement(root, "CoSimulation", modelIdentifier=stem)
    unit.set("canHandleVariableCommunicationStepSize", "true")
    unit.set("canNotUseMemoryManagementFunctions", "true")
    unit.set("canGetAndSetFMUstate", "true")
    ET.SubElement(ET.SubElement(unit, "SourceFiles"), "File", name=f"{stem}.c")
    ET.SubElement(ET.SubElement(root, "LogCategories"), "Category", name=_LOG_CATEGORY)

    m, n, variables = sys.ninputs, sys.nstates, ET.SubElement(root, "ModelVariables")
    starts, taken = [*inputs.tolist(), *starts_of(sys)[0].tolist()], set()
    # Value references number the inputs, then the states, then the outputs, as in the C wrapper.
    for (kind, labels), first in zip(signals.items(), (0, m + n, m), strict=True):
        for reference in range(first, first + sizes[kind]):
            label = labels[reference - first] if len(labels) == sizes[kind] else kind
            while not label or label in taken:
                label += f"_{kind}"
            taken.add(label)
            role = {"initial": "exact"} if kind == "state" else {"causality": kind}
            variable = ET.SubElement(variables, "ScalarVariable", role, name=label)
            variable.set("valueReference", str(reference))
            start = {} if kind == "output" else {"start": repr(starts[reference])}
            ET.SubElement(variable, "Real", start)

    # Each output is declared to depend only on the inputs that reach it through D. Otherwise an
    # importer would take every feedback loop around the FMU for an algebraic loop.
    direct = sys._bilinear.D != 0
    direct = direct if sys._input_map is None else direct @ sys._input_map.uses
    structure = ET.SubElement(root, "ModelStructure")
    outputs, initial = (ET.SubElement(structure, tag) for tag in ("Outputs", "InitialUnknowns"))
    for index, (row, sensor) in enumerate(zip(direct, sys._bilinear.C, strict=True), m + 1):
        # 1-based indices of the inputs and of the states that this output depends on. The states
        # are listed only for initialization, where they are among the known values.
        passed, seen = np.flatnonzero(row) + 1, np.flatnonzero(sensor) + m + sys.noutputs + 1
        for group, places in ((outputs, passed), (initial, [*passed, *seen])):
            listed = " ".join(map(str, places))
            ET.SubElement(group, "Unknown", index=str(index), dependencies=listed)
    ET.indent(root)
    return ET.tostring(root, "UTF-8", xml_declaration=True)
