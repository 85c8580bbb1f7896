/* One safeguarded Anderson step for the type `real`: measure, decide, move. */

INLINE real *NAME(row)(const Sample *s, int64_t index) {
    return (real *)s->rows + (2 * s->job->mixing.depth + index) * s->job->n;
}

/* What a pass reads of the point, from some entry on. Without a given residual r = f(x) − x. */
typedef struct {
    const real *x, *fx, *residual;
    real damping;
} NAME(Inputs);

INLINE NAME(Inputs) NAME(inputs_at)(const Sample *s, int64_t at) {
    const real *fx = s->fx, *residual = s->residual;
    return (NAME(Inputs)){NAME(row)(s, POINTS + s->step % 2) + at, fx ? fx + at : NULL,
                          residual ? residual + at : NULL, (real)s->ledger->damping};
}

INLINE vector NAME(load_r)(NAME(Inputs) in, int64_t i, int64_t lanes) {
    return in.residual ? load(in.residual + i, lanes) : load(in.fx + i, lanes) - load(in.x + i, lanes);
}

/* The vector whose norm sets the rounding noise of r. */
INLINE vector NAME(load_image)(NAME(Inputs) in, int64_t i, int64_t lanes) {
    return load((in.residual ? in.residual : in.fx) + i, lanes);
}

/* The damped image. Without damping it is f(x) to the last bit. */
INLINE vector NAME(load_g)(NAME(Inputs) in, int64_t i, int64_t lanes) {
    if (in.fx && in.damping == 1) return load(in.fx + i, lanes);
    vector x = load(in.x + i, lanes);
    return x + in.damping * (in.fx ? load(in.fx + i, lanes) - x : load(in.residual + i, lanes));
}

/* The 1-norms or the largest entries of r and of the image, for a stopping test in that norm. */
INLINE void NAME(add_stop_norms)(NAME(Inputs) in, int64_t count, bool peak, double *sums) {
    vector r = {0}, f = {0};
    EACH_VECTOR(count, {
        r = NAME(gather_magnitude)(r, NAME(load_r)(in, i, lanes), peak);
        f = NAME(gather_magnitude)(f, NAME(load_image)(in, i, lanes), peak);
    });
    for (int k = 0; k < LANES; k++) {
        sums[STOP_RESIDUAL] = peak ? larger(sums[STOP_RESIDUAL], r[k]) : sums[STOP_RESIDUAL] + r[k];
        sums[STOP_SIZE] = peak ? larger(sums[STOP_SIZE], f[k]) : sums[STOP_SIZE] + f[k];
    }
}

/* The first pass only reads: squared norms and inner products, in the sample's units. */
CLONED void NAME(measure)(void *task, int64_t start, int64_t stop, double *sums) {
    const Sample *s = task;
    const int64_t n = s->job->n, depth = s->job->mixing.depth, older = s->columns - 1;
    const real unit = s->residual_unit, size_unit = s->size_unit;
    const double norm = s->job->stopping.norm;
    double *with_r = sums + NORMS, *with_change = with_r + depth, *g_with_r = with_change + depth;
    real residual[TILE] __attribute__((aligned(64))), change[TILE] __attribute__((aligned(64)));

    for (int64_t at = start; at < stop; at += TILE) {
        const int64_t count = stop - at < TILE ? stop - at : TILE;
        const NAME(Inputs) in = NAME(inputs_at)(s, at);
        const real *last_r = NAME(row)(s, LAST_R) + at, *last_g = NAME(row)(s, LAST_G) + at;
        const real *delta_r = (const real *)s->rows + at, *delta_g = delta_r + depth * n;
        vector rr = {0}, ff = {0}, dd = {0}, dr = {0}, gg = {0}, gr = {0};
        EACH_VECTOR(count, {
            vector f = NAME(load_image)(in, i, lanes), r = NAME(load_r)(in, i, lanes);
            vector d = older < 0 ? (vector){0} : (r - load(last_r + i, lanes)) * unit;
            r *= unit, f *= size_unit;
            rr += r * r, ff += f * f, dd += d * d, dr += d * r;
            store(residual + i, r, LANES), store(change + i, d, LANES);
        });
        sums[RESIDUAL] += total(rr), sums[SIZE] += total(ff), sums[CHANGE] += total(dd);
        if (norm != 2) NAME(add_stop_norms)(in, count, norm > 2, sums);
        if (older < 0) continue;
        with_r[s->head] += total(dr);
        NAME(add_dots)(delta_r, n, s->slots + 1, older, count, residual, with_r, change, with_change);
        if (!is_directed(s)) continue;
        EACH_VECTOR(count, {
            vector g = (NAME(load_g)(in, i, lanes) - load(last_g + i, lanes)) * unit;
            gg += g * g, gr += g * load(residual + i, LANES);
        });
        sums[SHIFT] += total(gg), g_with_r[s->head] += total(gr);
        NAME(add_dots)(delta_g, n, s->slots + 1, older, count, residual, g_with_r, NULL, NULL);
    }
}

