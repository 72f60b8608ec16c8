"""C code for the exact zero-order-hold step, in double precision.

It uses the coordinates of `system.hold` and the matrix exponential of `stepping.exponential`.
"""

from typing import Any

import numpy as np

from .._linalg.matrices import Array
from ..stepping.exponential import REACH, TAYLOR
from ..system.hold import Hold
from ..system.mapped import System
from .c_model import model_fields

#: Largest order of a model. The C step and its Jacobians each keep five n-by-n matrices on the
#: stack, which at this order come close to the 1 MB stack of Windows.
_MAX_STATES = 150
#: Largest exponent s in the scaling and squaring of exp(A Ts / 2^s). It bounds the work of a step,
#: and is enough for norms of A Ts up to 4e18.
_MAX_HALVINGS = 64


def double_fields(
    sys: System, name: str, Ts: Any, caller: str, jacobians: bool, start: Array | None = None
) -> dict[str, Any]:
    """The template fields of a model in double precision; see `model_fields`.

    `caller` is the public function that the error message names if the model has too many states.
    """
    hold = Hold.of(sys._bilinear, Ts, caller, _MAX_STATES)
    n, core, symbol = sys.nstates, sys._bilinear, "u" if sys._input_map is None else "v"
    terms = [f"{_norm(Nk)} |{symbol}[{k}]|" for k, Nk in zip(hold.inputs, hold.N, strict=True)]
    width = 4 * (n // 4 + 1)  # n + 1 columns, rounded up to a multiple of 4
    linear = not len(hold.N)  # a linear model gets one zero N_k, as C has no empty arrays
    fields = {
        "real": "double",
        "f": "",
        "status": "void",
        "period": repr(hold.period),
        "facts": _FACTS,
        "functions": _FUNCTIONS + _JACOBIANS * jacobians,
        "stack": 8 * (5 * n * width + 2 * n),
        "products": len(TAYLOR) + 1,
        "work": n * n * width,
        "norm": "\n *     + ".join([_norm(hold.A), *terms]),
        "reach": REACH,
        "max_halvings": _MAX_HALVINGS,
        "sizes": {
            "WIDTH": width,
            "COUPLINGS": max(len(hold.N), 1),
            "GROUPS": len(TAYLOR),
            "MAX_HALVINGS": _MAX_HALVINGS,
        },
        "tables": {
            "double INTO[NX][NX]": hold.into,
            "double BACK[NX][NX]": hold.back,
            "double A[NX][NX]": hold.A,
            "int COUPLED[COUPLINGS]": [0] if linear else hold.inputs,
            "double N[COUPLINGS][NX][NX]": np.zeros((1, n, n)) if linear else hold.N,
            "double B[NX][NU]": hold.B[:, :-1],
            "double DRIFT[NX]": hold.B[:, -1],
            "double C[NY][NX]": core.C,
            "double D[NY][NU]": core.D,
            "double OFFSET[NY]": core.offset,
            "double TAYLOR[GROUPS][3]": TAYLOR,
        },
    }
    return model_fields(sys, name, fields, jacobians, start)


def _norm(matrix: Array) -> str:
    """The infinity norm as text, raised by 0.1% so that it is still a bound at four digits."""
    return f"{1.001 * np.linalg.norm(matrix, np.inf):.4g}"


_FACTS = """\
 * The step is exact for inputs that are held over the period, if a double has 64 bits.
 * It takes about $stack bytes of stack and $products + s products of matrices, each of
 * $work multiplications. s is the number of halvings that bring the infinity norm of the state
 * matrix times the period below $reach. That norm is at most
 *
 *     $norm
 *
 * s never exceeds $max_halvings. An input that would need more, or is not finite, sets x to NaN.
$note"""

_FUNCTIONS = """\
/* The step uses the coordinates z = INTO x, x = BACK z, which keep rounding errors small. With
 * time measured in sampling periods, the model is
 *
 *     dz/dt = (A + sum_k u[COUPLED[k]] N[k]) z + B u + DRIFT,    y = C x + D u + OFFSET.
 */

/* A matrix stores the first NX rows of a square matrix that acts on the vector (z, 1); the last
 * row is zero. Rows are padded with zeros to a multiple of 4 entries, so that a product can keep
 * four sums in registers. */
typedef double ${_}row[${_}WIDTH];
typedef ${_}row ${_}matrix[${_}NX];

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

static int ${_}all_finite(const double *u, int size)
{
    while (size > 0 && ${_}finite(u + size - 1))
        size--;
    return !size;
}

/* Fill the matrix rate so that dz/dt = rate (z, 1) at the inputs u. Return the number of
 * halvings that bring the norm of periods * rate below $reach; or -1 if a value is not finite,
 * or if more than MAX_HALVINGS are needed. */
static int ${_}generator(${_}matrix rate, const double *u, double periods)
{
    double norm = 0.0;
    int halvings = 0, is_finite = ${_}all_finite(u, ${NAME}_NINPUTS);$mapping
    if (!is_finite || !${_}all_finite(u, ${_}NU))
        return -1;
    for (int i = 0; i < ${_}NX; i++) {
        double row = 0.0;
        for (int j = 0; j < ${_}NX; j++) {
            rate[i][j] = ${_}A[i][j];
            for (int k = 0; k < ${_}COUPLINGS; k++)
                rate[i][j] += u[${_}COUPLED[k]] * ${_}N[k][i][j];
            row += fabs(rate[i][j]);
        }
        rate[i][${_}NX] = ${_}dot(${_}B[i], u, ${_}NU) + ${_}DRIFT[i];
        if (!${_}finite(&row) || !${_}finite(&rate[i][${_}NX]))
            return -1;
        if (row > norm)
            norm = row;
    }
    for (norm *= periods; norm >= $reach; norm *= 0.5)
        if (++halvings > ${_}MAX_HALVINGS)
            return -1;
    return halvings;
}

/* Compute flow = exp(periods * rate) - I by scaling and squaring: a Taylor polynomial for the
 * time periods / 2^halvings, which is then doubled by flow <- flow^2 + 2 flow. work[0] is rate,
 * and is scaled in place. work[1] receives flow. work[1] to work[4] must be zero on entry. */
static void ${_}exponential(${_}matrix *work, double periods, int halvings)
{
    ${_}row *rate = work[0], *flow = work[1], *square = work[2], *cube = work[3];
    ${_}row *product = work[4];
    const double fraction = ldexp(periods, -halvings);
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

/* Add the vector BACK flow (INTO x, one) to sum[0], sum[stride], sum[2 * stride], ... With one =
 * 1 that vector is the change of the state x; one = 0 leaves out the forcing term. */
static void ${_}add(double *sum, int stride, ${_}matrix flow, const double *x, double one)
{
    double z[${_}NX], change[${_}NX];
    for (int i = 0; i < ${_}NX; i++)
        z[i] = ${_}dot(${_}INTO[i], x, ${_}NX);
    for (int i = 0; i < ${_}NX; i++)
        change[i] = ${_}dot(flow[i], z, ${_}NX) + one * flow[i][${_}NX];
    for (int i = 0; i < ${_}NX; i++)
        sum[i * stride] += ${_}dot(${_}BACK[i], change, ${_}NX);
}

/* Advance x by a time of any number of periods, with the inputs held at u. */
static void ${_}advance(double *x, const double *u, double periods)
{
    ${_}matrix work[5] = {{{0.0}}};
    const int halvings = ${_}generator(work[0], u, periods);
    if (halvings < 0) {
        for (int i = 0; i < ${_}NX; i++)
            ${_}set_nan(x + i);
        return;
    }
    ${_}exponential(work, periods, halvings);
    ${_}add(x, 1, work[1], x, 1.0);
}

void ${name}_step(double *x, const double *u)
{
    ${_}advance(x, u, 1.0);
}

void ${name}_output(const double *x, const double *u, double *y)
{$mapping
    for (int i = 0; i < ${_}NY; i++)
        ${_}feed(y + i, ${_}dot(${_}C[i], x, ${_}NX) + ${_}OFFSET[i], ${_}D[i], u, ${_}NU);
}
"""

_JACOBIANS = """
/* Update a matrix pair[0] and its derivative pair[1] together. pair[0] becomes scale (left[0]
 * pair[0] + weight left[0]), and pair[1] follows by the product rule, with left[1] as the
 * derivative of left[0]. This is one step of Horner's rule for exp(X) - I if weight = 1, and one
 * doubling of the time if weight = 2 and left = pair. */
static void ${_}stage(${_}matrix *pair, ${_}matrix *left, ${_}matrix spare, double weight,
    double scale)
{
    for (int part = 1; part >= 0; part--) {
        ${_}multiply(spare, left[0], pair[part]);
        for (int i = 0; part && i < ${_}NX; i++)
            for (int k = 0; k < ${_}NX; k++)
                for (int j = 0; j < ${_}WIDTH; j++)
                    spare[i][j] += left[1][i][k] * pair[0][k][j];
        for (int i = 0; i < ${_}NX; i++)
            for (int j = 0; j < ${_}WIDTH; j++)
                pair[part][i][j] = scale * (spare[i][j] + weight * left[part][i][j]);
    }
}

void ${name}_jacobians(const double *x, const double *given, double *a, double *b)
{
    ${_}matrix work[5] = {{{0.0}}}, *rate = work, *flow = work + 2;
    const int halvings = ${_}generator(work[0], given, 1.0);
    double zero = 0.0;
    /* All entries of a and b start from zero, so a bad input makes them all NaN. */
    if (halvings < 0)
        ${_}set_nan(&zero);
    ${_}exponential(work, 1.0, halvings); /* also scales rate[0] by 2^-halvings */
    for (int j = 0; j < ${_}NX; j++) {
        double unit[${_}NX];
        for (int i = 0; i < ${_}NX; i++)
            a[i * ${_}NX + j] = unit[i] = zero + (i == j);
        ${_}add(a + j, ${_}NX, work[1], unit, 0.0);
    }
    for (int k = 0; b && k < ${NAME}_NINPUTS; k++) {
        double dv[${_}NU];
        $direction
        for (int i = 0; i < ${_}NU; i++)
            dv[i] = ldexp(dv[i], -halvings);
        for (int i = 0; i < ${_}NX; i++) {
            b[i * ${NAME}_NINPUTS + k] = zero;
            for (int j = 0; j < ${_}WIDTH; j++) {
                rate[1][i][j] = flow[0][i][j] = flow[1][i][j] = 0.0;
                for (int c = 0; j < ${_}NX && c < ${_}COUPLINGS; c++)
                    rate[1][i][j] += dv[${_}COUPLED[c]] * ${_}N[c][i][j];
            }
            rate[1][i][${_}NX] = ${_}dot(${_}B[i], dv, ${_}NU);
        }
        for (int power = 3 * ${_}GROUPS; power > 0; power--)
            ${_}stage(flow, rate, work[4], 1.0, 1.0 / power);
        for (int doubling = 0; doubling < halvings; doubling++)
            ${_}stage(flow, flow, work[4], 2.0, 1.0);
        ${_}add(b + k, ${NAME}_NINPUTS, flow[1], x, 1.0);
    }
}
"""
