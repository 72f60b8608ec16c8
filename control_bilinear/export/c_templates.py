"""The C that `export_c` fills in. The step follows `system.hold`."""

from string import Template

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
 */
#ifndef ${NAME}_H_INCLUDED
#define ${NAME}_H_INCLUDED

#define ${NAME}_NSTATES $n
#define ${NAME}_NINPUTS $m
#define ${NAME}_NOUTPUTS $p
#define ${NAME}_TS $period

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

#include <math.h>

enum {
    NX = ${NAME}_NSTATES,
    NU = ${NAME}_NINPUTS,
    NY = ${NAME}_NOUTPUTS,
    WIDTH = $width,
    COUPLINGS = $couplings,
    GROUPS = $groups,
    MOST_HALVINGS = $most_halvings
};

/* The step works on z = INTO x, with x = BACK z, which keeps rounding small. In periods,
 *
 *     dz/dt = (A + sum_k u[COUPLED[k]] N[k]) z + B u + DRIFT,    y = C x + D u + OFFSET.
 */
$tables

/* The top of a square matrix that acts on (z, 1). Its last row is zero. Rows are padded with
 * zeros, so that a product can keep four sums in registers. */
typedef double matrix[NX][WIDTH];

static double dot(const double *a, const double *b, int size)
{
    double sum = 0.0;
    for (int i = 0; i < size; i++)
        sum += a[i] * b[i];
    return sum;
}

static void multiply(matrix product, matrix left, matrix right)
{
    for (int i = 0; i < NX; i++) {
        for (int j = 0; j < WIDTH; j += 4) {
            double s0 = 0.0, s1 = 0.0, s2 = 0.0, s3 = 0.0;
            for (int k = 0; k < NX; k++) {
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

/* Set X so that dz/dt = X (z, 1), and return the norm of its part that acts on z. */
static double generator(matrix X, const double *u)
{
    double norm = 0.0;
    for (int i = 0; i < NX; i++) {
        double row = 0.0;
        for (int j = 0; j < NX; j++) {
            X[i][j] = A[i][j];
            for (int k = 0; k < COUPLINGS; k++)
                X[i][j] += u[COUPLED[k]] * N[k][i][j];
            row += fabs(X[i][j]);
        }
        X[i][NX] = dot(B[i], u, NU) + DRIFT[i];
        if (!isfinite(row + X[i][NX]))
            return HUGE_VAL;
        if (row > norm)
            norm = row;
    }
    return norm;
}

/* F = exp(X) - I: a Taylor polynomial over a fraction of the period, which is then doubled. */
static void exponential(matrix F, matrix X, int halvings)
{
    matrix square, cube, product = {{0.0}};
    const double fraction = ldexp(1.0, -halvings);
    for (int i = 0; i < NX; i++)
        for (int j = 0; j < WIDTH; j++)
            X[i][j] *= fraction;
    multiply(square, X, X);
    multiply(cube, X, square);
    for (int group = GROUPS - 1; group >= 0; group--) {
        const double *c = TAYLOR[group];
        for (int i = 0; i < NX; i++)
            for (int j = 0; j < WIDTH; j++)
                F[i][j] = product[i][j] + c[0] * X[i][j] + c[1] * square[i][j] + c[2] * cube[i][j];
        if (group > 0)
            multiply(product, cube, F);
    }
    for (int doubling = 0; doubling < halvings; doubling++) {
        multiply(product, F, F);
        for (int i = 0; i < NX; i++)
            for (int j = 0; j < WIDTH; j++)
                F[i][j] = product[i][j] + 2.0 * F[i][j];
    }
}

void ${name}_step(double *x, const double *u)
{
    matrix X = {{0.0}}, F;
    double z[NX], change[NX];
    int halvings = 0;
    for (double norm = generator(X, u); norm >= $reach; norm *= 0.5) {
        if (++halvings > MOST_HALVINGS) {
            for (int i = 0; i < NX; i++)
                x[i] = (double)NAN;
            return;
        }
    }
    exponential(F, X, halvings);
    for (int i = 0; i < NX; i++)
        z[i] = dot(INTO[i], x, NX);
    for (int i = 0; i < NX; i++)
        change[i] = dot(F[i], z, NX) + F[i][NX];
    for (int i = 0; i < NX; i++)
        x[i] += dot(BACK[i], change, NX);
}

void ${name}_output(const double *x, const double *u, double *y)
{
    for (int i = 0; i < NY; i++)
        y[i] = dot(C[i], x, NX) + dot(D[i], u, NU) + OFFSET[i];
}
""")
