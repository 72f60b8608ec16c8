"""C functions for a system's input formulas v(u), with one statement for each operation."""

import functools
from string import Template
from typing import Any

from ..formulas.input_map import InputMap
from .c_text import braced, literal

#: For each operation, the C expression of its value and then of its partial derivative with respect
#: to each operand. {0} and {1} are the operands, and {y} is the value. At a kink, the derivatives
#: agree with `formulas.slopes`. min and max avoid C's fmin and fmax, which drop a NaN operand and
#: would hide that a formula is undefined.
_OPERATIONS = {
    "+": ("{0} + {1}", "1", "1"),
    "-": ("{0} - {1}", "1", "-1"),
    "*": ("{0} * {1}", "{1}", "{0}"),
    "/": ("{0} / {1}", "1 / {1}", "-{y} / {1}"),
    "**": (
        "pow$f({0}, {1})",
        "{1} * pow$f({0}, {1} - ({1} != 0))",
        "{y} == 0 ? 0 : {y} * log$f({0})",
    ),
    "negative": ("-{0}", "-1"),
    "sqrt": ("sqrt$f({0})", "0.5$f / {y}"),
    "exp": ("exp$f({0})", "{y}"),
    "log": ("log$f({0})", "1 / {0}"),
    "sin": ("sin$f({0})", "cos$f({0})"),
    "cos": ("cos$f({0})", "-sin$f({0})"),
    "tanh": ("tanh$f({0})", "pow$f(cosh$f({0}), -2)"),
    "abs": ("fabs$f({0})", "({0} > 0) - ({0} < 0)"),
    **{
        name: (
            f"${{{{_}}}}either({{0}} {wins} {{1}}, {{0}}, {{1}})",
            f"{{0}} == {{1}} ? 0.5$f : {{0}} {wins} {{1}}",
            f"{{0}} == {{1}} ? 0.5$f : {{1}} {wins} {{0}}",
        )
        for name, wins in (("min", "<"), ("max", ">"))
    },
    "interp": ("${{_}}interp({0}, {1})", "${{_}}interp_slope({0}, {1})"),
}

#: C helper functions, keyed by the text of a call. Only those that are called are written out. A
#: helper may call the helpers listed before it.
_HELPERS = {
    "is_nan(": """\
static int ${_}is_nan($real x)
{
    return !${_}finite(&x) && ${_}bits_of(&x) << (sizeof x == 4 ? 41 : 12) != 0;
}

""",
    "either(": """\
/* Return a if first is true, and else b; but if a or b is NaN, return NaN. */
static $real ${_}either(int first, $real a, $real b)
{
    return ${_}is_nan(a) || (first && !${_}is_nan(b)) ? a : b;
}

""",
    "interp(": """\
static $real ${_}interp($real x, const $real *xs, const $real *ys, int last)
{
    int i = 0;
    if (${_}is_nan(x))
        return x;
    if (x <= xs[0] || x >= xs[last])
        return ys[x <= xs[0] ? 0 : last];
    while (x >= xs[i + 1])
        i++;
    return (ys[i + 1] - ys[i]) / (xs[i + 1] - xs[i]) * (x - xs[i]) + ys[i];
}

""",
    "interp_slope(": """\
static $real ${_}interp_slope($real x, const $real *xs, const $real *ys, int last)
{
    $real slope = 0, sides = 0;
    for (int i = 0; i < last; i++) {
        if (x >= xs[i] && x <= xs[i + 1]) {
            slope += (ys[i + 1] - ys[i]) / (xs[i + 1] - xs[i]);
            sides += 1;
        }
    }
    return sides > 0 ? slope / sides : 0;
}

""",
    "times(": """\
/* The product a * b for the chain rule. It is 0 if one factor is 0, even if the other factor is
 * not finite. */
static $real ${_}times($real a, $real b)
{
    return a == 0 || b == 0 ? 0 : a * b;
}

""",
}

_VALUES = """\
/* Evaluate the formulas v(u). The model's matrices act on v, not on the caller's inputs u. */
static void ${_}formulas($real *v, const $real *u)
{
    %s
    (void)u;
}

"""

_SLOPES = """\
/* Evaluate the formulas v(u), and their derivatives dv with respect to u[k]. */
static void ${_}formula_slopes($real *v, $real *dv, const $real *u, int k)
{
    %s
    (void)u, (void)k;
}

"""


def formula_fields(
    formulas: InputMap | None, fields: dict[str, Any], slopes: bool
) -> dict[str, str]:
    """The template fields for the input formulas; with `slopes`, for their derivatives too.

    ``formulas`` defines the C functions. ``mapping`` is the statements that replace u by v(u), and
    ``direction`` is the statements that set dv to the derivative of v with respect to input k.
    ``note`` is a line for the header. Without formulas, v = u.
    """
    if formulas is None:
        source, values, note = "", "", ""
        direction = "for (int i = 0; i < ${_}NU; i++)\n            dv[i] = i == k;"
    else:
        source = _VALUES % _statements(formulas, fields["real"], False)
        source += _SLOPES % _statements(formulas, fields["real"], True) if slopes else ""
        for call, text in reversed(_HELPERS.items()):
            source = text * (call in source) + source
        values = "\n    $real v[${_}NU];\n    ${_}formulas(v, u);\n    u = v;"
        direction = "$real unused[${_}NU];\n        ${_}formula_slopes(unused, dv, given, k);"
        note = " * So does an input at which a formula v is not finite.\n"
    texts = {"formulas": source, "mapping": values, "direction": direction, "note": note}
    return {key: Template(text).substitute(fields) for key, text in texts.items()}


def _statements(formulas: InputMap, real: str, slopes: bool) -> str:
    """C statements that compute v, and with `slopes` also dv by forward-mode differentiation.

    Each node of a formula evaluates to a pair of C expressions: its value, and its derivative or
    None if that is zero.
    """
    lines: list[str] = []

    def apply(operation: str, *operands: Any) -> tuple[str, str | None]:
        (form, *partials), y = _OPERATIONS[operation], f"t{len(lines)}"
        names = [name for name, _ in operands]
        lines.append(f"const $real {y} = {form.format(*names)};")
        parts = [
            f"${{_}}times({partial.format(*names, y=y)}, {slope})"
            for partial, (_, slope) in zip(partials, operands, strict=False)
            if slope
        ]
        lines.extend([f"const $real d{y} = {' + '.join(parts)};"] * bool(parts))
        return y, f"d{y}" if parts else None

    def number(value: float) -> tuple[str, None]:
        lines.append(f"const $real t{len(lines)} = {literal(value, real)};")
        return f"t{len(lines) - 1}", None

    def interp(x: Any, *lists: Any) -> tuple[str, str | None]:
        k, (xs, ys) = len(lines), (braced(entries, real) for entries in lists)
        lines.append(f"static const $real xs{k}[] = {xs}, ys{k}[] = {ys};")
        return apply("interp", x, (f"xs{k}, ys{k}, {len(lists[0]) - 1}", None))

    table: dict[str, Any] = {name: functools.partial(apply, name) for name in _OPERATIONS}
    inputs = [(f"u[{k}]", f"(k == {k})" if slopes else None) for k in range(len(formulas.names))]
    for k, formula in enumerate(formulas.formulas):
        value, slope = formula.tree.evaluate(table | {"number": number, "interp": interp}, inputs)
        lines.append(f"v[{k}] = {value};" + f" dv[{k}] = {slope or 0};" * slopes)
    return "\n    ".join(lines)
