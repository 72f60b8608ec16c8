"""The C that `export_c` fills in. The step follows `system.hold`.

Every name at file scope carries the stem, so that several models fit in one translation unit: a
private one starts with ``${_}``. Local names are in lower case, out of the way of a user's macros.
"""

import textwrap
from string import Template

from .._linalg.matrices import Array


def braced(table: Array) -> str:
    """The initializer of a C array."""
    if table.ndim == 1:
        return "{" + "\n ".join(textwrap.wrap(", ".join(map(repr, table.tolist())), 88)) + "}"
    return "{\n" + textwrap.indent(",\n".join(map(braced, table)), "    ") + "\n}"


HEADER = Template("""\
/* The bilinear model $title, sampled every $period s. Written by control_bilinear.
 *
 * The step is exact for inputs that are held over the period. Both functions are reentrant, use
 * no heap, and need only <math.h>. They assume that a double has 64 bits.
 *
$signals
 *
 * A step takes about $stack bytes of stack and $products + s products of matrices, each of
 * $work multiplications. s is the number of halvings that bring the norm of the state matrix
 * down to $reach, and that norm is at most
 *
 *     $norm
 *
 * s never exceeds $most_halvings. An input that would need more, or is not finite, sets x to NaN.
$note */
#ifndef ${NAME}_H_INCLUDED
#define ${NAME}_H_INCLUDED

#define ${NAME}_NSTATES $n
#define ${NAME}_NINPUTS $m
#define ${NAME}_NOUTPUTS $p
#define ${NAME}_TS $period

/* $name.c compiles only with the header that was written with it. */
#define ${NAME}_EXPORT_ID $export_id

#ifdef __cplusplus
extern "C" {
#endif

/* Advance the state x by one period, in place, with the inputs held at u. */
void ${name}_step(double *x, const double *u);

/* Write the outputs at the state x and the inputs u to y, which must not overlap them. */
void ${name}_output(const double *x, const double *u, double *y);

#ifdef __cplusplus
}
#endif

#endif
""")

SOURCE = Template("""\
/* The bilinear model $title; see $name.h. Written by control_bilinear. */
#include "$name.h"

#if !defined(${NAME}_EXPORT_ID) || ${NAME}_EXPORT_ID != $export_id
#error "$name.c and $name.h come from different exports; export the model again"
#endif

#include <math.h>

enum {
    ${_}NX = ${NAME}_NSTATES,
    ${_}NU = $bilinear_inputs,
    ${_}NY = ${NAME}_NOUTPUTS,
    ${_}WIDTH = $width,
    ${_}COUPLINGS = $couplings,
    ${_}GROUPS = $groups,
    ${_}MOST_HALVINGS = $most_halvings
};

/* The step works on z = INTO x, with x = BACK z, which keeps rounding small. In periods,
 *
 *     dz/dt = (A + sum_k u[COUPLED[k]] N[k]) z + B u + DRIFT,    y = C x + D u + OFFSET.
 */
$tables

/* The top of a square matrix that acts on (z, 1). Its last row is zero. Rows are padded with
 * zeros, so that a product can keep four sums in registers. */
typedef double ${_}matrix[${_}NX][${_}WIDTH];

static double ${_}dot(const double *a, const double *b, int size)
{
    double sum = 0.0;
    for (int i = 0; i < size; i++)
        sum += a[i] * b[i];
    return sum;
}

static void ${_}multiply(${_}matrix product, ${_}matrix left, ${_}matrix right)
{
    for (int i = 0; i < ${_}NX; i++) {
        for (int j = 0; j < ${_}WIDTH; j += 4) {
            double s0 = 0.0, s1 = 0.0, s2 = 0.0, s3 = 0.0;
            for (int k = 0; k < ${_}NX; k++) {
                s0 += left[i][k] * right[k][j];
                s1 += left[i][k] * right[k][j + 1];
                s2 += left[i][k] * right[k][j + 2];
                s3 += left[i][k] * right[k][j + 3];
            }
            product[i][j] = s0;
            product[i][j + 1] = s1;
            product[i][j + 2] = s2;
            product[i][j + 3] = s3;
        }
    }
}

/* Set rate so that dz/dt = rate (z, 1), and return the norm of its part that acts on z. */
static double ${_}generator(${_}matrix rate, const double *u)
{
    double norm = 0.0;
    for (int i = 0; i < ${_}NX; i++) {
        double row = 0.0;
        for (int j = 0; j < ${_}NX; j++) {
            rate[i][j] = ${_}A[i][j];
            for (int k = 0; k < ${_}COUPLINGS; k++)
                rate[i][j] += u[${_}COUPLED[k]] * ${_}N[k][i][j];
            row += fabs(rate[i][j]);
        }
        rate[i][${_}NX] = ${_}dot(${_}B[i], u, ${_}NU) + ${_}DRIFT[i];
        if (!isfinite(row + rate[i][${_}NX]))
            return HUGE_VAL;
        if (row > norm)
            norm = row;
    }
    return norm;
}

/* flow = exp(rate) - I: a Taylor polynomial over a fraction of the period, then doubled. */
static void ${_}exponential(${_}matrix flow, ${_}matrix rate, int halvings)
{
    ${_}matrix square, cube, product = {{0.0}};
    const double fraction = ldexp(1.0, -halvings);
    for (int i = 0; i < ${_}NX; i++)
        for (int j = 0; j < ${_}WIDTH; j++)
            rate[i][j] *= fraction;
    ${_}multiply(square, rate, rate);
    ${_}multiply(cube, rate, square);
    for (int group = ${_}GROUPS - 1; group >= 0; group--) {
        const double *c = ${_}TAYLOR[group];
        for (int i = 0; i < ${_}NX; i++)
            for (int j = 0; j < ${_}WIDTH; j++)
                flow[i][j] = product[i][j] + c[0] * rate[i][j]
                    + c[1] * square[i][j] + c[2] * cube[i][j];
        if (group > 0)
            ${_}multiply(product, cube, flow);
    }
    for (int doubling = 0; doubling < halvings; doubling++) {
        ${_}multiply(product, flow, flow);
        for (int i = 0; i < ${_}NX; i++)
            for (int j = 0; j < ${_}WIDTH; j++)
                flow[i][j] = product[i][j] + 2.0 * flow[i][j];
    }
}

${formulas}void ${name}_step(double *x, const double *u)
{$mapping
    ${_}matrix rate = {{0.0}}, flow;
    double z[${_}NX], change[${_}NX];
    int halvings = 0;
    for (double norm = ${_}generator(rate, u); norm >= $reach; norm *= 0.5) {
        if (++halvings > ${_}MOST_HALVINGS) {
            for (int i = 0; i < ${_}NX; i++)
                x[i] = (double)NAN;
            return;
        }
    }
    ${_}exponential(flow, rate, halvings);
    for (int i = 0; i < ${_}NX; i++)
        z[i] = ${_}dot(${_}INTO[i], x, ${_}NX);
    for (int i = 0; i < ${_}NX; i++)
        change[i] = ${_}dot(flow[i], z, ${_}NX) + flow[i][${_}NX];
    for (int i = 0; i < ${_}NX; i++)
        x[i] += ${_}dot(${_}BACK[i], change, ${_}NX);
}

void ${name}_output(const double *x, const double *u, double *y)
{$mapping
    for (int i = 0; i < ${_}NY; i++)
        y[i] = ${_}dot(${_}C[i], x, ${_}NX)
            + ${_}dot(${_}D[i], u, ${_}NU) + ${_}OFFSET[i];
}
""")
