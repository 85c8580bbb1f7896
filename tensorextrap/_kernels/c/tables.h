/* The ε and Levin estimates of many scalar sequences, a few side by side in the first-level
   cache. These are the twins of `Tabular._diagonal`, `Levin._diagonal` and `named._read`. */

#define SIDE 32
#define EACH_SEQUENCE _Pragma("omp simd") for (int e = 0; e < SIDE; e++)

typedef double Row[SIDE];

typedef struct {
    const double *terms, *memory;
    const double *differences; /* Levin's coefficients, (order, count - 1); null for ε */
    const double *scales;      /* the aₙ / ωₙ */
    double *value, *error;
    bool *repeats;
    int64_t entries, first, count, order, stop_early;
    double eps;
} Tables;

/* A select that the compiler cannot turn into a branch, which would stop it from vectorising. */
INLINE double where(bool condition, double a, double b) {
    union { double number; int64_t bits; } x = {a}, y = {b};
    x.bits = (x.bits & -(int64_t)condition) | (y.bits & ~-(int64_t)condition);
    return x.number;
}

/* One estimate of each order. */
typedef struct {
    Row *values, *change, *noise;
} Diagonal;

INLINE void epsilon_diagonal(const Tables *t, const Row *s, Row *odd, Row *even, Diagonal d) {
    int64_t rows = t->count;
    Row before = {0}; /* the answer with one term fewer */
    memcpy(even, s, rows * sizeof(Row));
    memset(odd, 0, rows * sizeof(Row));
    for (int64_t k = 0;; k++, rows -= 2) {
        const double *last = even[rows - 1];
        if (rows > 1) memcpy(before, even[rows - 2], sizeof(Row));
        EACH_SEQUENCE {
            d.values[k][e] = last[e];
            d.change[k][e] = fabs(last[e] - before[e]);
            d.noise[k][e] = 2 * t->eps * fabs(last[e]);
        }
        if (k == t->order) return;
        for (int64_t n = 0; n < rows - 1; n++)
            EACH_SEQUENCE odd[n][e] = odd[n + 1][e] + 1 / (even[n + 1][e] - even[n][e]);
        for (int64_t n = 0; n < rows - 2; n++)
            EACH_SEQUENCE even[n][e] = even[n + 1][e] + 1 / (odd[n + 1][e] - odd[n][e]);
    }
}

INLINE void levin_diagonal(const Tables *t, const Row *s, Row *weights, Row *weighted, Diagonal d) {
    const int64_t rows = t->count - 1;
    const double eps = t->eps;
    for (int64_t n = 0; n < rows; n++) EACH_SEQUENCE {
        double a = s[n + 1][e] - s[n][e], least = (n % 2 ? -eps : eps) * eps * s[n + 1][e];
        weights[n][e] = t->scales[n] / where(a == 0, least, a);
        weighted[n][e] = weights[n][e] * s[n + 1][e];
    }
    EACH_SEQUENCE d.values[0][e] = s[rows][e], d.noise[0][e] = eps * fabs(s[rows][e]);
    for (int64_t k = 1; k <= t->order; k++) {
        Row numerator = {0}, denominator = {0}, size = {0};
        for (int64_t n = 0; n <= k; n++) {
            const double c = t->differences[(k - 1) * rows + n];
            EACH_SEQUENCE {
                numerator[e] += c * weighted[n][e];
                denominator[e] += c * weights[n][e];
                size[e] += fabs(c * weighted[n][e]);
            }
        }
        EACH_SEQUENCE {
            d.values[k][e] = numerator[e] / denominator[e];
            d.noise[k][e] = 2 * eps * size[e] / fabs(denominator[e]);
            d.change[k][e] = d.change[k - 1][e] = fabs(d.values[k][e] - d.values[k - 1][e]);
        }
    }
    EACH_SEQUENCE d.change[0][e] = fabs(s[rows][e] - s[rows - 1][e]);
}

/* Leave in row 0 the highest order that is defined, or that adds more than rounding. */
INLINE void read_diagonal(const Tables *t, const double *memory, Diagonal d) {
    Row lower;
    memcpy(lower, d.values[0], sizeof(Row));
    const bool stop_early = t->stop_early;
    for (int64_t k = 1; k <= t->order; k++) EACH_SEQUENCE {
        double value = d.values[k][e], change = d.change[k][e], noise = d.noise[k][e];
        double gain = fabs(value - lower[e]);
        bool useful = where(stop_early, gain - memory[e] * noise, INFINITY - fabs(value)) > 0;
        lower[e] = value;
        d.values[0][e] = where(useful, value, d.values[0][e]);
        d.change[0][e] = where(useful, where(change < INFINITY, change, gain), d.change[0][e]);
        d.noise[0][e] = where(useful, noise, d.noise[0][e]);
    }
}

/* Mark every sequence that may stop abruptly or end in cancellation, as usable.py has it. */
INLINE void find_repeats(const Row *s, int64_t count, double eps, Row found) {
    Row was_small = {0}, was_large = {0}, before, least;
    EACH_SEQUENCE before[e] = least[e] = INFINITY;
    for (int64_t n = 1; n < count; n++) EACH_SEQUENCE {
        double step = fabs(s[n][e] - s[n - 1][e]), rounding = eps * fabs(s[n][e]);
        double small = where(step <= 4 * rounding, 1, 0), large = where(step > 128 * rounding, 1, 0);
        found[e] += small * was_large[e] + large * where(step > 16 * least[e], 1, was_small[e]);
        double recent = where(step > before[e], step, before[e]);
        least[e] = where(recent < least[e], recent, least[e]);
        was_small[e] = small, was_large[e] = large, before[e] = step;
    }
}

CLONED bool estimate_groups(const void *call, int64_t start, int64_t stop, int64_t threads) {
    const Tables *t = call;
    const int64_t length = t->first + t->count;
    Row *s = calloc(length + 5 * t->count, sizeof(Row));
    if (!s) return false;
    Row *work = s + length;
    const Diagonal d = {work + 2 * t->count, work + 3 * t->count, work + 4 * t->count};
    for (int64_t i = start * SIDE; i < stop * SIDE; i += SIDE) {
        const int64_t width = t->entries - i < SIDE ? t->entries - i : SIDE;
        Row memory = {0}, repeats = {0};
        memcpy(memory, t->memory + i, width * sizeof(double));
        for (int64_t n = 0; n < length; n++) {
            const double *from = t->terms + n * t->entries + i;
            if (width < SIDE) memcpy(s[n], from, width * sizeof(double));
            else EACH_SEQUENCE s[n][e] = from[e];
        }
        find_repeats(s, length, t->eps, repeats);
        if (t->differences) levin_diagonal(t, s + t->first, work, work + t->count, d);
        else epsilon_diagonal(t, s + t->first, work, work + t->count, d);
        read_diagonal(t, memory, d);
        for (int64_t e = 0; e < width; e++) {
            t->value[i + e] = d.values[0][e];
            t->error[i + e] = memory[e] * (d.change[0][e] + d.noise[0][e]);
            t->repeats[i + e] = repeats[e] > 0;
        }
    }
    free(s);
    return true;
}

/* Returns 0, or -1 if out of memory. */
EXPORT int64_t tx_tables(const Tables *t, int64_t threads) {
    const int64_t groups = (t->entries + SIDE - 1) / SIDE;
    return share_out(estimate_groups, t, groups, SIDE, t->count, threads) ? 0 : -1;
}

#include "auto.h"
