/* What the passes of a step share. rules.h, which the build writes, has the records and codes.
   This file, stopping.h, policy.h and plan.h are also compiled as CUDA C++, with no system
   headers. Whoever includes them supplies bool, int64_t, the mathematical functions and INLINE. */
#include "rules.h"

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
    bool bypasses_cache, has_setbacks, has_shift; /* on the CPU; step.h explains them */
} Sample;

/* With a NaN these give `b`. */
INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE double square(double a) { return a * a; }
