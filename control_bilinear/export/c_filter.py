"""C code for a Kalman filter. It mirrors `kalman.recursion`, and calls the model's C functions."""

import math
from string import Template
from typing import Any

import numpy as np

from .._arguments.scalars import finite_number
from .._arguments.times import seconds
from .._linalg.matrices import Array
from ..kalman.system import KalmanFilter
from ..system.facts import range_of
from . import filter_trial
from .c_double import double_fields
from .c_single import SAFETY_FACTOR, ranges_text, single_fields
from .c_text import declarations, signals_text
from .trial import Trial


def check_filter_options(sensor: KalmanFilter, Ts: Any, inputs: Any, jacobians: bool) -> None:
    """Refuse options of `export_c` that conflict with the filter's own period and range."""
    if not math.isclose(period := finite_number(seconds(Ts, "Ts"), "Ts"), sensor.dt):
        raise ValueError(
            f"Ts is {period:g}, but {sensor.name} was made for the period {sensor.dt:g}. Pass "
            "that, or call kalman_filter again."
        )
    given, own = (range_of(sensor._model, each) for each in (inputs, sensor._limits))
    if inputs is not None and not np.array_equal(given, own):  # type: ignore[arg-type]
        raise ValueError(
            "a filter has its own range; leave out inputs, or give it to kalman_filter"
        )
    if jacobians:
        raise ValueError("a filter has no Jacobians to export; leave out jacobians")


def filter_fields(sensor: KalmanFilter, name: str, precision: str) -> dict[str, Any]:
    """The fields that `c_model.c_files` needs to write a filter's header and source.

    The model's own C code, with its Jacobians, is included in the source as private functions.
    """
    sys, own = sensor._model, sensor._recursion
    model_name, start = f"{name}_impl_model", own.start.z[: own.order]
    if precision == "single":
        trial = Trial(sys, sensor.dt, sensor._limits, np.float32, True, "a single-precision filter")
        facts = _single_facts(trial.limits, filter_trial.checked_errors(sensor, trial))
        model, step = single_fields(sys, model_name, trial, True, start), _SINGLE_STEP
    else:
        model = double_fields(sys, model_name, sensor.dt, "export_c", True, start)
        facts, step = _DOUBLE_FACTS, _DOUBLE_STEP
    real, size, uncertain = model["real"], len(own.start.z), len(own.uncertain)
    sizes = {"NX": sys.nstates, "NZ": size, "NE": uncertain, "NS": len(own.sensors)}
    sizes |= {"NI": sys.ninputs, "NU": sys._bilinear.ninputs, "NY": sys.noutputs}
    sizes |= {"PLACES": max(uncertain, 1), "REMAINDERS": model["n"] - sys.nstates}
    # C has no empty arrays, so a filter without uncertain inputs gets one unused entry.
    padding = (0, sizes["PLACES"] - uncertain)
    tables = {
        f"{real} FACTOR[{size * (size + 1) // 2}]": own.start.S[sensor._triangle],
        "int SENSORS[NS]": own.sensors,
        f"{real} NOISE[NS]": own.noise,
        "int UNCERTAIN[PLACES]": np.pad(own.uncertain, padding),
        f"{real} LIMITS[2][PLACES]": np.pad(own.limits, [(0, 0), padding]),
        f"{real} DECAY[1]": own.decay[None],
        f"{real} EXCITATION[NZ]": own.excitation,
        f"{real} BIAS[NY]": own.model_error,
        f"{real} C[NY][NX]": sys._bilinear.C,
    }
    if has_feedthrough := bool(sys._bilinear.D.any() and uncertain):
        tables[f"{real} D[NY][NU]"] = sys._bilinear.D
    fields = {key: model[key] for key in ("real", "f", "status", "period", "direction")}
    fields |= {"name": name, "NAME": name.upper(), "_": f"{name}_impl_", "m_": model["_"]}
    fields |= {"model": model["name"], "MODEL": model["NAME"], "model_states": model["n"]}
    correction = _CORRECTION % (_FEEDTHROUGH * has_feedthrough)
    parts = [_PROTOTYPES, "$body", declarations(sizes, tables), correction]
    text = Template("\n".join([*parts, _PREDICTION, _FUNCTIONS % step]))
    return fields | {
        "body": text.substitute(fields, body=model["body"], model_inputs=sys.ninputs),
        "n": sensor.nstates + sizes["REMAINDERS"],
        "m": sensor.ninputs,
        "p": sensor.noutputs,
        "kind": "Kalman filter",
        "start": "the filter's start, which is zero",
        "signals": signals_text({"u": sensor.input_labels, "y": sensor.output_labels}),
        "facts": facts,
        "prototype": "",
    }


