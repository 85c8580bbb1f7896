/* Threads. Many samples are shared out whole; a few long ones are shared out in chunks. */

#define CHUNK 8192          /* entries; also the most that one single-precision sum covers */
#define WORTH_THREADS 32768 /* entries touched, below which waking a thread costs more */

typedef void Pass(void *task, int64_t start, int64_t stop, double *sums);

/* What one worker needs to run passes over a sample. */
typedef struct {
    int64_t n, threads;
    double *partial; /* the sums of each chunk */
} Crew;

INLINE int64_t chunks_of(int64_t n) { return (n + CHUNK - 1) / CHUNK; }

/* Run a pass over one sample. Chunks are added in order, so threads never change a result.
   What each chunk gave stays in `partial`. */
INLINE void sweep(const Crew *crew, Pass *pass, void *task, double *sums, int64_t count) {
    int64_t n = crew->n, chunks = chunks_of(n);
    for (int64_t k = 0; k < count; k++) sums[k] = 0;
    if (chunks <= 1) {
        pass(task, 0, n, sums);
        return;
    }
    memset(crew->partial, 0, chunks * count * sizeof(double));
    if (crew->threads > 1) {
#pragma omp parallel for num_threads(crew->threads) schedule(static)
        for (int64_t c = 0; c < chunks; c++)
            pass(task, c * CHUNK, c + 1 < chunks ? (c + 1) * CHUNK : n, crew->partial + c * count);
    } else {
        for (int64_t c = 0; c < chunks; c++)
            pass(task, c * CHUNK, c + 1 < chunks ? (c + 1) * CHUNK : n, crew->partial + c * count);
    }
    for (int64_t c = 0; c < chunks; c++)
        for (int64_t k = 0; k < count; k++) sums[k] += crew->partial[c * count + k];
}

/* The largest of what the chunks of the latest sweep gave for one of its `count` sums. */
INLINE double largest_part(const Crew *crew, int64_t which, int64_t count) {
    double largest = 0;
    for (int64_t c = 0; c < chunks_of(crew->n); c++)
        largest = larger(largest, crew->partial[c * count + which]);
    return largest;
}

/* Work on the samples from `start` to `stop`, with `threads` for each. False if out of memory. */
typedef bool Shift(const void *call, int64_t start, int64_t stop, int64_t threads);

static bool share_out(Shift *shift, const void *call, int64_t batch, int64_t n, int64_t rows,
                      int64_t threads) {
    if (threads == 1 || batch * (n + 64) * rows < WORTH_THREADS) return shift(call, 0, batch, 1);
    if (batch < 4 * threads && chunks_of(n) > batch) return shift(call, 0, batch, threads);
    if (threads > batch) threads = batch;
    bool done = true;
#pragma omp parallel for num_threads(threads) schedule(static) reduction(&& : done)
    for (int64_t t = 0; t < threads; t++)
        done = shift(call, batch * t / threads, batch * (t + 1) / threads, 1) && done;
    return done;
}
