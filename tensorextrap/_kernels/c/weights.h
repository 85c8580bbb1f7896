/* The small least-squares problem of one sample, solved by one CPU thread. */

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

/* Solve by LDLᵀ, which is Cholesky without its slow square roots, newest column first.
   Returns how many columns can be trusted; only their weights count. */
INLINE int64_t solve(Sample *s, const int64_t count, double roundoff) {
    const int64_t depth = s->job->mixing.depth, *slots = s->slots;
    const double *overlap = s->sums + NORMS;
    const bool directed = is_directed(s);
    double *weights = s->weights, *setbacks = s->setbacks;
    double *restrict factor = s->triangle;
    int64_t i;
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
        double pivot = ridged_diagonal(s, i, roundoff) - dot(scaled, row, i);
        row[i] = 1 / pivot;
        weights[i] = (overlap[slots[i]] - dot(row, weights, i)) * row[i];
        if (!(pivot > 0 && isfinite(weights[i]))) break;
        if (!directed) continue;
        setbacks[i] = overlap[2 * depth + slots[i]] / s->sums[RESIDUAL] - dot(scaled, setbacks, i);
    }
    const int64_t trusted = count_trusted(s, i);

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

INLINE int64_t find_weights(Sample *s, double roundoff) {
    const int64_t count = s->columns;
    int64_t trusted;
    switch (count) { /* short histories unroll, which matters when the samples are short too */
    case 2: trusted = solve(s, 2, roundoff); break;
    case 3: trusted = solve(s, 3, roundoff); break;
    case 4: trusted = solve(s, 4, roundoff); break;
    case 5: trusted = solve(s, 5, roundoff); break;
    case 6: trusted = solve(s, 6, roundoff); break;
    default: trusted = solve(s, count, roundoff);
    }
    return trusted;
}
