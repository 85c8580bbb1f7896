/* What the passes of a step share. rules.h, which the build writes, has the records and codes. */
#include <stdbool.h>
#include <stdint.h>

#include "rules.h"

enum { MEASURE = 1, ADVANCE = 2 };

/* One sample during one step. */
typedef struct {
    const Job *job;
    int64_t step, head;
    Ledger *ledger;
    double *changes, *gram, *sums; /* `changes` has the ‖Δr‖ of each column */
    void *rows, *out;
    const void *fx, *residual; /* either may be null */
    double trend;

    /* The slots of the live columns, newest first, and what the small solve makes of them. */
    int64_t columns, *slots;
    double *weights, *setbacks, *triangle;

    double residual_unit, size_unit; /* measuring multiplies by these */
    double redamping;                /* how much this step changed the damping */
    bool jumped, finite, valid, improved; /* from the stopping test */
    bool rebase, record, may_jump, departs; /* from the policy */
    bool bypasses_cache;
} Sample;

#define INLINE static inline __attribute__((always_inline))

/* With a NaN these give `b`. */
INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE double square(double a) { return a * a; }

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
