/* The stopping test of one sample. stopping.py is its twin and gives the reasons. */

INLINE double tolerance(const Stopping *stop, const Ledger *is, double size) {
    if (stop->relative_to_first) return stop->atol + stop->rtol * is->first;
    double fallen = (is->phase == PLAIN ? 0.5 : larger(0.01, sqrt(stop->rtol))) * is->peak;
    return stop->atol + smaller(stop->rtol * size, larger(2 * stop->rtol * is->first_size, fallen));
}

/* Keep the record of residuals, and give the verdict if there is one. */
INLINE void assess(Sample *s) {
    const Job *job = s->job;
    Ledger *is = s->ledger;
    const double r = s->sums[STOP_RESIDUAL], size = s->sums[STOP_SIZE];
    const bool running = is->verdict == RUNNING, frozen = is->verdict == CONVERGED;

    is->latest = r;
    if (s->step == 0) is->first = r, is->first_size = size;
    s->jumped = is->move >= JUMP;
    s->finite = isfinite(r) && isfinite(size);
    if (s->finite && !s->jumped && is->phase != DAMPED) is->peak = larger(is->peak, r);
    s->valid = s->finite && (job->mixing.root || size <= 2 * is->first_size ||
                             4 * job->eps * size <= is->peak);
    s->improved = s->step == 0 || (running && s->valid && (!(r >= is->best) || is->move == BEST));
    if (!job->stopping.endless && (running || frozen)) {
        double limit = tolerance(&job->stopping, is, size);
        if (s->valid && r <= limit) is->verdict = CONVERGED, s->improved = true;
        if (frozen && !(r <= limit + job->constants.noise * job->eps * size)) is->verdict = COUPLED;
    }
    if (s->improved) is->best = r;

    bool progress = s->valid && r < job->constants.progress * is->low;
    progress = progress || (job->stopping.endless && is->move == BEST);
    if (progress) is->low = r;
    is->idle = progress || s->trend < 0 ? 0 : is->idle + 1;
    if (is->verdict == RUNNING && is->idle >= job->stopping.patience) is->verdict = STALLED;
}
