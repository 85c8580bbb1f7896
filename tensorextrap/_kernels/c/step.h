/* One safeguarded Anderson step for the type `real`: measure, decide, move. */

INLINE real *NAME(row)(const Sample *s, int64_t index) {
    return (real *)s->rows + (2 * s->job->mixing.depth + index) * s->job->n;
}

/* What a pass reads of the point, from some entry on. Without a given residual r = f(x) − x. */
typedef struct {
    const real *x, *fx, *residual;
    real damping;
    bool usual; /* known at compile time to be an undamped f(x), and nothing else */
} NAME(Inputs);

INLINE bool NAME(is_usual)(const Sample *s) { return !s->residual && s->ledger->damping == 1; }

INLINE NAME(Inputs) NAME(inputs_at)(const Sample *s, int64_t at, bool usual) {
    const real *fx = s->fx, *residual = usual ? NULL : s->residual;
    return (NAME(Inputs)){NAME(row)(s, POINTS + s->step % 2) + at, fx ? fx + at : NULL,
                          residual ? residual + at : NULL, (real)s->ledger->damping, usual};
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
    if (in.usual || (in.fx && in.damping == 1)) return load(in.fx + i, lanes);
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
        double *residual = sums + STOP_RESIDUAL, *size = sums + STOP_SIZE;
        *residual = peak ? larger(*residual, LANE(r, k)) : *residual + LANE(r, k);
        *size = peak ? larger(*size, LANE(f, k)) : *size + LANE(f, k);
    }
}

/* The products that involve the newest Δr. It and r are left in `change` and `residual`. */
INLINE void NAME(add_newest)(const Sample *s, NAME(Inputs) in, const real *last_r, int64_t count,
                             real *residual, real *change, double *sums) {
    const real unit = s->residual_unit, size_unit = s->size_unit;
    const bool based = in.usual || s->columns > 0;
    vector rr = {0}, ff = {0}, dd = {0}, dr = {0};
    EACH_VECTOR(count, {
        vector f = NAME(load_image)(in, i, lanes), r = NAME(load_r)(in, i, lanes);
        vector d = based ? (r - load(last_r + i, lanes)) * unit : (vector){0};
        r *= unit, f *= size_unit;
        rr += r * r, ff += f * f, dd += d * d, dr += d * r;
        store(residual + i, r, LANES), store(change + i, d, LANES);
    });
    sums[RESIDUAL] += total(rr), sums[SIZE] += total(ff), sums[CHANGE] += total(dd);
    if (based) sums[NORMS + s->head] += total(dr);
}

/* The first pass only reads: squared norms and inner products, in the sample's units. */
CLONED void NAME(measure)(void *task, int64_t start, int64_t stop, double *sums) {
    const Sample *s = task;
    const int64_t n = s->job->n, depth = s->job->mixing.depth, older = s->columns - 1;
    const real unit = s->residual_unit;
    const double norm = s->job->stopping.norm;
    double *with_r = sums + NORMS, *with_change = with_r + depth, *g_with_r = with_change + depth;
    _Alignas(64) real residual[TILE], change[TILE];

    for (int64_t at = start; at < stop; at += TILE) {
        const int64_t count = stop - at < TILE ? stop - at : TILE;
        const NAME(Inputs) in = NAME(inputs_at)(s, at, false);
        const real *last_r = NAME(row)(s, LAST_R) + at, *last_g = NAME(row)(s, LAST_G) + at;
        const real *delta_r = (const real *)s->rows + at, *delta_g = delta_r + depth * n;
        if (NAME(is_usual)(s) && older >= 0)
            NAME(add_newest)(s, NAME(inputs_at)(s, at, true), last_r, count, residual, change, sums);
        else NAME(add_newest)(s, in, last_r, count, residual, change, sums);
        if (norm != 2) NAME(add_stop_norms)(in, count, norm > 2, sums);
        if (older < 0) continue;
        NAME(add_dots)(delta_r, n, s->slots + 1, older, count, residual, with_r, change, with_change);
        if (!is_directed(s)) continue;
        vector gg = {0}, gr = {0};
        EACH_VECTOR(count, {
            vector g = (NAME(load_g)(in, i, lanes) - load(last_g + i, lanes)) * unit;
            gg += g * g, gr += g * load(residual + i, LANES);
        });
        sums[SHIFT] += total(gg), g_with_r[s->head] += total(gr);
        if (s->has_setbacks)
            NAME(add_dots)(delta_g, n, s->slots + 1, older, count, residual, g_with_r, NULL, NULL);
    }
}

/* The older columns' part of a jump, which is left in `out`, and its inner product with r/‖r‖. */
CLONED void NAME(try_jump)(void *task, int64_t start, int64_t stop, double *setback) {
    const Sample *s = task;
    const int64_t n = s->job->n;
    const real *delta_g = (const real *)s->rows + s->job->mixing.depth * n;
    const real unit = 1 / larger(s->sums[RESIDUAL], TINY);
    _Alignas(64) real shift[TILE];
    for (int64_t at = start; at < stop; at += TILE) {
        const int64_t count = stop - at < TILE ? stop - at : TILE;
        const NAME(Inputs) in = NAME(inputs_at)(s, at, false);
        vector sum = {0};
        NAME(combine)(shift, delta_g + at, n, s->slots + 1, s->weights + 1, s->columns - 1, count);
        EACH_VECTOR(count, sum += load(shift + i, LANES) * (NAME(load_r)(in, i, lanes) * unit););
        memcpy((real *)s->out + at, shift, count * sizeof(real));
        *setback += total(sum);
    }
}

