/* The estimates that compete in "auto": the twin of _limits/candidates.py and drift.py, which
   give the reasons. A term is COPIES numbers side by side: as given, and jittered twice. */

#define COPIES 3
#define MOST_IN_WINDOW 64
#define SLACK 15.0
#define DEEP 0.3

enum { LAST_TERM, EPSILON, LEVIN, RHO, RICHARDSON, RICHARDSON_EVEN };

typedef struct {
    double value, error;
    int64_t method;
} Candidate;

typedef struct {
    Candidate items[8 * MOST_IN_WINDOW];
    int count;
} Field;

typedef struct {
    double step, decay, memory;
} Drift;

typedef double Path[MOST_IN_WINDOW * COPIES];

/* Levin's recursion, which depends only on where the window starts. */
typedef struct {
    double first, factors[MOST_IN_WINDOW * MOST_IN_WINDOW / 2 * COPIES];
} LevinFactors;

INLINE double step_at(const double *path, int64_t n) {
    if (n < 1) n = 1;
    return fabs(path[n * COPIES] - path[(n - 1) * COPIES]);
}

INLINE double largest_step(const double *path, int64_t end) {
    return larger(step_at(path, end), larger(step_at(path, end - 1), step_at(path, end - 2)));
}

INLINE Drift drift_of(const double *path, int64_t end) {
    const int64_t middle = end / 2;
    const double last = step_at(path, end), second = step_at(path, end - 1);
    const double third = step_at(path, end - 2), step = larger(last, larger(second, third));
    const double shrinkage = largest_step(path, middle) / step, here = path[end * COPIES];
    const double decay = shrinkage == shrinkage ? log2(shrinkage) : 0;
    const double covered = larger(larger(fabs(path[middle * COPIES] - here), last),
                                  fabs(path[(middle + end) / 2 * COPIES] - here));
    const double memory = smaller((end + 1) / larger(decay - 1, 0.2), 2 * covered / step);
    const bool collapsing = last < 0.25 * second && second < 0.25 * third;
    const Drift drift = {collapsing ? larger(last, second * (second / third)) : step, decay,
                         larger(memory, 1)};
    return drift;
}

/* The largest step after any dip, from each of the count - 1 steps on. */
static void find_rebounds(const double *s, int64_t count, double *rises) {
    double highest = 0, rise = rises[count - 2] = 0;
    for (int64_t n = count - 3; n >= 0; n--) {
        const double *at = s + n * COPIES;
        const double step = at[COPIES] - at[0], next = at[2 * COPIES] - at[COPIES];
        double bound = DEEP * DEEP * DEEP * fabs(next);
        if (n > 0) {
            const double before = at[0] - at[-COPIES];
            const bool onward =
                step > 0 ? before > 0 || next > 0 : step < 0 && (before < 0 || next < 0);
            bound = (onward ? 1 : DEEP) * smaller(fabs(before), fabs(next));
        }
        highest = larger(highest, fabs(next));
        rises[n] = rise = fabs(step) < bound ? highest : rise;
    }
}

INLINE double response(const double *term, double eps) {
    return larger(fabs(term[1] - term[0]), fabs(term[2] - term[0])) + eps * fabs(term[0]);
}

/* One window and its candidates, whose errors lack the noise until its level is known. */
typedef struct {
    const double *s;
    int count, found;
    double eps, memory, level, rises[MOST_IN_WINDOW];
    Candidate latest[3 * MOST_IN_WINDOW];
    double noise[3 * MOST_IN_WINDOW], pinned[3 * MOST_IN_WINDOW];
} Contest;

INLINE double noise_at(const Contest *c, const double *path, int end) {
    const double *term = path + end * COPIES;
    return larger(response(term, c->eps), response(term - COPIES, c->eps));
}

