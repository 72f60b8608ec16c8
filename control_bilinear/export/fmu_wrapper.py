"""The FMI 2.0 functions around the exact step. They spell out the standard's types, which are
plain C ones, so that they compile without its headers."""

WRAPPER = """\
/* FMI 2.0 co-simulation of the model in $name.c. Written by control_bilinear. */
#include <stdlib.h>
#include <string.h>

#include "$name.c"

#ifndef FMI2_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX
#endif
#define PASTE(a, b) a##b
#define NAMED(a, b) PASTE(a, b)
#ifdef _WIN32
#define FMI(type, function) __declspec(dllexport) type NAMED(FMI2_FUNCTION_PREFIX, function)
#else
#define FMI(type, function) \\
    __attribute__((visibility("default"))) type NAMED(FMI2_FUNCTION_PREFIX, function)
#endif

enum { FMI_OK, FMI_WARNING, FMI_DISCARD, FMI_ERROR, CO_SIMULATION = 1 };
/* A value reference counts through the inputs, the states and the outputs. */
enum { STATES = ${NAME}_NINPUTS, OUTPUTS = STATES + ${NAME}_NSTATES };
enum { ALL = OUTPUTS + ${NAME}_NOUTPUTS };

/* fmi2CallbackFunctions */
typedef struct {
    void (*logger)(void *, const char *, int, const char *, const char *, ...);
    void (*unused[3])(void);
    void *environment;
} callbacks;

typedef struct { double values[ALL]; callbacks host; char *name; } instance;

static int fail(instance *c, const char *message)
{
    if (c->host.logger)
        c->host.logger(c->host.environment, c->name, FMI_ERROR, "logStatusError", message);
    return FMI_ERROR;
}

FMI(int, fmi2Reset)(instance *c)
{
    static const double inputs[] = $inputs;
    memcpy(c->values, inputs, sizeof inputs);
    ${name}_reset(c->values + STATES);
    return FMI_OK;
}

FMI(void *, fmi2Instantiate)(const char *name, int type, const char *guid, const char *resources,
    const callbacks *host, int visible, int logging)
{
    instance *c;
    (void)resources, (void)visible, (void)logging;
    if (!name || !guid || !host || type != CO_SIMULATION || strcmp(guid, "$guid"))
        return NULL;
    if (!(c = calloc(1, sizeof *c + strlen(name) + 1)))
        return NULL;
    c->host = *host;
    c->name = strcpy((char *)(c + 1), name);
    NAMED(FMI2_FUNCTION_PREFIX, fmi2Reset)(c);
    return c;
}

FMI(void, fmi2FreeInstance)(instance *c) { free(c); }

FMI(int, fmi2GetReal)(instance *c, const unsigned *references, size_t count, double *values)
{
    ${name}_output(c->values + STATES, c->values, c->values + OUTPUTS);
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= ALL)
            return fail(c, "there is no such variable");
        values[i] = c->values[references[i]];
    }
    return FMI_OK;
}

FMI(int, fmi2SetReal)(instance *c, const unsigned *references, size_t count, const double *values)
{
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= OUTPUTS)
            return fail(c, "only inputs and states can be set");
        c->values[references[i]] = values[i];
    }
    return FMI_OK;
}

FMI(int, fmi2DoStep)(instance *c, double time, double step, int final)
{
    double x[${NAME}_NSTATES];
    (void)time, (void)final;
    if (!(step >= 0.0))
        return fail(c, "the communication step must not be negative");
    memcpy(x, c->values + STATES, sizeof x);
    ${name}_impl_advance(x, c->values, step / ${NAME}_TS);
    for (int i = 0; i < ${NAME}_NSTATES; i++)
        if (!isfinite(x[i]))
            return fail(c, "an input, a formula or the next state is not finite");
    memcpy(c->values + STATES, x, sizeof x);
    return FMI_OK;
}

FMI(const char *, fmi2GetTypesPlatform)(void) { return "default"; }
FMI(const char *, fmi2GetVersion)(void) { return "2.0"; }

/* The other functions have nothing to do, or concern what this model does not have. */
#define IDLE(function) FMI(int, function)(instance *c, ...) { (void)c; return FMI_OK; }
#define ABSENT(function) FMI(int, function)(instance *c, ...) { return fail(c, "no " #function); }
#define EMPTY(function) FMI(int, function)(instance *c, const unsigned *references, size_t count, \\
    ...) { (void)references; return count ? fail(c, "all variables are real") : FMI_OK; }

IDLE(fmi2SetDebugLogging) IDLE(fmi2SetupExperiment) IDLE(fmi2Terminate)
IDLE(fmi2EnterInitializationMode) IDLE(fmi2ExitInitializationMode)
EMPTY(fmi2GetInteger) EMPTY(fmi2GetBoolean) EMPTY(fmi2GetString)
EMPTY(fmi2SetInteger) EMPTY(fmi2SetBoolean) EMPTY(fmi2SetString)
ABSENT(fmi2GetFMUstate) ABSENT(fmi2SetFMUstate) ABSENT(fmi2FreeFMUstate) ABSENT(fmi2CancelStep)
ABSENT(fmi2SerializedFMUstateSize) ABSENT(fmi2SerializeFMUstate) ABSENT(fmi2DeSerializeFMUstate)
ABSENT(fmi2GetDirectionalDerivative) ABSENT(fmi2SetRealInputDerivatives)
ABSENT(fmi2GetRealOutputDerivatives) ABSENT(fmi2GetStatus) ABSENT(fmi2GetRealStatus)
ABSENT(fmi2GetIntegerStatus) ABSENT(fmi2GetBooleanStatus) ABSENT(fmi2GetStringStatus)
"""
