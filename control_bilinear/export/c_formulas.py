"""A system's formulas as a C function, with one statement for each operation."""

from string import Template
from typing import Any

from .._linalg.matrices import Array
from ..formulas.input_map import InputMap
from .c_templates import braced

#: C's fmin and fmax would drop a NaN, and so hide a formula's fault.
_EXPRESSIONS = {
    **{sign: f"{{}} {sign} {{}}" for sign in "+-*/"},
    **{name: f"{name}({{}})" for name in ("sqrt", "exp", "log", "sin", "cos", "tanh")},
    "number": "{!r}",
    "**": "pow({}, {})",
    "negative": "-{}",
    "abs": "fabs({})",
    "min": "{0} < {1} || isnan({0}) ? {0} : {1}",
    "max": "{0} > {1} || isnan({0}) ? {0} : {1}",
}

_INTERP = """\
static double ${_}interp(double x, const double *xs, const double *ys, int last)
{
    int i = 0;
    if (x <= xs[0] || x >= xs[last])
        return ys[x <= xs[0] ? 0 : last];
    while (x >= xs[i + 1])
        i++;
    return (ys[i + 1] - ys[i]) / (xs[i + 1] - xs[i]) * (x - xs[i]) + ys[i];
}

"""

_FUNCTION = """\
/* The formulas. The matrices above act on their values v, which take the place of u. */
static void ${_}formulas(double *v, const double *u)
{
    $statements
    for (int i = 0; i < $m; i++)
        if (!isfinite(u[i]))
            v[0] = (double)NAN;
}

"""


def formula_fields(formulas: InputMap | None, private: str) -> dict[str, str]:
    """What the formulas add to the templates."""
    if formulas is None:
        return dict.fromkeys(("formulas", "mapping", "note"), "")
    statements: list[str] = []

    def assign(expression: str) -> str:
        statements.append(f"const double t{len(statements)} = {expression};")
        return f"t{len(statements) - 1}"

    def interp(x: str, xs: Array, ys: Array) -> str:
        k = len(statements)
        statements.append(f"static const double xs{k}[] = {braced(xs)}, ys{k}[] = {braced(ys)};")
        return assign(f"{private}interp({x}, xs{k}, ys{k}, {len(xs) - 1})")

    def writer(form: str) -> Any:
        return lambda *operands: assign(form.format(*operands))

    table = {name: writer(form) for name, form in _EXPRESSIONS.items()} | {"interp": interp}
    inputs = [f"u[{k}]" for k in range(len(formulas.names))]
    for k, formula in enumerate(formulas.formulas):
        statements.append(f"v[{k}] = {formula.tree.evaluate(table, inputs)};")
    body = "\n    ".join(statements)
    source = Template(_INTERP * ("interp(" in body) + _FUNCTION)
    return {
        "formulas": source.substitute(_=private, statements=body, m=len(inputs)),
        "mapping": f"\n    double v[{private}NU];\n    {private}formulas(v, u);\n    u = v;",
        "note": " * So does one at which a formula v is not finite.\n",
    }