/* Record the new column, and write a next point that is made from g. With `usual`, which is a
   constant, the compiler drops every case but that of an undamped jump on a plain map. */
INLINE void NAME(advance_tile)(const Sample *s, int64_t at, int64_t count, const bool usual) {
    const int64_t n = s->job->n, depth = s->job->mixing.depth;
    const int move = usual ? JUMP : (int)s->ledger->move;
    const bool record = usual || s->record, rebase = usual || s->rebase, keeps_r = usual || depth > 0;
    const bool improved = s->improved, bypass = s->bypasses_cache;
    const real scale = record ? 1 / s->sums[CHANGE] : 0, newest = move == JUMP ? s->weights[0] : 0;
    const NAME(Inputs) in = NAME(inputs_at)(s, at, usual);
    real *x = NAME(row)(s, POINTS + s->step % 2) + at, *out = (real *)s->out + at;
    real *next = NAME(row)(s, POINTS + 1 - s->step % 2) + at;
    real *last_r = NAME(row)(s, LAST_R) + at, *last_g = NAME(row)(s, LAST_G) + at;
    real *delta_r = (real *)s->rows + at, *delta_g = delta_r + depth * n;
    real *new_r = delta_r + s->head * n, *new_g = delta_g + s->head * n;
    _Alignas(64) real shift[TILE];
    if (s->has_shift)
        EACH_VECTOR(count, store(shift + i, (real)s->ledger->trust * load(out + i, lanes), LANES););
    else if (move == JUMP)
        NAME(combine)(shift, delta_g, n, s->slots + 1, s->weights + 1, s->columns - 1, count);
    EACH_VECTOR(count, {
        vector r = NAME(load_r)(in, i, lanes), g = NAME(load_g)(in, i, lanes);
        vector column = (g - load(last_g + i, lanes)) * scale;
        if (record) {
            NAME(put)(new_r + i, (r - load(last_r + i, lanes)) * scale, lanes, bypass);
            NAME(put)(new_g + i, column, lanes, bypass);
        }
        if (rebase && keeps_r) store(last_r + i, r, lanes);
        if (rebase) store(last_g + i, g, lanes);
        if (!improved) store(x + i, load(next + i, lanes), lanes); /* x now keeps the best point */
        if (move == JUMP) g -= load(shift + i, LANES) + newest * column;
        if (move == ZERO) g = (vector){0};
        NAME(put)(next + i, g, lanes, bypass), store(out + i, g, lanes);
    });
}

/* Make an earlier point the next one. */
INLINE void NAME(return_tile)(const Sample *s, int64_t at, int64_t count) {
    const int move = (int)s->ledger->move, x = POINTS + s->step % 2;
    real *next = NAME(row)(s, POINTS + 1 - s->step % 2) + at;
    const real *source = NAME(row)(s, move == UNDO ? LAST_G : move == BEST ? x : DEPARTURE) + at;
    if (!s->improved) memcpy(NAME(row)(s, x) + at, next, count * sizeof(real));
    memcpy(next, source, count * sizeof(real));
    memcpy((real *)s->out + at, source, count * sizeof(real));
}

/* The second pass writes the next point, to us and to the caller. */
CLONED void NAME(move)(void *task, int64_t start, int64_t stop, double *no_sums) {
    const Sample *s = task;
    const int move = (int)s->ledger->move;
    const bool usual = NAME(is_usual)(s) && move == JUMP && s->record && s->rebase;
    const real redamping = s->redamping;
    for (int64_t at = start; at < stop; at += TILE) {
        const int64_t count = stop - at < TILE ? stop - at : TILE;
        real *last_r = NAME(row)(s, LAST_R) + at, *last_g = NAME(row)(s, LAST_G) + at;
        const real *x = NAME(row)(s, POINTS + s->step % 2) + at;
        if (redamping != 0)
            for (int64_t i = 0; i < count; i++) last_g[i] += redamping * last_r[i];
        if (s->departs) memcpy(NAME(row)(s, DEPARTURE) + at, x, count * sizeof(real));
        if (usual) NAME(advance_tile)(s, at, count, true);
        else if (move == STEP || move >= JUMP) NAME(advance_tile)(s, at, count, false);
        else NAME(return_tile)(s, at, count);
    }
    if (s->bypasses_cache) FINISH_BYPASS();
}

/* Powers of two that bring the largest entries of r and of the image near one. */
static void NAME(choose_units)(Sample *s) {
    double peaks[NORMS] = {0};
    NAME(add_stop_norms)(NAME(inputs_at)(s, 0, false), s->job->n, true, peaks);
    s->residual_unit = ldexp(1, -ilogb(smaller(larger(peaks[STOP_RESIDUAL], TINY), 1 / TINY)));
    s->size_unit = ldexp(1, -ilogb(smaller(larger(peaks[STOP_SIZE], TINY), 1 / TINY)));
}

