"""C text that both precisions share: literals, tables, and the templates of the two files.

Every identifier at file scope starts with the file's stem NAME, so that several models fit in one
translation unit. In a template, ``${_}`` is the prefix ``NAME_impl_`` of a private identifier,
``$real`` is ``float`` or ``double``, and ``$f`` is the suffix ``f`` of single precision or empty.
Local names are in lower case, so that they do not collide with a user's macros.
"""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._linalg.matrices import Array


def literal(value: Any, real: str) -> str:
    """A C literal of the type `real`, with enough digits to reproduce the value in that type."""
    if real != "float":
        return repr(value)
    if abs(value) > float(np.finfo(np.float32).max):
        raise ValueError(f"{value:g} is too large for a float. Rescale, or use precision='double'.")
    return f"{np.float32(value)!s}f"


def braced(table: Array, real: str) -> str:
    """The initializer of a C array."""
    if table.ndim == 1:
        numbers = ", ".join(literal(value, real) for value in table.tolist())
        return "{" + "\n ".join(textwrap.wrap(numbers, 88)) + "}"
    return "{\n" + textwrap.indent(",\n".join(braced(row, real) for row in table), "    ") + "\n}"


def declarations(sizes: Mapping[str, int], tables: Mapping[str, Any]) -> str:
    """C declarations: an enum of the array `sizes`, and a constant array for each of the `tables`.

    A key of `tables` is a declarator such as ``int SLOT[NU]``. Its upper-case names get the private
    prefix.
    """
    lines = ["enum {", ",\n".join(f"    ${{_}}{k} = {size}" for k, size in sizes.items()), "};"]
    for head, table in tables.items():
        private = re.sub("[A-Z]+", r"${_}\g<0>", head)
        lines.append(f"static const {private} = {braced(np.asarray(table), head.split()[0])};")
    return "\n".join(lines)


def quoted(name: str) -> str:
    """A user's name in quotes, made safe for a C comment.

    The result is ASCII, with a space inserted wherever it would close a comment, open a comment, or
    form a trigraph.
    """
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", ascii(name))


def signals_text(signals: Mapping[str, Sequence[str]]) -> str:
    """Header lines that give the label of each array entry, such as ``u[0]  'flow'``.

    States that have their default label ``x[i]`` are left out.
    """
    return "\n".join(
        f" *     {symbol}[{i}]  {quoted(label)}"
        for symbol, labels in signals.items()
        for i, label in enumerate(labels)
        if label != f"x[{i}]"
    )


HEADER = """\
/* The $kind $title, sampled every $period s. Written by control_bilinear.
 *
 * The functions are reentrant, use no heap, and need only <math.h>.
 *
$signals
 *
$validity$facts */
#ifndef ${NAME}_H_INCLUDED
#define ${NAME}_H_INCLUDED

#define ${NAME}_NSTATES $n
#define ${NAME}_NINPUTS $m
#define ${NAME}_NOUTPUTS $p
#define ${NAME}_TS $period$f

/* $name.c compiles only with the header that was written with it. */
#define ${NAME}_EXPORT_ID $export_id

#ifdef __cplusplus
extern "C" {
#endif

/* Set x to $start. */
void ${name}_reset($real *x);

/* Advance the state x by one period, in place, with the inputs held at u. */
$status ${name}_step($real *x, const $real *u);

/* Write the outputs at the state x and the inputs u to y, which must not overlap them. */
void ${name}_output(const $real *x, const $real *u, $real *y);
$prototype
#ifdef __cplusplus
}
#endif

#endif
"""

PROTOTYPE = """
/* Write the Jacobians of the next state in row-major order: the one with respect to x to a
 * (NSTATES by NSTATES), and the one with respect to u to b (NSTATES by NINPUTS). b may be a null
 * pointer, which saves most of the work. */
void ${name}_jacobians(const $real *x, const $real *u, $real *a, $real *b);
"""

SOURCE = """\
/* The $kind $title; see $name.h. Written by control_bilinear. */
#include "$name.h"

#if !defined(${NAME}_EXPORT_ID) || ${NAME}_EXPORT_ID != $export_id
#error "$name.c and $name.h come from different exports; export the model again"
#endif

#include <math.h>

$body"""

BODY = """\
$tables

/* Infinity and NaN are detected from the bits of a number, because -ffast-math optimizes
 * isfinite away. bits_of reads the integer member that is as wide as the number. */
typedef union {
    $real number;
    unsigned word;
    unsigned long more;
    unsigned long long most;
} ${_}bits;

static unsigned long long ${_}bits_of(const $real *x)
{
    volatile ${_}bits bits;
    bits.number = *x;
    return sizeof *x == sizeof bits.word ? bits.word : sizeof *x == 4 ? bits.more : bits.most;
}

static int ${_}finite(const $real *x)
{
    return (~${_}bits_of(x) & (sizeof *x == 4 ? 0xffULL << 23 : 0x7ffULL << 52)) != 0;
}

static void ${_}set_nan($real *x)
{
    volatile ${_}bits bits;
    bits.most = ~0ULL;
    *x = bits.number;
}

static $real ${_}dot(const $real *a, const $real *b, int size)
{
    $real sum = a[0] * b[0];
    for (int i = 1; i < size; i++)
        sum += a[i] * b[i];
    return sum;
}

/* Set *y to sum + dot(a, b). An entry of b that is not finite is skipped if its coefficient in a
 * is zero, and otherwise makes *y NaN. */
static void ${_}feed($real *y, $real sum, const $real *a, const $real *b, int size)
{
    for (int i = 0; i < size; i++) {
        if (${_}finite(b + i))
            sum += a[i] * b[i];
        else if (a[i] != 0) {
            ${_}set_nan(y);
            return;
        }
    }
    *y = sum;
}

${formulas}void ${name}_reset($real *x)
{
    for (int i = 0; i < ${NAME}_NSTATES; i++)
        x[i] = i < ${_}NX ? ${_}START[i] : 0;
}

$functions"""
