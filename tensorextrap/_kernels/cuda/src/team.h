/* Threads that work together. Every sum has a fixed order, so results repeat to the last bit. */

extern __shared__ double shared_memory[];

struct Add {
    template <class T> DEVICE T operator()(T a, T b) const { return a + b; }
};

struct Largest { /* or NaN, if either is */
    template <class T> DEVICE T operator()(T a, T b) const { return a > b || a != a ? a : b; }
};

/* Neighbouring threads of one warp. Their number is a power of two. */
struct Lanes {
    int size, rank;
    unsigned mask;

    DEVICE explicit Lanes(int count)
        : size(count), rank(threadIdx.x & (count - 1)),
          mask(~0u >> (WARP - count) << (threadIdx.x % WARP - rank)) {}

    /* Combine the values of all lanes that are a multiple of `distance` apart, for all of them. */
    template <class T, class Operation>
    DEVICE T fold(T value, Operation combine, int distance = 1) const {
#pragma unroll 1
        for (; distance < size; distance *= 2)
            value = combine(value, __shfl_xor_sync(mask, value, distance));
        return value;
    }
};

/* The threads of one sample or tile: a whole block, or for short samples a part of a warp. */
struct Team {
    int size, rank;
    Lanes lanes;
    int64_t index;
    double *memory; /* SHARED_WORDS for each thread */

    DEVICE explicit Team(int count)
        : size(count), rank(threadIdx.x & (count - 1)), lanes(count < WARP ? count : WARP),
          index((int64_t)blockIdx.x * (blockDim.x / count) + threadIdx.x / count),
          memory(shared_memory + (threadIdx.x - rank) * SHARED_WORDS) {}

    /* Wait for the team, and see what it wrote to shared and to global memory. */
    DEVICE void sync() const {
        if (size > WARP) __syncthreads();
        else __syncwarp(lanes.mask);
    }

    /* Combine each value over the team. `result` reads them, until the next reduction.
       Pairs of lanes split their values between them, so each round has half as many shuffles. */
    template <int count, class Operation>
    DEVICE void reduce(real (&values)[count], Operation combine) const {
        static_assert(SHARED_WORDS % count == 0, "a power of two, which a lone thread can store");
        int first = 0, held = count;
#pragma unroll
        for (int half = count / 2; half > 0; half /= 2) {
            const int distance = count / 2 / half;
            if (distance >= lanes.size) continue;
            const bool upper = lanes.rank & distance;
#pragma unroll
            for (int k = 0; k < half; k++) {
                const real low = values[k], high = values[k + half];
                const real received = __shfl_xor_sync(lanes.mask, upper ? low : high, distance);
                values[k] = combine(upper ? high : low, received);
            }
            first += upper * half, held = half;
        }
        values[0] = lanes.fold(values[0], combine, count);
        sync();
#pragma unroll
        for (int k = 0; k < count; k++)
            if (lanes.rank < count && k < held) of_warp(rank / WARP)[first + k] = values[k];
        sync();
    }

    template <class Operation> DEVICE real result(int k, Operation combine) const {
        real value = of_warp(0)[k];
#pragma unroll 1
        for (int warp = 1; warp < size / WARP; warp++) value = combine(value, of_warp(warp)[k]);
        return value;
    }

    DEVICE real *of_warp(int warp) const { return (real *)memory + warp * SHARED_WORDS; }
};
