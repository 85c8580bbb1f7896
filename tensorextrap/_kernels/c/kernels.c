/* The fused CPU kernels. fused.py checks every pointer and size before it calls them. */
#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef __SSE2__
#include <emmintrin.h>
#define FINISH_BYPASS() _mm_sfence()
#else
#define FINISH_BYPASS()
#endif
#define BEYOND_CACHE (64 << 20) /* bytes of history */

#define INLINE static inline __attribute__((always_inline))

/* The loader picks the AVX2 or the baseline copy of each such function. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define HAS_CLONES 1
#if __GNUC__ >= 12
#define CLONED static __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define CLONED static __attribute__((target_clones("avx2", "default")))
#endif
#else
#define CLONED static
#endif

enum { MEASURE = 1, ADVANCE = 2 };

#include "window.h"
#include "stopping.h"
#include "policy.h"
#include "plan.h"
#include "weights.h"
#include "sweep.h"
#include "tables.h"

typedef struct {
    Job *job;
    const void *fx, *residual;
    const double *trend;
    void *out;
    double *sums; /* given only when the two passes are separate calls */
    int64_t step, passes;
} StepCall;

typedef struct {
    void *columns, *factor;
    const void *floor;
    int64_t count, n;
} QrCall;

/* The columns of one sample that are still to be orthogonalised, and their row of the factor. */
typedef struct {
    void *columns;
    const void *row;
    const int64_t *slots;
    int64_t count, n;
} Panel;

#define real float
#define NAME(name) name##_float
#define ROUNDOFF ((double)FLT_EPSILON)
#define TINY ((double)FLT_MIN)
#include "vectors.h"
#include "step.h"
#include "qr.h"
#undef real
#undef NAME
#undef ROUNDOFF
#undef TINY

#define real double
#define NAME(name) name##_double
#define ROUNDOFF DBL_EPSILON
#define TINY DBL_MIN
#include "vectors.h"
#include "step.h"
#include "qr.h"

/* Returns 0, or -1 if out of memory. */
int64_t tx_step(Job *job, const void *fx, const void *residual, const double *trend, void *out,
                double *sums, int64_t step, int64_t passes, int64_t threads) {
    const StepCall call = {job, fx, residual, trend, out, sums, step, passes};
    Shift *shift = job->itemsize == sizeof(float) ? step_samples_float : step_samples_double;
    int64_t rows = 2 * (int64_t)smaller(step + job->offset, job->mixing.depth) + EXTRA_ROWS;
    job->least_verdict = STALLED, job->most_verdict = COUPLED;
    return share_out(shift, &call, job->batch, job->n, rows, threads) ? 0 : -1;
}

/* Returns 0, or -1 if out of memory. `factor` starts as zeros. */
int64_t tx_orthogonalize(void *columns, const void *floor, void *factor, int64_t batch,
                         int64_t count, int64_t n, int64_t itemsize, int64_t threads) {
    const QrCall call = {columns, factor, floor, count, n};
    Shift *shift =
        itemsize == sizeof(float) ? orthogonalize_samples_float : orthogonalize_samples_double;
    return share_out(shift, &call, batch, n, count * count, threads) ? 0 : -1;
}

const char *tx_features(void) {
#ifdef _OPENMP
#define THREADS "OpenMP"
#else
#define THREADS "one thread"
#endif
#ifdef HAS_CLONES
    if (__builtin_cpu_supports("avx2")) return "AVX2, " THREADS;
#endif
    return "baseline vectors, " THREADS;
}