def _single_facts(limits: Array, errors: Array) -> str:
    """The header's text on the input `limits`, and on the measured `errors` of the outputs."""
    listed = "\n".join(
        f" *     y[{k}]  error {SAFETY_FACTOR * error:.2g}" for k, error in enumerate(errors)
    )
    runs = f"{filter_trial.RUNS} runs of {filter_trial.STEPS_PER_RUN} steps"
    return _SINGLE_FACTS.format(ranges_text(limits), SAFETY_FACTOR, runs, listed)


_DOUBLE_FACTS = """\
 * The outputs are the estimates after the readings in u. A reading that is NaN is skipped. Any
 * other input that is not finite sets x to NaN.
"""

_SINGLE_FACTS = """\
 * The outputs are the estimates after the readings in u. A reading that is NaN is skipped. Each
 * call does the same work, and clamps the other inputs to their range:
 *
{}
 *
 * The step returns 0; or 1 if it clamped an input; or 2, with x unchanged, if one is not finite.
 *
 * "error" is {} times the largest difference from the exact filter that was found in
 * {} over that range. It is not a bound.
 *
{}
"""

_PROTOTYPES = """\
/* The functions of the model, which are private to this file. */
#define ${MODEL}_NSTATES $model_states
#define ${MODEL}_NINPUTS $model_inputs
static void ${model}_reset($real *x);
static $status ${model}_step($real *x, const $real *u);
static void ${model}_output(const $real *x, const $real *u, $real *y);
static void ${model}_jacobians(const $real *x, const $real *u, $real *a, $real *b);
"""

