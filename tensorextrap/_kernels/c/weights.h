/* The small least-squares problem of one sample. weights.py is its twin and gives the reasons. */

INLINE double dot(const double *a, const double *b, int64_t count) {
    double total = 0;
    int64_t i = 0;
    if (count >= 8) {
        typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
        four even = {0}, odd = {0};
        for (; i + 8 <= count; i += 8) {
            even += *(four *)(a + i) * *(four *)(b + i);
            odd += *(four *)(a + i + 4) * *(four *)(b + i + 4);
        }
        even += odd;
        total = (even[0] + even[1]) + (even[2] + even[3]);
    }
#pragma GCC unroll 7
    for (int k = 0; k < 7; k++)
        if (i + k < count) total += a[i + k] * b[i + k];
    return total;
}

/* List the newest column and the live older ones. A column that was noise has no change. */
INLINE void list_columns(Sample *s, double length) {
    int64_t depth = s->job->mixing.depth, count = (int64_t)smaller(length, depth), listed = 0;
    for (int64_t age = 0, slot = s->head; age < count; age++, slot = (slot ? slot : depth) - 1)
        if (age == 0 || s->changes[slot] > 0) s->slots[listed++] = slot;
    s->columns = listed;
}

/* Solve by LDLᵀ, which is Cholesky without its slow square roots, newest column first.
   Returns how many columns can be trusted; only their weights count. */
INLINE int64_t solve(Sample *s, const int64_t count, double roundoff) {
    const int64_t depth = s->job->mixing.depth, *slots = s->slots;
    const double *change = s->changes, *overlap = s->sums + NORMS;
    const Constants *c = &s->job->constants;
    const double noise = s->job->eps * s->sums[SIZE];
    const double per_newest = (count <= c->long_history) / change[s->head];
    const bool directed = s->job->mixing.adaptive && s->ledger->phase != DAMPED;
    double *restrict weights = s->weights, *restrict setbacks = s->setbacks;
    double *restrict factor = s->triangle, headway = s->sums[RESIDUAL];
    int64_t i, forward = count;
#pragma GCC unroll 8
    for (i = 0; i < count; i++) {
        /* Row i holds L D, and then 1 / D. `scaled` is that row of L. */
        double *row = factor + i * count, *scaled = factor + count * count;
#pragma GCC unroll 8
        for (int64_t j = 0; j < i; j++) {
            const double *above = factor + j * count;
            row[j] = s->gram[slots[i] * depth + slots[j]] - dot(scaled, above, j);
            scaled[j] = row[j] * above[j];
        }
        double blur = noise / change[slots[i]], age = change[slots[i]] * per_newest;
        double ridge = c->ridge * roundoff + blur * blur + c->staleness * age * age;
        double pivot = 1 + ridge + s->gram[slots[i] * (depth + 1)] - dot(scaled, row, i);
        row[i] = 1 / pivot;
        weights[i] = (overlap[slots[i]] - dot(row, weights, i)) * row[i];
        if (!(pivot > 0 && isfinite(weights[i]))) break;
        if (!directed) continue;
        setbacks[i] = overlap[2 * depth + slots[i]] / s->sums[RESIDUAL] - dot(scaled, setbacks, i);
        headway -= weights[i] * setbacks[i];
        if (headway < 0 && forward > i) forward = i;
    }
    const int64_t trusted = headway < 0 ? forward : i;

    double *correction = setbacks;
    for (int64_t j = 0; j < count; j++) correction[j] = 0;
#pragma GCC unroll 8
    for (i = count - 1; i >= 0; i--) {
        if (i >= trusted) continue;
        const double *row = factor + i * count;
        weights[i] -= correction[i] * row[i];
        for (int64_t j = 0; j < i; j++) correction[j] += row[j] * weights[i];
    }
    return trusted;
}

INLINE void find_weights(Sample *s, double roundoff) {
    Ledger *is = s->ledger;
    const int64_t depth = s->job->mixing.depth, count = s->columns;
    double *weights = s->weights;
    int64_t trusted;
    switch (count) { /* short histories unroll, which matters when the samples are short too */
    case 2: trusted = solve(s, 2, roundoff); break;
    case 3: trusted = solve(s, 3, roundoff); break;
    case 4: trusted = solve(s, 4, roundoff); break;
    case 5: trusted = solve(s, 5, roundoff); break;
    case 6: trusted = solve(s, 6, roundoff); break;
    default: trusted = solve(s, count, roundoff);
    }
    if (trusted < count) is->length = 1 + (s->head - s->slots[trusted] + depth) % depth;
    s->columns = trusted;
    if (trusted == 0 && isfinite(weights[0])) {
        const Constants *c = &s->job->constants;
        double away = smaller(c->escape * fabs(along_change(s)), c->escape_limit * s->sums[CHANGE]);
        weights[s->columns++] = -copysign(away, along_change(s));
    }
    if (is->trust < 1)
        for (int64_t i = 0; i < s->columns; i++) weights[i] *= is->trust;
}

/* Add the new column to the Gram matrix, and jump if the policy allows it. */
INLINE void extend_history(Sample *s, double roundoff) {
    const Mixing *mixing = &s->job->mixing;
    const int64_t depth = mixing->depth;
    Ledger *is = s->ledger;
    list_columns(s, is->length - 1);
    s->gram[s->head * (depth + 1)] = 0; /* the diagonal holds an extra ridge */
    for (int64_t i = 1; i < s->columns; i++) {
        int64_t slot = s->slots[i];
        double cosine = s->sums[NORMS + depth + slot];
        s->gram[slot * depth + s->head] = s->gram[s->head * depth + slot] = cosine;
    }
    if (!s->may_jump || (mixing->interval > 1 && (s->step + 1) % mixing->interval)) return;
    find_weights(s, roundoff);
    if (s->columns == 0) return;
    is->move = JUMP;
    if (is->phase == PLAIN) is->phase = ACCELERATED, is->idle = 0;
}

/* Everything between the two passes. */
INLINE void plan_move(Sample *s, double roundoff, double tiny) {
    Ledger *is = s->ledger;
    const double phase = is->phase, damping = is->damping;
    s->rebase = s->record = false;
    assess(s);
    is->move = is->verdict == RUNNING ? decide(s, tiny) : BEST;
    if (s->job->mixing.depth > 0) s->changes[s->head] = s->record ? s->sums[CHANGE] : 0;
    if (s->record) extend_history(s, roundoff);
    s->departs = phase == PLAIN && is->phase != PLAIN;
    s->redamping = is->damping - damping;
}

/* The weights of this step by slot: zeros, unless it is a jump. */
INLINE void publish_weights(const Sample *s, double *by_slot) {
    for (int64_t slot = 0; slot < s->job->mixing.depth; slot++) by_slot[slot] = 0;
    for (int64_t i = 0; s->ledger->move == JUMP && i < s->columns; i++)
        by_slot[s->slots[i]] = s->weights[i];
}
