"""C code in single precision for a `fixed_step.Step`, which has a fixed amount of work."""

from typing import Any

import numpy as np

from .._linalg.matrices import Array
from ..system.mapped import System
from .c_model import model_fields
from .fixed_step import GAMMA, WEIGHTS
from .trial import Trial

#: The header states the measured errors multiplied by this safety factor, to allow for inputs that
#: differ from those of the test runs.
SAFETY_FACTOR = 3


def ranges_text(limits: Array) -> str:
    """Header lines that give the range of each input, from `limits` of shape (2, m)."""
    lines = (f" *     u[{k}]  from {a:.7g} to {b:.7g}" for k, (a, b) in enumerate(limits.T))
    return "\n".join(lines)


def single_fields(
    sys: System, name: str, trial: Trial, jacobians: bool, start: Array | None = None
) -> dict[str, Any]:
    """The template fields of a model in single precision; see `model_fields`.

    The C code takes the step that `trial` has chosen, and the header states its measured errors.
    """
    frame, step, steady_errors = trial.frame, trial.step, trial.steady_errors
    errors = SAFETY_FACTOR * trial.errors
    rows = np.transpose([errors, errors + steady_errors.max(0, initial=0), trial.spans])
    n, width, terms = step.table.shape
    sizes = {"WIDTH": width, "SIZE": trial.sensors.shape[1], "TERMS": terms}
    tables: dict[str, Any] = {
        "float LIMITS[2][NI]": trial.limits,
        "float ORIGIN[NX]": frame.origin,
        "float MIDDLE[NU]": frame.middle,
        "float GAIN[NU]": frame.gain,
        "short SLOT[NU]": frame.slots,
        "short RULES[TERMS][3]": [(0, 0, 0), *step.rules],
        "float TABLE[NX][WIDTH][TERMS]": step.table,
        "float SENSORS[NY][SIZE]": trial.sensors,
        "float OFFSET[NY]": trial.offset,
    }
    if step.substeps:
        sizes |= {"SUBSTEPS": step.substeps, "STAGES": len(WEIGHTS)}
        tables["float WEIGHTS[STAGES]"] = WEIGHTS
    functions, slopes = _RATIONAL if step.substeps else _SERIES
    addition = _KAHAN_SUM if trial.carries else _SUM
    lengths = (np.size(table) * (2 if "short" in head else 4) for head, table in tables.items())
    solves = f"one inverse and {step.substeps * len(WEIGHTS)} stages"
    fields = {
        "real": "float",
        "f": "f",
        "status": "int",
        "period": repr(trial.hold.period),
        "facts": _FACTS + _REMAINDERS * trial.carries,
        "n": n * (1 + trial.carries),
        "functions": _INPUTS_AND_SERIES
        + functions
        + addition
        + _STEP_AND_OUTPUT
        + (slopes + _JACOBIANS) * jacobians,
        "ranges": ranges_text(trial.limits),
        "errors": "\n".join(
            " *     y[{}]  error {:.2g}, at rest {:.2g}, span {:.3g}".format(k, *row)
            for k, row in enumerate(rows)
        ),
        "steps": len(trial.runs.x),
        "margin": SAFETY_FACTOR,
        "scheme": solves if step.substeps else f"a series of {terms} terms",
        "work": step.cost,
        "bytes": sum(lengths) + 4 * n,
        "gamma": f"{GAMMA:.8}f",
        "sizes": sizes | {"NI": sys.ninputs},
        "tables": tables,
    }
    return model_fields(sys, name, fields, jacobians, start)


_FACTS = """\
 * A step is $scheme: always about $work multiplications. The tables take
 * $bytes bytes. Every function clamps the inputs to their range:
 *
$ranges
 *
 * The step returns 0; or 1 if it clamped an input; or 2, with x unchanged, if one is not finite.
 *
 * "error" is $margin times the largest difference from the exact step that was found in runs of
 * $steps steps over that range. It is not a bound. A state stops moving once its change per step
 * is lost to rounding, so in a steady state an output may be off by "at rest". "span" is the
 * largest minus the smallest value of the output.
 *
$errors
"""

_REMAINDERS = """\
 *
 * The change of a state in one period is too small to add to a float accurately. So x has two
 * halves: the first is the model's state, and the second carries its rounding errors to the next
 * step (Kahan summation). Start the second half at zero. Its rows and columns in the Jacobians
 * are zero.
"""

