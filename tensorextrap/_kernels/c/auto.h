/* The choice of "auto" for many stored sequences: the twin of `_choose` in _limits/auto.py. */

#include "candidates.h"

#define WINDOW 32

typedef struct {
    const double *terms, *rounding, *pattern;
    double *value, *error;
    int64_t *choice;
    int64_t count, entries, threads;
    double eps;
} Sequences;

/* What one worker reuses from sequence to sequence. */
typedef struct {
    LevinFactors from_start, from_first;
    Field judges, challengers;
    Path picked;
    double *s, *rises;
} Chooser;

INLINE void load_with_jitter(const Sequences *call, int64_t entry, double *s) {
    double summed[2] = {0, 0};
    for (int64_t n = 0; n < call->count; n++, s += COPIES) {
        const double rounding = call->rounding[n * call->entries + entry];
        s[0] = call->terms[n * call->entries + entry];
        for (int j = 0; j < 2; j++) {
            summed[j] += call->pattern[4 * n + 2 + j] * rounding;
            s[1 + j] = s[0] + 2 * (call->pattern[4 * n + j] * rounding) + 1.5 * summed[j];
        }
    }
}

static bool is_turning(const double *s, int64_t end, int64_t lag, double rounding) {
    double ratios[4], p[4];
    for (int back = 0; back < 4; back++) {
        const int64_t n = end - back * lag;
        ratios[back] = step_at(s, n) / step_at(s, n - 1);
        p[back] = log(ratios[back]) / log(n / (n + 1.0));
    }
    const double blur = 16 * rounding / step_at(s, end - 1), fall = ratios[1] - ratios[0];
    const double first = p[0] - p[1], second = first - (p[1] - p[2]);
    const double third = second - (p[1] - 2 * p[2] + p[3]);
    const bool close = fall > blur && fall > ratios[2] - ratios[1] + blur;
    return ratios[0] < 1 && (close || (blur * end < third && third < second && second < first));
}

INLINE double slow_swing(const double *s, int64_t count, double rounding, double *rises) {
    const int64_t end = count - 1, lag = count < 12 ? 1 : count / 12;
    const bool turning = is_turning(s, end, lag, rounding) || is_turning(s, end - 1, lag, rounding);
    double covered = 0;
    find_rebounds(s + count / 3 * COPIES, count - count / 3, rises);
    if (!turning && !(rises[1] > 16 * rounding)) return 0;
    for (int64_t n = count / 2; n < end; n++)
        covered = larger(covered, fabs(s[n * COPIES] - s[end * COPIES]));
    return covered;
}

INLINE double likely_error(Candidate winner, const Field *judges, double slowness) {
    const double gain = smaller(winner.error / judges->items[0].error, 1);
    const Candidate rival = best_of(judges, winner.method);
    const double reach = (winner.method == EPSILON ? 900 : 8) * winner.error;
    const double weight = smaller(reach / rival.error, 1);
    double error = larger(1.5 * weight * weight * fabs(rival.value - winner.value),
                          winner.error * (0.25 + 3 * sqrt(gain) * slowness));
    for (int i = 0; i < judges->count; i++) {
        const Candidate judge = judges->items[i];
        const double distance = fabs(judge.value - winner.value), allowance = 0.15 * judge.error;
        if (!(distance - allowance / 2 > 2 * error)) continue; /* spares most of the powers */
        error = larger((distance - allowance * pow(judge.error / winner.error, 0.4)) / 2, error);
    }
    return error;
}

INLINE Candidate choose_winner(const Field *judges, const Field *challengers, double slowness) {
    const Candidate verdict = best_of(judges, -1);
    Candidate winner = verdict;
    for (int i = 0; i < challengers->count; i++) {
        Candidate challenger = challengers->items[i];
        challenger.error *= 3;
        const bool agrees = fabs(challenger.value - verdict.value) <= 10 * verdict.error;
        if (agrees && challenger.error < winner.error) winner = challenger;
    }
    winner.error = likely_error(winner, judges, slowness);
    return winner;
}

INLINE Candidate choose_one(const Sequences *call, int64_t entry, Chooser *w) {
    const int64_t count = call->count, first = count > WINDOW ? count - WINDOW : 0;
    const int width = (int)(count - first);
    const double *s = w->s, eps = call->eps;
    Field *judges = &w->judges, *challengers = &w->challengers;
    load_with_jitter(call, entry, w->s);
    const double rounding = call->rounding[(count - 1) * call->entries + entry];
    const double swing = slow_swing(s, count, rounding, w->rises);
    const Drift whole = drift_of(s, count - 1);
    const double unseen = larger(whole.memory / drift_of(s + first * COPIES, width - 1).memory, 1);
    judges->count = challengers->count = 0;
    find_candidates(s + first * COPIES, width, &w->from_first, eps, swing, EPSILON, unseen, judges,
                    challengers);
    const int believed = whole.decay < -1 ? EPSILON : LAST_TERM;
    if (first)
        find_candidates(s, WINDOW, &w->from_start, eps, swing, believed, 1, challengers,
                        challengers);
    const bool oscillates = whole.decay < 0.15 && whole.memory < 3;
    if (count >= 12 && !oscillates) {
        const int64_t stride = count < 80 ? 2 : 2 * (count / 40);
        int taken = 0;
        for (int64_t n = (count - 1) % stride; n < count; n += stride)
            memcpy(w->picked + COPIES * taken++, s + n * COPIES, COPIES * sizeof(double));
        find_candidates(w->picked, taken, &w->from_start, eps, swing, EPSILON, 1, judges,
                        challengers);
    }
    if (count >= 64 && !oscillates) {
        int taken = 0;
        for (int64_t n = 1; n <= count; n *= 2)
            memcpy(w->picked + COPIES * taken++, s + (n - 1) * COPIES, COPIES * sizeof(double));
        find_candidates(w->picked, taken, &w->from_start, eps, swing, EPSILON, 1, challengers,
                        NULL);
    }
    return choose_winner(judges, challengers, whole.memory / count);
}

static bool choose_some(const void *task, int64_t start, int64_t stop, int64_t threads) {
    const Sequences *call = task;
    const int64_t count = call->count;
    Chooser *w = malloc(sizeof(Chooser) + (COPIES + 1) * count * sizeof(double));
    if (!w) return false;
    w->s = (double *)(w + 1), w->rises = w->s + COPIES * count;
    fill_levin_factors(&w->from_start, 0, count < MOST_IN_WINDOW ? (int)count : MOST_IN_WINDOW);
    fill_levin_factors(&w->from_first, count > WINDOW ? count - WINDOW : 0, WINDOW);
    for (int64_t entry = start; entry < stop; entry++) {
        const Candidate winner = choose_one(call, entry, w);
        call->value[entry] = winner.value, call->error[entry] = winner.error;
        call->choice[entry] = winner.method;
    }
    free(w);
    return true;
}

/* Returns 0, or -1 if out of memory. */
EXPORT int tx_choose(const Sequences *call) {
    return share_out(choose_some, call, call->entries, 1, WINDOW, call->threads) ? 0 : -1;
}