INLINE bool NAME(is_safe_square)(double square) { return square > sqrt(TINY) && square < 1 / TINY; }

/* Fill the sums as portable.py's `measure` does. */
CLONED void NAME(measure_sample)(Sample *s, const Crew *crew) {
    const int64_t depth = s->job->mixing.depth, count = NORMS + 3 * depth;
    const double norm = s->job->stopping.norm;
    double *sums = s->sums, *dots = sums + NORMS;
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

/* Whether a jump leads forward follows from each column's setback ⟨ΔG, r⟩, and measuring those is
   a third of the reading. Nearly every jump does, so with a long history it is made first, and
   only one that turns out to lead backward has the setbacks measured. */
INLINE int64_t NAME(find_forward_weights)(Sample *s, const Crew *crew) {
    for (;;) {
        const int64_t trusted = find_weights(s, ROUNDOFF);
        if (s->has_setbacks || !is_directed(s)) return trusted;
        if (trusted == s->columns) {
            const double r = s->sums[RESIDUAL], *setbacks = s->sums + NORMS + 2 * s->job->mixing.depth;
            double older;
            sweep(crew, NAME(try_jump), s, &older, 1);
            s->has_shift = older + s->weights[0] * (setbacks[s->head] / r) <= r;
            if (s->has_shift) return trusted;
        }
        s->has_setbacks = true;
        NAME(measure_sample)(s, crew);
    }
}

INLINE void NAME(prefetch)(const void *from, int64_t bytes) {
    for (int64_t at = 0; at < bytes; at += 64) PREFETCH((const char *)from + at);
}

/* The processor cannot foresee reads that hop between short rows, so we ask for them early. */
INLINE void NAME(prefetch_sample)(const StepCall *call, int64_t b) {
    const Job *job = call->job;
    const int64_t depth = job->mixing.depth, row = job->n * sizeof(real);
    const int64_t filled = (int64_t)smaller(call->step + job->offset, depth);
    const int64_t ledger = sizeof(Ledger) + depth * sizeof(double);
    const char *rows = (const char *)job->rows + b * (2 * depth + EXTRA_ROWS) * row;
    NAME(prefetch)((const char *)job->table + b * ledger, ledger);
    NAME(prefetch)((const double *)job->gram + b * depth * depth, filled * depth * sizeof(double));
    NAME(prefetch)(rows, filled * row);
    NAME(prefetch)(rows + depth * row, filled * row);
    NAME(prefetch)(rows + 2 * depth * row, EXTRA_ROWS * row);
}

CLONED bool NAME(step_samples)(const void *task, int64_t start, int64_t stop, int64_t threads) {
    const StepCall *call = task;
    Job *job = call->job;
    const int64_t n = job->n, depth = job->mixing.depth, count = NORMS + 3 * depth;
    const int64_t words = (1 + chunks_of(n)) * count + 3 * depth + solve_scratch(depth);
    double *scratch = malloc(sizeof(double) * words);
    if (!scratch) return false;
    Sample s = {.job = job, .step = call->step, .weights = scratch + count};
    s.head = s.step > 0 && depth > 0 ? (s.step + job->offset - 1) % depth : 0;
    s.bypasses_cache = n % LANES == 0 && (uintptr_t)job->rows % sizeof(vector) == 0 &&
                       job->batch * n * (2 * depth + EXTRA_ROWS) * sizeof(real) > BEYOND_CACHE;
    s.slots = (int64_t *)(s.weights + depth);
    s.setbacks = s.weights + 2 * depth;
    s.triangle = s.weights + 3 * depth;
    const Crew crew = {n, threads, s.triangle + solve_scratch(depth)};
    long verdicts = 0;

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
        list_columns(&s, s.ledger->verdict == RUNNING ? s.ledger->length : 0);
        s.has_setbacks = call->sums || s.columns <= FEW_COLUMNS; /* shards exchange sums only once */
        s.has_shift = false;
        if (call->passes & MEASURE) NAME(measure_sample)(&s, &crew);
        if (call->passes & ADVANCE) {
            if (n * sizeof(real) <= SHORT_ROW && turn + 1 < stop)
                NAME(prefetch_sample)(call, s.step % 2 ? b - 1 : b + 1);
            s.out = (real *)call->out + b * n;
            if (plan_move(&s, TINY)) plan_jump(&s, NAME(find_forward_weights)(&s, &crew));
            close_plan(&s);
            if (job->weights) publish_weights(&s, (double *)job->weights + b * depth);
            sweep(&crew, NAME(move), &s, NULL, 0);
        }
        verdicts |= 1 << ((int)s.ledger->verdict - COUPLED);
    }
    /* Each thread sums up its own, so that no ledger has to move to another core's cache. */
    ATOMIC_OR(call->verdicts, verdicts);
    free(scratch);
    return true;
}
