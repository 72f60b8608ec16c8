"""The text and HTML representations of a system."""

from collections.abc import Iterator

import control as ct
import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import Array, dense, is_zero
from .._runtime.table import html_table

#: Largest number of states for which matrices are printed; longer rows exceed `_LINE_WIDTH`.
_MAX_SHOWN_STATES = 12
#: Longest list of names that is printed in full, so that the summary fits on one line.
_MAX_SHOWN_NAMES = 6
#: Line width of a printed matrix, in characters: enough for 12 numbers with exponents.
_LINE_WIDTH = 170


def summary(sys: ct.InputOutputSystem) -> str:
    """The one-line `repr` of a system: its class, name, order and signal names."""
    signals = f"{_abridge(sys.input_labels)} -> {_abridge(sys.output_labels)}"
    return f"<{sys._kind} {sys.name}: {sys.nstates} states, {signals}>"


def as_text(sys: ct.InputOutputSystem) -> str:
    """The names, the equation, and the matrices if they are small."""
    lines = [f"<{sys._kind}>: {sys.name}", *map(": ".join, _facts(sys))]
    for label, matrix in _shown(sys):
        lines.append(f"\n{label} = {_numbers(matrix, prefix=f'{label} = ')}")
    return "\n".join(lines)


def as_html(sys: ct.InputOutputSystem) -> str:
    """The content of `as_text` as HTML for a notebook, with the matrices side by side."""
    facts = html_table([(sys._kind, sys.name), *_facts(sys)])
    cells = "".join(f"<pre>{label} =\n{_numbers(matrix)}</pre>" for label, matrix in _shown(sys))
    row = f'<div style="display:flex;flex-wrap:wrap;gap:0 2em">{cells}</div>' if cells else ""
    return f"<div>{facts}{row}</div>"


def _abridge(labels: list[str]) -> str:
    if len(labels) <= _MAX_SHOWN_NAMES:
        return str(labels)
    return f"[{labels[0]!r}, {labels[1]!r}, ..., {labels[-1]!r}]"


def _facts(sys: ct.InputOutputSystem) -> Iterator[tuple[str, str]]:
    yield f"Inputs ({sys.ninputs})", _abridge(sys.input_labels)
    yield f"Outputs ({sys.noutputs})", _abridge(sys.output_labels)
    yield f"States ({sys.nstates})", _abridge(sys.state_labels)
    A, _, _, _, _, E, drift, offset = sys._bilinear._matrices
    formulas = sys._formula_texts()
    for k, (name, formula) in enumerate(formulas.items()):
        yield f"v[{k}]", f"{name} = {' '.join(formula.split())}"
    u = "v" if formulas else "u"
    state = (
        "E " * (E is not None)
        + f"x' = A x + sum_k {u}_k N[k] x + B {u}"
        + " + drift" * bool(drift.any())
    )
    yield "Equations", f"{state}, y = C x + D {u}" + " + offset" * bool(offset.any())
    if sys.nstates > _MAX_SHOWN_STATES:
        yield "Storage", f"A is sparse with {A.nnz} entries" if sp.issparse(A) else "A is dense"


def _shown(sys: ct.InputOutputSystem) -> Iterator[tuple[str, Array]]:
    A, N, B, C, D, E, drift, offset = sys._bilinear._matrices
    if len(B) > _MAX_SHOWN_STATES:
        return
    if E is not None:
        yield "E", dense(E)
    yield "A", dense(A)
    for k, Nk in enumerate(N):
        yield f"N[{k}]", np.array(0) if is_zero(Nk) else dense(Nk)
    yield from {"B": B, "C": C, "D": D}.items()
    yield from (item for item in {"drift": drift, "offset": offset}.items() if item[1].any())


def _numbers(matrix: Array, prefix: str = "") -> str:
    """Format a matrix in aligned columns, with five significant digits in every entry."""
    width = max(len(f"{entry:.5g}") for entry in matrix.flat)
    digits = f"{{:z{width}.5g}}".format
    return np.array2string(matrix, _LINE_WIDTH, prefix=prefix, formatter={"all": digits})
