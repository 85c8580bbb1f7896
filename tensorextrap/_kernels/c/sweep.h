/* Threads. Many samples are shared out whole; a few long ones are shared out in chunks. */

#define CHUNK 8192          /* entries in the longest chunks, and so in one single-precision sum */
#define WORTH_THREADS 32768 /* entries touched, below which waking a thread costs more */

typedef void Pass(void *task, int64_t start, int64_t stop, double *sums);

/* What one worker needs to run passes over a sample. */
typedef struct {
    int64_t n, threads;
    double *partial; /* the sums of each chunk */
} Crew;

/* Chunks are equally long and come in pairs, so that threads get like shares of a short sample. */
INLINE int64_t chunks_of(int64_t n) { return n <= CHUNK / 4 ? 1 : 2 * ((n - 1) / (2 * CHUNK) + 1); }

INLINE int64_t chunk_start(int64_t n, int64_t chunk) {
    return chunk == chunks_of(n) ? n : n / 16 * chunk / chunks_of(n) * 16; /* on a cache line */
}

typedef struct {
    const Crew *crew;
    Pass *pass;
    void *task;
    int64_t count;
} Sweep;

static void sweep_chunks(void *task, int64_t part, int64_t parts) {
    const Sweep *s = task;
    const int64_t n = s->crew->n, chunks = chunks_of(n);
    const int64_t start = chunks * part / parts, stop = chunks * (part + 1) / parts;
    for (int64_t turn = start; turn < stop; turn++) {
        /* A pass without sums follows one with, and runs backward to begin with what is in cache. */
        const int64_t c = s->count ? turn : start + stop - 1 - turn;
        double *sums = s->crew->partial + c * s->count;
        s->pass(s->task, chunk_start(n, c), chunk_start(n, c + 1), sums);
    }
}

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
    in_parallel((Region){sweep_chunks, &(Sweep){crew, pass, task, count}, crew->threads});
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

typedef struct {
    Shift *shift;
    const void *call;
    int64_t size;
    long failed;
} Batch;

static void shift_samples(void *task, int64_t part, int64_t parts) {
    Batch *b = task;
    if (!b->shift(b->call, b->size * part / parts, b->size * (part + 1) / parts, 1))
        ATOMIC_OR(&b->failed, 1);
}

static bool share_out(Shift *shift, const void *call, int64_t batch, int64_t n, int64_t rows,
                      int64_t threads) {
    if (threads == 1 || batch * (n + 64) * rows < WORTH_THREADS) return shift(call, 0, batch, 1);
    if (batch < 4 * threads && batch % threads && chunks_of(n) > batch)
        return shift(call, 0, batch, threads);
    if (threads > batch) threads = batch;
    Batch work = {shift, call, batch, 0};
    in_parallel((Region){shift_samples, &work, threads});
    return !work.failed;
}
