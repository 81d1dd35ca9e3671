/* dx/dt = gain * u - x + load, solved exactly, as a co-simulation FMU of FMI 2 or 3. It fails once x passes 50. */
#include <math.h>
#include <stdlib.h>

enum { U, X, GAIN, LOAD, COUNT };

static void *create(void) {
    double *v = calloc(COUNT, sizeof(double));
    v[GAIN] = 1;
    return v;
}

static int get(double *v, const unsigned *index, size_t n, double *values) {
    for (size_t i = 0; i < n; i++) values[i] = v[index[i]];
    return 0;
}

static int set(double *v, const unsigned *index, size_t n, const double *values) {
    for (size_t i = 0; i < n; i++) v[index[i]] = values[i];
    return 0;
}

static int step(double *v, double duration) {
    double settled = v[GAIN] * v[U] + v[LOAD];
    v[X] = settled + (v[X] - settled) * exp(-duration);
    return v[X] > 50 ? 3 : 0;
}

void *fmi2Instantiate(void) { return create(); }
void fmi2FreeInstance(void *v) { free(v); }
int fmi2GetReal(void *v, const unsigned *index, size_t n, double *values) { return get(v, index, n, values); }
int fmi2SetReal(void *v, const unsigned *index, size_t n, double *values) { return set(v, index, n, values); }
int fmi2DoStep(void *v, double time, double duration) { return step(v, duration); }

void *fmi3InstantiateCoSimulation(void) { return create(); }
void fmi3FreeInstance(void *v) { free(v); }
int fmi3GetFloat64(void *v, const unsigned *index, size_t n, double *values) { return get(v, index, n, values); }
int fmi3SetFloat64(void *v, const unsigned *index, size_t n, double *values) { return set(v, index, n, values); }
int fmi3DoStep(void *v, double time, double duration) { return step(v, duration); }