_SUM = """
static void ${_}add(float *x, const float *change)
{
    for (int i = 0; i < ${_}NX; i++)
        x[i] += change[i];
}
"""

_KAHAN_SUM = """
/* Add change to the state by Kahan summation, with the remainders in the second half of x.
 * volatile keeps -ffast-math from simplifying a remainder to zero. */
static void ${_}add(float *x, const float *change)
{
    for (int i = 0; i < ${_}NX; i++) {
        volatile float wanted = change[i] + x[${_}NX + i], sum = x[i] + wanted, made = sum - x[i];
        x[${_}NX + i] = wanted - made;
        x[i] = sum;
    }
}
"""

_INPUTS_AND_SERIES = """\
/* The tables act on a vector w. Its first WIDTH entries are x - ORIGIN, the inputs that enter
 * only linearly, and a constant 1. The inputs that multiply the state follow. Input k is scaled
 * to [-1, 1] and stored in w[SLOT[k]]. */
typedef float ${_}matrix[${_}NX * ${_}WIDTH];

/* Clamp the inputs u to their range, and fill w. Return 0; or 1 if an input was clamped; or 2 if
 * an input or a formula is not finite. */
static int ${_}read(float *w, float *clamped, const float *x, const float *u)
{
    int status = 0;
    for (int k = 0; k < ${_}NI; k++) {
        const float low = ${_}LIMITS[0][k], high = ${_}LIMITS[1][k];
        if (${_}finite(u + k)) {
            clamped[k] = u[k] < low ? low : u[k] > high ? high : u[k];
            status |= clamped[k] != u[k];
        } else {
            ${_}set_nan(clamped + k);
            status = 2;
        }
    }
    u = clamped;$mapping
    for (int k = 0; k < ${_}NU; k++) {
        w[${_}SLOT[k]] = (u[k] - ${_}MIDDLE[k]) * ${_}GAIN[k];
        status |= ${_}finite(u + k) ? 0 : 2;
    }
    for (int i = 0; i < ${_}NX; i++)
        w[i] = x[i] - ${_}ORIGIN[i];
    w[${_}WIDTH - 1] = 1.0f;
    return status > 2 ? 2 : status;
}

/* Evaluate the terms of the series: products of Chebyshev polynomials in the inputs that
 * multiply the state. They follow from the recurrence T(k+1) = 2 s T(k) - T(k-1). RULES[t] holds
 * the index of s in w, and the indices of T(k) and T(k-1) in terms; the last is -1 if k = 0. */
static void ${_}chebyshev(float *terms, const float *w)
{
    terms[0] = 1.0f;
    for (int t = 1; t < ${_}TERMS; t++) {
        const short *rule = ${_}RULES[t];
        const float product = w[rule[0]] * terms[rule[1]];
        terms[t] = rule[2] < 0 ? product : 2.0f * product - terms[rule[2]];
    }
}

/* Sum the series: d[i][j] is the sum over t of TABLE[i][j][t] * given[t]. */
static void ${_}expand(${_}matrix d, const float *given)
{
    float terms[${_}TERMS]; /* a copy, which a compiler can keep in registers */
    for (int t = 0; t < ${_}TERMS; t++)
        terms[t] = given[t];
    for (int i = 0; i < ${_}NX; i++)
        for (int j = 0; j < ${_}WIDTH; j++)
            d[i * ${_}WIDTH + j] = ${_}dot(${_}TABLE[i][j], terms, ${_}TERMS);
}

"""

_STEP_AND_OUTPUT = """
int ${name}_step(float *x, const float *u)
{
    float w[${_}SIZE], clamped[${_}NI], change[${_}NX];
    ${_}model model;
    const int status = ${_}read(w, clamped, x, u);
    if (status == 2)
        return status;
    ${_}prepare(&model, w);
    ${_}apply(change, &model, w);
    ${_}add(x, change);
    return status;
}

void ${name}_output(const float *x, const float *u, float *y)
{
    float w[${_}SIZE], clamped[${_}NI];
    ${_}read(w, clamped, x, u);
    for (int i = 0; i < ${_}NY; i++) {
        ${_}feed(y + i, ${_}dot(${_}SENSORS[i], w, ${_}NX), ${_}SENSORS[i] + ${_}NX, w + ${_}NX,
            ${_}SIZE - ${_}NX);
        y[i] += ${_}OFFSET[i];
    }
}
"""

