"""A model's functions in C, from the fields of one precision; and the two files around them."""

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
    sys: System, name: str, own: dict[str, Any], jacobians: bool, start: Array | None = None
) -> dict[str, Any]:
    """What fills the header and the source. `own` has the fields of the precision."""
    sizes = {"NX": sys.nstates, "NU": sys._bilinear.ninputs, "NY": sys.noutputs} | own["sizes"]
    start = starts_of(sys)[0] if start is None else start
    tables = own["tables"] | {f"{own['real']} START[NX]": start}
    fields = own | {"name": name, "NAME": name.upper(), "_": f"{name}_impl_"}
    fields |= {"tables": declarations(sizes, tables), "prototype": PROTOTYPE * jacobians}
    fields |= formula_fields(sys._input_map, fields, jacobians)
    for key in ("facts", "functions", "tables", "prototype"):
        fields[key] = Template(fields[key]).substitute(fields)
    signals = {"u": sys.input_labels, "y": sys.output_labels, "x": sys.state_labels}
    signals["v"] = [f"{label} = {text}" for label, text in sys._formula_texts().items()]
    return fields | {
        "body": Template(BODY).substitute(fields),
        "n": own.get("n", sys.nstates),
        "m": sys.ninputs,
        "p": sys.noutputs,
        "kind": "bilinear model",
        "start": "the first start that the model was made for, or else to zero",
        "signals": signals_text(signals),
    }


def c_files(title: str, model: System, fields: dict[str, Any]) -> list[bytes]:
    """The header and the source. The header says for how long the errors of `model` hold."""
    lines = textwrap.wrap(validity(model), 96)
    said = "".join(f" * {line}\n" for line in lines) + " *\n" * bool(lines)
    fields = fields | {"title": quoted(title), "validity": said}
    fields["export_id"] = f"0x{zlib.crc32(ascii(fields).encode()):08x}UL"
    return [Template(text).substitute(fields).encode("ascii") for text in (HEADER, SOURCE)]
