"""C templates for an FMU: the FMI 2.0 functions that wrap the exact step, and their types."""

WRAPPER = """\
/* FMI 2.0 co-simulation of the model in $name.c. Written by control_bilinear. */
#include <stdlib.h>
#include <string.h>

/* The importing tool supplies fmi2Functions.h. For static linking, that header puts this prefix
 * on each function's name. */
#ifndef FMI2_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX ${stem}_
#endif
#include "fmi2Functions.h"

#include "$name.c"

/* A value reference is an index into the inputs, then the states, then the outputs. STATES and
 * OUTPUTS are the first indices of their groups. */
enum { STATES = ${NAME}_NINPUTS, OUTPUTS = STATES + ${NAME}_NSTATES };
enum { ALL = OUTPUTS + ${NAME}_NOUTPUTS };

typedef struct {
    double values[ALL];
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    const char *name;
} instance;

static fmi2Status fail(fmi2Component c, const char *message)
{
    const instance *m = (const instance *)c;
    if (m && m->logger)
        m->logger(m->environment, m->name, fmi2Error, "$category", message);
    return fmi2Error;
}

const char *fmi2GetTypesPlatform(void) { return "default"; }
const char *fmi2GetVersion(void) { return "2.0"; }

fmi2Status fmi2Reset(fmi2Component c)
{
    static const double inputs[] = $inputs;
    memcpy(((instance *)c)->values, inputs, sizeof inputs);
    ${name}_reset(((instance *)c)->values + STATES);
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid,
    fmi2String resources, const fmi2CallbackFunctions *host, fmi2Boolean visible,
    fmi2Boolean logging)
{
    instance draft = {{0.0}, NULL, NULL, NULL}, *m = NULL;
    (void)resources, (void)visible, (void)logging;
    if (!host)
        return NULL;
    draft.logger = host->logger;
    draft.environment = host->componentEnvironment;
    draft.name = name ? name : "";
    if (!*draft.name)
        fail(&draft, "the instance needs a name");
    else if (type != fmi2CoSimulation)
        fail(&draft, "this FMU is for co-simulation only");
    else if (!guid || strcmp(guid, "$guid"))
        fail(&draft, "the GUID is not that of this binary, which belongs to another export");
    else if (!(m = (instance *)malloc(sizeof *m + strlen(name) + 1)))
        fail(&draft, "there is no memory for the instance");
    else {
        *m = draft;
        m->name = strcpy((char *)(m + 1), name);
        fmi2Reset(m);
    }
    return m;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

/* The FMU logs only errors, and logs them whether or not logging is switched on. */
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count,
    const fmi2String categories[])
{
    (void)on;
    for (size_t i = 0; i < count; i++)
        if (!categories[i] || strcmp(categories[i], "$category"))
            return fail(c, "the only log category is $category");
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
    fmi2Real values[])
{
    double *own = ((instance *)c)->values;
    ${name}_output(own + STATES, own, own + OUTPUTS);
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= ALL)
            return fail(c, "there is no such variable");
        values[i] = own[references[i]];
        if (references[i] >= OUTPUTS && !${name}_impl_finite(values + i))
            return fail(c, "an output is not finite at the present inputs; set those first");
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
    const fmi2Real values[])
{
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= OUTPUTS)
            return fail(c, "only inputs and states can be set");
        ((instance *)c)->values[references[i]] = values[i];
    }
    return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean is_final)
{
    double x[${NAME}_NSTATES], *own = ((instance *)c)->values;
    (void)time, (void)is_final;
    if (!${name}_impl_finite(&step) || step < 0.0)
        return fail(c, "the communication step must be finite, and not negative");
    memcpy(x, own + STATES, sizeof x);
    ${name}_impl_advance(x, own, step / ${NAME}_TS);
    for (int i = 0; i < ${NAME}_NSTATES; i++)
        if (!${name}_impl_finite(x + i))
            return fail(c, "an input, a formula or the next state is not finite");
    memcpy(own + STATES, x, sizeof x);
    return fmi2OK;
}

/* A saved state is a copy of all values. If *state already points to a saved state, that memory
 * is reused. */
fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    if (!state || !(*state || (*state = malloc(ALL * sizeof(double)))))
        return fail(c, "there is no place for the state");
    memcpy(*state, ((instance *)c)->values, ALL * sizeof(double));
    return fmi2OK;
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state)
{
    if (!state)
        return fail(c, "the state is a null pointer");
    memcpy(((instance *)c)->values, state, ALL * sizeof(double));
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    (void)c;
    if (state) {
        free(*state);
        *state = NULL;
    }
    return fmi2OK;
}

/* The remaining FMI functions have nothing to do, or concern features that this FMU lacks. */
$others"""

