"""Export of a model's zero-order-hold step as a pair of C files."""

import re
import zlib
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from ..io.atomic import as_path, write_files
from ..stepping.exponential import REACH, TAYLOR
from ..system.bilinear import BilinearSS
from ..system.convert import as_system
from ..system.hold import Hold
from ..system.mapped import System
from .c_formulas import formula_fields
from .c_templates import HEADER, SOURCE, braced
from .stem import checked_stem

#: A step keeps five matrices on the stack; at this size they near the 1 MB that Windows grants.
_MOST_STATES = 150
#: This bounds the work of a step, and serves norms of A Ts up to 4e18.
_MOST_HALVINGS = 64


def export_c(sys: Any, path: Any, Ts: float) -> None:
    """Write a model as C99, to run it in real time.

    The files ``NAME.c`` and ``NAME.h`` offer::

        void NAME_step(double *x, const double *u);
        void NAME_output(const double *x, const double *u, double *y);

    These are the step and the output of ``sys.sample(Ts)``, in the states of `sys`. They allocate
    nothing, need only libm, and can be called from C++. The header lists the signals, and bounds
    the stack and the work of a step.

    Parameters
    ----------
    sys : BilinearSS, MappedSS or StateSpace
        A continuous-time model with at most 150 states.
    path : str or Path
        ``NAME.c``, ``NAME.h`` or ``NAME``, where NAME is a C identifier. A failed write leaves
        the old files, and files from two different exports do not compile together.
    Ts : float
        The sampling period.

    Warns
    -----
    BilinearWarning
        If NAME is that of a system header, or is reserved by C, C++ or Windows.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cb.export_c(cb.models.boost(2), pathlib.Path(folder, "converter.c"), 1e-4)
    ...     sorted(file.name for file in pathlib.Path(folder).iterdir())
    ['converter.c', 'converter.h']
    """
    sys, path = as_system(sys), as_path(path)
    name = checked_stem(path)
    hold = Hold.of(sys._bilinear, Ts, "export_c", _MOST_STATES)
    fields = _fields(sys, hold, f"{name}_impl_") | {"name": name, "NAME": name.upper()}
    fields["export_id"] = f"0x{zlib.crc32(ascii(fields).encode()):08x}UL"
    header, source = (text.substitute(fields).encode("ascii") for text in (HEADER, SOURCE))
    # The source is renamed first: should the process then die, it rejects any older header.
    write_files(
        {
            path.with_suffix(".h"): lambda file: file.write(header),
            path.with_suffix(".c"): lambda file: file.write(source),
        }
    )


def _fields(sys: System, hold: Hold, private: str) -> dict[str, Any]:
    n, terms = sys.nstates, [f"{_norm(hold.A):.4g}"]
    symbol = "u" if sys._input_map is None else "v"
    terms += [f"{_norm(Nk):.4g} |{symbol}[{k}]|" for k, Nk in zip(hold.inputs, hold.N, strict=True)]
    width = 4 * (n // 4 + 1)
    signals = {"u": sys.input_labels, "y": sys.output_labels, "x": sys.state_labels}
    signals["v"] = [f"{name} = {text}" for name, text in sys._formula_texts().items()]
    return {
        "_": private,
        "title": _quoted(sys.name),
        "signals": "\n".join(
            f" *     {symbol}[{i}]  {_quoted(label)}"
            for symbol, labels in signals.items()
            for i, label in enumerate(labels)
            if label != f"x[{i}]"
        ),
        "n": n,
        "m": sys.ninputs,
        "p": sys.noutputs,
        "period": repr(hold.period),
        "stack": 8 * (5 * n * width + 2 * n),
        "products": len(TAYLOR) + 1,
        "width": width,
        "work": n * n * width,
        "norm": "\n *     + ".join(terms),
        "reach": REACH,
        "most_halvings": _MOST_HALVINGS,
        "groups": len(TAYLOR),
        "couplings": max(len(hold.N), 1),
        "tables": _tables(sys._bilinear, hold, private),
        "bilinear_inputs": sys._bilinear.ninputs,
        **formula_fields(sys._input_map, private),
    }


def _norm(matrix: Array) -> float:
    """The largest absolute row sum, raised so that four digits of it are still a bound."""
    return 1.001 * float(np.linalg.norm(matrix, np.inf))


def _quoted(name: str) -> str:
    """ASCII that cannot end a comment, open one, or form a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", ascii(name))


def _tables(sys: BilinearSS, hold: Hold, private: str) -> str:
    linear = not len(hold.N)  # C has no empty arrays
    tables = {
        "double INTO[NX][NX]": hold.into,
        "double BACK[NX][NX]": hold.back,
        "double A[NX][NX]": hold.A,
        "int COUPLED[COUPLINGS]": np.array([0]) if linear else hold.inputs,
        "double N[COUPLINGS][NX][NX]": np.zeros((1, *hold.A.shape)) if linear else hold.N,
        "double B[NX][NU]": hold.B[:, :-1],
        "double DRIFT[NX]": hold.B[:, -1],
        "double C[NY][NX]": sys.C,
        "double D[NY][NU]": sys.D,
        "double OFFSET[NY]": sys.offset,
        "double TAYLOR[GROUPS][3]": TAYLOR,
    }
    return "\n".join(
        f"static const {re.sub('[A-Z]+', lambda name: private + name[0], head)} = {braced(table)};"
        for head, table in tables.items()
    )
