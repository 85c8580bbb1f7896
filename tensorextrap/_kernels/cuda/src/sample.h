/* Where the buffers keep each sample. */

template <class T> INLINE T *part(void *buffer, int64_t b, int64_t length) {
    return (T *)buffer + b * length;
}

INLINE int64_t sum_count(const Call &call) { return NORMS + 3 * call.job.mixing.depth; }

/* The step number lives on the device, so that the same launch serves every step. */
INLINE Sample sample_of(const Call &call, int64_t b) {
    const Job &job = call.job;
    const int64_t depth = job.mixing.depth;
    Sample s = {};
    s.job = &job;
    s.step = *part<int64_t>(call.steps, b, 1);
    s.head = s.step > 0 && depth > 0 ? (s.step + job.offset - 1) % depth : 0;
    s.ledger = (Ledger *)part<double>(job.table, b, sizeof(Ledger) / sizeof(double) + depth);
    s.changes = (double *)(s.ledger + 1);
    s.gram = part<double>(job.gram, b, depth * depth);
    s.sums = part<double>(call.sums, b, sum_count(call));
    s.slots = part<int64_t>(call.slots, b, depth);
    s.weights = part<double>(call.solution, b, 2 * depth);
    s.setbacks = s.weights + depth;
    return s;
}

/* How many slots, from the head backward, the first pass must measure. */
INLINE int ages_of(const Sample &s) {
    const int length = s.ledger->verdict == RUNNING ? (int)s.ledger->length : 0;
    return length < s.job->mixing.depth ? length : s.job->mixing.depth;
}

INLINE int64_t slot_of(const Sample &s, int age) {
    return s.head - age + (age > s.head ? s.job->mixing.depth : 0);
}

/* What the plan tells the second pass, which then needs no double precision. */
struct Orders {
    real damping, redamping, scale;
    int move, head, columns;
    bool record, rebase, departs, improved;
};
static_assert(sizeof(Orders) <= ORDER_WORDS * sizeof(double), "launches.py must make more room");

INLINE Orders &orders_of(const Call &call, int64_t b) {
    return *(Orders *)part<double>(call.orders, b, ORDER_WORDS);
}

/* The long vectors of a sample. */
struct Rows {
    int64_t n;
    real *delta_r, *delta_g, *last_r, *last_g, *departure, *point, *best;
    const real *fx, *residual; /* either may be null */

    DEVICE Rows(const Call &call, int64_t b) : n(call.job.n) {
        const int64_t depth = call.job.mixing.depth;
        delta_r = part<real>(call.job.rows, b, (2 * depth + EXTRA_ROWS) * n);
        delta_g = delta_r + depth * n;
        real *extra = delta_g + depth * n;
        last_r = extra + LAST_R * n, last_g = extra + LAST_G * n, departure = extra + DEPARTURE * n;
        point = extra + (POINTS + call.turn) * n, best = extra + (POINTS + 1 - call.turn) * n;
        fx = call.fx ? part<real>(call.fx, b, n) : nullptr;
        residual = call.residual ? part<real>(call.residual, b, n) : nullptr;
    }
};

/* The evaluated point. Without a given residual r = f(x) − x, and without damping g is f(x). */
struct Evaluation {
    Vector r, g, image; /* the norm of `image` sets the rounding noise of r */

    DEVICE Evaluation(const Rows &rows, const Tile &tile, const Vector &x, real damping) {
        const Vector fx = rows.fx ? tile.load(rows.fx) : x;
        r = rows.residual ? tile.load(rows.residual) : fx - x;
        image = rows.residual ? r : fx;
        g = rows.fx && damping == 1 ? fx : x + damping * (rows.fx ? fx - x : r);
    }
};
