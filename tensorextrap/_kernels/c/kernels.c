/* The fused CPU kernels. fused.py checks every pointer and size before it calls them. */
#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "compiler.h"

#define BEYOND_CACHE (64 << 20) /* bytes of history */
#define FEW_COLUMNS 8           /* up to which their setbacks cost less than a further pass */
#define SHORT_ROW 512           /* bytes */

enum { MEASURE = 1, ADVANCE = 2 };

#include "window.h"
#include "stopping.h"
#include "policy.h"
#include "plan.h"
#include "weights.h"
#include "threads.h"
#include "sweep.h"
#include "tables.h"

/* fused.py packs this: one argument is much cheaper for ctypes than nine. */
typedef struct {
    Job *job;
    const void *fx, *residual;
    const double *trend;
    void *out;
    double *sums; /* given only when the two passes are separate calls */
    int64_t step, passes, threads;
    long *verdicts; /* ours: it gets a bit for each one that some sample has, from COUPLED up */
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
EXPORT int64_t tx_step(const char *packed) {
    long verdicts = 0;
    StepCall call = {.verdicts = &verdicts};
    memcpy(&call, packed, offsetof(StepCall, verdicts));
    Job *job = call.job;
    Shift *shift = job->itemsize == sizeof(float) ? step_samples_float : step_samples_double;
    int64_t rows = 2 * (int64_t)smaller(call.step + job->offset, job->mixing.depth) + EXTRA_ROWS;
    if (!share_out(shift, &call, job->batch, job->n, rows, call.threads)) return -1;
    job->least_verdict = STALLED, job->most_verdict = COUPLED;
    for (int verdict = COUPLED; verdict <= STALLED; verdict++) {
        if (!(verdicts >> (verdict - COUPLED) & 1)) continue;
        if (verdict < job->least_verdict) job->least_verdict = verdict;
        job->most_verdict = verdict;
    }
    return 0;
}

/* Returns 0, or -1 if out of memory. `factor` starts as zeros. */
EXPORT int64_t tx_orthogonalize(void *columns, const void *floor, void *factor, int64_t batch,
                                int64_t count, int64_t n, int64_t itemsize, int64_t threads) {
    const QrCall call = {columns, factor, floor, count, n};
    Shift *shift =
        itemsize == sizeof(float) ? orthogonalize_samples_float : orthogonalize_samples_double;
    return share_out(shift, &call, batch, n, count * count, threads) ? 0 : -1;
}

EXPORT const char *tx_features(void) {
    return USES_AVX2() ? "AVX2" : HAS_VECTORS ? "baseline vectors" : "scalars";
}
