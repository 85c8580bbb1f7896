/* What happens to one sample between the two passes, on the CPU and on CUDA alike:
   `plan_move`, then if it asks for one a solve and `plan_jump`, then `close_plan`.
   weights.py is the twin of what concerns the weights, and gives the reasons. */

/* List the newest column and the live older ones. A column that was noise has no change. */
INLINE void list_columns(Sample *s, double length) {
    int64_t depth = s->job->mixing.depth, count = (int64_t)smaller(length, depth), listed = 0;
    for (int64_t age = 0, slot = s->head; age < count; age++, slot = (slot ? slot : depth) - 1)
        if (age == 0 || s->changes[slot] > 0) s->slots[listed++] = slot;
    s->columns = listed;
}

/* Add the new column to the Gram matrix. */
INLINE void extend_history(Sample *s) {
    const int64_t depth = s->job->mixing.depth;
    list_columns(s, s->ledger->length - 1);
    s->gram[s->head * (depth + 1)] = 0; /* the diagonal holds an extra ridge */
    for (int64_t i = 1; i < s->columns; i++) {
        int64_t slot = s->slots[i];
        double cosine = s->sums[NORMS + depth + slot];
        s->gram[slot * depth + s->head] = s->gram[s->head * depth + slot] = cosine;
    }
}

/* Judge the point and choose a move. Returns whether a jump may replace that move. */
INLINE bool plan_move(Sample *s, double tiny) {
    const Mixing *mixing = &s->job->mixing;
    Ledger *is = s->ledger;
    s->departs = is->phase == PLAIN, s->redamping = -is->damping; /* until `close_plan` */
    s->rebase = s->record = false;
    assess(s);
    is->move = is->verdict == RUNNING ? decide(s, tiny) : BEST;
    if (mixing->depth > 0) s->changes[s->head] = s->record ? s->sums[CHANGE] : 0;
    if (!s->record) return false;
    extend_history(s);
    return s->may_jump && (mixing->interval == 1 || (s->step + 1) % mixing->interval == 0);
}

/* Whether a jump must lead the way that plain iteration goes. */
INLINE bool is_directed(const Sample *s) {
    return s->job->mixing.adaptive && s->ledger->phase != DAMPED;
}

/* The diagonal entry of the Gram matrix for the listed column `i`, with its ridge. */
INLINE double ridged_diagonal(const Sample *s, int64_t i, double roundoff) {
    const Constants *c = &s->job->constants;
    const double change = s->changes[s->slots[i]];
    const double blur = s->job->eps * s->sums[SIZE] / change;
    const double age = change * ((s->columns <= c->long_history) / s->changes[s->head]);
    const double ridge = c->ridge * roundoff + blur * blur + c->staleness * age * age;
    return 1 + ridge + s->gram[s->slots[i] * (s->job->mixing.depth + 1)];
}

/* How many of the first `solved` columns lead forward. After the forward substitution,
   weights[i] · setbacks[i] is the headway that column i takes from the plain step. */
INLINE int64_t count_trusted(const Sample *s, int64_t solved) {
    if (!is_directed(s)) return solved;
    double headway = s->sums[RESIDUAL];
    int64_t forward = solved;
    for (int64_t i = 0; i < solved; i++) {
        headway -= s->weights[i] * s->setbacks[i];
        if (headway < 0 && forward > i) forward = i;
    }
    return headway < 0 ? forward : solved;
}

/* Jump with the weights of the trusted columns, and forget the others. */
INLINE void plan_jump(Sample *s, int64_t trusted) {
    Ledger *is = s->ledger;
    const int64_t depth = s->job->mixing.depth, count = s->columns;
    double *weights = s->weights;
    if (trusted < count) is->length = 1 + (s->head - s->slots[trusted] + depth) % depth;
    s->columns = trusted;
    if (trusted == 0 && isfinite(weights[0])) {
        const Constants *c = &s->job->constants;
        double away = smaller(c->escape * fabs(along_change(s)), c->escape_limit * s->sums[CHANGE]);
        weights[s->columns++] = -copysign(away, along_change(s));
    }
    if (is->trust < 1)
        for (int64_t i = 0; i < s->columns; i++) weights[i] *= is->trust;
    if (s->columns == 0) return;
    is->move = JUMP;
    if (is->phase == PLAIN) is->phase = ACCELERATED, is->idle = 0;
}

INLINE void close_plan(Sample *s) {
    s->departs = s->departs && s->ledger->phase != PLAIN;
    s->redamping += s->ledger->damping;
}

/* The weights of this step by slot: zeros, unless it is a jump. */
INLINE void publish_weights(const Sample *s, double *by_slot) {
    for (int64_t slot = 0; slot < s->job->mixing.depth; slot++) by_slot[slot] = 0;
    for (int64_t i = 0; s->ledger->move == JUMP && i < s->columns; i++)
        by_slot[s->slots[i]] = s->weights[i];
}
