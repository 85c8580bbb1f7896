/* The threads are torch's own. A second OpenMP runtime would compete with its runtime or abort
   the process, so nothing is linked: threads.py hands over the entry points of the loaded one. */

typedef void Outlined(int32_t *, int32_t *, void *); /* a parallel region, as LLVM's runtime calls it */

typedef struct {
    int (*thread_number)(void), (*thread_count)(void);
    void (*gnu_parallel)(void (*)(void *), void *, unsigned threads, unsigned flags);
    void (*llvm_parallel)(const void *location, int32_t arguments, Outlined *, ...); /* and Intel's */
} Runtime;

static Runtime runtime;

EXPORT void tx_use_threads(const Runtime *loaded) { runtime = *loaded; }

typedef struct {
    void (*work)(void *task, int64_t part, int64_t parts);
    void *task;
    int64_t parts;
} Region;

static void run_region(void *region) {
    const Region *r = region;
    for (int64_t part = runtime.thread_number(); part < r->parts; part += runtime.thread_count())
        r->work(r->task, part, r->parts);
}

static void run_outlined(int32_t *global_id, int32_t *team_id, void *region) { run_region(region); }

/* Do each part of the work once, side by side if there are threads. */
static void in_parallel(Region region) {
    static const struct {
        int32_t fields[4];
        const char *source;
    } location = {{0, 2, 0, 0}, ";unknown;unknown;0;0;;"}; /* the runtime's `ident_t` */
    if (region.parts > 1 && runtime.gnu_parallel)
        runtime.gnu_parallel(run_region, &region, (unsigned)region.parts, 0);
    else if (region.parts > 1 && runtime.llvm_parallel)
        runtime.llvm_parallel(&location, 1, run_outlined, &region);
    else
        for (int64_t part = 0; part < region.parts; part++) region.work(region.task, part, region.parts);
}
