/* Loops over short stretches of rows, for the type `real`. */

#define LANES ((int64_t)(sizeof(vector) / sizeof(real)))
#define TILE ((int64_t)(4096 / sizeof(real))) /* a few of these stay in the first-level cache */
#define vector NAME(vector)
#define load NAME(load)
#define store NAME(store)
#define total NAME(total)

typedef real vector VECTOR_OF(32);
typedef vector NAME(unaligned) ALIGNED_AS(real);

#if HAS_VECTORS
#define LANE(v, k) (v)[k]
#else
#define LANE(v, k) (v)
#endif

/* Run the body for each whole vector at `i`, then for what remains, with `lanes` entries. */
#define EACH_VECTOR(count, ...)                                                             \
    do {                                                                                    \
        int64_t i = 0;                                                                      \
        for (const int64_t lanes = LANES; i + LANES <= (count); i += LANES) { __VA_ARGS__ } \
        const int64_t lanes = (count) - i;                                                  \
        if (lanes > 0) { __VA_ARGS__ }                                                      \
    } while (0)

/* Run the body for groups of rows from `j` on. A group shares its loads, and its sums hide each
   other's latency; its size is a constant so that they stay in registers. */
#define EACH_GROUP(rows, ...)                                                       \
    do {                                                                            \
        int64_t j = 0;                                                              \
        for (const int group = 4; j + group <= (rows); j += group) { __VA_ARGS__ }  \
        for (const int group = 2; j + group <= (rows); j += group) { __VA_ARGS__ }  \
        for (const int group = 1; j + group <= (rows); j += group) { __VA_ARGS__ }  \
    } while (0)

#define EACH_MEMBER UNROLLED for (int k = 0; k < group; k++)

INLINE vector load(const real *from, int64_t lanes) {
    if (lanes == LANES) return *(const NAME(unaligned) *)from;
    vector v = {0};
    UNROLLED for (int k = 0; k < LANES - 1; k++)
        if (k < lanes) LANE(v, k) = from[k];
    return v;
}

INLINE void store(real *to, vector v, int64_t lanes) {
    if (lanes == LANES) {
        *(NAME(unaligned) *)to = v;
        return;
    }
    UNROLLED for (int k = 0; k < LANES - 1; k++)
        if (k < lanes) to[k] = LANE(v, k);
}

/* A store of what will leave the cache before it is read need not fetch the old contents. */
INLINE void NAME(put)(real *to, vector v, int64_t lanes, bool bypass) {
#if HAS_BYPASS
    if (bypass) {
        union { vector whole; __m128i halves[2]; } parts = {v};
        _mm_stream_si128((__m128i *)to, parts.halves[0]);
        _mm_stream_si128((__m128i *)to + 1, parts.halves[1]);
        return;
    }
#endif
    store(to, v, lanes);
}

INLINE double total(vector v) {
#if HAS_VECTORS
    typedef real half VECTOR_OF(16);
    union { vector whole; half halves[2]; } parts = {v};
    half h = parts.halves[0] + parts.halves[1];
    return LANES == 4 ? h[0] + h[1] : (h[0] + h[LANES / 4]) + (h[1] + h[LANES / 2 - 1]);
#else
    return v;
#endif
}

/* Add |v| to `sum`, or with `peak` keep the larger of the two in each lane. */
INLINE vector NAME(gather_magnitude)(vector sum, vector v, bool peak) {
#if HAS_VECTORS
    typedef __typeof__(v < v) mask;
    v = (vector)((mask)v & ~(mask)(-(vector){0}));
    const mask above = v > sum;
    return peak ? (vector)(((mask)v & above) | ((mask)sum & ~above)) : sum + v;
#else
    return peak ? (real)larger(fabs(v), sum) : sum + (real)fabs(v);
#endif
}

/* For each listed row, add its inner product with a, and with b if given, to the row's slot. */
INLINE void NAME(add_dots)(const real *rows, int64_t stride, const int64_t *slots, int64_t listed,
                           int64_t count, const real *a, double *with_a, const real *b,
                           double *with_b) {
    EACH_GROUP(listed, {
        const real *row[4];
        vector sum_a[4], sum_b[4];
        EACH_MEMBER row[k] = rows + slots[j + k] * stride, sum_a[k] = sum_b[k] = (vector){0};
        EACH_VECTOR(count, {
            vector first = load(a + i, lanes), second = b ? load(b + i, lanes) : first;
            EACH_MEMBER {
                vector v = load(row[k] + i, lanes);
                sum_a[k] += v * first;
                sum_b[k] += v * second;
            }
        });
        EACH_MEMBER {
            with_a[slots[j + k]] += total(sum_a[k]);
            if (b) with_b[slots[j + k]] += total(sum_b[k]);
        }
    });
}

/* The sum of the listed rows, each times its weight. It is padded to whole vectors. */
INLINE void NAME(combine)(real *sum, const real *rows, int64_t stride, const int64_t *slots,
                          const double *weights, int64_t listed, int64_t count) {
    if (listed == 0) memset(sum, 0, (count + LANES - 1) / LANES * sizeof(vector));
    EACH_GROUP(listed, {
        const real *row[4];
        real weight[4];
        EACH_MEMBER row[k] = rows + slots[j + k] * stride, weight[k] = (real)weights[j + k];
        EACH_VECTOR(count, {
            vector v = j ? load(sum + i, LANES) : (vector){0};
            EACH_MEMBER v += weight[k] * load(row[k] + i, lanes);
            store(sum + i, v, LANES);
        });
    });
}