CLONED void enter(Contest *c, const double *path, int method, double pinned) {
    const int end = c->count - 1;
    const Drift moved = drift_of(path, end);
    const double error = moved.step * larger(moved.memory, c->memory);
    const Candidate found = {path[end * COPIES], error, method};
    c->latest[c->found] = found;
    c->noise[c->found] = noise_at(c, path, end);
    c->pinned[c->found++] = pinned;
    if (pinned > 0) return;
    double product = 1;
    for (const double *t = path + (end - 3) * COPIES; t <= path + end * COPIES; t += COPIES) {
        const double steps[] = {t[0] - t[-COPIES], t[1] - t[1 - COPIES], t[2] - t[2 - COPIES]};
        const double expected = response(steps, 0) + c->eps / 4 * fabs(t[0]);
        product *= larger(fabs(steps[0]) / expected, 1 / SLACK);
    }
    const double shrinking = moved.decay > 0 ? exp2(-2 * moved.decay / c->count) : 1;
    const double level = sqrt(sqrt(product)) * shrinking;
    c->level = smaller(level > 10 ? level * (1 + 3 * shrinking) : level, c->level);
}

/* Lay a column over the end of the path. Where it broke down, the order before stays. */
INLINE void extend(double *restrict path, int count, const double *restrict column, int rows) {
    double *restrict tail = path + (count - rows) * COPIES;
    for (int i = 0; i < rows * COPIES; i++)
        tail[i] = where(fabs(column[i]) < INFINITY, column[i], tail[i]);
}

INLINE void enter_rhombus(Contest *c, int method, double *path) {
    Path even, odd;
    memcpy(even, c->s, c->count * COPIES * sizeof(double));
    memset(odd, 0, c->count * COPIES * sizeof(double));
    for (int rows = c->count - 2, k = 1; rows > 0; rows -= 2, k += 2) {
        const double a = method == RHO ? k : 1, b = method == RHO ? k + 1 : 1;
        for (int i = 0; i < (rows + 1) * COPIES; i++)
            odd[i] = odd[i + COPIES] + a / (even[i + COPIES] - even[i]);
        for (int i = 0; i < rows * COPIES; i++)
            even[i] = even[i + COPIES] + b / (odd[i + COPIES] - odd[i]);
        extend(path, c->count, even, rows);
        enter(c, path, method, 0);
    }
}

static void fill_levin_factors(LevinFactors *levin, int64_t first, int count) {
    levin->first = (double)first;
    for (int k = 1; k < count - 1; k++) {
        double *factor = levin->factors + (k - 1) * (2 * MOST_IN_WINDOW - k) / 2 * COPIES;
        for (int i = 0; i < count - 1 - k; i++, factor += COPIES) {
            const double n = levin->first + 2 + i;
            factor[0] = factor[1] = factor[2] = n / (n + k) * pow(1 - 1 / (n + k), k - 2);
        }
    }
}

INLINE void enter_levin(Contest *c, const LevinFactors *levin, double *path) {
    Path above, below, column;
    for (int n = 1; n < c->count; n++)
        for (int i = n * COPIES; i < (n + 1) * COPIES; i++) {
            below[i - COPIES] = 1 / (levin->first + 1 + n) / (c->s[i] - c->s[i - COPIES]);
            above[i - COPIES] = below[i - COPIES] * c->s[i];
        }
    for (int rows = c->count - 2, k = 1; rows > 0; rows--, k++) {
        const double *factor = levin->factors + (k - 1) * (2 * MOST_IN_WINDOW - k) / 2 * COPIES;
        for (int i = 0; i < rows * COPIES; i++) {
            above[i] = above[i + COPIES] - factor[i] * above[i];
            below[i] = below[i + COPIES] - factor[i] * below[i];
            column[i] = above[i] / below[i];
        }
        extend(path, c->count, column, rows);
        enter(c, path, LEVIN, c->rises[rows - 1]);
    }
}

INLINE void enter_richardson(Contest *c, int method, double *path) {
    Path column;
    double power = 1;
    for (int k = 1; k <= 6 && k < c->count; k++) {
        power *= method == RICHARDSON ? 2 : 4;
        const double factor = 1 / (power - 1);
        const double *lower = path + k * COPIES;
        for (int i = 0; i < (c->count - k) * COPIES; i++)
            column[i] = lower[i] + factor * (lower[i] - lower[i - COPIES]);
        extend(path, c->count, column, c->count - k);
        enter(c, path, method, 0);
    }
}

