/* The next move of one sample. policy.py is its twin, and docs/policy.md describes the phases. */

INLINE double along_change(const Sample *s) { return s->sums[NORMS + s->head]; }

/* The part of r along the residual before it, in norms of that residual. */
INLINE double ahead(const Sample *s, double ratio) {
    const double base = s->ledger->base;
    return ratio * ratio - s->sums[CHANGE] / base * (along_change(s) / base);
}

/* Whether the point did worse than its phase allows. */
INLINE bool is_rejected(const Sample *s, double ratio) {
    const Constants *c = &s->job->constants;
    const Ledger *is = s->ledger;
    if (!s->jumped && is->phase != DAMPED) return false;
    if (!s->valid) return true;
    if (s->trend != 0) return s->jumped && s->trend > 0;
    if (is->phase == DAMPED)
        return is->length > 0 && ratio * (is->latest / is->low) > square(c->damped_growth);
    if (ratio > c->growth * is->gain) return true;
    if (!s->job->mixing.adaptive || !(ratio > c->progress)) return false;
    double backward = along_change(s) - s->sums[NORMS + 2 * s->job->mixing.depth + s->head];
    return backward * (s->sums[CHANGE] / s->sums[RESIDUAL]) > c->overshoot * s->sums[SHIFT];
}

INLINE void begin_damping(Ledger *is) {
    is->phase = DAMPED, is->peak = is->first, is->length = smaller(is->length, 1);
    is->trust = 1, is->idle = is->resume = 0;
}

INLINE int fall_back(Sample *s) {
    Ledger *is = s->ledger;
    is->phase = PLAIN, is->length = 0, is->low = INFINITY, is->fell_back = 1;
    is->damping = s->job->mixing.damping;
    is->resume = (1 + s->job->constants.rest) * s->step;
    return FALLBACK;
}

/* Rest from jumps that neither go far nor gain much. */
INLINE void keep_pace(Sample *s) {
    const Constants *c = &s->job->constants;
    Ledger *is = s->ledger;
    const double r = s->sums[RESIDUAL], step = s->step;
    const bool complete = s->job->mixing.restart == INFINITY && is->length >= step;
    if (is->phase != ACCELERATED || is->resume >= step || r < c->pace * is->mark ||
        s->sums[SHIFT] > c->stride * is->base)
        is->mark = r, is->resume = larger(is->resume, step);
    else if (is->resume + larger(c->trial, c->trial_share * is->length) <= step && !complete)
        is->resume = (1 + c->rest) * step;
    if (is->phase == ACCELERATED && is->latest > c->rise * is->low) is->resume = step;
}

/* Take the point into the history, and return the next move unless a jump replaces it. */
INLINE int accept(Sample *s, double ratio, double tiny) {
    const Job *job = s->job;
    const Constants *c = &job->constants;
    const Mixing *mixing = &job->mixing;
    Ledger *is = s->ledger;
    const double r = s->sums[RESIDUAL], change = s->sums[CHANGE];
    const double noise = larger(c->noise * job->eps * s->sums[SIZE], tiny);

    const bool probe = !is->tried_zero && !job->stopping.endless && !job->stopping.relative_to_first &&
        s->sums[STOP_SIZE] <= larger(job->stopping.rtol, job->eps) * larger(is->first, is->first_size);
    const bool based = is->length > 0 && mixing->depth > 0, faint = based && change <= noise;
    s->record = based && !faint && isfinite(change);
    s->rebase = probe || !faint;
    s->may_jump = s->record && !probe;
    double length = is->length;
    if (mixing->restart < INFINITY && length > 1 && ((int64_t)length - 1) % mixing->depth == 0 &&
        change > mixing->restart * s->changes[s->head])
        length = 1;

    if (is->phase == DAMPED) {
        if (faint) {
            s->rebase = true, length = 0;
            if (r > noise) is->damping *= c->stretch;
        } else if (s->record && is->length == 1) {
            double sign = is->damping * (change - along_change(s));
            is->damping = copysign(is->damping * (is->base / change), sign);
        }
    } else if (mixing->adaptive && s->record) {
        bool waits = s->jumped ? ratio > c->rise : ratio > c->creep && ahead(s, ratio) < 1;
        double slope = s->sums[SHIFT] / change;
        if (waits || slope < smaller(c->quickening * is->slope, c->contraction)) s->may_jump = false;
        is->slope = slope;
    }
    if (mixing->adaptive && s->record) keep_pace(s);
    if (is->resume > s->step) {
        s->may_jump = false;
        if (mixing->adaptive && is->phase == ACCELERATED) length = smaller(length, 1);
    }
    if (s->jumped) is->trust = smaller(2 * is->trust, 1);
    is->base = r, is->length = length + 1, is->tried_zero += probe;
    return probe ? ZERO : STEP;
}

/* The move of a sample that is still running. */
INLINE int decide(Sample *s, double tiny) {
    const Job *job = s->job;
    const Constants *c = &job->constants;
    Ledger *is = s->ledger;
    const double ratio = s->sums[RESIDUAL] / is->base;
    const bool stepped = s->finite && is->length > 0 && !s->jumped;
    if (stepped && ratio > is->gain) is->gain = ratio;

    bool rejected = is_rejected(s, ratio), lost = !s->finite && !s->jumped, hopeless = lost;
    bool falls_back = !job->stopping.endless && is->idle > c->stall_steps + c->stall_share * s->step;
    bool swung = false;
    if (job->mixing.adaptive) {
        hopeless = lost && (s->step == 0 || is->move == BEST);
        if (is->phase == DAMPED) lost = false;
        else if ((is->phase == ACCELERATED || is->resume <= s->step) && s->trend >= 0) {
            lost = lost || (!rejected && is->latest > c->explosion * is->first);
            swung = stepped && ratio - ahead(s, ratio) > c->swing && is->latest > is->first;
        }
        bool suspect = swung || (lost && (!s->finite || is->gain > c->mild_gain));
        falls_back = falls_back || (suspect && !is->fell_back);
    } else {
        falls_back = falls_back || lost;
    }
    if (falls_back && is->phase != PLAIN && !job->mixing.root) return fall_back(s);
    if (hopeless) {
        is->verdict = job->stopping.endless ? RUNNING : NOT_FINITE;
        is->length = 0;
        return BEST;
    }
    if (lost || swung) {
        begin_damping(is);
        rejected = lost || is_rejected(s, ratio);
    }
    if (!rejected) return accept(s, ratio, tiny);

    if (is->phase == DAMPED) {
        is->damping *= smaller(larger(1 / ratio, c->least_shrink), c->shrink);
        if (job->mixing.root && !s->finite) is->damping = -is->damping;
    }
    is->length = s->jumped && !lost;
    if (is->length) is->trust *= c->shrink;
    return is->length ? UNDO : BEST;
}
