/* dx/dt = gain * u - x + load, solved exactly, as a co-simulation FMU of FMI 2 or 3. It fails once x passes 50,
   and fatally once x is below -50.

   Any other value reference is a plain store of any type, and the one 16 above it shows what was set. Calls
   that the standard forbids are errors. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { U, X, GAIN, LOAD, SHORTEST, LONGEST, SIZE, TIME, COUNT = 16, WIDTH = 8, ERROR = 3, FATAL };

typedef struct {
    double v[COUNT][WIDTH];
    bool configuring;
} Lag;

static void *create(void) {
    Lag *lag = calloc(1, sizeof(Lag));
    *lag->v[GAIN] = 1;
    *lag->v[SHORTEST] = 1e9;
    return lag;
}

static int step(Lag *lag, double time, double duration) {
    double(*v)[WIDTH] = lag->v, settled = *v[GAIN] * *v[U] + *v[LOAD];
    if (duration <= 0 || fabs(time - *v[TIME]) > 1e-9 * duration) return ERROR;
    *v[TIME] = time + duration;
    *v[SHORTEST] = fmin(*v[SHORTEST], duration);
    *v[LONGEST] = fmax(*v[LONGEST], duration);
    *v[X] = settled + (*v[X] - settled) * exp(-duration);
    return *v[X] > 50 ? ERROR : *v[X] < -50 ? FATAL : 0;
}

#define FMI2(name, type) \
    int fmi2Get##name(Lag *lag, const unsigned *index, size_t n, type *values) { \
        for (size_t i = 0; i < n; i++) values[i] = *lag->v[index[i] % COUNT]; \
        return 0; \
    } \
    int fmi2Set##name(Lag *lag, const unsigned *index, size_t n, const type *values) { \
        for (size_t i = 0; i < n; i++) *lag->v[index[i]] = values[i]; \
        return 0; \
    }

#define FMI3(name, type) \
    int fmi3Get##name(Lag *lag, const unsigned *index, size_t n, type *values, size_t size) { \
        for (size_t i = 0; i < size; i++) values[i] = lag->v[*index % COUNT][i]; \
        return n == 1 ? 0 : ERROR; \
    } \
    int fmi3Set##name(Lag *lag, const unsigned *index, size_t n, const type *values, size_t size) { \
        for (size_t i = 0; i < size; i++) lag->v[*index][i] = values[i]; \
        return n == 1 && lag->configuring == (*index == SIZE) ? 0 : ERROR; \
    }

FMI2(Real, double) FMI2(Integer, int) FMI2(Boolean, int)
FMI3(Float64, double) FMI3(Int32, int32_t) FMI3(Int64, int64_t) FMI3(UInt64, uint64_t) FMI3(Boolean, bool)

/* Text is stored as its length. */
static int measure(Lag *lag, const unsigned *index, const char **text) {
    *lag->v[*index] = strlen(*text);
    return 0;
}

void *fmi2Instantiate(void) { return create(); }
void fmi2FreeInstance(Lag *lag) { free(lag); }
int fmi2SetString(Lag *lag, const unsigned *index, size_t n, const char **text) { return measure(lag, index, text); }
int fmi2DoStep(Lag *lag, double time, double duration) { return step(lag, time, duration); }

void *fmi3InstantiateCoSimulation(void) { return create(); }
void fmi3FreeInstance(Lag *lag) { free(lag); }
int fmi3SetString(Lag *lag, const unsigned *index, size_t n, const char **text) { return measure(lag, index, text); }
int fmi3DoStep(Lag *lag, double time, double duration) { return step(lag, time, duration); }
int fmi3EnterConfigurationMode(Lag *lag) { return lag->configuring = true, 0; }
int fmi3ExitConfigurationMode(Lag *lag) { return lag->configuring = false, 0; }