/* The candidate of least error, passing over those of one method. */
INLINE Candidate best_of(const Field *field, int64_t except) {
    Candidate best = {field->items[0].value, INFINITY, LAST_TERM};
    for (int i = 0; i < field->count; i++)
        if (field->items[i].error < best.error && field->items[i].method != except)
            best = field->items[i];
    return best;
}

/* Add a candidate whose error is complete but for the doubts of `_distrusting`. */
INLINE void admit(Field *field, const Contest *c, Candidate found, double swing, int believed,
                  double scale) {
    const double *end = c->s + (c->count - 1) * COPIES;
    const double last = end[0] - end[-COPIES], before = end[-COPIES] - end[-2 * COPIES];
    if (found.error != found.error) found.error = INFINITY;
    if (found.method > believed && (last > 0 ? before > 0 : last < 0 && before < 0))
        found.error = larger(last > 0 ? end[0] - found.value : found.value - end[0], found.error);
    if (found.method != EPSILON)
        found.error = larger(found.method == LAST_TERM ? swing / 4 : swing, found.error);
    found.error *= scale;
    field->items[field->count++] = found;
}

/* The highest order of a method at each earlier term, unless it plainly loses `to_beat`. */
CLONED void admit_early(Field *field, const Contest *c, const double *path, int method,
                        double swing, double scale, double to_beat) {
    double lowest = INFINITY, highest = -INFINITY, explained[MOST_IN_WINDOW], most = 0;
    for (int n = 0; n < c->count; n++)
        explained[n] = SLACK * (most = larger(response(path + n * COPIES, c->eps), most));
    for (int end = c->count - 2; end >= 5; end--) {
        const double value = path[end * COPIES], later = path[(end + 1) * COPIES];
        lowest = smaller(later + explained[end + 1], lowest);
        highest = larger(later - explained[end + 1], highest);
        const double noise = c->level * noise_at(c, path, end);
        if (step_at(path, end) * c->memory + noise >= to_beat) continue;
        const Drift moved = drift_of(path, end);
        const double own = moved.step * larger(moved.memory, c->memory) + noise;
        const double pinned = method == LEVIN ? c->rises[0] : 0;
        const double least = larger(larger(value - lowest, highest - value), pinned);
        const Candidate found = {value, larger(least, own), method};
        admit(field, c, found, swing, LAST_TERM, scale);
    }
}

/* Add the candidates of one window, with their errors times `scale`. `early` may be null. */
CLONED void find_candidates(const double *s, int count, const LevinFactors *levin, double eps,
                            double swing, int believed, double scale, Field *latest, Field *early) {
    Contest c;
    Path paths[RICHARDSON_EVEN + 1];
    c.s = s, c.count = count, c.found = 0, c.eps = eps, c.level = INFINITY;
    c.memory = drift_of(s, count - 1).memory;
    find_rebounds(s, count, c.rises);
    enter(&c, s, LAST_TERM, 0);
    for (int method = EPSILON; method <= RICHARDSON_EVEN; method++) {
        memcpy(paths[method], s, count * COPIES * sizeof(double));
        if (method == LEVIN) enter_levin(&c, levin, paths[method]);
        else if (method >= RICHARDSON) enter_richardson(&c, method, paths[method]);
        else enter_rhombus(&c, method, paths[method]);
    }
    c.level = c.level < INFINITY ? larger(SLACK * c.level, 1) : 1;
    for (int i = 0; i < c.found; i++) {
        c.latest[i].error = larger(c.pinned[i], c.latest[i].error + c.level * c.noise[i]);
        admit(latest, &c, c.latest[i], swing, believed, scale);
    }
    if (!early || count < 9) return;
    /* A judge is never ruled out later, so no challenger with a larger error can win. */
    const double to_beat = latest == early ? INFINITY : best_of(latest, -1).error / scale;
    for (int method = EPSILON; method <= RHO; method++)
        admit_early(early, &c, paths[method], method, swing, scale, to_beat);
}