/* The second pass records the new column and writes the next point, to us and to the caller. */
CLONED void NAME(move)(void *task, int64_t start, int64_t stop, double *no_sums) {
    const Sample *s = task;
    const int64_t n = s->job->n, depth = s->job->mixing.depth;
    const int move = (int)s->ledger->move;
    const real scale = s->record ? 1 / s->sums[CHANGE] : 0, redamping = s->redamping;
    const bool record = s->record, rebase = s->rebase, bypass = s->bypasses_cache;
    const real newest = move == JUMP ? s->weights[0] : 0;
    real image[TILE] __attribute__((aligned(64))), shift[TILE] __attribute__((aligned(64)));

    for (int64_t at = start; at < stop; at += TILE) {
        const int64_t count = stop - at < TILE ? stop - at : TILE;
        const NAME(Inputs) in = NAME(inputs_at)(s, at);
        real *x = NAME(row)(s, POINTS + s->step % 2) + at, *departure = NAME(row)(s, DEPARTURE) + at;
        real *next = NAME(row)(s, POINTS + 1 - s->step % 2) + at, *out = (real *)s->out + at;
        real *last_r = NAME(row)(s, LAST_R) + at, *last_g = NAME(row)(s, LAST_G) + at;
        real *delta_r = (real *)s->rows + at, *delta_g = delta_r + depth * n;
        real *new_r = delta_r + s->head * n, *new_g = delta_g + s->head * n;
        if (redamping != 0)
            EACH_VECTOR(count, {
                vector g = load(last_g + i, lanes) + redamping * load(last_r + i, lanes);
                store(last_g + i, g, lanes);
            });
        if (move == STEP || move >= JUMP)
            EACH_VECTOR(count, {
                vector r = NAME(load_r)(in, i, lanes), g = NAME(load_g)(in, i, lanes);
                vector column = (g - load(last_g + i, lanes)) * scale;
                if (record) {
                    NAME(put)(new_r + i, (r - load(last_r + i, lanes)) * scale, lanes, bypass);
                    NAME(put)(new_g + i, column, lanes, bypass);
                }
                if (rebase && depth > 0) store(last_r + i, r, lanes);
                if (rebase) store(last_g + i, g, lanes);
                store(image + i, g, LANES), store(shift + i, newest * column, LANES);
            });
        if (s->departs) memcpy(departure, x, count * sizeof(real));
        if (!s->improved) memcpy(x, next, count * sizeof(real)); /* x now keeps the best point */
        if (move == JUMP)
            NAME(add_rows)(shift, delta_g, n, s->slots + 1, s->weights + 1, s->columns - 1, count);
        if (move == ZERO) memset(image, 0, sizeof image);
        const real *source = move == UNDO       ? last_g
                             : move == FALLBACK ? departure
                             : move == BEST     ? x
                                                : image;
        EACH_VECTOR(count, {
            vector v = load(source + i, lanes);
            if (move == JUMP) v -= load(shift + i, LANES);
            NAME(put)(next + i, v, lanes, bypass), store(out + i, v, lanes);
        });
    }
    if (bypass) FINISH_BYPASS();
}

/* Powers of two that bring the largest entries of r and of the image near one. */
static void NAME(choose_units)(Sample *s) {
    double peaks[NORMS] = {0};
    NAME(add_stop_norms)(NAME(inputs_at)(s, 0), s->job->n, true, peaks);
    s->residual_unit = ldexp(1, -ilogb(smaller(larger(peaks[STOP_RESIDUAL], TINY), 1 / TINY)));
    s->size_unit = ldexp(1, -ilogb(smaller(larger(peaks[STOP_SIZE], TINY), 1 / TINY)));
}

INLINE bool NAME(is_safe_square)(double square) { return square > sqrt(TINY) && square < 1 / TINY; }