#: Each scheme, `_SERIES` or `_RATIONAL`, is a pair of C texts with a common interface. In the first
#: text, `prepare` fills a `model` with the matrices at the given inputs, and `apply` computes the
#: change of x over a period. The second text serves the Jacobians: `column` is the derivative of
#: that change with respect to x[j], and `tangent` is its directional derivative when the series
#: terms move by dt and w moves by dw. `locate` fills a `point` with the work that the tangents of
#: all inputs have in common.
_SERIES = (
    """\
/* The series gives a matrix d, and the change of the state over one period is the product d w. */
typedef struct { float terms[${_}TERMS]; ${_}matrix d; } ${_}model;

static void ${_}prepare(${_}model *model, const float *w)
{
    ${_}chebyshev(model->terms, w);
    ${_}expand(model->d, model->terms);
}

static void ${_}apply(float *change, const ${_}model *model, const float *w)
{
    for (int i = 0; i < ${_}NX; i++)
        change[i] = ${_}dot(model->d + i * ${_}WIDTH, w, ${_}WIDTH);
}
""",
    """
static void ${_}column(float *slope, const ${_}model *model, int j)
{
    for (int i = 0; i < ${_}NX; i++)
        slope[i] = model->d[i * ${_}WIDTH + j];
}

/* shares[i][t] is the derivative of the change of state i with respect to series term t. */
typedef struct { float shares[${_}NX][${_}TERMS]; } ${_}point;

static void ${_}locate(${_}point *point, const float *w)
{
    for (int i = 0; i < ${_}NX; i++) {
        for (int t = 0; t < ${_}TERMS; t++) {
            float sum = 0.0f;
            for (int j = 0; j < ${_}WIDTH; j++)
                sum += ${_}TABLE[i][j][t] * w[j];
            point->shares[i][t] = sum;
        }
    }
}

static void ${_}tangent(float *slope, const ${_}model *model, const ${_}point *point,
    const float *dt, const float *dw)
{
    for (int i = 0; i < ${_}NX; i++)
        slope[i] = ${_}dot(point->shares[i], dt, ${_}TERMS)
            + ${_}dot(model->d + i * ${_}WIDTH + ${_}NX, dw + ${_}NX, ${_}WIDTH - ${_}NX);
}
""",
)

