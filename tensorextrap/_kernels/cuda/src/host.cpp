/* Runs kernels.cu on the CPU, for tests. Each thread of a block is a coroutine that runs from one
   barrier or shuffle to the next. Blocks, and the threads that are free to run, take their turns in
   random order, so a race changes the result from one seed to another. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define __device__
#define __global__
#define __grid_constant__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __shared__
#define shared_memory (*block_memory) /* which makes its declaration that of a pointer */
#define COUNT_BYTES(direction) tx_bytes.direction += sizeof(real)

struct Traffic {
    int64_t read, written; /* of long vectors */
} tx_bytes;

static struct { unsigned x; } threadIdx, blockIdx, blockDim;

static void __syncthreads();
static double meet_in_warp(unsigned mask, double value, int distance);
static void __syncwarp(unsigned mask) { meet_in_warp(mask, 0, 0); }
static double rsqrt(double value) { return 1 / sqrt(value); }

template <class T> static T __shfl_xor_sync(unsigned mask, T value, int distance) {
    return (T)meet_in_warp(mask, value, distance);
}

#include "kernels.cu"

double (*block_memory)[];

enum { STACK_BYTES = 1 << 17 };

struct Thread {
    void *place[5]; /* where it goes on, for __builtin_longjmp */
    char *stack;
    bool has_started;
    unsigned mask; /* of the lanes that it is waiting for */
    int distance;
    double offered, received;
};

static Thread threads[THREADS], launcher;
static unsigned ready[THREADS], ready_count, at_barrier, finished, waiting[THREADS / WARP];
static void (*kernel)(Call);
static const Call *argument;
static uint64_t random_state;
static bool rushes; /* whoever was released last runs first, so one warp gets far ahead */
static const char *fault;

static unsigned random_below(unsigned limit) {
    random_state = random_state * 6364136223846793005u + 1442695040888963407u;
    return (random_state >> 32) * limit >> 32;
}

/* The sanitizer must not take a change of stacks for an exception. */
#define SWITCHES __attribute__((noinline, no_sanitize("address", "undefined"))) static

static void run_thread();

/* swapcontext would make a system call each time, so a context serves only to start a thread. */
SWITCHES void enter(Thread *thread) {
    if (thread->has_started) __builtin_longjmp(thread->place, 1);
    static ucontext_t start;
    if (!thread->stack) thread->stack = (char *)malloc(STACK_BYTES);
    getcontext(&start);
    start.uc_stack.ss_sp = thread->stack, start.uc_stack.ss_size = STACK_BYTES;
    makecontext(&start, run_thread, 0);
    thread->has_started = true;
    setcontext(&start);
}

/* Let any thread that is ready go on, or the launcher if none is. */
SWITCHES void yield(Thread *self) {
    Thread *next = &launcher;
    if (ready_count > 0 && !fault) {
        unsigned *turn = ready + (rushes ? ready_count - 1 : random_below(ready_count));
        threadIdx.x = *turn, *turn = ready[--ready_count];
        next = threads + threadIdx.x;
    }
    if (!__builtin_setjmp(self->place)) enter(next);
}

static void run_thread() {
    for (;;) {
        kernel(*argument);
        finished++;
        yield(threads + threadIdx.x);
    }
}

/* Put a thread in a random place among those that were released with it, from `first` on. */
static void release(unsigned thread, unsigned first) {
    unsigned *place = ready + first + random_below(ready_count + 1 - first);
    ready[ready_count++] = *place, *place = thread;
}

static void release_block() {
    ready_count = at_barrier = 0, rushes = random_below(2);
    for (unsigned thread = 0; thread < blockDim.x; thread++) release(thread, 0);
}

static void __syncthreads() {
    if (++at_barrier == blockDim.x) release_block();
    yield(threads + threadIdx.x);
}

/* Wait until all lanes of the mask have come with that same mask, and then trade values. */
static double meet_in_warp(unsigned mask, double value, int distance) {
    const unsigned lane = threadIdx.x % WARP;
    Thread *self = threads + threadIdx.x, *warp = self - lane;
    unsigned &arrived = waiting[threadIdx.x / WARP];
    if (!(mask >> lane & mask >> (lane ^ distance) & 1)) fault = "a lane is missing from its mask";
    self->mask = mask, self->distance = distance, self->offered = value;
    arrived |= 1u << lane;
    bool complete = (arrived & mask) == mask;
    for (unsigned rest = mask; complete && rest; rest &= rest - 1) {
        const Thread &other = warp[__builtin_ctz(rest)];
        complete = other.mask == mask && other.distance == distance;
    }
    for (unsigned rest = mask, first = ready_count; complete && rest; rest &= rest - 1) {
        const int other = __builtin_ctz(rest);
        warp[other].received = warp[other ^ distance].offered;
        release(warp + other - threads, first);
        arrived &= ~(1u << other);
    }
    yield(self);
    return self->received;
}

/* The arguments are those of cuLaunchKernel. Returns null, or what went wrong. */
extern "C" const char *tx_launch(void (*function)(Call), unsigned blocks, unsigned block_threads,
                                 unsigned shared_bytes, void **parameters, uint64_t seed) {
    if (blocks < 1 || blocks > INT32_MAX || block_threads < 1 || block_threads > THREADS)
        return "the grid or the block is empty or too large";
    if (shared_bytes > 48 << 10) return "a block asks for too much shared memory";
    kernel = function, argument = (const Call *)parameters[0], blockDim.x = block_threads;
    random_state = seed, fault = nullptr, launcher.has_started = true;
    block_memory = (double(*)[])malloc(shared_bytes);
    unsigned *order = (unsigned *)malloc(blocks * sizeof(unsigned));
    for (unsigned block = 0; block < blocks; block++) order[block] = block;

    for (unsigned left = blocks; left > 0 && !fault; left--) {
        unsigned *turn = order + random_below(left);
        blockIdx.x = *turn, *turn = order[left - 1];
        memset((void *)block_memory, 0xff, shared_bytes); /* NaN, in either precision */
        finished = 0;
        release_block();
        yield(&launcher);
        if (!fault && finished < block_threads) fault = "threads wait for others that never come";
    }
    if (fault) {
        for (Thread &thread : threads) thread.has_started = false;
        memset(waiting, 0, sizeof waiting);
    }
    free(order), free(block_memory);
    return fault;
}
