"""Export of a model's zero-order-hold step as a pair of C files."""

import textwrap
import zlib
from string import Template
from typing import Any

from ..errors import warn
from ..input_range import InputRange
from ..io.atomic import as_path, write_files
from ..system.convert import as_system
from ..system.hold import Hold
from ..system.mapped import System
from .c_double import MOST_STATES, double_fields
from .c_formulas import formula_fields
from .c_single import single_fields
from .c_text import HEADER, PROTOTYPE, SOURCE, declarations, quoted
from .facts import starts_of
from .stem import checked_stem
from .validity import validity, warn_of_window


def export_c(
    sys: Any,
    path: Any,
    Ts: float,
    *,
    precision: str = "double",
    inputs: InputRange | None = None,
    jacobians: bool = False,
) -> None:
    """Write a model as C99, to run it in real time.

    The files ``NAME.c`` and ``NAME.h`` offer::

        void NAME_reset(double *x);
        void NAME_step(double *x, const double *u);
        void NAME_output(const double *x, const double *u, double *y);

    These are the first start that the model was made for (or zero), and the step and the output
    of ``sys.sample(Ts)``, in the states of `sys`. They allocate nothing, need only libm, and can
    be called from C++. The header lists the signals, and the work of a step.

    Parameters
    ----------
    sys : BilinearSS, MappedSS or StateSpace
        A continuous-time model with at most 150 states, or 64 in single precision.
    path : str or Path
        ``NAME.c``, ``NAME.h`` or ``NAME``, where NAME is a C identifier. A failed write leaves
        the old files, and files from two different exports do not compile together.
    Ts : float or timedelta
        The sampling period.
    precision : {'double', 'single'}
        ``'single'`` uses ``float`` throughout, in a step with a fixed amount of work, whose
        measured error is in the header. The functions clamp the inputs to their range. The step
        returns 0; or 1 after clamping; or 2, with x unchanged, for an input that is not finite.
        Where rounding would make a state drift or stop, x also holds the states' remainders, so
        give it ``NAME_NSTATES`` entries.
    inputs : InputRange, optional
        The range for single precision; by default that of ``sys.reduction``.
    jacobians : bool
        Whether to add ``NAME_jacobians(x, u, A, B)``: the derivatives of the next state, by rows.

    Raises
    ------
    ValueError
        If no step in single precision keeps each output within 1e-4 of its span, and within 1e-3
        of it at rest.

    Warns
    -----
    BilinearWarning
        If NAME is that of a system header, or is reserved by C, C++ or Windows; or if the
        model was made for a window, and its steady error is more than twice its peak error.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cb.export_c(cb.models.boost(2), pathlib.Path(folder, "converter.c"), 1e-4)
    ...     sorted(file.name for file in pathlib.Path(folder).iterdir())
    ['converter.c', 'converter.h']
    """
    sys, path, jacobians = as_system(sys), as_path(path), bool(jacobians)
    name = checked_stem(path)
    if precision == "single":
        fields = single_fields(sys, Ts, inputs, jacobians)
    elif precision == "double":
        fields = double_fields(sys, Hold.of(sys._bilinear, Ts, "export_c", MOST_STATES), jacobians)
        if inputs is not None:
            warn("inputs serves only precision='single'; this step is exact, and never clamps")
    else:
        raise ValueError(f"precision must be 'double' or 'single', not {precision!r}")
    header, source = c_files(sys, name, fields, jacobians)
    warn_of_window(sys)
    # The source is renamed first: should the process then die, it rejects any older header.
    write_files(
        {
            path.with_suffix(".h"): lambda file: file.write(header),
            path.with_suffix(".c"): lambda file: file.write(source),
        }
    )


def c_files(sys: System, name: str, own: dict[str, Any], jacobians: bool) -> list[bytes]:
    """The header and the source, from the fields of one precision."""
    sizes = {"NX": sys.nstates, "NU": sys._bilinear.ninputs, "NY": sys.noutputs} | own["sizes"]
    tables = own["tables"] | {f"{own['real']} START[NX]": starts_of(sys)[0]}
    fields = own | {"name": name, "NAME": name.upper(), "_": f"{name}_impl_"}
    fields |= {"tables": declarations(sizes, tables), "prototype": PROTOTYPE * jacobians}
    fields |= formula_fields(sys._input_map, fields, jacobians)
    for key in ("facts", "functions", "tables", "prototype"):
        fields[key] = Template(fields[key]).substitute(fields)
    signals = {"u": sys.input_labels, "y": sys.output_labels, "x": sys.state_labels}
    signals["v"] = [f"{label} = {text}" for label, text in sys._formula_texts().items()]
    fields |= {
        "n": own.get("n", sys.nstates),
        "m": sys.ninputs,
        "p": sys.noutputs,
        "title": quoted(sys.name),
    }
    fields["signals"] = "\n".join(
        f" *     {symbol}[{i}]  {quoted(label)}"
        for symbol, labels in signals.items()
        for i, label in enumerate(labels)
        if label != f"x[{i}]"
    )
    lines = textwrap.wrap(validity(sys), 96)
    fields["validity"] = "".join(f" * {line}\n" for line in lines) + " *\n" * bool(lines)
    fields["export_id"] = f"0x{zlib.crc32(ascii(fields).encode()):08x}UL"
    return [Template(text).substitute(fields).encode("ascii") for text in (HEADER, SOURCE)]