/* Fill the sums as portable.py's `measure` does. */
INLINE void NAME(measure_sample)(Sample *s, const Crew *crew) {
    const int64_t depth = s->job->mixing.depth, count = NORMS + 3 * depth;
    const double norm = s->job->stopping.norm;
    double *sums = s->sums, *dots = sums + NORMS;
    list_columns(s, s->ledger->verdict == RUNNING ? s->ledger->length : 0);
    s->residual_unit = s->size_unit = 1;
    sweep(crew, NAME(measure), s, sums, count);
    if (!NAME(is_safe_square)(sums[RESIDUAL]) || !NAME(is_safe_square)(sums[SIZE])) {
        NAME(choose_units)(s);
        sweep(crew, NAME(measure), s, sums, count);
    }
    double undo = 1 / s->residual_unit, change = sqrt(sums[CHANGE]);
    double per_change = change > 0 ? 1 / change : 0;
    sums[RESIDUAL] = sqrt(sums[RESIDUAL]) * undo;
    sums[SIZE] = sqrt(sums[SIZE]) / s->size_unit;
    sums[CHANGE] = change * undo;
    sums[SHIFT] = sqrt(sums[SHIFT]) * undo;
    for (int k = RESIDUAL; k <= SIZE; k++) {
        double *stop = sums + STOP_RESIDUAL + k;
        if (norm > 2 && chunks_of(crew->n) > 1) *stop = largest_part(crew, STOP_RESIDUAL + k, count);
        if (norm == 2 || isnan(sums[k])) *stop = sums[k];
    }
    for (int64_t i = 0; i < s->columns; i++) {
        int64_t slot = s->slots[i];
        double factor = i == 0 ? undo * per_change : undo;
        dots[slot] *= factor, dots[depth + slot] *= per_change, dots[2 * depth + slot] *= factor;
    }
}

CLONED bool NAME(step_samples)(const void *task, int64_t start, int64_t stop, int64_t threads) {
    const StepCall *call = task;
    Job *job = call->job;
    const int64_t n = job->n, depth = job->mixing.depth, count = NORMS + 3 * depth;
    double *scratch = malloc(sizeof(double) * ((1 + chunks_of(n)) * count + (4 + depth) * depth));
    if (!scratch) return false;
    Sample s = {.job = job, .step = call->step, .weights = scratch + count};
    s.head = s.step > 0 && depth > 0 ? (s.step + job->offset - 1) % depth : 0;
    s.bypasses_cache = n % LANES == 0 && (uintptr_t)job->rows % sizeof(vector) == 0 &&
                       job->batch * n * (2 * depth + EXTRA_ROWS) * sizeof(real) > BEYOND_CACHE;
    s.slots = (int64_t *)(s.weights + depth);
    s.setbacks = s.weights + 2 * depth;
    s.triangle = s.weights + 3 * depth;
    const Crew crew = {n, threads, s.triangle + (depth + 1) * depth};
    double least = STALLED, most = COUPLED;

    for (int64_t turn = start; turn < stop; turn++) {
        /* Every other step runs backward, to begin with the samples that are still in cache. */
        const int64_t b = s.step % 2 ? start + stop - 1 - turn : turn;
        s.ledger = (Ledger *)((double *)job->table + b * (sizeof(Ledger) / sizeof(double) + depth));
        s.changes = (double *)(s.ledger + 1);
        s.gram = (double *)job->gram + b * depth * depth;
        s.sums = call->sums ? call->sums + b * count : scratch;
        s.rows = (real *)job->rows + b * (2 * depth + EXTRA_ROWS) * n;
        s.fx = call->fx ? (const real *)call->fx + b * n : NULL;
        s.residual = call->residual ? (const real *)call->residual + b * n : NULL;
        s.trend = call->trend ? call->trend[b] : 0;
        if (call->passes & MEASURE) NAME(measure_sample)(&s, &crew);
        if (call->passes & ADVANCE) {
            s.out = (real *)call->out + b * n;
            if (plan_move(&s, TINY)) plan_jump(&s, find_weights(&s, ROUNDOFF));
            close_plan(&s);
            if (job->weights) publish_weights(&s, (double *)job->weights + b * depth);
            sweep(&crew, NAME(move), &s, NULL, 0);
        }
        least = smaller(least, s.ledger->verdict), most = larger(most, s.ledger->verdict);
    }
    /* Each thread sums up its own, so that no ledger has to move to another core's cache. */
#pragma omp critical
    {
        job->least_verdict = smaller(job->least_verdict, least);
        job->most_verdict = larger(job->most_verdict, most);
    }
    free(scratch);
    return true;
}