_CORRECTION = """
/* The filter's estimate. z is the model's state, followed by the errors of the NE uncertain
 * inputs, and s is a square root of its covariance P = s s'. u is the stated inputs plus their
 * estimated errors, y is the model's outputs, and feedthrough is the derivative of y with
 * respect to the uncertain inputs.
 *
 * In the caller's state x, x[0] is 0 before the first step and 1 afterwards. Then follow z, the
 * lower triangle of s by rows, and the remainders of the model's Kahan summation, if it has any. */
typedef struct {
    $real z[${_}NZ], s[${_}NZ][${_}NZ], u[${_}NI], y[${_}NY], feedthrough[${_}NY][${_}PLACES];
} ${_}estimate;

static $real ${_}clamp($real x, $real low, $real high)
{
    return x < low ? low : x > high ? high : x;
}

/* Clamp the estimated errors so that each uncertain input plus its error stays in its range.
 * Then evaluate u, y and feedthrough at the estimate. */
static void ${_}observe(${_}estimate *e, const $real *stated)
{
    for (int k = 0; k < ${_}NI; k++)
        e->u[k] = stated[k];
    for (int j = 0; j < ${_}NE; j++) {
        const $real low = ${_}LIMITS[0][j], high = ${_}LIMITS[1][j];
        $real *u = e->u + ${_}UNCERTAIN[j], *error = e->z + ${_}NX + j;
        *u = ${_}clamp(*u, low, high);
        *error = ${_}clamp(*error, low - *u, high - *u);
        *u = ${_}clamp(*u + *error, low, high);
        for (int i = 0; i < ${_}NY; i++)
            e->feedthrough[i][j] = 0;%s
    }
    ${model}_output(e->z, e->u, e->y);
}

/* Set h to the gradient of output i with respect to z, and phi to s' h. Return the variance of
 * that output, h' P h = phi' phi. */
static $real ${_}variance($real *h, $real *phi, const ${_}estimate *e, int i)
{
    for (int j = 0; j < ${_}NZ; j++) {
        h[j] = j < ${_}NX ? ${_}C[i][j] : e->feedthrough[i][j - ${_}NX];
        phi[j] = 0;
    }
    for (int j = 0; j < ${_}NZ; j++)
        for (int k = 0; k < ${_}NZ; k++)
            phi[k] += h[j] * e->s[j][k];
    return ${m_}dot(phi, phi, ${_}NZ);
}

/* Measurement update: load the prior from x into e, and correct it with the readings in u, one
 * sensor at a time, by Potter's square-root algorithm. A reading that is not finite gets the
 * weight 0. */
static void ${_}correct(${_}estimate *e, const $real *x, const $real *u)
{
    const int has_begun = x[0] != 0;
    const $real *factor = has_begun ? x + 1 + ${_}NZ : ${_}FACTOR;
    $real start[${MODEL}_NSTATES], h[${_}NZ], phi[${_}NZ], change[${_}NZ];
    ${model}_reset(start);
    for (int i = 0; i < ${_}NZ; i++) {
        e->z[i] = has_begun ? x[1 + i] : i < ${_}NX ? start[i] : 0;
        change[i] = 0;
        for (int j = 0; j < ${_}NZ; j++)
            e->s[i][j] = j <= i ? *factor++ : 0;
    }
    ${_}observe(e, u);
    for (int k = 0; k < ${_}NS; k++) {
        const int i = ${_}SENSORS[k], is_read = ${m_}finite(u + ${_}NI + k);
        const $real total = ${_}variance(h, phi, e, i) + ${_}NOISE[k] * ${_}NOISE[k];
        const $real weight = is_read ? 1 / total : 0;
        const $real share = 1 / (1 + ${_}NOISE[k] / sqrt$f(total));
        const $real *reading = is_read ? u + ${_}NI + k : e->y + i;
        const $real innovation = *reading - e->y[i] - ${m_}dot(h, change, ${_}NZ);
        for (int j = 0; j < ${_}NZ; j++) {
            const $real gain = weight * ${m_}dot(e->s[j], phi, ${_}NZ);
            change[j] += gain * innovation;
            for (int c = 0; c < ${_}NZ; c++)
                e->s[j][c] -= share * gain * phi[c];
        }
    }
    for (int i = 0; i < ${_}NZ; i++)
        e->z[i] += change[i];
    ${_}observe(e, u);
}
"""

#: Inserted into `observe` if D is not zero. It sets column j of feedthrough to D dv/du[k], where k
#: is the index of uncertain input j.
_FEEDTHROUGH = """
        {
            const $real *given = e->u;
            const int k = ${_}UNCERTAIN[j];
            $real dv[${_}NU];
            $direction
            (void)given;
            for (int i = 0; i < ${_}NY; i++)
                e->feedthrough[i][j] = ${m_}dot(${_}D[i], dv, ${_}NU);
        }"""