_RATIONAL = (
    """\
/* The series gives a matrix d, and d w is the state's derivative, with time measured in
 * substeps. A substep is a rational approximation of the matrix exponential: it adds the sum
 * over s of WEIGHTS[s] inverse^(s+1) d w to the state. Here inverse = (I - $gamma A)^-1, and A
 * is the first NX columns of d. */
typedef struct { float terms[${_}TERMS], inverse[${_}NX][${_}NX]; ${_}matrix d; } ${_}model;

static void ${_}prepare(${_}model *model, const float *w)
{
    float (*m)[${_}NX] = model->inverse, row[${_}NX];
    ${_}chebyshev(model->terms, w);
    ${_}expand(model->d, model->terms);
    for (int i = 0; i < ${_}NX; i++) {
        for (int j = 0; j < ${_}NX; j++)
            m[i][j] = -$gamma * model->d[i * ${_}WIDTH + j];
        m[i][i] += 1.0f;
    }
    for (int k = 0; k < ${_}NX; k++) { /* Gauss-Jordan elimination, in place */
        const float scale = 1.0f / m[k][k];
        m[k][k] = 1.0f;
        for (int j = 0; j < ${_}NX; j++)
            row[j] = m[k][j] *= scale;
        for (int i = 0; i < ${_}NX; i++) {
            const float factor = m[i][k];
            if (i == k)
                continue;
            m[i][k] = 0.0f;
            for (int j = 0; j < ${_}NX; j++)
                m[i][j] -= factor * row[j];
        }
    }
}

/* Stage s of a substep: replace f by inverse * f, and add WEIGHTS[s] * f to change. */
static void ${_}stage(float *change, float *f, const ${_}model *model, int s)
{
    float before[${_}NX];
    for (int i = 0; i < ${_}NX; i++)
        before[i] = f[i];
    for (int i = 0; i < ${_}NX; i++) {
        f[i] = ${_}dot(model->inverse[i], before, ${_}NX);
        change[i] += ${_}WEIGHTS[s] * f[i];
    }
}

/* Add d (w + change) to f, where change applies only to the NX state entries of w. */
static void ${_}rate(float *f, const float *d, const float *w, const float *change)
{
    float moved[${_}WIDTH];
    for (int j = 0; j < ${_}WIDTH; j++)
        moved[j] = j < ${_}NX ? w[j] + change[j] : w[j];
    for (int i = 0; i < ${_}NX; i++)
        f[i] += ${_}dot(d + i * ${_}WIDTH, moved, ${_}WIDTH);
}

static void ${_}apply(float *change, const ${_}model *model, const float *w)
{
    for (int i = 0; i < ${_}NX; i++)
        change[i] = 0.0f;
    for (int substep = 0; substep < ${_}SUBSTEPS; substep++) {
        float f[${_}NX] = {0.0f};
        ${_}rate(f, model->d, w, change);
        for (int s = 0; s < ${_}STAGES; s++)
            ${_}stage(change, f, model, s);
    }
}
""",
    """
static void ${_}column(float *slope, const ${_}model *model, int j)
{
    float unit[${_}WIDTH] = {0.0f};
    unit[j] = 1.0f;
    ${_}apply(slope, model, unit);
}

typedef struct { const float *w; } ${_}point;

static void ${_}locate(${_}point *point, const float *w)
{
    point->w = w;
}

static void ${_}tangent(float *slope, const ${_}model *model, const ${_}point *point,
    const float *dt, const float *dw)
{
    const float *w = point->w;
    float change[${_}NX];
    ${_}matrix dd;
    ${_}expand(dd, dt);
    for (int i = 0; i < ${_}NX; i++)
        change[i] = slope[i] = 0.0f;
    for (int substep = 0; substep < ${_}SUBSTEPS; substep++) {
        float f[${_}NX] = {0.0f}, df[${_}NX] = {0.0f};
        ${_}rate(f, model->d, w, change);
        ${_}rate(df, dd, w, change);
        ${_}rate(df, model->d, dw, slope);
        for (int s = 0; s < ${_}STAGES; s++) {
            ${_}stage(change, f, model, s);
            for (int i = 0; i < ${_}NX; i++)
                df[i] += $gamma * ${_}dot(dd + i * ${_}WIDTH, f, ${_}NX);
            ${_}stage(slope, df, model, s);
        }
    }
}
""",
)

_JACOBIANS = """
void ${name}_jacobians(const float *x, const float *u, float *a, float *b)
{
    float w[${_}SIZE], dw[${_}SIZE] = {0.0f}, given[${_}NI], column[${_}NX];
    ${_}model model;
    ${_}point point;
    ${_}read(w, given, x, u);
    ${_}prepare(&model, w);
    for (int i = 0; i < ${NAME}_NSTATES * ${NAME}_NSTATES; i++)
        a[i] = 0.0f;
    for (int i = ${_}NX * ${_}NI; b && i < ${NAME}_NSTATES * ${_}NI; i++)
        b[i] = 0.0f;
    for (int j = 0; j < ${_}NX; j++) {
        ${_}column(column, &model, j);
        column[j] += 1.0f;
        for (int i = 0; i < ${_}NX; i++)
            a[i * ${NAME}_NSTATES + j] = column[i];
    }
    if (!b)
        return;
    ${_}locate(&point, w);
    for (int k = 0; k < ${_}NI; k++) {
        float dv[${_}NU], slopes[${_}TERMS] = {0.0f};
        $direction
        for (int i = 0; i < ${_}NU; i++)
            dw[${_}SLOT[i]] = dv[i] * ${_}GAIN[i];
        for (int t = 1; t < ${_}TERMS; t++) {
            const short *rule = ${_}RULES[t];
            const float slope = dw[rule[0]] * model.terms[rule[1]] + w[rule[0]] * slopes[rule[1]];
            slopes[t] = rule[2] < 0 ? slope : 2.0f * slope - slopes[rule[2]];
        }
        ${_}tangent(column, &model, &point, slopes, dw);
        for (int i = 0; i < ${_}NX; i++)
            b[i * ${_}NI + k] = column[i];
    }
}
"""
