"""Assembly of a model's C code from the templates in `c_text`, for either precision.

The code is built from *fields*: a dict that maps each ``$placeholder`` of a template to its text.
"""

import textwrap
import zlib
from string import Template
from typing import Any

from .._linalg.matrices import Array
from ..system.facts import starts_of
from ..system.mapped import System
from .c_formulas import formula_fields
from .c_text import BODY, HEADER, PROTOTYPE, SOURCE, declarations, quoted, signals_text
from .validity import validity


def model_fields(
    sys: System,
    name: str,
    precision_fields: dict[str, Any],
    jacobians: bool,
    start: Array | None = None,
) -> dict[str, Any]:
    """The fields that `c_files` needs to write a model's header and source.

    `name` is the prefix of the C identifiers. `precision_fields` holds the C type, array sizes,
    tables and function templates from `c_double` or `c_single`. ``NAME_reset`` sets x to `start`,
    by default the model's first initial state.
    """
    sizes = {"NX": sys.nstates, "NU": sys._bilinear.ninputs, "NY": sys.noutputs} | precision_fields[
        "sizes"
    ]
    start = starts_of(sys)[0] if start is None else start
    tables = precision_fields["tables"] | {f"{precision_fields['real']} START[NX]": start}
    fields = precision_fields | {"name": name, "NAME": name.upper(), "_": f"{name}_impl_"}
    fields |= {"tables": declarations(sizes, tables), "prototype": PROTOTYPE * jacobians}
    fields |= formula_fields(sys._input_map, fields, jacobians)
    for key in ("facts", "functions", "tables", "prototype"):
        fields[key] = Template(fields[key]).substitute(fields)
    signals = {"u": sys.input_labels, "y": sys.output_labels, "x": sys.state_labels}
    signals["v"] = [f"{label} = {text}" for label, text in sys._formula_texts().items()]
    return fields | {
        "body": Template(BODY).substitute(fields),
        "n": precision_fields.get("n", sys.nstates),
        "m": sys.ninputs,
        "p": sys.noutputs,
        "kind": "bilinear model",
        "start": "the first initial state that the model was made for, or else to zero",
        "signals": signals_text(signals),
    }


def c_files(title: str, model: System, fields: dict[str, Any]) -> list[bytes]:
    """The contents of the header and of the source file, in that order.

    The header states the reported errors of `model`, and the time for which they hold. Both files
    carry a checksum of the fields, so that files from different exports do not compile together.
    """
    lines = textwrap.wrap(validity(model), 96)
    said = "".join(f" * {line}\n" for line in lines) + " *\n" * bool(lines)
    fields = fields | {"title": quoted(title), "validity": said}
    fields["export_id"] = f"0x{zlib.crc32(ascii(fields).encode()):08x}UL"
    return [Template(text).substitute(fields).encode("ascii") for text in (HEADER, SOURCE)]