_PREDICTION = """\
/* Time update of the covariance. With F the Jacobian of the next z, built from the model's
 * Jacobians a and b, the next covariance is F P F' + diag(EXCITATION)^2. Its lower triangular
 * square root is found from [F s, diag(EXCITATION)] by Householder reflections, and is written
 * to triangle by rows. */
static void ${_}propagate($real *triangle, const ${_}estimate *e, const $real *a, const $real *b)
{
    $real moved[${_}NZ][${_}NZ], slopes[${_}NZ];
    for (int i = 0; i < ${_}NX; i++) {
        for (int j = 0; j < ${_}NX; j++)
            slopes[j] = a[i * ${MODEL}_NSTATES + j];
        for (int j = 0; j < ${_}NE; j++)
            slopes[${_}NX + j] = b[i * ${_}NI + ${_}UNCERTAIN[j]];
        for (int c = 0; c < ${_}NZ; c++) {
            $real sum = 0;
            for (int j = 0; j < ${_}NZ; j++)
                sum += slopes[j] * e->s[j][c];
            moved[i][c] = sum;
        }
    }
    for (int i = ${_}NX; i < ${_}NZ; i++)
        for (int c = 0; c < ${_}NZ; c++)
            moved[i][c] = e->s[i][c] - ${_}DECAY[0] * e->s[i][c];
    for (int j = 0; j < ${_}NZ; j++) {
        const $real noise = ${_}EXCITATION[j];
        const $real size = sqrt$f(${m_}dot(moved[j], moved[j], ${_}NZ) + noise * noise);
        triangle[j * (j + 3) / 2] = size;
        for (int i = j + 1; i < ${_}NZ; i++) {
            const $real entry = ${m_}dot(moved[i], moved[j], ${_}NZ) / size;
            const $real share = entry / (size + noise);
            triangle[i * (i + 1) / 2 + j] = entry;
            for (int c = 0; c < ${_}NZ; c++)
                moved[i][c] -= share * moved[j][c];
        }
    }
}

/* Correct the estimate with the readings in u, and then predict x one period ahead. */
static void ${_}advance($real *x, const $real *u)
{
    ${_}estimate e;
    $real next[${MODEL}_NSTATES], *remainders = x + ${NAME}_NSTATES - ${_}REMAINDERS;
    $real a[${MODEL}_NSTATES * ${MODEL}_NSTATES], b[${MODEL}_NSTATES * ${_}NI];
    ${_}correct(&e, x, u);
    for (int i = 0; i < ${MODEL}_NSTATES; i++)
        next[i] = i < ${_}NX ? e.z[i] : remainders[i - ${_}NX];
    ${model}_jacobians(next, e.u, a, b);
    ${model}_step(next, e.u);
    ${_}propagate(x + 1 + ${_}NZ, &e, a, b);
    x[0] = 1;
    for (int i = 0; i < ${_}NZ; i++)
        x[1 + i] = i < ${_}NX ? next[i] : e.z[i] - ${_}DECAY[0] * e.z[i];
    for (int i = 0; i < ${_}REMAINDERS; i++)
        remainders[i] = next[${_}NX + i];
}
"""

_FUNCTIONS = """\
void ${name}_reset($real *x)
{
    for (int i = 0; i < ${NAME}_NSTATES; i++)
        x[i] = 0;
}

%s
void ${name}_output(const $real *x, const $real *u, $real *y)
{
    ${_}estimate e;
    $real h[${_}NZ], phi[${_}NZ];
    ${_}correct(&e, x, u);
    for (int i = 0; i < ${_}NY; i++) {
        y[i] = e.y[i];
        y[${_}NY + i] = sqrt$f(${_}variance(h, phi, &e, i) + ${_}BIAS[i] * ${_}BIAS[i]);
    }
    for (int j = 0; j < ${_}NE; j++)
        y[2 * ${_}NY + j] = e.u[${_}UNCERTAIN[j]] - u[${_}UNCERTAIN[j]];
}
"""

_SINGLE_STEP = """\
int ${name}_step(float *x, const float *u)
{
    float w[${m_}SIZE], clamped[${_}NI], none[${_}NX] = {0.0f};
    const int status = ${m_}read(w, clamped, none, u);
    if (status < 2)
        ${_}advance(x, u);
    return status;
}
"""

_DOUBLE_STEP = """\
void ${name}_step(double *x, const double *u)
{
    ${_}advance(x, u);
    for (int i = 0; !${m_}all_finite(u, ${_}NI) && i < ${NAME}_NSTATES; i++)
        ${m_}set_nan(x + i);
}
"""
