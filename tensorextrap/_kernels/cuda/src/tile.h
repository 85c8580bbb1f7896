/* Stretches of rows, held in the registers of a team. All arithmetic here is in `real`. */

constexpr int ENTRIES = THREAD_BYTES / sizeof(real);
#define EACH_ENTRY _Pragma("unroll") for (int k = 0; k < ENTRIES; k++)

template <class T> constexpr double ROUNDOFF = sizeof(T) == 4 ? 0x1p-23 : 0x1p-52;
template <class T> constexpr T TINY = sizeof(T) == 4 ? 0x1p-126 : 0x1p-1022;

/* One thread's entries of a tile. */
struct Vector {
    real at[ENTRIES];
};

INLINE Vector operator*(real factor, Vector v) {
    EACH_ENTRY v.at[k] *= factor;
    return v;
}

INLINE Vector operator+(Vector a, const Vector &b) {
    EACH_ENTRY a.at[k] += b.at[k];
    return a;
}

INLINE Vector operator-(Vector a, const Vector &b) {
    EACH_ENTRY a.at[k] -= b.at[k];
    return a;
}

INLINE real dot(const Vector &a, const Vector &b) {
    real sum = 0;
    EACH_ENTRY sum += a.at[k] * b.at[k];
    return sum;
}

template <class Operation> INLINE real fold_magnitudes(const Vector &v, Operation combine) {
    real value = 0;
    EACH_ENTRY value = combine(value, fabs(v.at[k]));
    return value;
}

/* The power of two that brings `peak` near one, so that squares neither overflow nor vanish. */
template <class T> INLINE T unit_for(T peak) {
    return ldexp(T(1), -ilogb(fmin(fmax(peak, TINY<T>), 1 / TINY<T>)));
}

/* Neighbouring threads take neighbouring entries, so that their loads and stores coalesce. */
struct Tile {
    int64_t first;
    int stride, reach; /* `reach` entries are left in the tile from this thread's first on */

    DEVICE Tile(const Team &team, int64_t tile, int64_t n)
        : first(tile * team.size * ENTRIES + team.rank), stride(team.size),
          reach(n - first < stride * ENTRIES ? n - first : stride * ENTRIES) {}

    /* Zeros stand for what lies beyond the row. */
    DEVICE Vector load(const real *row) const {
        Vector v = {};
        EACH_ENTRY if (k * stride < reach) {
            v.at[k] = row[first + k * stride];
            COUNT_BYTES(read);
        }
        return v;
    }

    DEVICE void store(real *row, const Vector &v) const {
        EACH_ENTRY if (k * stride < reach) {
            row[first + k * stride] = v.at[k];
            COUNT_BYTES(written);
        }
    }
};
