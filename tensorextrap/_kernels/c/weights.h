/* The small least-squares problem of one sample, solved by one CPU thread.

   It factors the Gram matrix, newest column first, as L D Lᵀ, which is Cholesky without its slow
   square roots. Row j of the scratch becomes row j of D Lᵀ. The two right-hand sides follow as
   further entries of each row, so the same elimination does their forward substitution. */

typedef double doubles VECTOR_OF(32) ALIGNED_AS(double);
enum { HALF_BLOCK = sizeof(doubles) / sizeof(double), BLOCK = 2 * HALF_BLOCK };
enum { SHORT_HISTORY = 6 }; /* columns, up to which unrolled scalar code is faster than blocks */

INLINE int64_t row_length(int64_t count) { return (count + 2 + BLOCK - 1) / BLOCK * BLOCK; }
INLINE int64_t solve_scratch(int64_t depth) { return depth * (row_length(depth) + 2); }

INLINE void gather_system(const Sample *s, int64_t count, double roundoff, double *restrict rows) {
    const int64_t depth = s->job->mixing.depth, *slots = s->slots, length = row_length(count);
    const double *overlaps = s->sums + NORMS, *alongs = overlaps + 2 * depth;
    const bool directed = is_directed(s) && s->has_setbacks;
    UNROLLED for (int64_t j = 0; j < count; j++) {
        double *row = rows + j * length;
        const double *cosines = s->gram + slots[j] * depth;
        if (count > SHORT_HISTORY) { /* stale memory in a block could hold slow subnormal numbers */
            memset(row + j / BLOCK * BLOCK, 0, BLOCK * sizeof(double));
            memset(row + length - BLOCK, 0, BLOCK * sizeof(double));
        }
        row[j] = ridged_diagonal(s, j, roundoff);
        for (int64_t i = j + 1; i < count; i++) row[i] = cosines[slots[i]];
        row[count] = overlaps[slots[j]];
        row[count + 1] = directed ? alongs[slots[j]] / s->sums[RESIDUAL] : 0;
    }
}

/* Take from row j its share of each row above it. */
INLINE void eliminate(double *rows, int64_t j, const int64_t count, const double *shares) {
    const int64_t length = row_length(count);
    double *row = rows + j * length;
    if (count <= SHORT_HISTORY) {
        UNROLLED for (int64_t i = j; i < count + 2; i++)
            UNROLLED for (int64_t k = 0; k < j; k++) row[i] -= shares[k] * rows[k * length + i];
        return;
    }
    for (int64_t i = j / BLOCK * BLOCK; i < length; i += BLOCK) {
        doubles *block = (doubles *)(row + i), left = block[0], right = block[1];
        for (int64_t k = 0; k < j; k++) {
            const doubles *above = (const doubles *)(rows + k * length + i);
            left -= shares[k] * above[0], right -= shares[k] * above[1];
        }
        block[0] = left, block[1] = right;
    }
}

/* Returns how many columns can be trusted; only their weights count. */
INLINE int64_t solve(Sample *s, const int64_t count, double roundoff, double *restrict rows) {
    const int64_t length = row_length(count);
    double *weights = s->weights, *inverses = rows + count * length, *shares = inverses + count;
    gather_system(s, count, roundoff, rows);
    int64_t j;
    UNROLLED for (j = 0; j < count; j++) {
        const double *row = rows + j * length;
        UNROLLED for (int64_t k = 0; k < j; k++) shares[k] = rows[k * length + j] * inverses[k];
        eliminate(rows, j, count, shares);
        inverses[j] = 1 / row[j];
        weights[j] = row[count] * inverses[j], s->setbacks[j] = row[count + 1];
        if (!(row[j] > 0 && isfinite(weights[j]))) break;
    }
    const int64_t trusted = count_trusted(s, j);
    UNROLLED for (j = count - 1; j >= 0; j--) {
        if (j >= trusted) continue;
        const double weight = weights[j] = rows[j * length + count] * inverses[j];
        for (int64_t k = 0; k < j; k++) rows[k * length + count] -= rows[k * length + j] * weight;
    }
    return trusted;
}

/* Short histories unroll and stay in registers, which matters when the samples are short too. */
INLINE int64_t find_weights(Sample *s, double roundoff) {
    double local[SHORT_HISTORY * (SHORT_HISTORY + 4)];
    switch (s->columns) {
    case 2: return solve(s, 2, roundoff, local);
    case 3: return solve(s, 3, roundoff, local);
    case 4: return solve(s, 4, roundoff, local);
    case 5: return solve(s, 5, roundoff, local);
    default: return solve(s, s->columns, roundoff, s->triangle);
    }
}