_VARIABLES = "const fmi2ValueReference *references, size_t count"
_TYPES = ("Integer", "Boolean", "String")
#: The FMI functions that are only stubs, grouped by the C expression that they return. Each name
#: maps to the function's parameters after the first one, which is the instance.
_OTHERS = {
    "fmi2OK": {
        "SetupExperiment": "fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start, "
        "fmi2Boolean has_stop, fmi2Real stop",
        **dict.fromkeys(["EnterInitializationMode", "ExitInitializationMode", "Terminate"], ""),
    },
    'count ? fail(c, "all variables are real") : fmi2OK': {
        **{f"Get{kind}": f"{_VARIABLES}, fmi2{kind} *values" for kind in _TYPES},
        **{f"Set{kind}": f"{_VARIABLES}, const fmi2{kind} *values" for kind in _TYPES},
    },
    "fmi2Discard": {  # FMI's return value for a status that is not available
        f"Get{kind}Status": f"const fmi2StatusKind kind, fmi2{kind or 'Status'} *value"
        for kind in ("", "Real", *_TYPES)
    },
    'fail(c, "this FMU has no fmi2{}")': {
        "CancelStep": "",
        "SerializedFMUstateSize": "fmi2FMUstate state, size_t *size",
        "SerializeFMUstate": "fmi2FMUstate state, fmi2Byte *bytes, size_t size",
        "DeSerializeFMUstate": "const fmi2Byte *bytes, size_t size, fmi2FMUstate *state",
        "GetDirectionalDerivative": f"{_VARIABLES}, const fmi2ValueReference *knowns, "
        "size_t known, const fmi2Real *seed, fmi2Real *slopes",
        "SetRealInputDerivatives": f"{_VARIABLES}, const fmi2Integer *orders, "
        "const fmi2Real *values",
        "GetRealOutputDerivatives": f"{_VARIABLES}, const fmi2Integer *orders, fmi2Real *values",
    },
}


def other_functions() -> str:
    """C definitions of the stubs in `_OTHERS`, each with the signature of the FMI standard."""
    texts = []
    for result, functions in _OTHERS.items():
        for name, given in functions.items():
            parameters = ", ".join(filter(None, ["fmi2Component c", given]))
            used = ", ".join(f"(void){p.split()[-1].lstrip('*')}" for p in parameters.split(", "))
            body = f"    {used};\n    return {result.format(name)};"
            texts.append(f"fmi2Status fmi2{name}({parameters})\n{{\n{body}\n}}\n")
    return "\n".join(texts)


#: A minimal replacement for fmi2Functions.h, with which the FMU's own binary is compiled. It
#: ignores FMI2_FUNCTION_PREFIX, as the functions of a shared library have no prefix.
DECLARATIONS = """\
#include <stddef.h>
typedef void *fmi2Component, *fmi2ComponentEnvironment, *fmi2FMUstate;
typedef unsigned fmi2ValueReference;
typedef double fmi2Real;
typedef int fmi2Integer, fmi2Boolean;
typedef char fmi2Byte;
typedef const char *fmi2String;
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef enum { fmi2DoStepStatus } fmi2StatusKind;
typedef void (*fmi2CallbackLogger)(void *, fmi2String, fmi2Status, fmi2String, fmi2String, ...);
typedef struct {
    fmi2CallbackLogger logger;
    void (*unused[3])(void);
    fmi2ComponentEnvironment componentEnvironment;
} fmi2CallbackFunctions;
#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif
"""
